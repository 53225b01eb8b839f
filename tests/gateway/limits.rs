//! The store's quota, allowed media types, rate limits and slow clients. e2e/test_limits.py tests
//! the limits on bandwidth and disk space.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use reqwest::Method;
use tokio::io::AsyncWriteExt;

use crate::support::*;

const PROXIED: (&str, &str) = ("http.trusted_proxies", "['127.0.0.1']");

async fn get_from(gateway: &TestGateway, ip: &str, target: &str) -> Reply {
    gateway.request(Method::GET, target).header("x-forwarded-for", ip).reply().await
}

#[tokio::test]
async fn the_stores_quota_holds_for_racing_uploads_of_unknown_length() {
    let gateway = TestGateway::with(&[("storage.quota", "'1 MB'")]);
    let contents: Vec<_> = (0..12).map(|seed| bytes(seed, 300_000)).collect();
    let upload = async |(user, content): (u8, &Vec<u8>)| {
        gateway.user(user).upload_streamed(content).reply().await
    };
    let replies = join_all((1..).zip(&contents).map(upload)).await;
    let (kept, refused): (Vec<_>, Vec<_>) =
        replies.iter().zip(&contents).partition(|(reply, _)| reply.status == 201);
    refused.iter().for_each(|(reply, _)| reply.assert_refused(507, "storage.quota"));
    assert_eq!((kept.len(), gateway.on_disk()), (3, [3, 0, 0]));

    // Content that is already stored uses no more of the quota, and neither does the declared
    // length of a new upload. The bytes that an unfinished upload has received do count.
    gateway.admin().upload(kept[0].1).reply().await.ok();
    let rest = bytes(99, 100_000);
    let tus = Tus(&gateway, 1);
    let uploads = [tus.begin(100_000, &[]).await, tus.begin(100_000, &[]).await];
    tus.patch(&uploads[0], 0, &rest[..99_999]).await.ok();
    tus.patch(&uploads[1], 0, b"ab").await.assert_refused(507, "storage.quota");
    Tus(&gateway, 2).create(2, &[]).await.assert_refused(507, "1.0 MB in all");
    gateway.admin().upload(b"ab").reply().await.assert_refused(507, "storage.quota");
    tus.patch(&uploads[0], 99_999, &rest[99_999..]).await.ok();
    assert_eq!(gateway.get("/api/stats").await.ok()["stored"]["bytes"], 1_000_000);
}

#[tokio::test]
async fn a_type_must_be_allowed_both_as_labelled_and_as_its_bytes_show() {
    let gateway = TestGateway::with(&[(
        "uploads.types",
        "['IMAGE/*', 'text/plain', 'audio/wav', 'application/epub+zip', 'application/json', 'audio/webm', 'video/ogg']",
    )]);
    let png = &b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"[..];
    let program = &[b"\x7fELF".as_slice(), &[0; 60]].concat()[..];
    let zip = &b"PK\x03\x04\0\0"[..];
    let cases = [
        (png, "", true),
        (png, "image/png", true),
        (b"MZ is where this note starts", "text/plain", true),
        (b"RIFF\0\0\0\0WAVEfmt ", "", true),
        (zip, "application/epub+zip", true),
        (b"\x1a\x45\xdf\xa3\x42\x82\x84webm", "audio/webm", true),
        (b"OggS\0\x02", "video/ogg", true),
        (b"<!-- a < b --><svg/>", "image/svg+xml", true),
        (zip, "application/json", false),
        (png, "text/html", false),
        (program, "", false),
        (program, "image/png", false),
        (program, "image/x-unheard-of", false),
        (zip, "image/png", false),
        (b"\0\x01 anything", "image/jpeg", false),
    ];
    for (content, label, is_allowed) in cases {
        let reply = gateway.user(1).upload(content).header("content-type", label).reply().await;
        assert_eq!(
            reply.status < 300,
            is_allowed,
            "{label} {content:?}: {}",
            reply.header("x-reason")
        );
        assert!(is_allowed || reply.status == 415);
    }
    let preflight = gateway.user(1).blossom(Method::HEAD, "/upload", "upload", &sha256(b""));
    preflight
        .header("x-content-type", "video/mp4")
        .reply()
        .await
        .assert_refused(415, "only image/*, text/plain");
    gateway.user(1).upload_part(program).await.assert_refused(415, "uploads.types");
    let upload = Tus(&gateway, 1).begin(program.len(), &[("filename", "a.png")]).await;
    Tus(&gateway, 1).patch(&upload, 0, program).await.assert_refused(415, "uploads.types");
    assert_eq!(gateway.user(1).get("/api/users/me").await["unfinished"], 0);
    gateway.admin().upload(program).reply().await.ok();
}

