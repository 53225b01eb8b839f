//! Content that is uploaded or imported more than once. No action may rename a file, change its
//! visibility or remove it as a side effect.

use reqwest::Method;
use serde_json::{Value, json};

use crate::support::*;

const CONTENT: &[u8] = b"the same bytes";

fn my_file() -> String {
    format!("/api/users/me/files/{}", sha256(CONTENT))
}

/// Returns the name, visibility and infohash of each of user 1's files and then collections.
async fn listed(gateway: &TestGateway) -> Vec<[String; 3]> {
    let mut all = Vec::new();
    for list in ["files", "collections"] {
        let page = gateway.user(1).get(&format!("/api/users/me/{list}")).await;
        all.extend(page[list].as_array().unwrap().iter().map(summary));
    }
    all
}

fn summary(item: &Value) -> [String; 3] {
    ["name", "visibility", "infohash"].map(|field| text(&item[field]).to_owned())
}

async fn import(gateway: &TestGateway, torrent: &ForeignTorrent, query: &str) {
    let site = Site::start().await;
    let metainfo = torrent.with_web_seed(&site.put("/x.bin", Page::of(CONTENT)));
    let import = gateway.user(1).import_torrent(&metainfo, query).await;
    assert_eq!(import["files"][0]["infohash"], torrent.infohash(), "{import}");
}

async fn is_served(gateway: &TestGateway, infohash: &str) -> bool {
    gateway.get(&format!("/torrent/{infohash}.torrent")).await.status == 200
}

#[tokio::test]
async fn a_public_file_and_a_private_torrent_of_it_are_separate_whichever_comes_first() {
    let private = ForeignTorrent::file("x.bin", CONTENT, 16_384, true);
    for is_file_first in [true, false] {
        let gateway = TestGateway::with(&[ALLOW_LOOPBACK]);
        if is_file_first {
            gateway.publish(1, CONTENT, "x.bin").await;
        }
        import(&gateway, &private, "?visibility=public").await;
        if !is_file_first {
            gateway.publish(1, CONTENT, "x.bin").await;
        }
        let [file, torrent] = &listed(&gateway).await[..] else { panic!() };
        assert_eq!(file[..2], ["x.bin", "public"]);
        assert_eq!(torrent[..], ["x.bin", "unlisted", &private.infohash()]);

        let path = format!("/api/collections/{}", private.infohash());
        let publishing = gateway.user(1).patch(&path, json!({ "visibility": "public" })).await;
        publishing.assert_refused(400, "private torrent");
        gateway.user(1).api(Method::DELETE, &path).reply().await.ok();
        assert!(
            !is_served(&gateway, &private.infohash()).await && is_served(&gateway, &file[2]).await
        );
        assert_eq!(gateway.user(1).used_bytes().await, CONTENT.len() as u64);
    }
}

#[tokio::test]
async fn two_torrents_of_one_file_are_each_listed_and_can_be_removed() {
    let gateway = TestGateway::with(&[ALLOW_LOOPBACK]);
    let torrents =
        [16_384, 32_768].map(|length| ForeignTorrent::file("x.bin", CONTENT, length, false));
    let infohashes = torrents.each_ref().map(ForeignTorrent::infohash);
    for torrent in torrents.iter().chain(&torrents) {
        import(&gateway, torrent, "").await;
    }
    let found: Vec<_> = listed(&gateway).await.into_iter().map(|[.., infohash]| infohash).collect();
    assert_eq!(found, infohashes);
    success(gateway.cli(&["backup", "copy"]));

    gateway.user(1).api(Method::DELETE, &my_file()).reply().await.ok();
    assert!(!is_served(&gateway, &infohashes[0]).await);
    gateway.get(&format!("/webseed/{}/x.bin", infohashes[1])).await.assert_is(CONTENT);
    let second = format!("/api/collections/{}", infohashes[1]);
    gateway.user(1).api(Method::DELETE, &second).reply().await.ok();
    assert_eq!((gateway.on_disk(), gateway.user(1).used_bytes().await), ([0, 0, 0], 0));
}

