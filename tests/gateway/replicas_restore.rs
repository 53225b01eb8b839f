//! The `seedhead restore --from-replicas` command, and what the replica servers can read.

use reqwest::Method;
use serde_json::{Value, json};

use crate::{cluster::member_folder, replicas::*, support::*};

pub const ENCRYPTION_ON: (&str, &str) = ("encryption.enabled", "true");
pub const KEY: (&str, &str) = ("encryption.key", "'AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8='");
pub const RESTORE: [&str; 4] = ["restore", "--from-replicas", "--key", "old.key"];

/// Makes a working folder with no data, and copies the key of the `lost` gateway to old.key in it.
pub fn replacement_folder(lost: &Folder, hosts: &[Host], settings: &[(&str, &str)]) -> Folder {
    let folder = folder(hosts, settings);
    folder.write("old.key", &std::fs::read(lost.path("data/gateway.key")).unwrap());
    folder
}

fn enable_encryption(gateway: TestGateway, hosts: &[Host]) -> TestGateway {
    let servers = json!(hosts.iter().map(Host::url).collect::<Vec<_>>()).to_string();
    gateway.reconfigure(&[("replicas.servers", &servers), ENCRYPTION_ON, KEY])
}

async fn inventory(gateway: &TestGateway, user: u8) -> Value {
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
    json!([all, gateway.user(user).used_bytes().await])
}

#[tokio::test]
async fn names_owners_folders_and_old_magnets_come_back_and_encrypted_servers_saw_none_of_them() {
    let hosts = hosts(3);
    let settings = [ENCRYPTION_ON, KEY];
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
    wait_for_replicas(&gateway).await;
    let rename = gateway
        .user(2)
        .api(Method::PATCH, &format!("/api/users/me/files/{}", sha256(&contents[1])));
    rename.json(&json!({ "name": "second" })).reply().await.ok();
    let album = gateway
        .user(2)
        .create_collection("album", &[("a?", &contents[1]), ("b/c", b"only here"), ("d", b"")])
        .await
        .ok();
    gateway.upload(b"deleted", "f").await;
    wait_for_replicas(&gateway).await;
    gateway.user(1).delete(&sha256(b"deleted")).await.ok();
    wait_for_replicas(&gateway).await;
    let before = [inventory(&gateway, 1).await, inventory(&gateway, 2).await];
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
        failure(replacement_folder(&lost, &hosts, &[ENCRYPTION_ON, other]).run(&RESTORE))
            .contains("encrypted with another key")
    );
    assert!(
        failure(replacement_folder(&lost, &hosts, &[KEY]).run(&RESTORE))
            .contains("set encryption.enabled")
    );
    let folder = replacement_folder(&lost, &hosts, &settings);
    assert!(failure(folder.run(&RESTORE[..2])).contains("--key FILE"));
    for _ in 0..2 {
        assert!(success(folder.run(&RESTORE)).contains("4 file(s) and 1 folder(s)"));
    }
    let gateway = TestGateway::in_folder(folder);
    assert_eq!([inventory(&gateway, 1).await, inventory(&gateway, 2).await], before);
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
    // The restored gateway keeps using the existing shards, instead of uploading new shards.
    wait_for_replicas(&gateway).await;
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
    wait_for_replicas(&gateway).await;
    let can_read = || hosts.iter().flat_map(Host::all_blobs).any(|blob| contains(&blob, b"plain"));
    assert!(can_read() && gateway.log().contains("can read what they hold"));
    let gateway = enable_encryption(gateway, &hosts);
    wait_for_replicas(&gateway).await;
    assert!(!can_read());
    assert!(
        success(replacement_folder(&gateway.kill(), &hosts, &[ENCRYPTION_ON, KEY]).run(&RESTORE))
            .contains("1 file(s)")
    );
}

#[tokio::test]
async fn a_forged_manifest_is_refused_and_what_lacks_shards_is_named() {
    let hosts = hosts(6);
    let large = bytes(1, 100_000);
    let gateway = source(&hosts, &[]);
    gateway.upload(b"", "empty").await;
    gateway.user(1).create_collection("album", &[("large", &large), ("sub/empty", b"")]).await.ok();
    wait_for_replicas(&gateway).await;
    // Upload an altered manifest under the gateway's key. A replica server that has seen one of the
    // gateway's upload tokens could do the same.
    let is_of_file = |blob: &Vec<u8>| contains(blob, b"\"name\":\"empty\"");
    let mut forged = hosts[0].blobs().into_iter().find(is_of_file).unwrap();
    let at = forged.windows(11).position(|it| it == b"\"version\":1").unwrap();
    forged[at + 10] = b'9';
    let key = std::fs::read_to_string(gateway.folder.path("data/gateway.key")).unwrap();
    User::new(&hosts[5].gateway, key.trim()).upload(&forged).reply().await.ok();

    let folder = replacement_folder(&gateway.kill(), &hosts, &[]);
    hosts[..3].iter().for_each(|host| host.proxy.cut());
    let output = folder.run(&RESTORE);
    let said = String::from_utf8(output.stderr).unwrap();
    assert!(!output.status.success() && said.contains("3 were found and 4 are needed"), "{said}");
    assert!(said.contains(&format!("refused the manifest {}", sha256(&forged))), "{said}");

    hosts[0].proxy.heal();
    success(folder.run(&RESTORE));
    TestGateway::in_folder(folder).assert_has(&large).await;
}

