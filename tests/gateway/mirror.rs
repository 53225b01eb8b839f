//! The `PUT /mirror` route, and the private-address guard and limits that apply to every fetch.

use reqwest::Method;
use serde_json::json;

use crate::support::*;

async fn mirror(user: &User<'_>, url: &str, content: &[u8]) -> Reply {
    user.blossom(Method::PUT, "/mirror", "upload", &sha256(content))
        .json(&json!({ "url": url }))
        .reply()
        .await
}

#[tokio::test]
async fn a_blob_is_fetched_once_and_keeps_its_type() {
    let gateway = TestGateway::with(&[ALLOW_LOOPBACK]);
    let site = Site::start().await;
    let content = bytes(1, THRESHOLD + 1);
    site.put("/real", Page::of(&content).with("Content-Type: audio/ogg"));
    let url = site.put("/moved", Page::redirect("real"));
    let first = mirror(&gateway.user(1), &url, &content).await;
    assert_eq!((first.status, &first.json()["type"]), (201, &json!("audio/ogg")));
    gateway.get(text(&first.json()["url"])).await.assert_is(&content);

    let second = mirror(&gateway.user(2), &url, &content).await;
    assert_eq!(
        (second.status, &second.json()["type"], site.requests().len()),
        (200, &json!("audio/ogg"), 2)
    );
    gateway.user(1).delete(&sha256(&content)).await.ok();
    assert!(gateway.has(&content).await);
    assert_eq!(gateway.user(2).used_bytes().await, content.len() as u64);
}

#[tokio::test]
async fn our_own_url_gives_the_blob_another_owner_within_their_quota() {
    let gateway = TestGateway::with(&[("uploads.quota", "10")]);
    let file = gateway.upload(b"secret", "a private name.txt").await;
    let request = gateway.user(2).blossom(Method::PUT, "/mirror", "upload", &sha256(b"secret"));
    let reply =
        request.header("x-content-length", 0).json(&json!({ "url": file["url"] })).reply().await;
    assert_eq!(
        (reply.status, text(&reply.json()["name"])),
        (200, &*format!("{}.txt", sha256(b"secret")))
    );
    gateway.user(3).upload(b"seven b").reply().await.ok();
    mirror(&gateway.user(3), text(&file["url"]), b"secret").await.assert_refused(429, "quota");
}

#[tokio::test]
async fn what_cannot_be_mirrored_is_refused_with_its_cause_and_leaves_nothing() {
    let settings = [ALLOW_LOOPBACK, ("uploads.max_size", "1000"), ("fetch.idle_timeout", "'1 s'")];
    let gateway = TestGateway::with(&settings);
    let site = Site::start().await;
    let endless = Page { is_chunked: true, ..Page::of(&[0; 1001]) };
    for (url, status, cause) in [
        (site.put("/other", Page::of(b"other")), 409, "what was fetched has the SHA-256"),
        (site.url("/missing"), 502, "127.0.0.1 answered 404"),
        (site.put("/loop", Page::redirect("/loop")), 502, "more than 10 times"),
        (site.put("/file", Page::redirect("file:///nothing")), 502, "no http or https URL"),
        (site.put("/large", Page::of(&[0; 1001])), 413, "uploads.max_size"),
        (site.put("/endless", endless), 413, "uploads.max_size"),
        ("ftp://127.0.0.1/a".into(), 400, "not an http or https URL"),
    ] {
        mirror(&gateway.user(1), &url, b"wanted").await.assert_refused(status, cause);
    }
    site.hold_at(2);
    mirror(&gateway.user(1), &site.put("/slow", Page::of(b"wanted")), b"wanted")
        .await
        .assert_refused(502, "next to nothing for 1s");
    let unsigned =
        gateway.request(Method::PUT, "/mirror").json(&json!({ "url": site.url("/slow") }));
    unsigned.reply().await.assert_refused(401, "Authorization");
    assert_eq!(gateway.on_disk(), [0, 0, 0]);
}