#[tokio::test]
async fn each_address_has_its_rate_and_an_ipv6_network_is_one_address() {
    let gateway = TestGateway::with(&[PROXIED, ("limits.requests_per_address", "2")]);
    for (ip, status) in [
        ("2001:db8::1", 200),
        ("2001:db8::2", 200),
        ("2001:db8::3", 429),
        ("2001:db8:0:1::1", 200),
        ("203.0.113.1", 200),
    ] {
        assert_eq!(get_from(&gateway, ip, "/api/node").await.status, status, "{ip}");
    }
    let refusal = get_from(&gateway, "203.0.113.9, 2001:db8::4", "/api/node").await;
    refusal.assert_refused(429, "too many requests");
    assert!((1..=31).contains(&refusal.header("retry-after").parse::<u8>().unwrap()));

    // The gateway's health checks send requests to itself from 127.0.0.1, which is also the proxy's
    // address. The checks must pass even if that address has used up its rate limit.
    for _ in 0..3 {
        gateway.get("/api/node").await;
    }
    assert_eq!(get_from(&gateway, "203.0.113.2", "/api/health").await.ok()["is_healthy"], true);
}

#[tokio::test]
async fn each_key_has_its_rate_whatever_its_address() {
    let gateway = TestGateway::with(&[PROXIED, ("limits.requests_per_key", "2")]);
    gateway.upload(b"a", "").await;
    let cookie = gateway.user(1).cookie().await;
    let by_cookie = async || {
        gateway.request(Method::GET, "/api/users/me").header("cookie", &cookie).reply().await
    };
    by_cookie().await.ok();
    by_cookie().await.assert_refused(429, "this key");
    let elsewhere =
        gateway.user(1).api(Method::GET, "/api/users/me").header("x-forwarded-for", "203.0.113.1");
    assert_ne!(elsewhere.reply().await.header("retry-after"), "");
    gateway.user(2).get("/api/users/me").await;
}

#[tokio::test]
async fn a_web_seed_is_slowed_and_never_refused() {
    let gateway = TestGateway::with(&[PROXIED, ("limits.requests_per_address", "1")]);
    let file = gateway.upload(b"abc", "a").await;
    let started = Instant::now();
    let targets = ["webseed", "webseed", "torrent"].map(|link| text(&file[link]));
    for reply in join_all(targets.map(|target| get_from(&gateway, "203.0.113.1", target))).await {
        assert_eq!(reply.status, 200);
    }
    assert!(started.elapsed() >= Duration::from_secs(8));
}

#[tokio::test]
async fn with_limits_off_no_rate_applies() {
    let limits = [
        ("limits.requests_per_address", "1"),
        ("limits.requests_per_key", "1"),
        ("limits.bandwidth", "1"),
    ];
    let gateway = TestGateway::with(&[&limits[..], &[("limits.enabled", "false")]].concat());
    for seed in 0..3 {
        gateway.upload(&bytes(seed, PIECE), "").await;
        gateway.assert_has(&bytes(seed, PIECE)).await;
    }
}

#[tokio::test]
async fn add_waits_out_a_rate_limit() {
    let gateway = TestGateway::with(&[("limits.requests_per_address", "120")]);
    for number in 0..122 {
        gateway.folder.write(&format!("many/{number}"), &[number]);
    }
    assert!(success(gateway.cli(&["add", "many"])).contains("122 files"));
}