#[tokio::test]
async fn importing_a_url_neither_renames_nor_unlists_what_is_there() {
    let gateway = TestGateway::with(&[ALLOW_LOOPBACK]);
    let site = Site::start().await;
    let photo = summary(&gateway.publish(1, CONTENT, "photo.jpg").await);
    for name in ["/photo.jpg", "/copy.jpg"] {
        let source = site.put(name, Page::of(CONTENT));
        let user = gateway.user(1);
        let path = user.start_import(json!({ "source": source, "visibility": "unlisted" })).await;
        assert_eq!(user.wait_for_import(&path).await["files"][0]["name"], name[1..]);
    }
    let [first, copy] = &listed(&gateway).await[..] else { panic!() };
    assert_eq!((first, &copy[..2]), (&photo, &["copy.jpg".into(), "unlisted".into()][..]));
}

#[tokio::test]
async fn if_held_keep_leaves_an_existing_file_unchanged() {
    let gateway = TestGateway::start();
    let photo = summary(&gateway.publish(1, CONTENT, "photo.jpg").await);
    let metadata = [("filename", "copy.jpg"), ("visibility", "unlisted"), ("if_held", "keep")];
    for (user, was_held, name) in [(1, true, "photo.jpg"), (2, false, "copy.jpg")] {
        let tus = Tus(&gateway, user);
        let upload = tus.begin(CONTENT.len(), &metadata).await;
        tus.patch(&upload, 0, CONTENT).await.ok();
        let too_late = tus.request(Method::DELETE, &format!("{upload}?if_finished=refuse"));
        too_late.reply().await.assert_refused(409, "finished");
        let details = tus.details(&upload).await;
        assert_eq!(
            (&details["was_held"], text(&details["file"]["name"])),
            (&json!(was_held), name)
        );
    }
    assert_eq!(listed(&gateway).await, [photo]);
}

#[tokio::test]
async fn an_admin_who_deletes_their_own_file_leaves_a_visitors_alone() {
    let gateway = TestGateway::with(&[("uploads.anonymous", "true")]);
    let visitors =
        gateway.request(Method::PUT, "/upload?name=a.txt").body(CONTENT).reply().await.ok();
    let admin = gateway.admin();
    admin.upload(CONTENT).reply().await.ok();
    admin.delete(&sha256(CONTENT)).await.ok();
    let again = admin.api(Method::DELETE, &format!("{}?only_own=true", my_file())).reply().await;
    assert_eq!(again.status, 404);
    gateway.get(text(&visitors["webseed"])).await.assert_is(CONTENT);
}

#[tokio::test]
async fn the_torrent_that_a_hash_gives_lasts_while_anyone_has_the_file() {
    let gateway = TestGateway::start();
    for user in [1, 2] {
        gateway.user(user).upload(CONTENT).query(&[("name", "secret")]).reply().await.ok();
    }
    let torrent = gateway.get(&format!("/torrent/{}.torrent", sha256(CONTENT))).await.body;
    let web_seed = text(&bdecode(&torrent)["url-list"][0]).to_owned();
    gateway.user(1).delete(&sha256(CONTENT)).await.ok();
    gateway.get(&web_seed).await.assert_is(CONTENT);
    gateway.user(2).delete(&sha256(CONTENT)).await.ok();
    assert_eq!((gateway.get(&web_seed).await.status, gateway.on_disk()), (404, [0, 0, 0]));
}

#[tokio::test]
async fn an_import_can_be_unlisted_until_it_has_finished() {
    let gateway = TestGateway::with(&[ALLOW_LOOPBACK]);
    let site = Site::start().await;
    let source = site.put("/a.txt", Page::of(CONTENT));
    site.hold_at(1);
    let user = gateway.user(1);
    let path = user.start_import(json!({ "source": source, "visibility": "public" })).await;
    eventually("it runs", async || !site.requests().is_empty()).await;
    user.patch(&path, json!({ "visibility": "unlisted" })).await.ok();
    site.hold_at(None);
    assert_eq!(user.wait_for_import(&path).await["files"][0]["visibility"], "unlisted");
    user.patch(&path, json!({ "visibility": "unlisted" })).await.assert_refused(409, "finished");
    let stop = user.api(Method::DELETE, &format!("{path}?if_finished=refuse"));
    stop.reply().await.assert_refused(409, "finished");
}
