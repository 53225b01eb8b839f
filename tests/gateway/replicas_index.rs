//! The replica index. A restore must not depend on any server's list of blobs, and must not bring
//! back content that was deleted or taken down.

use std::time::Duration;

use reqwest::Method;
use serde_json::json;

use crate::{replicas::*, replicas_restore::*, support::*};

fn capped(order: ListOrder, cap: usize) -> [CappedHost; 3] {
    [(); 3].map(|()| CappedHost::start(order, cap))
}

fn on_capped(hosts: &[CappedHost], settings: &[(&str, &str)]) -> Folder {
    let servers = json!(hosts.iter().map(|host| &host.url).collect::<Vec<_>>()).to_string();
    let identity = format!("'{IDENTITY}'");
    Folder::new(
        &[&[("replicas.servers", &*servers), ("identity.key", &identity)], settings].concat(),
    )
}

async fn upload_many(gateway: &TestGateway, seeds: std::ops::Range<u64>) {
    for seed in seeds {
        gateway.upload(&bytes(seed, 50), "f").await;
    }
    wait_for_replicas(gateway).await;
}

#[tokio::test]
async fn every_file_comes_back_whatever_the_lists_show() {
    for (order, count) in
        [(ListOrder::NewestFirst, 150), (ListOrder::OldestFirst, 12), (ListOrder::NoList, 3)]
    {
        let hosts = capped(order, 8);
        let gateway = TestGateway::in_folder(on_capped(&hosts, &[ENCRYPTION_ON, KEY]));
        upload_many(&gateway, 0..count - 1).await;
        drop(gateway);

        // A later restore must also find the index that the restored gateway writes, and that index
        // must replace the old index.
        let folder = on_capped(&hosts, &[ENCRYPTION_ON, KEY]);
        assert!(
            success(folder.run(&RESTORE[..2])).contains(&format!("Restored {} file(s)", count - 1))
        );
        upload_many(&TestGateway::in_folder(folder), count - 1..count).await;
        let is_index = |blob: &&bytes::Bytes| blob.starts_with(b"seedhead-index");
        assert_eq!(hosts[0].state.lock().blobs.values().filter(is_index).count(), 1);
        let folder = on_capped(&hosts, &[ENCRYPTION_ON, KEY]);
        assert!(success(folder.run(&RESTORE[..2])).contains(&format!("Restored {count} file(s)")));
        TestGateway::in_folder(folder).assert_has(&bytes(0, 50)).await;
    }
}

#[tokio::test]
async fn an_index_of_several_pages_restores_and_a_lost_page_is_reported() {
    let hosts = capped(ListOrder::NewestFirst, 3);
    let folder = on_capped(&hosts, &[("limits.enabled", "false")]);
    let gateway = TestGateway::in_folder(folder);
    for seed in 0..1010 {
        let takedown = gateway
            .admin()
            .api(Method::PUT, &format!("/api/admin/blocks/{}", sha256(&bytes(seed, 1000))));
        takedown.json(&json!({})).reply().await.ok();
    }
    upload_many(&gateway, 0..5).await;
    upload_many(&gateway, 5..6).await;
    drop(gateway);
    let is_page = |blob: &[u8]| contains(blob, b"\"version\":null");
    assert_eq!(hosts[0].state.lock().blobs.values().filter(|blob| is_page(blob)).count(), 16);

    let folder = on_capped(&hosts, &[]);
    assert!(success(folder.run(&RESTORE[..2])).contains("6 file(s)"));
    TestGateway::in_folder(folder)
        .user(1)
        .upload(&bytes(1009, 1000))
        .reply()
        .await
        .assert_refused(403, "taken down");
    hosts.iter().for_each(|host| host.state.lock().blobs.retain(|_, blob| !is_page(blob)));
    let output = on_capped(&hosts, &[]).run(&RESTORE[..2]);
    assert!(!output.status.success() && contains(&output.stderr, b"all pages of the index"));
}

#[tokio::test]
async fn a_restore_names_a_lost_manifest_and_does_not_vouch_for_replicas_with_no_index() {
    let hosts = capped(ListOrder::NewestFirst, 100);
    upload_many(&TestGateway::in_folder(on_capped(&hosts, &[])), 0..2).await;
    let lose = |mark: &[u8], part: &[u8]| {
        hosts.iter().for_each(|host| {
            host.state
                .lock()
                .blobs
                .retain(|_, blob| !(blob.starts_with(mark) && contains(blob, part)))
        });
    };
    let hash = sha256(&bytes(0, 50));
    lose(b"seedhead-manifest", hash.as_bytes());
    let output = on_capped(&hosts, &[]).run(&RESTORE[..2]);
    assert!(contains(&output.stdout, format!("failed  {hash}").as_bytes()));
    assert!(!output.status.success() && contains(&output.stderr, b"1 could not be restored"));

    lose(b"seedhead-index", b"seedhead");
    let output = on_capped(&hosts, &[]).run(&RESTORE[..2]);
    assert!(!output.status.success() && contains(&output.stderr, b"no server has the index"));
}