#[tokio::test]
async fn a_body_that_trickles_is_cut_off() {
    let gateway = TestGateway::with(&[("http.idle_timeout", "'2 s'")]);
    let mut raw = RawHttp::begin_upload(&gateway, b"", 100_000).await;
    for _ in 0..25 {
        let _ = raw.0.write_all(b"a").await;
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    raw.reply().await.assert_refused(408, "slower than 500 bytes a second");
}

#[tokio::test]
async fn idle_connections_are_closed_when_the_connection_limit_is_reached() {
    let gateway =
        TestGateway::with(&[("http.idle_timeout", "'1 h'"), ("http.max_connections", "3")]);
    let mut held = Vec::new();
    for sent in ["", "GET / HT", "GET /api/node HTTP/1.1\r\n\r\nGET / HT"] {
        held.push(RawHttp::connect(&gateway).await);
        held.last_mut().unwrap().send(sent.as_bytes()).await;
    }
    gateway.get("/api/node").await.ok();
    for mut raw in held {
        raw.read_until_closed().await;
    }
}

#[tokio::test]
async fn one_address_cannot_hold_more_than_half_of_the_connections() {
    let settings = [
        ("http.idle_timeout", "'1 h'"),
        ("http.max_connections", "8"),
        ("limits.connections_per_address", "2"),
    ];
    let gateway = TestGateway::with(&settings);
    let mut held = Vec::new();
    for _ in 0..4 {
        held.push(RawHttp::connect_from(&gateway, "127.0.0.2").await);
    }
    assert_eq!(RawHttp::connect_from(&gateway, "127.0.0.2").await.read_until_closed().await, b"");
    gateway.get("/api/node").await.ok();
    held[3].send(b"GET /api/node HTTP/1.1\r\n\r\n").await;
    assert_eq!(held[3].reply().await.status, 200);
}

#[tokio::test]
async fn one_address_cannot_hold_all_of_the_places_for_uploads() {
    let settings = [
        PROXIED,
        ("http.idle_timeout", "'1 h'"),
        ("uploads.max_concurrent", "2"),
        ("limits.uploads_per_address", "1"),
    ];
    let gateway = TestGateway::with(&settings);
    let mut slow = [
        RawHttp::begin_upload(&gateway, b"a", 1).await,
        RawHttp::begin_upload(&gateway, b"a", 1).await,
    ];
    gateway.user(2).upload(b"b").header("x-forwarded-for", "203.0.113.1").reply().await.ok();
    gateway.user(1).cookie().await;
    for raw in &mut slow {
        raw.send(b"a").await;
    }
    for raw in &mut slow {
        raw.reply().await.ok();
    }
}

#[tokio::test]
async fn lists_that_never_end_hold_up_no_ordinary_folder() {
    let gateway = TestGateway::with(&[("http.idle_timeout", "'1 h'")]);
    let mut stalled = Vec::new();
    for length in [100, 1_000_000].repeat(4) {
        let request = gateway.user(2).api(Method::POST, "/api/collections").build().unwrap();
        let token = request.headers()["authorization"].to_str().unwrap();
        let host = gateway.address("http");
        let head = format!(
            "POST /api/collections HTTP/1.1\r\nHost: {host}\r\nAuthorization: {token}\r\nContent-Length: {length}\r\n\r\n"
        );
        stalled.push(RawHttp::connect(&gateway).await);
        stalled.last_mut().unwrap().send(head.as_bytes()).await;
    }
    gateway.user(1).create_collection("f", &[("a", b"a"), ("b", b"b")]).await.ok();
}

#[test]
fn start_up_warns_if_a_public_gateway_takes_uploads_from_any_key() {
    let public = ("http.public_url", "'https://localhost'");
    let open = TestGateway::with(&[public]);
    assert!(open.log().contains("anyone who can reach this gateway can upload"));
    let allowed = format!("['{}']", open.user(1).pubkey());
    assert!(!TestGateway::with(&[public, ("uploads.allow", &allowed)]).log().contains("anyone"));
}
