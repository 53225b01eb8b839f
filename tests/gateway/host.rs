//! How a gateway deals with the machine that it runs on: signals, settings and resource limits.

use reqwest::Method;
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn sighup_reloads_what_can_change_and_names_what_cannot() {
    let gateway = TestGateway::start();
    let content = bytes(1, 2 * THRESHOLD);
    let file = gateway.upload(&content, "f").await;
    let download = gateway.request(Method::GET, text(&file["url"])).send().await.unwrap();
    let admins = json!([gateway.user(2).pubkey()]).to_string();
    gateway.folder.configure(&[
        ("uploads.max_size", "5"),
        ("admins", &admins),
        ("storage.cache_size", "'20 MB'"),
    ]);
    gateway.send_sighup();
    eventually("it has reloaded", async || {
        gateway.log().contains("only with a restart: storage.cache_size")
    })
    .await;
    assert!(gateway.log().contains("now in effect: admins, uploads.max_size"));
    assert!(download.bytes().await.unwrap() == content);
    gateway.user(1).upload(b"too long").reply().await.assert_refused(413, "uploads.max_size");
    gateway.user(2).get("/api/admin/quotas").await;

    gateway.folder.configure(&[("uploads.max_size", "'lots'")]);
    gateway.send_sighup();
    eventually("it says why not", async || gateway.log().contains("stay as they were")).await;
    assert_eq!(gateway.get("/api/node").await.ok()["limits"]["max_size"], 5);
}

#[test]
fn a_windows_path_in_double_quotes_is_refused_with_the_remedy() {
    for path in [r#""D:\temp\new""#, r#""D:\data""#, r#""data\n""#] {
        assert!(
            Folder::local(&[("data_dir", path)]).start_error().contains("single quotes"),
            "{path}"
        );
    }
}

#[tokio::test]
async fn a_request_that_cannot_be_read_gets_a_reason_like_any_other() {
    let gateway = TestGateway::start();
    for (head, status, cause) in [
        (format!("GET / HTTP/1.1\r\nCookie: {}\r\n\r\n", "a".repeat(200_000)), 431, "128 KiB"),
        (format!("GET / HTTP/1.1\r\n{}\r\n", "A: b\r\n".repeat(101)), 431, "100 headers"),
        (format!("GET /{} HTTP/1.1\r\n\r\n", "a".repeat(70_000)), 414, "64 KiB"),
        ("GET / HTTP/1.1\r\nno colon\r\n\r\n".into(), 400, "well-formed"),
    ] {
        for is_first in [true, false] {
            let mut raw = RawHttp::connect(&gateway).await;
            if !is_first {
                raw.send(b"GET /api/node HTTP/1.1\r\nHost: x\r\n\r\n").await;
                raw.reply().await.ok();
            }
            raw.send(head.as_bytes()).await;
            raw.reply().await.assert_refused(status, cause);
        }
    }
    let look_alike = b"HTTP/1.1 431 Request Header Fields Too Large\r\ncontent-length: 0\r\n\r\n";
    gateway.upload(look_alike, "f").await;
    gateway.assert_has(look_alike).await;
}

#[tokio::test]
async fn a_list_of_paths_that_is_too_deep_is_refused_before_it_costs_memory() {
    let gateway = TestGateway::start();
    let user = gateway.user(1);
    user.upload_part(b"a").await.ok();
    for (count, depth, cause) in [(50_000, 63, "9.9 MB"), (30_000, 40, "100000 folders")] {
        let file = |number| json!({ "path": format!("{number}{}", "/d".repeat(depth)), "sha256": sha256(b"a") });
        let body = json!({ "name": "deep", "files": (0..count).map(file).collect::<Vec<_>>() });
        user.api(Method::POST, "/api/collections")
            .json(&body)
            .reply()
            .await
            .assert_refused(400, cause);
    }
    assert!(gateway.peak_memory() < 250 << 20, "{} MiB", gateway.peak_memory() >> 20);
}

#[tokio::test]
async fn one_key_that_has_all_of_an_addresss_uploads_holds_up_no_other_key() {
    let gateway =
        TestGateway::with(&[("limits.uploads_per_address", "8"), ("http.idle_timeout", "'1 h'")]);
    let mut open = Vec::new();
    for _ in 0..12 {
        open.push(RawHttp::begin_upload(&gateway, b"a", 1).await);
    }
    tokio::time::sleep(std::time::Duration::from_millis(300)).await;
    let other = gateway.user(2).upload(b"b").timeout(std::time::Duration::from_secs(60));
    other.reply().await.ok();
    for raw in &mut open {
        raw.send(b"a").await;
    }
    for raw in &mut open {
        raw.reply().await.ok();
    }
}

#[tokio::test]
async fn uploads_that_take_every_slot_hold_up_no_origin() {
    let site = Site::start().await;
    let origins = format!("[{{ name = 'site', url = '{}' }}]", site.url("/"));
    let settings =
        [("uploads.max_concurrent", "1"), ("http.idle_timeout", "'1 h'"), ("origins", &origins)];
    let gateway = TestGateway::with(&settings);
    let _open = RawHttp::begin_upload(&gateway, b"a", 1).await;
    tokio::time::sleep(std::time::Duration::from_millis(300)).await;
    site.put("/a", Page::of(b"origin"));
    let request = gateway.request(Method::GET, "/origin/site/a");
    request.timeout(std::time::Duration::from_secs(60)).reply().await.assert_is(b"origin");
}

#[tokio::test]
async fn a_long_list_may_take_its_time_while_it_keeps_coming() {
    let gateway =
        TestGateway::with(&[("http.idle_timeout", "'1 s'"), ("uploads.anonymous", "true")]);
    gateway.upload(b"a", "a").await;
    let list =
        json!({ "name": "f", "files": [{ "path": "a", "sha256": sha256(b"a") }] }).to_string();
    let mut raw = RawHttp::connect(&gateway).await;
    let length = list.len() + 30 * 10_000;
    raw.send(
        format!("POST /api/collections HTTP/1.1\r\nHost: x\r\nContent-Length: {length}\r\n\r\n")
            .as_bytes(),
    )
    .await;
    for _ in 0..30 {
        raw.send(&[b' '; 10_000]).await;
        tokio::time::sleep(std::time::Duration::from_millis(200)).await;
    }
    raw.send(list.as_bytes()).await;
    assert_eq!(raw.head().await.status, 201);
}