#[tokio::test]
async fn a_fetch_ends_at_its_time_limit() {
    let gateway = TestGateway::with(&[ALLOW_LOOPBACK, ("fetch.time_limit", "'1 s'")]);
    let site = Site::start().await;
    site.hold_at(2);
    mirror(&gateway.user(1), &site.put("/slow", Page::of(b"wanted")), b"wanted")
        .await
        .assert_refused(502, "fetch.time_limit");
}

#[tokio::test]
async fn a_fetch_that_is_cut_off_goes_on_where_it_was() {
    let gateway = TestGateway::with(&[ALLOW_LOOPBACK]);
    let site = Site::start().await;
    let content = bytes(1, 900_000);
    site.state.lock().cuts = vec![500_000, 400_000, 300_000, 200_000, 100_000];
    mirror(&gateway.user(1), &site.put("/a", Page::of(&content)), &content).await.ok();
    assert_eq!(site.offsets(), [0, 100_000, 200_000, 300_000, 400_000, 500_000]);
    gateway.assert_has(&content).await;
}

#[tokio::test]
async fn a_key_that_may_not_upload_causes_no_fetch() {
    let gateway = TestGateway::with(&[
        ALLOW_LOOPBACK,
        ("uploads.allow", &format!("['{}']", "ab".repeat(32))),
    ]);
    let site = Site::start().await;
    mirror(&gateway.user(1), &site.put("/a", Page::of(b"a")), b"a")
        .await
        .assert_refused(403, "uploads.allow");
    assert!(site.requests().is_empty());
}

#[tokio::test]
async fn a_loopback_address_is_not_dialled_in_any_spelling() {
    let gateway = TestGateway::start();
    let site = Site::start().await;
    site.put("/a", Page::of(b"a"));
    let hosts = "127.0.0.1 localhost LocalHost 127.1 2130706433 0x7f.1 0177.0.0.1 0.0.0.0 [::ffff:127.0.0.1] [::ffff:7f00:1] a@127.0.0.1 %31%32%37.0.0.1 １２７。0.0.1";
    for host in hosts.split(' ') {
        let url = format!("http://{host}:{}/a", site.port);
        let user = gateway.user(1);
        mirror(&user, &url, b"a").await.assert_refused(403, "fetch.allow_private");
        user.api(Method::POST, "/api/imports")
            .json(&json!({ "source": url }))
            .reply()
            .await
            .assert_refused(403, "fetch.allow_private");
    }
    assert!(site.requests().is_empty());
}

#[tokio::test]
async fn a_tracker_web_seed_or_peer_at_a_loopback_address_is_not_dialled() {
    let gateway = TestGateway::start();
    let site = Site::start().await;
    let udp = tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let torrent = ForeignTorrent::file("a", b"a", 16_384, false);
    let user = gateway.user(1);
    let mut imports = vec![user.import_torrent(&torrent.with_web_seed(&site.url("/a")), "").await];
    for parameter in [
        format!("tr={}", site.url("/announce")),
        format!("tr=udp://localhost:{}", udp.local_addr().unwrap().port()),
        format!("xs={}", site.url("/a.torrent")),
        format!("x.pe=127.0.0.1:{}", site.port),
        format!("x.pe=[::ffff:127.0.0.1]:{}", site.port),
        format!("x.pe=localhost:{}", site.port),
    ] {
        imports.push(
            user.import(&format!("magnet:?xt=urn:btih:{}&{parameter}", torrent.infohash())).await,
        );
    }
    imports.push(
        user.import(&format!("blossom:{}.bin?xs=localhost:{}", sha256(b"a"), site.port)).await,
    );
    for import in imports {
        assert!(
            import["status"] == "failed" && text(&import["error"]).contains("fetch.allow_private"),
            "{import}"
        );
    }
    assert!(site.requests().is_empty() && udp.try_recv(&mut [0; 99]).is_err());
}