#[tokio::test]
async fn a_file_that_servers_only_pretend_to_delete_stays_deleted_until_it_is_uploaded_again() {
    let hosts = capped(ListOrder::NewestFirst, 100);
    hosts.iter().for_each(|host| host.state.lock().instead_of_deleting = Some(200));
    let gateway = TestGateway::in_folder(on_capped(&hosts, &[]));
    upload_many(&gateway, 0..1).await;
    gateway.user(1).delete(&sha256(&bytes(0, 50))).await.ok();
    wait_for_replicas(&gateway).await;
    assert!(success(on_capped(&hosts, &[]).run(&RESTORE[..2])).contains("0 file(s)"));
    upload_many(&gateway, 0..1).await;
    assert!(success(on_capped(&hosts, &[]).run(&RESTORE[..2])).contains("1 file(s)"));
}

#[tokio::test]
async fn deletions_takedowns_and_bans_hold_although_a_server_was_away() {
    let hosts = hosts(3);
    let gateway = source(&hosts, &[]);
    for content in ["kept", "deleted", "taken down"] {
        gateway.upload(content.as_bytes(), "f").await;
    }
    let album =
        gateway.user(1).create_collection("album", &[("a", b"one"), ("b", b"two")]).await.ok();
    for key in [2, 3] {
        success(gateway.cli(&["ban", &gateway.user(key).pubkey()]));
    }
    wait_for_replicas(&gateway).await;
    hosts[0].proxy.cut();
    success(gateway.cli(&["ban", &gateway.user(3).pubkey(), "--undo"]));
    gateway.user(1).delete(&sha256(b"deleted")).await.ok();
    gateway
        .user(1)
        .api(Method::DELETE, &format!("/api/collections/{}", text(&album["infohash"])))
        .reply()
        .await
        .ok();
    success(gateway.cli(&["takedown", &sha256(b"taken down")]));
    eventually("the others have deleted them", async || {
        hosts[1..].iter().all(|host| host.blobs().len() == 2)
    })
    .await;

    let folder = replacement_folder(&gateway.kill(), &hosts, &[]);
    hosts[0].proxy.heal();
    assert!(success(folder.run(&RESTORE)).contains("1 file(s) and 0 folder(s)"));
    let gateway = TestGateway::in_folder(folder);
    assert!(
        gateway.has(b"kept").await && !gateway.has(b"deleted").await && !gateway.has(b"one").await
    );
    gateway.user(1).upload(b"taken down").reply().await.assert_refused(403, "taken down");
    gateway.user(2).upload(b"x").reply().await.assert_refused(403, "banned");
    gateway.user(3).upload(b"x").reply().await.ok();
}

#[tokio::test]
async fn a_restore_waits_for_servers_that_are_away_for_a_moment() {
    let hosts = hosts(3);
    let gateway = source(&hosts, &[]);
    gateway.upload(&bytes(1, 100_000), "f").await;
    wait_for_replicas(&gateway).await;
    let lost = gateway.kill();
    for moment in [&b"GET /list"[..], b"seedhead-manifest", b"seedhead-shard"] {
        let folder = replacement_folder(&lost, &hosts, &[("replicas.retry_for", "'60 s'")]);
        hosts.iter().for_each(|host| host.proxy.stall_on(moment));
        let restoring =
            folder.seedhead(&RESTORE).stdout(std::process::Stdio::piped()).spawn().unwrap();
        futures_util::future::select_all(
            hosts.iter().map(|host| Box::pin(host.proxy.wait_until_stalled())),
        )
        .await;
        hosts.iter().for_each(|host| host.proxy.cut());
        tokio::time::sleep(Duration::from_secs(1)).await;
        hosts.iter().for_each(|host| host.proxy.heal());
        assert!(success(restoring.wait_with_output().unwrap()).contains("1 file(s)"));
    }
}

