//! Data folders and backups that earlier releases have written. These fixtures are never
//! regenerated, because every later release must open them unchanged.

use std::{
    fs,
    path::{Path, PathBuf},
};

use reqwest::Method;

use crate::{cluster, replicas, support::*};

pub fn copy(fixture: &str) -> Folder {
    copy_to("data", fixture)
}

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

fn copy_to(place: &str, name: &str) -> Folder {
    fill(Folder::local(&[]), place, &fixture(name))
}

fn fill(folder: Folder, place: &str, source: &Path) -> Folder {
    for entry in walkdir::WalkDir::new(source)
        .into_iter()
        .flatten()
        .filter(|entry| entry.file_type().is_file())
    {
        let name = entry.path().strip_prefix(source).unwrap();
        folder.write(&format!("{place}/{}", name.display()), &fs::read(entry.path()).unwrap());
    }
    folder
}

#[tokio::test]
async fn format_1_opens_whole() {
    let gateway = TestGateway::in_folder(copy("format-1"));
    for (link, content) in [
        ("caa8c2f72bf9342b3cb97285373ddc5574554457/first%20name.txt", "a small blob"),
        ("8d1fe94c2df57ead055f0c352afec33d8678e0ff/R%C3%A9sum%C3%A9_.txt", "a small blob"),
        (
            "3e509486219a5ef8e2a42e65b24ab71413125d56/chunked.bin",
            "long enough to be stored as a chunk",
        ),
        ("93a89161704c8f44b8fb35248cae389ed266d836/album/sub/t_wo.txt", "two"),
    ] {
        gateway.get(&format!("/webseed/{link}")).await.assert_is(content.as_bytes());
    }
    gateway.get(&format!("/{}", sha256(b"unsigned"))).await.assert_is(b"unsigned");
    assert_eq!(
        gateway.get("/api/files?q=r%C3%A9sum").await.ok()["files"][0]["name"],
        "Résumé?.txt"
    );

    let owner = gateway.user(1);
    let album = "/api/collections/93a89161704c8f44b8fb35248cae389ed266d836";
    assert_eq!(owner.get(album).await["files"][1]["path"], "sub/t:wo.txt");
    assert_eq!(owner.get("/api/users/me").await["used"], 53);
    for file in owner.list(&owner.pubkey(), "").await.ok().as_array().unwrap() {
        owner.delete(text(&file["sha256"])).await.ok();
    }
    owner.api(Method::DELETE, album).reply().await.ok();
    assert_eq!(gateway.on_disk(), [1, 0, 0]);
}

#[tokio::test]
async fn renditions_announcements_channels_and_derived_keys_stay_the_same() {
    let folder = copy("format-1-announced");
    folder.write("data/gateway.key", hex::encode([7; 32]).as_bytes());
    let relay = TestRelay::accepting().await;
    folder.configure(&[
        ("http.public_url", "'http://localhost:9877'"),
        ("nostr.relays", &TestRelay::setting(&[&relay])),
    ]);
    let gateway = TestGateway::in_folder(folder);

    let video = "102c20542ab4566ccd253027700deaf97d40dcffe9ccd5170fe197c5085ba571";
    let mp4 = "76cd167bb10ae962a37373f39d5cb027a75786cc501ec1577f34bd8426ee0f32";
    let hls = "e79d10416a3c9adf99a20a3b46116a8b94d48a078abcdd1a634098016a827a4a";
    for blob in [video, mp4, hls] {
        assert_eq!(sha256(&gateway.get(&format!("/{blob}")).await.body), blob);
    }
    assert_eq!(gateway.get(&format!("/api/files/{video}")).await.ok()["dim"], "16x16");
    let announcement = "513d3c13964bdd361ff46b9a5336e16b94e042c5e06dd528c13d7a044591563a";
    assert_eq!(relay.events(5).await[4]["id"], announcement);
    assert_eq!(relay.kinds()[..5], [10063, 30078, 2003, 1063, 21]);
    let transport = "b245a190709eb66a89b0bf7fc80ba3b9213055b955a64f05e8d9adca6adbf27e";
    assert_eq!(gateway.get("/api/node").await.ok()["transport_key"], transport);

    gateway.folder.write("channel.key", hex::encode([8; 32]).as_bytes());
    gateway.folder.write("list.txt", format!("magnet:?xt=urn:btih:{}", "ab".repeat(20)).as_bytes());
    let said = success(gateway.cli(&["channel", "publish", "list.txt", "--key", "channel.key"]));
    let channel = "2fd5634b4efaa54923e365020fd8a4198ada01dafd7bd9901ea372a244ebe3bf";
    assert!(said.contains("update 2") && said.contains(channel), "{said}");
}