#[tokio::test]
async fn damage_is_mended_before_its_shards_are_replaced() {
    let hosts = hosts(3);
    let content = bytes(1, 100_000);
    let gateway = source(&hosts, &[]);
    gateway.upload(&content, "f").await;
    wait_for_replicas(&gateway).await;
    flip_a_bit(&gateway.folder.objects_in("data")[0], 7);
    let gateway = enable_encryption(gateway, &hosts);
    wait_for_replicas(&gateway).await;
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
    wait_for_replicas(&gateway).await;
    hosts[0].proxy.cut();
    let gateway = enable_encryption(gateway, &hosts);
    assert_ne!(health(&gateway).await["waiting"], 0);
    let is_short = async || {
        let status = replicas(&gateway, &content).await;
        status["error"].as_str().is_some_and(|it| it.contains("room for only 4"))
    };
    eventually("it falls short", is_short).await;
    assert_eq!(Vec::from_iter(hosts.iter().map(Host::shards)), [2, 4, 4]);

    let folder = replacement_folder(&gateway.kill(), &hosts, &[ENCRYPTION_ON, KEY]);
    hosts[0].proxy.heal();
    hosts[1].proxy.cut();
    success(folder.run(&RESTORE));
    TestGateway::in_folder(folder).assert_has(&content).await;
}

#[tokio::test]
async fn a_folder_that_was_restored_in_part_comes_back_whole_later() {
    let hosts = hosts(6);
    let rule = [("replicas.rules", "[{ visibility = 'public' }]")];
    let gateway = source(&hosts, &rule);
    let files = [("large", &bytes(1, 100_000)[..]), ("empty", b"")];
    let album = gateway.user(1).create_collection("album", &files).await.ok();
    let path = format!("/api/collections/{}", text(&album["infohash"]));
    let publish = gateway.user(1).api(Method::PATCH, &path);
    publish.json(&json!({ "visibility": "public" })).reply().await.ok();
    wait_for_replicas(&gateway).await;
    let before = inventory(&gateway, 1).await;

    let folder = replacement_folder(&gateway.kill(), &hosts, &rule);
    hosts[..3].iter().for_each(|host| host.proxy.cut());
    assert!(contains(&folder.run(&RESTORE).stderr, b"now files by themselves"));
    hosts.iter().for_each(|host| host.proxy.heal());
    let gateway = TestGateway::in_folder(folder);
    wait_for_replicas(&gateway).await;
    assert!(gateway.has(b"").await);

    let folder = gateway.stop();
    success(folder.run(&RESTORE));
    assert_eq!(inventory(&TestGateway::in_folder(folder), 1).await, before);
}

#[tokio::test]
async fn a_restore_does_not_bring_back_what_this_catalog_has_deleted() {
    let hosts = hosts(3);
    let gateway = source(&hosts, &[]);
    gateway.upload(b"deleted", "f").await;
    wait_for_replicas(&gateway).await;
    hosts[0].proxy.cut();
    gateway.user(1).delete(&sha256(b"deleted")).await.ok();
    let folder = gateway.stop();
    hosts[0].proxy.heal();
    assert!(success(folder.run(&RESTORE[..2])).contains("0 file(s)"));
}

#[tokio::test]
async fn manifests_follow_a_key_that_is_changed_while_gateways_run() {
    let hosts = hosts(3);
    let backing = Backing::new();
    let servers = json!(hosts.iter().map(Host::url).collect::<Vec<_>>()).to_string();
    let folder = member_folder(&backing, &[("replicas.servers", &servers), ENCRYPTION_ON, KEY]);
    let gateway = TestGateway::in_folder(folder);
    gateway.upload(b"before", "f").await;
    wait_for_replicas(&gateway).await;
    success(gateway.folder.run(&["store", "rotate-key", "--new-key-file", "new.key"]));
    wait_for_replicas(&gateway).await;

    let file = format!("'{}'", gateway.folder.path("new.key").display());
    let folder = Folder::local(&[
        ("replicas.servers", &servers),
        ENCRYPTION_ON,
        ("encryption.key_file", &file),
    ]);
    folder.write("old.key", IDENTITY.as_bytes());
    assert!(success(folder.run(&RESTORE)).contains("1 file(s)"));
}