#[tokio::test]
async fn the_index_is_found_after_later_uploads_have_pushed_it_off_a_capped_list() {
    let hosts = capped(ListOrder::NewestFirst, 100);
    upload_many(&TestGateway::in_folder(on_capped(&hosts, &[])), 0..3).await;
    for host in &hosts {
        let shards = (0..200).map(|seed| bytes(seed, 64)).map(|it| (sha256(&it), it.into()));
        host.state.lock().blobs.extend(shards);
    }
    assert!(success(on_capped(&hosts, &[]).run(&RESTORE[..2])).contains("3 file(s)"));
}

#[tokio::test]
async fn a_stale_index_is_not_believed_when_the_other_servers_show_none() {
    let hosts = [(); 4].map(|()| CappedHost::start(ListOrder::NoList, 0));
    let gateway = TestGateway::in_folder(on_capped(&hosts, &[]));
    upload_many(&gateway, 0..1).await;
    drop(gateway);
    for host in &hosts[1..] {
        host.state.lock().blobs.retain(|_, blob| !blob.starts_with(b"seedhead-point"));
    }
    let output = on_capped(&hosts, &[]).run(&RESTORE[..2]);
    assert!(!output.status.success() && contains(&output.stderr, b"3 servers have shown no index"));
}

#[tokio::test]
async fn servers_that_never_delete_keep_taking_files() {
    for status in [200, 405, 501] {
        let hosts = capped(ListOrder::NoList, 0);
        hosts.iter().for_each(|host| host.state.lock().instead_of_deleting = Some(status));
        let gateway = TestGateway::in_folder(on_capped(&hosts, &[]));
        for seed in 0..11 {
            upload_many(&gateway, seed..seed + 1).await;
        }
        assert!(success(on_capped(&hosts, &[]).run(&RESTORE[..2])).contains("11 file(s)"));
    }
}

#[tokio::test]
async fn a_gateway_on_an_older_catalog_keeps_the_newer_replicas_findable() {
    for later in 1..=2 {
        let hosts = capped(ListOrder::NoList, 0);
        let gateway = TestGateway::in_folder(on_capped(&hosts, &[]));
        upload_many(&gateway, 0..1).await;
        success(gateway.cli(&["backup", "copy"]));
        for seed in 1..=later {
            upload_many(&gateway, seed..seed + 1).await;
        }
        let folder = gateway.stop();
        std::fs::remove_dir_all(folder.path("data")).unwrap();
        success(folder.run(&["restore", "copy"]));
        upload_many(&TestGateway::in_folder(folder), 10..11).await;
        let expected = format!("{} file(s)", later + 2);
        assert!(success(on_capped(&hosts, &[]).run(&RESTORE[..2])).contains(&expected));
    }
}

#[tokio::test]
async fn a_restore_onto_an_older_catalog_applies_later_changes_and_names_deletions() {
    let hosts = capped(ListOrder::NewestFirst, 100);
    let gateway = TestGateway::in_folder(on_capped(&hosts, &[]));
    let edit = async |gateway: &TestGateway, content: &[u8], change| {
        let path = format!("/api/users/me/files/{}", sha256(content));
        gateway.user(1).api(Method::PATCH, &path).json(&change).reply().await.ok();
    };
    for content in [&b"hidden"[..], b"renamed", b"deleted"] {
        gateway.upload(content, "old").await;
        edit(&gateway, content, json!({ "visibility": "public" })).await;
    }
    wait_for_replicas(&gateway).await;
    success(gateway.cli(&["backup", "copy"]));
    edit(&gateway, b"hidden", json!({ "visibility": "unlisted" })).await;
    edit(&gateway, b"renamed", json!({ "name": "new" })).await;
    gateway.user(1).delete(&sha256(b"deleted")).await.ok();
    wait_for_replicas(&gateway).await;
    let folder = gateway.stop();
    std::fs::remove_dir_all(folder.path("data")).unwrap();
    success(folder.run(&["restore", "copy"]));

    let output = folder.run(&RESTORE[..2]);
    assert!(contains(&output.stdout, format!("failed  {}", sha256(b"deleted")).as_bytes()));
    assert!(!output.status.success() && contains(&output.stderr, b"was deleted after"));
    let gateway = TestGateway::in_folder(folder);

    let files = gateway.user(1).api(Method::GET, "/api/users/me/files").reply().await.ok();
    let described = |content: &[u8]| {
        let mut files = files["files"].as_array().unwrap().iter();
        let file = files.find(|file| file["sha256"] == sha256(content)).unwrap();
        format!("{} {}", text(&file["name"]), text(&file["visibility"]))
    };
    assert_eq!(described(b"hidden"), "old unlisted");
    assert_eq!(described(b"renamed"), "new public");
    assert_eq!(described(b"deleted"), "old unlisted");
}
