//! The origin cache. The tests in `e2e/` run it in front of nginx.

use std::time::Duration;

use futures_util::future::join_all;
use reqwest::Method;

use crate::support::*;

const ALWAYS_STALE: &str = "fresh_for = '1 ms'";

fn setting(site: &Site, more: &str) -> String {
    format!("[{{ name = 'site', url = '{}', {more} }}]", site.url("/pub"))
}

fn caching(site: &Site, more: &str) -> TestGateway {
    TestGateway::with(&[("origins", &setting(site, more))])
}

fn link(reply: &Reply) -> &str {
    let (url, rest) = reply.header("link")[1..].split_once('>').unwrap();
    assert_eq!(rest, r#"; rel="describedby"; type="application/x-bittorrent""#);
    url
}

#[tokio::test]
async fn all_readers_of_a_cold_file_stream_it_from_one_fetch() {
    let site = Site::start().await;
    let content = bytes(1, THRESHOLD + 1);
    let gateway = caching(&site, "budget = '1 GB'");
    let url = "/origin/site/a%20b/c+d.iso";
    site.put("/pub/a%20b/c%2Bd.iso", Page::of(&content).with("Content-Type: text/html"));
    site.hold_at(1000);
    let mut readers =
        join_all((0..5).map(async |_| gateway.request(Method::GET, url).send().await.unwrap()))
            .await;
    for reader in &mut readers {
        assert!(reader.headers().contains_key("content-security-policy"));
        assert_eq!(reader.chunk().await.unwrap().unwrap(), content[..999]);
    }
    let early = gateway.request(Method::GET, url).header("range", "bytes=10-19").reply().await;
    assert_eq!((early.status, &early.body[..]), (206, &content[10..20]));
    site.hold_at(None);
    let torrent = gateway.get(link(&early)).await.body;
    for reader in readers {
        assert!(reader.bytes().await.unwrap() == content[999..]);
    }

    let warm = gateway.get("/origin/Site/a%20b/c%2bd.iso?x").await;
    warm.assert_is(&content);
    assert!(
        warm.header("cache-control").starts_with("public, max-age=")
            && !warm.header("cache-control").contains("immutable")
    );
    gateway.get(link(&warm)).await.assert_is(&torrent);
    gateway.get(text(&bdecode(&torrent)["url-list"][0])).await.assert_is(&content);
    assert_eq!(link(&warm), gateway.upload(&content, "c+d.iso").await["torrent"]);
    gateway.user(1).delete(&sha256(&content)).await.ok();
    assert_eq!(
        gateway.request(Method::HEAD, url).reply().await.header("content-type"),
        "text/html"
    );
    gateway.restart().get(url).await.assert_is(&content);
    assert_eq!(site.requests().len(), 1);
}

#[tokio::test]
async fn a_stale_copy_is_checked_and_is_served_while_the_origin_is_down() {
    let site = Site::start().await;
    let gateway = caching(&site, ALWAYS_STALE);
    let get = async || {
        tokio::time::sleep(Duration::from_millis(5)).await;
        gateway.get("/origin/site/a").await
    };
    let date = "Sun, 06 Nov 1994 08:49:37 GMT";
    site.put("/pub/a", Page::of(b"one").with(&format!("Last-Modified: {date}")));
    get().await.assert_is(b"one");
    // Stall all response bodies, so that the next request succeeds only if the origin sends a 304.
    site.hold_at(0);
    get().await.assert_is(b"one");
    assert!(site.requests()[1].contains(&format!("if-modified-since: {}", date.to_lowercase())));
    site.hold_at(None);
    site.put("/pub/a", Page::of(b"two"));
    get().await.assert_is(b"two");
    assert!(!gateway.has(b"one").await);

    site.put("/pub/a", Page::status(500));
    get().await.assert_is(b"two");
    site.state.lock().is_down = true;
    get().await.assert_is(b"two");
    gateway.get("/origin/site/b").await.assert_refused(502, "the origin failed");
    site.state.lock().is_down = false;
    site.put("/pub/a", Page::status(404));
    get().await.assert_refused(404, "no such file");
    assert_eq!(gateway.on_disk(), [0, 0, 0]);
}

#[tokio::test]
async fn a_fetch_that_is_cut_off_is_resumed_or_else_dropped() {
    let site = Site::start().await;
    let content = bytes(1, 300_000);
    let gateway = caching(&site, ALWAYS_STALE);
    for is_chunked in [false, true] {
        site.put("/pub/a", Page { etag: None, is_chunked, ..Page::of(&content) });
        site.state.lock().cuts = vec![100_000];
        let reading = async {
            gateway
                .request(Method::GET, "/origin/site/a")
                .send()
                .await?
                .error_for_status()?
                .bytes()
                .await
        };
        assert!(reading.await.is_err());
        eventually("it is dropped", async || gateway.on_disk() == [0, 0, 0]).await;
    }
    site.put("/pub/a", Page::of(&content));
    site.state.lock().cuts = vec![100_000];
    gateway.get("/origin/site/a").await.assert_is(&content);
    assert_eq!(site.offsets(), [0, 0, 0, 100_000]);
}

#[tokio::test]
async fn the_least_recently_used_files_make_room() {
    let site = Site::start().await;
    let gateway = caching(&site, "budget = 250");
    let files = [100, 100, 100, 251, 0];
    let files: Vec<_> = (0..).zip(files).map(|(seed, size)| bytes(seed, size)).collect();
    for number in [0, 1, 0, 2, 3, 4] {
        site.put(&format!("/pub/{number}"), Page::of(&files[number]));
        gateway.get(&format!("/origin/site/{number}")).await.assert_is(&files[number]);
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    assert_eq!(
        join_all(files[..4].iter().map(|file| gateway.has(file))).await,
        [true, false, true, false]
    );
    let gateway = gateway.reconfigure(&[("origins", &setting(&site, "budget = 150"))]);
    eventually("it fits the smaller budget", async || !gateway.has(&files[0]).await).await;
    assert!(gateway.has(&files[2]).await);
    let gateway = gateway.reconfigure(&[]);
    eventually("nothing of it is left", async || gateway.on_disk() == [0, 0, 0]).await;
}

#[tokio::test]
async fn a_file_over_the_budget_has_no_torrent_and_is_fetched_only_while_it_is_read() {
    let site = Site::start().await;
    let gateway = caching(&site, "budget = 5");
    site.put("/pub/a", Page::of(b"too large"));
    site.hold_at(2);
    let head = gateway.request(Method::HEAD, "/origin/site/a").reply().await;
    assert_eq!([head.header("content-length"), head.header("link")], ["9", ""]);
    eventually("it is given up", async || gateway.log().contains("no one was reading it")).await;
    site.hold_at(None);
    gateway.get("/origin/site/a").await.assert_is(b"too large");
}

#[tokio::test]
async fn no_request_escapes_the_path() {
    let site = Site::start().await;
    let gateway = caching(&site, "token = 'secret'");
    for path in r"../x a/../../x %2e%2e/x .%2E/x ..%2fx ..%5cx ..\x %252e%252e/x ..;/x a//x /x a%00 %c0%ae%c0%ae/x".split(' ') {
        let mut raw = RawHttp::connect(&gateway).await;
        raw.send(format!("GET /origin/site/{path} HTTP/1.1\r\nHost: x\r\n\r\n").as_bytes()).await;
        raw.reply().await.assert_refused(400, "below an origin");
    }
    gateway.get("/origin/other/a").await.assert_refused(404, "no origin of that name");
    assert!(site.requests().is_empty());
    for outside in ["/x", "/public/x", "/pub/..%2fx"] {
        site.put("/pub/a", Page::redirect(outside));
        gateway.get("/origin/site/a").await.assert_refused(502, "out of the origin's path");
    }
    assert!(site.requests().iter().all(|head| head.starts_with("get /pub/a ")));
}

#[tokio::test]
async fn credentials_stay_with_the_origin_and_other_hosts_are_behind_the_guard() {
    let site = Site::start().await;
    let elsewhere = Site::start().await;
    let origins = setting(&site, "username = 'me', password = 'p@ss'");
    site.put("/pub/a", Page::redirect("b"));
    site.put("/pub/b", Page::redirect(&elsewhere.put("/c", Page::of(b"c"))));
    let gateway = TestGateway::with(&[("origins", &origins)]);
    gateway.get("/origin/site/a").await.assert_refused(502, "fetch.allow_private");
    assert!(elsewhere.requests().is_empty());

    let gateway = gateway.reconfigure(&[("origins", &origins), ALLOW_LOOPBACK]);
    gateway
        .request(Method::GET, "/origin/site/a")
        .header("cookie", "theirs=1")
        .reply()
        .await
        .assert_is(b"c");
    assert!(
        site.requests()
            .iter()
            .all(|head| head.contains("authorization: basic bwu6cebzcw==")
                && !head.contains("theirs"))
    );
    assert!(!elsewhere.requests()[0].contains("authorization"));
    let diagnostics = gateway.admin().get("/api/diagnostics").await.to_string() + &gateway.log();
    assert!(!diagnostics.contains("p@ss") && !diagnostics.contains("bWU6"));
}

#[tokio::test]
async fn an_origin_is_read_no_faster_than_its_cap() {
    let site = Site::start().await;
    let content = bytes(1, 400_000);
    let gateway = caching(&site, "bandwidth = '200 kB/s'");
    site.put("/pub/a", Page::of(&content));
    let started = std::time::Instant::now();
    gateway.get("/origin/site/a").await.assert_is(&content);
    assert!(started.elapsed() > Duration::from_millis(1500));
}

#[tokio::test]
async fn no_byte_of_what_was_taken_down_is_passed_on_until_the_origin_replaces_it() {
    let site = Site::start().await;
    let gateway = caching(&site, "budget = 10, fresh_for = '1 ms'");
    for (path, content) in [("a", b"content"), ("b", b"second!"), ("c", b"a third")] {
        site.put(&format!("/pub/{path}"), Page { etag: None, ..Page::of(content) });
        gateway.get(&format!("/origin/site/{path}")).await.assert_is(content);
        success(gateway.cli(&["takedown", &sha256(b"content")]));
    }
    let start = gateway.request(Method::GET, "/origin/site/a").header("range", "bytes=0-3");
    start.reply().await.assert_refused(403, "taken down");
    site.put("/pub/a", Page::of(b"mended"));
    tokio::time::sleep(Duration::from_millis(5)).await;
    gateway.get("/origin/site/a").await.assert_is(b"mended");
}

#[tokio::test]
async fn what_is_taken_down_is_not_fetched_again_and_what_is_damaged_is() {
    let site = Site::start().await;
    let gateway = caching(&site, "budget = 99");
    let url = "/origin/site/a";
    site.put("/pub/a", Page::of(b"content"));
    gateway.get(url).await.assert_is(b"content");
    success(gateway.cli(&["takedown", &sha256(b"content")]));
    gateway.get(url).await.assert_refused(403, "taken down");
    assert_eq!((site.requests().len(), gateway.on_disk()), (1, [0, 0, 0]));
    success(gateway.cli(&["takedown", "--undo", &sha256(b"content")]));
    gateway.get(url).await.assert_is(b"content");

    flip_a_bit(&gateway.folder.objects_in("data")[0], 0);
    gateway.get(url).await.assert_refused(500, "damaged");
    gateway.get(url).await.assert_is(b"content");
    gateway.assert_has(b"content").await;
}