#[tokio::test]
async fn unfinished_uploads_go_on() {
    let folder = copy("format-1-unfinished");
    folder.configure(&[("uploads.anonymous", "true")]);
    let gateway = TestGateway::in_folder(folder);
    for (upload, name, content) in [
        ("/api/uploads/475a380974e0d87f09b65d76a46625f4", "blob.txt", "half of this came"),
        (
            "/api/uploads/8364f2dc2eb37f500be9083b4afd3b9c",
            "chunked.txt",
            "half of this came, and it is a chunk",
        ),
    ] {
        Tus(&gateway, 0).patch(upload, 7, &content.as_bytes()[7..]).await.ok();
        let file = Tus(&gateway, 0).details(upload).await["file"].take();
        assert_eq!(file["name"], name);
        gateway.get(text(&file["url"])).await.assert_is(content.as_bytes());
    }
}

/// Checks the content and the moderation records of `format-1-encrypted` and of its backup.
async fn assert_moderated_and_whole(gateway: &TestGateway) {
    gateway.assert_has(b"a small blob").await;
    gateway.assert_has(b"long enough to be stored as a chunk").await;
    gateway.user(1).upload(b"taken down").reply().await.assert_refused(403, "taken down");
    gateway.user(2).upload(b"more").reply().await.assert_refused(403, "banned");
    let admin = gateway.admin();
    assert_eq!(
        admin.get("/api/admin/reports").await["reports"][0]["sha256"],
        sha256(b"a small blob")
    );
    assert_eq!(admin.get("/api/admin/log").await["entries"][1]["note"], "a court order");
}

const ENCRYPTED: [(&str, &str); 2] = [
    ("encryption.enabled", "true"),
    ("encryption.key", "'AQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQE='"),
];

#[tokio::test]
async fn an_encrypted_store_opens_whole() {
    let folder = copy("format-1-encrypted");
    folder.write("data/gateway.key", hex::encode([7; 32]).as_bytes());
    folder.configure(&ENCRYPTED);
    let gateway = TestGateway::in_folder(folder);
    assert_moderated_and_whole(&gateway).await;
    let upload = "/api/uploads/77a65105a9c883d9aa639cb3a4693b66";
    Tus(&gateway, 1).patch(upload, 7, b" this came").await.ok();
    gateway.assert_has(b"half of this came").await;
}

#[tokio::test]
async fn a_backup_is_restored_whole_and_can_be_added_to() {
    let folder = copy_to("copy", "format-1-backup");
    folder.write("copy/gateway.key", hex::encode([7; 32]).as_bytes());
    folder.configure(&ENCRYPTED);
    success(folder.run(&["restore", "copy"]));
    let gateway = TestGateway::in_folder(folder);
    assert_moderated_and_whole(&gateway).await;
    success(gateway.cli(&["backup", "copy"]));
}

/// Checks the content that both `format-1-shared` and `format-1-replicas` contain.
async fn assert_has_the_sample(gateway: &TestGateway) {
    let files = gateway.admin().get("/api/users/me/files").await;
    assert_eq!(files["files"][0]["name"], "counting.txt");
    gateway
        .assert_has((0..7000).map(|number| format!("{number}\n")).collect::<String>().as_bytes())
        .await;
    let album = gateway.admin().get("/api/users/me/collections").await["collections"][0].take();
    gateway
        .get(&format!("/webseed/{}/album/sub/two", text(&album["infohash"])))
        .await
        .assert_is(b"two");
}

#[tokio::test]
async fn format_1_in_a_database_and_a_bucket_opens_whole() {
    let backing = Backing::new();
    let source = fixture("format-1-shared");
    backing.sql(&fs::read_to_string(source.join("catalog.sql")).unwrap());
    let folder = cluster::member_folder(&backing, &ENCRYPTED);
    let folder = fill(folder, backing.objects().to_str().unwrap(), &source.join("bucket"));
    assert_has_the_sample(&TestGateway::in_folder(folder)).await;
}

/// The fixture lacks two data shards, and its manifests name servers at other addresses.
#[tokio::test]
async fn format_1_replicas_restore() {
    let hosts = replicas::hosts(3);
    for blob in fs::read_dir(fixture("format-1-replicas")).unwrap().flatten() {
        User::new(&hosts[0].gateway, IDENTITY)
            .upload(&fs::read(blob.path()).unwrap())
            .reply()
            .await
            .ok();
    }
    let identity = format!("'{IDENTITY}'");
    let folder =
        replicas::folder(&hosts, &[&ENCRYPTED[..], &[("identity.key", &identity)]].concat());
    success(folder.run(&["restore", "--from-replicas"]));
    assert_has_the_sample(&TestGateway::in_folder(folder)).await;
}
