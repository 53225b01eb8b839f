//! What real torrent clients need from a .torrent file and a web seed. The tests in `e2e/` run the
//! clients themselves.

use reqwest::Method;
use serde_json::Value;

use crate::support::*;

async fn metainfo(gateway: &TestGateway, item: &Value) -> String {
    String::from_utf8_lossy(&gateway.get(text(&item["torrent"])).await.body).into_owned()
}

fn url_list(url: &str) -> String {
    format!("8:url-listl{}:{url}ee", url.len())
}

#[tokio::test]
async fn one_file_gets_a_full_encoded_url_and_a_v1_torrent() {
    let gateway = TestGateway::start();
    let file = gateway.upload(b"abc", "a b+c&é.txt").await;
    let webseed =
        gateway.url(&format!("/webseed/{}/a%20b%2Bc%26%C3%A9.txt", text(&file["infohash"])));
    let metainfo = metainfo(&gateway, &file).await;
    assert!(
        metainfo
            .contains("4:infod6:lengthi3e4:name12:a b+c&é.txt12:piece lengthi2097152e6:pieces20:")
    );
    assert!(metainfo.ends_with(&url_list(&webseed)) && !metainfo.contains("meta version"));
    gateway.get(&webseed).await.assert_is(b"abc");
    gateway.get(&webseed.replace("%2B", "+").replace("%26", "&")).await.assert_is(b"abc");

    let magnet = url::Url::parse(text(&file["magnet"])).unwrap();
    let fields: Vec<(String, String)> = magnet.query_pairs().into_owned().collect();
    for (key, value) in
        [("dn", "a b+c&é.txt"), ("xl", "3"), ("ws", &webseed), ("xs", text(&file["torrent"]))]
    {
        assert!(fields.contains(&(key.into(), value.into())), "{key} in {magnet}");
    }
}

#[tokio::test]
async fn several_files_get_a_base_url_and_one_file_never_a_folder_torrent() {
    let gateway = TestGateway::start();
    let several = gateway
        .user(1)
        .create_collection("my folder", &[("a", b"1"), ("sub/b c", b"2")])
        .await
        .ok();
    let base = gateway.url(&format!("/webseed/{}/", text(&several["infohash"])));
    assert!(metainfo(&gateway, &several).await.ends_with(&url_list(&base)));
    gateway.get(&format!("{base}my%20folder/sub/b%20c")).await.assert_is(b"2");
    for wrong in ["my%20folder", "my%20folder/sub", "other/a", "my%20folder/..%2Fa"] {
        gateway.get(&format!("{base}{wrong}")).await.assert_refused(404, "no such file");
    }

    let one = gateway.user(1).create_collection("folder", &[("deep/only.txt", b"3")]).await.ok();
    assert_eq!(one["infohash"], gateway.upload(b"3", "only.txt").await["infohash"]);
}

#[tokio::test]
async fn names_in_torrents_are_portable_and_the_owners_name_is_kept() {
    let gateway = TestGateway::start();
    let file = gateway.upload(b"abc", r"c:d\e #1 50%?.bin").await;
    assert_eq!(file["name"], r"c:d\e #1 50%?.bin");
    assert!(metainfo(&gateway, &file).await.contains("4:name17:c_d_e _1 50__.bin"));
    assert!(!text(&file["webseed"]).contains(['?', '#']));
}

#[tokio::test]
async fn pipelined_ranges_come_back_exact_with_no_redirect_or_encoding() {
    let gateway = TestGateway::start();
    let content = bytes(1, 4 * PIECE + 7);
    let file = gateway.upload(&content, "a.txt").await;
    let ranges =
        [0..1 << 20, (1 << 20) + 3..3 * PIECE, 0..content.len(), content.len() - 1..content.len()];
    let path = url::Url::parse(text(&file["webseed"])).unwrap().path().to_owned();
    let mut raw = RawHttp::connect(&gateway).await;
    for range in &ranges {
        let first = range.start;
        let last = range.end - 1;
        let request = format!(
            "GET {path} HTTP/1.1\r\nHost: x\r\nAccept-Encoding: gzip\r\nRange: bytes={first}-{last}\r\n\r\n"
        );
        raw.send(request.as_bytes()).await;
    }
    for range in ranges {
        let reply = raw.reply().await;
        assert_eq!((reply.status, reply.header("content-encoding")), (206, ""));
        reply.assert_is(&content[range]);
    }
}

#[tokio::test]
async fn requests_beyond_the_connection_limit_wait_and_are_not_refused() {
    let gateway = TestGateway::with(&[("http.max_connections", "4")]);
    let content = bytes(1, PIECE + 1);
    let file = gateway.upload(&content, "a").await;
    let fetch = |_| {
        gateway.request(Method::GET, text(&file["webseed"])).header("connection", "close").reply()
    };
    for reply in futures_util::future::join_all((0..40).map(fetch)).await {
        reply.assert_is(&content);
    }
}

#[tokio::test]
async fn webtorrents_preflight_is_allowed() {
    let gateway = TestGateway::start();
    let file = gateway.upload(b"abc", "a").await;
    for route in ["webseed", "torrent"] {
        let reply = gateway.request(Method::OPTIONS, text(&file[route])).reply().await;
        let allowed = reply.header("access-control-allow-headers");
        assert!(
            reply.status == 200
                && ["Range", "Cache-Control", "User-Agent"].iter().all(|h| allowed.contains(h))
        );
    }
}

#[tokio::test]
async fn moving_the_gateway_changes_its_links_and_no_infohash() {
    let gateway = TestGateway::start();
    let before = gateway.upload(b"abc", "a").await;
    gateway.folder.configure(&[("http.public_url", "'https://new.example.org'")]);
    let gateway = gateway.restart();
    let after = gateway.user(1).get(&format!("/api/files/{}", sha256(b"abc"))).await;
    assert_eq!(after["infohash"], before["infohash"]);
    let webseed = format!("https://new.example.org/webseed/{}/a", text(&before["infohash"]));
    assert!(metainfo(&gateway, &after).await.ends_with(&url_list(&webseed)));
}

#[tokio::test]
async fn a_torrent_outlives_a_rename_and_goes_with_its_last_holder() {
    let gateway = TestGateway::start();
    let old = gateway.upload(b"abc", "old").await;
    let new = gateway.upload(b"abc", "new").await;
    gateway.user(2).upload(b"abc").query(&[("name", "new")]).reply().await.ok();
    gateway.get(text(&old["webseed"])).await.assert_is(b"abc");
    gateway.user(1).delete(&sha256(b"abc")).await.ok();
    for route in ["webseed", "torrent"] {
        gateway.get(text(&old[route])).await.assert_refused(404, "no such torrent");
        assert_eq!(gateway.get(text(&new[route])).await.status, 200);
    }
}
