//! File names, media types and the order of lists, as people and other programs see them.

use reqwest::Method;
use serde_json::json;

use crate::support::*;

async fn found(gateway: &TestGateway, search: &str) -> Vec<String> {
    let request = gateway.request(Method::GET, "/api/files").query(&[("q", search)]);
    let page = request.reply().await.ok();
    page["files"].as_array().unwrap().iter().map(|file| text(&file["name"]).to_owned()).collect()
}

async fn feed_titles(gateway: &TestGateway, query: &str) -> Vec<String> {
    let feed = gateway.get(&format!("/feed.xml{query}")).await;
    let feed = String::from_utf8_lossy(&feed.body);
    feed.split("<title>").skip(2).map(|rest| rest.split('<').next().unwrap().to_owned()).collect()
}

#[tokio::test]
async fn a_search_ignores_accents_but_not_the_marks_of_other_scripts() {
    let gateway = TestGateway::start();
    for name in ["Café.txt", "Stra\u{df}e Ło\u{301}dź.txt", "がく.txt"] {
        gateway.publish(1, name.as_bytes(), name).await;
    }
    for (search, count) in [("cafe", 1), ("CAFÉ", 1), ("strasse lodz", 1), ("がく", 1), ("かく", 0)]
    {
        assert_eq!(found(&gateway, search).await.len(), count, "{search}");
    }
}

#[tokio::test]
async fn names_from_an_earlier_release_are_found_without_their_accents() {
    let gateway = TestGateway::in_folder(crate::upgrade::copy("format-1"));
    eventually("it is found", async || found(&gateway, "resume").await == ["Résumé?.txt"]).await;
}

#[tokio::test]
async fn what_was_made_public_last_is_the_newest_and_each_torrent_is_in_the_feed_once() {
    let gateway = TestGateway::start();
    let user = gateway.user(1);
    gateway.upload(b"old", "old file").await;
    let folder = user.create_collection("old folder", &[("a", b"a"), ("b", b"b")]).await.ok();
    gateway.publish(1, b"new", "new file").await;
    gateway.publish(2, b"new", "new file").await;
    assert_eq!(feed_titles(&gateway, "").await, ["new file"]);

    let public = json!({ "visibility": "public" });
    let folder = format!("/api/collections/{}", text(&folder["infohash"]));
    user.patch(&folder, public.clone()).await.ok();
    let file = user.patch(&format!("/api/users/me/files/{}", sha256(b"old")), public).await.ok();
    assert_eq!(feed_titles(&gateway, "").await, ["old file", "old folder", "new file"]);
    assert_eq!(feed_titles(&gateway, "?q=file").await, ["old file", "new file"]);
    let browse = gateway.get("/browse").await.text();
    assert!(browse.find("old file").unwrap() < browse.find("new file").unwrap());
    gateway.get(text(&file["webseed"])).await.assert_is(b"old");
}

#[tokio::test]
async fn a_type_that_is_known_later_reaches_the_url() {
    let gateway = TestGateway::start();
    gateway.user(1).upload(b"a{}").reply().await.ok();
    gateway.user(3).upload(b"a{}").query(&[("name", "style")]).reply().await.ok();
    let css = gateway.user(2).upload(b"a{}").header("content-type", "text/css").reply().await.ok();
    gateway.user(1).upload(b"a{}").reply().await.ok();
    assert_eq!(gateway.get(text(&css["url"])).await.header("content-type"), "text/css");
}

#[tokio::test]
async fn archives_and_checksum_lists_keep_their_extension_and_type() {
    let gateway = TestGateway::start();
    let archive = gzip(b"a tar").await;
    let list = format!("{}  app-2.0.tar.gz\n", sha256(&archive));
    for (content, name, end, media_type) in [
        (&archive[..], "app-2.0.tar.gz", ".tar.gz", "application/gzip"),
        (&gzip(b"other").await, "app.TGZ", ".tgz", "application/gzip"),
        (list.as_bytes(), "SHA256SUMS", ".txt", "text/plain"),
        (b"text", "firmware.bin", ".bin", "application/octet-stream"),
        (b"\0\x01", "CORE", ".bin", "application/octet-stream"),
    ] {
        let url = text(&gateway.upload(content, name).await["url"]).to_owned();
        assert!(url.ends_with(&format!("{}{end}", sha256(content))), "{url}");
        assert_eq!(gateway.get(&url).await.header("content-type"), media_type);
    }
}

#[tokio::test]
async fn a_folder_is_renamed_and_keeps_its_links() {
    let gateway = TestGateway::start();
    let folder = gateway.admin().create_collection("Draft", &[("a", b"a"), ("b", b"b")]).await.ok();
    success(gateway.cli(&["rename", text(&folder["page"]), "Final"]));
    let listed = gateway.admin().get("/api/users/me/collections?q=final").await;
    let listed = &listed["collections"][0];
    assert_eq!(
        [&listed["magnet"], &listed["visibility"]],
        [&folder["magnet"], &folder["visibility"]]
    );
    assert!(gateway.get(text(&folder["page"])).await.text().contains(">Final</h1>"));
    assert!(contains(
        &gateway.get(&format!("{}/zip", text(&folder["page"]))).await.body,
        b"Final/a"
    ));

    gateway.user(2).create_collection("Draft", &[("a", b"a"), ("b", b"b")]).await.ok();
    assert!(gateway.get(text(&folder["page"])).await.text().contains(">Draft</h1>"));
}

#[tokio::test]
async fn a_torrent_file_has_an_etag_that_changes_with_the_gateways_address() {
    let gateway = TestGateway::start();
    let path = format!("/torrent/{}.torrent", text(&gateway.upload(b"a", "a").await["infohash"]));
    let etag = gateway.get(&path).await.header("etag").to_owned();
    let status = async |gateway: &TestGateway| {
        gateway.request(Method::GET, &path).header("if-none-match", &etag).reply().await.status
    };
    assert_eq!(status(&gateway).await, 304);
    assert_eq!(
        status(&gateway.reconfigure(&[("http.public_url", "'http://localhost:1'")])).await,
        200
    );
}
