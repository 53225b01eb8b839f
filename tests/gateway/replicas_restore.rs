//! `seedhead restore --from-replicas`, and what the other servers can read.

use reqwest::Method;
use serde_json::{Value, json};

use crate::{cluster::member, replicas::*, support::*};

pub const ON: (&str, &str) = ("encryption.enabled", "true");
pub const KEY: (&str, &str) = ("encryption.key", "'AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8='");
pub const RESTORE: [&str; 4] = ["restore", "--from-replicas", "--key", "old.key"];

/// An empty folder with a copy of a gateway's key.
pub fn successor(lost: &Folder, hosts: &[Host], settings: &[(&str, &str)]) -> Folder {
    let folder = folder(hosts, settings);
    folder.write("old.key", &std::fs::read(lost.path("data/gateway.key")).unwrap());
    folder
}

fn encrypting(gateway: TestGateway, hosts: &[Host]) -> TestGateway {
    let servers = json!(hosts.iter().map(Host::url).collect::<Vec<_>>()).to_string();
    gateway.reconfigure(&[("replicas.servers", &servers), ON, KEY])
}

async fn holdings(gateway: &TestGateway, user: u8) -> Value {
    let mut all = Vec::new();
    for kind in ["files", "collections"] {
        let listed = gateway.user(user).get(&format!("/api/users/me/{kind}")).await;
        let keys = ["sha256", "name", "type", "visibility", "infohash", "uploaded"];
        all.extend(
            listed[kind]
                .as_array()
                .unwrap()
                .iter()
                .map(|item| json!(keys.map(|key| &item[key])).to_string()),
        );
    }
    all.sort();
    json!([all, gateway.user(user).used().await])
}

#[tokio::test]
async fn names_owners_folders_and_old_magnets_come_back_and_encrypted_servers_saw_none_of_them() {
    let hosts = hosts(3);
    let settings = [ON, KEY];
    let gateway = source(&hosts, &settings);
    let contents = [bytes(1, 0), bytes(2, 99), bytes(3, 4 * PIECE + 1)];
    for content in &contents {
        gateway.upload(content, "a secret name.txt").await;
    }
    let first = gateway
        .user(2)
        .upload(&contents[1])
        .query(&[("name", "first"), ("visibility", "public")])
        .reply()
        .await
        .ok();
    settled(&gateway).await;
    let rename = gateway
        .user(2)
        .api(Method::PATCH, &format!("/api/users/me/files/{}", sha256(&contents[1])));
    rename.json(&json!({ "name": "second" })).reply().await.ok();
    let album = gateway
        .user(2)
        .collect("album", &[("a?", &contents[1]), ("b/c", b"only here"), ("d", b"")])
        .await
        .ok();
    gateway.upload(b"deleted", "f").await;
    settled(&gateway).await;
    gateway.user(1).delete(&sha256(b"deleted")).await.ok();
    settled(&gateway).await;
    let before = [holdings(&gateway, 1).await, holdings(&gateway, 2).await];
    let held = hosts[0].blobs();
    let hash = sha256(&contents[2]);
    let owner = gateway.user(1).pubkey();
    for secret in [
        &contents[1][..],
        &contents[2][..32],
        b"secret name",
        b"album",
        hash.as_bytes(),
        owner.as_bytes(),
    ] {
        assert!(
            !hosts
                .iter()
                .flat_map(Host::all_blobs)
                .any(|blob| contains(&blob[..blob.len().min(9999)], secret))
        );
    }

    let lost = gateway.kill();
    let other = ("encryption.key", "'AQECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8='");
    assert!(
        failure(successor(&lost, &hosts, &[ON, other]).run(&RESTORE))
            .contains("encrypted with another key")
    );
    assert!(
        failure(successor(&lost, &hosts, &[KEY]).run(&RESTORE)).contains("set encryption.enabled")
    );
    let folder = successor(&lost, &hosts, &settings);
    assert!(failure(folder.run(&RESTORE[..2])).contains("--key FILE"));
    for _ in 0..2 {
        assert!(success(folder.run(&RESTORE)).contains("4 file(s) and 1 folder(s)"));
    }
    let gateway = TestGateway::in_folder(folder);
    assert_eq!([holdings(&gateway, 1).await, holdings(&gateway, 2).await], before);
    for content in &contents {
        gateway.assert_has(content).await;
    }
    gateway
        .get(&format!("/webseed/{}/first", text(&first["infohash"])))
        .await
        .assert_is(&contents[1]);
    gateway
        .get(&format!("/webseed/{}/album/b/c", text(&album["infohash"])))
        .await
        .assert_is(b"only here");
    // It goes on with the shards that are there.
    settled(&gateway).await;
    let shards =
        |blobs: Vec<Vec<u8>>| Vec::from_iter(blobs.into_iter().filter(|blob| blob.len() % 2 == 0));
    assert!(shards(hosts[0].blobs()) == shards(held));
    assert_eq!(health(&gateway).await["can_lose"], 1);
}

#[tokio::test]
async fn turning_encryption_on_replaces_what_the_servers_could_read() {
    let hosts = hosts(3);
    let gateway = source(&hosts, &[]);
    gateway.upload(b"plain words", "f").await;
    settled(&gateway).await;
    let can_read = || hosts.iter().flat_map(Host::all_blobs).any(|blob| contains(&blob, b"plain"));
    assert!(can_read() && gateway.log().contains("can read what they hold"));
    let gateway = encrypting(gateway, &hosts);
    settled(&gateway).await;
    assert!(!can_read());
    assert!(
        success(successor(&gateway.kill(), &hosts, &[ON, KEY]).run(&RESTORE)).contains("1 file(s)")
    );
}

#[tokio::test]
async fn a_forged_manifest_is_refused_and_what_lacks_shards_is_named() {
    let hosts = hosts(6);
    let large = bytes(1, 100_000);
    let gateway = source(&hosts, &[]);
    gateway.upload(b"", "empty").await;
    gateway.user(1).collect("album", &[("large", &large), ("sub/empty", b"")]).await.ok();
    settled(&gateway).await;
    // A host that has seen an upload token could do this.
    let is_of_file = |blob: &Vec<u8>| contains(blob, b"\"name\":\"empty\"");
    let mut forged = hosts[0].blobs().into_iter().find(is_of_file).unwrap();
    let at = forged.windows(11).position(|it| it == b"\"version\":1").unwrap();
    forged[at + 10] = b'9';
    let key = std::fs::read_to_string(gateway.folder.path("data/gateway.key")).unwrap();
    User::new(&hosts[5].gateway, key.trim()).upload(&forged).reply().await.ok();

    let folder = successor(&gateway.kill(), &hosts, &[]);
    hosts[..3].iter().for_each(|host| host.cable.cut());
    let output = folder.run(&RESTORE);
    let said = String::from_utf8(output.stderr).unwrap();
    assert!(!output.status.success() && said.contains("3 were found and 4 are needed"), "{said}");
    assert!(said.contains(&format!("refused the manifest {}", sha256(&forged))), "{said}");

    hosts[0].cable.mend();
    success(folder.run(&RESTORE));
    TestGateway::in_folder(folder).assert_has(&large).await;
}

#[tokio::test]
async fn damage_is_mended_before_its_shards_are_replaced() {
    let hosts = hosts(3);
    let content = bytes(1, 100_000);
    let gateway = source(&hosts, &[]);
    gateway.upload(&content, "f").await;
    settled(&gateway).await;
    flip_a_bit(&gateway.folder.objects_in("data")[0], 7);
    let gateway = encrypting(gateway, &hosts);
    settled(&gateway).await;
    assert_eq!(replicas(&gateway, &content).await["encrypted"], true);
    gateway.assert_has(&content).await;
    assert!(hosts.iter().all(|host| host.shards() == 2));
}

#[tokio::test]
async fn old_shards_stay_and_restore_until_the_new_are_complete() {
    let hosts = hosts(3);
    let content = bytes(1, 100_000);
    let gateway = source(&hosts, &[]);
    gateway.upload(&content, "f").await;
    settled(&gateway).await;
    hosts[0].cable.cut();
    let gateway = encrypting(gateway, &hosts);
    assert_ne!(health(&gateway).await["waiting"], 0);
    let is_short = async || {
        let status = replicas(&gateway, &content).await;
        status["error"].as_str().is_some_and(|it| it.contains("room for only 4"))
    };
    eventually("it falls short", is_short).await;
    assert_eq!(Vec::from_iter(hosts.iter().map(Host::shards)), [2, 4, 4]);

    let folder = successor(&gateway.kill(), &hosts, &[ON, KEY]);
    hosts[0].cable.mend();
    hosts[1].cable.cut();
    success(folder.run(&RESTORE));
    TestGateway::in_folder(folder).assert_has(&content).await;
}

#[tokio::test]
async fn a_folder_that_was_restored_in_part_comes_back_whole_later() {
    let hosts = hosts(6);
    let rule = [("replicas.rules", "[{ visibility = 'public' }]")];
    let gateway = source(&hosts, &rule);
    let files = [("large", &bytes(1, 100_000)[..]), ("empty", b"")];
    let album = gateway.user(1).collect("album", &files).await.ok();
    let path = format!("/api/collections/{}", text(&album["infohash"]));
    let publish = gateway.user(1).api(Method::PATCH, &path);
    publish.json(&json!({ "visibility": "public" })).reply().await.ok();
    settled(&gateway).await;
    let before = holdings(&gateway, 1).await;

    let folder = successor(&gateway.kill(), &hosts, &rule);
    hosts[..3].iter().for_each(|host| host.cable.cut());
    assert!(contains(&folder.run(&RESTORE).stderr, b"now files by themselves"));
    hosts.iter().for_each(|host| host.cable.mend());
    let gateway = TestGateway::in_folder(folder);
    settled(&gateway).await;
    assert!(gateway.has(b"").await);

    let folder = gateway.stop();
    success(folder.run(&RESTORE));
    assert_eq!(holdings(&TestGateway::in_folder(folder), 1).await, before);
}

#[tokio::test]
async fn a_restore_does_not_bring_back_what_this_catalog_has_deleted() {
    let hosts = hosts(3);
    let gateway = source(&hosts, &[]);
    gateway.upload(b"deleted", "f").await;
    settled(&gateway).await;
    hosts[0].cable.cut();
    gateway.user(1).delete(&sha256(b"deleted")).await.ok();
    let folder = gateway.stop();
    hosts[0].cable.mend();
    assert!(success(folder.run(&RESTORE[..2])).contains("0 file(s)"));
}

#[tokio::test]
async fn manifests_follow_a_key_that_is_changed_while_gateways_run() {
    let hosts = hosts(3);
    let backing = Backing::new();
    let servers = json!(hosts.iter().map(Host::url).collect::<Vec<_>>()).to_string();
    let folder = member(&backing, &[("replicas.servers", &servers), ON, KEY]);
    let gateway = TestGateway::in_folder(folder);
    gateway.upload(b"before", "f").await;
    settled(&gateway).await;
    success(gateway.folder.run(&["store", "rotate-key", "--new-key-file", "new.key"]));
    settled(&gateway).await;

    let file = format!("'{}'", gateway.folder.path("new.key").display());
    let folder =
        Folder::local(&[("replicas.servers", &servers), ON, ("encryption.key_file", &file)]);
    folder.write("old.key", IDENTITY.as_bytes());
    assert!(success(folder.run(&RESTORE)).contains("1 file(s)"));
}
