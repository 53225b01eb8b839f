//! The origin cache as a shared HTTP cache (RFC 9111). The tests in `e2e/` use apt, pip and
//! huggingface_hub as its clients.

use reqwest::Method;

use crate::support::*;

const URL: &str = "/origin/site/a";
const EARLIER: &str = "Last-Modified: Sun, 06 Nov 1994 08:49:37 GMT";
const LATER: &str = "Last-Modified: Mon, 07 Nov 1994 08:49:37 GMT";
const ALWAYS_STALE: &str = "Cache-Control: max-age=0";

async fn caching(more: &str) -> (Site, TestGateway) {
    let site = Site::start().await;
    let origins = format!("[{{ name = 'site', url = '{}', {more} }}]", site.url("/pub"));
    (site, TestGateway::with(&[("origins", &origins)]))
}

async fn get_with(gateway: &TestGateway, name: &str, value: &str) -> Reply {
    gateway.request(Method::GET, URL).header(name, value).reply().await
}

#[tokio::test]
async fn the_origins_headers_decide_when_it_is_asked_again() {
    let (site, gateway) = caching("").await;
    let cases = [
        ("X-Nothing: said", true),
        ("Cache-Control: max-age=1000", true),
        ("Cache-Control: max-age=0, s-maxage=1000", true),
        ("Expires: Thu, 01 Jan 2099 00:00:00 GMT", true),
        ("Vary: Accept-Encoding", true),
        ("Cache-Control: no-cache", false),
        ("Cache-Control: max-age=1000\r\nAge: 1000", false),
        ("Expires: 0", false),
    ];
    for (number, (header, is_fresh)) in cases.into_iter().enumerate() {
        let path = format!("/pub/{number}");
        let url = format!("/origin/site/{number}");
        site.put(&path, Page::of(b"one").with(header));
        gateway.get(&url).await.assert_is(b"one");
        site.put(&path, Page::of(b"two").with(header));
        assert_eq!(gateway.get(&url).await.body == b"one"[..], is_fresh, "{header}");
    }
}

#[tokio::test]
async fn what_a_shared_cache_may_not_store_is_only_passed_on() {
    let (site, gateway) = caching("").await;
    site.put("/pub/a", Page::of(b"old").with(ALWAYS_STALE));
    gateway.get(URL).await.assert_is(b"old");
    for header in ["Cache-Control: no-store", "Cache-Control: private, max-age=99", "Vary: *"] {
        site.put("/pub/a", Page::of(header.as_bytes()).with(header));
        let reply = gateway.get(URL).await;
        reply.assert_is(header.as_bytes());
        assert_eq!([reply.header("cache-control"), reply.header("link")], ["no-store", ""]);
        assert!(!gateway.has(header.as_bytes()).await && !gateway.has(b"old").await);
    }
}

#[tokio::test]
async fn an_explicit_fresh_for_overrules_both_the_origin_and_the_client() {
    let (site, gateway) = caching("fresh_for = '1 h'").await;
    site.put("/pub/a", Page::of(b"one").with("Cache-Control: no-store"));
    gateway.get(URL).await.assert_is(b"one");
    get_with(&gateway, "cache-control", "no-cache").await.assert_is(b"one");
    assert_eq!(site.requests().len(), 1);
}

#[tokio::test]
async fn a_client_can_have_a_fresh_copy_confirmed() {
    let (site, gateway) = caching("").await;
    for (name, value) in [("cache-control", "max-age=0"), ("pragma", "no-cache")] {
        site.put("/pub/a", Page::of(value.as_bytes()));
        get_with(&gateway, name, value).await.assert_is(value.as_bytes());
    }
    get_with(&gateway, "cache-control", "max-age=600").await.assert_is(b"no-cache");
    assert_eq!(site.requests().len(), 2);
}

#[tokio::test]
async fn a_stale_copy_stands_in_for_an_origin_that_is_down_unless_that_is_forbidden() {
    let (site, gateway) = caching("").await;
    site.put("/pub/a", Page::of(b"a").with(ALWAYS_STALE));
    site.put("/pub/b", Page::of(b"b").with("Cache-Control: max-age=0, must-revalidate"));
    gateway.get(URL).await.assert_is(b"a");
    gateway.get("/origin/site/b").await.assert_is(b"b");
    site.state.lock().is_down = true;
    gateway.get(URL).await.assert_is(b"a");
    gateway.get("/origin/site/b").await.assert_refused(502, "the origin failed");
}

#[tokio::test]
async fn a_copy_is_withdrawn_everywhere_when_the_origin_refuses_it() {
    let (site, gateway) = caching("fresh_for = '1 ms'").await;
    for (theirs, ours) in [(401, 403), (403, 403), (451, 451)] {
        site.put("/pub/a", Page::of(b"secret"));
        gateway.get(URL).await.assert_is(b"secret");
        site.put("/pub/latest", Page::redirect("a"));
        gateway.get("/origin/site/latest").await.assert_is(b"secret");
        let stored = gateway.get(URL).await;
        let torrent = stored.header("link")[1..].split_once('>').unwrap().0;
        assert_eq!(gateway.get(torrent).await.status, 200);
        site.put("/pub/a", Page::status(theirs).with("X-Error-Code: GatedRepo"));
        tokio::time::sleep(std::time::Duration::from_millis(5)).await;
        let refusal = gateway.get(URL).await;
        refusal.assert_refused(ours, "the origin refuses");
        assert_eq!(refusal.header("x-error-code"), "GatedRepo");
        assert!(!gateway.has(b"secret").await);
        assert_eq!(gateway.get(torrent).await.status, 404);
    }
}

#[tokio::test]
async fn a_304_about_another_version_does_not_confirm_the_copy() {
    let (site, gateway) = caching("").await;
    // Some servers send `Last-Modified` in a 304, and some send no validator at all.
    for headers_of_304 in [format!("{EARLIER}\r\n"), String::new()] {
        let page = |body, date| Page { etag: None, ..Page::of(body).with(date).with(ALWAYS_STALE) };
        let not_modified = Some(headers_of_304);
        site.put("/pub/a", page(b"version 2", LATER));
        gateway.get(URL).await.assert_is(b"version 2");
        site.put("/pub/a", Page { not_modified, ..page(b"version 1", EARLIER) });
        gateway.get(URL).await.assert_is(b"version 1");

        // Stall all response bodies, so that the next requests succeed only if the origin sends a
        // 304.
        site.hold_at(0);
        gateway.get(URL).await.assert_is(b"version 1");
        let date = |header: &'static str| header.split_once(": ").unwrap().1;
        get_with(&gateway, "if-modified-since", date(LATER)).await.assert_is(b"version 1");
        assert_eq!(get_with(&gateway, "if-modified-since", date(EARLIER)).await.status, 304);
        site.hold_at(None);
    }
}

#[tokio::test]
async fn a_redirect_is_not_cached_for_as_long_as_the_file_it_leads_to() {
    let (site, gateway) = caching("").await;
    for version in ["v1", "v2"] {
        // nginx gives the same ETag to two files that have the same size and modification time.
        let page = Page { etag: Some("\"same\"".into()), ..Page::of(version.as_bytes()) };
        site.put(&format!("/pub/{version}"), page.with("Cache-Control: max-age=31536000"));
        site.put("/pub/a", Page::redirect(version));
        gateway.get(URL).await.assert_is(version.as_bytes());
        gateway.assert_has(version.as_bytes()).await;
    }
}

#[tokio::test]
async fn a_download_that_began_while_the_file_arrived_can_be_resumed() {
    let (site, gateway) = caching("").await;
    site.put("/pub/a", Page::of(b"0123456789"));
    let first = gateway.get(URL).await;
    let rest = gateway.request(Method::GET, URL).header("range", "bytes=6-");
    let rest = rest.header("if-range", first.header("etag")).reply().await;
    assert_eq!((rest.status, &rest.body[..]), (206, &b"6789"[..]));
}

#[tokio::test]
async fn compression_that_the_origin_adds_is_undone_and_a_compressed_file_stays_as_it_is() {
    let (site, gateway) = caching("").await;
    let content = bytes(1, 5000);
    let encoded = Page::of(&gzip(&content).await).with("Content-Encoding: gzip");
    site.put("/pub/a", encoded.clone());
    site.put("/pub/a.tar.gz", encoded.clone());
    site.put(
        "/pub/refs%2Fpr",
        Page::of(&gzip(&encoded.body).await).with("Content-Encoding: gzip, gzip"),
    );
    gateway.get("/origin/site/refs%2Fpr").await.assert_is(&content);
    let head = gateway.request(Method::HEAD, URL).reply().await;
    assert_eq!([head.header("content-length"), head.header("content-encoding")], ["5000", ""]);
    gateway.get(URL).await.assert_is(&content);
    for _ in 0..2 {
        let archive = gateway.get("/origin/site/a.tar.gz").await;
        archive.assert_is(&encoded.body);
        assert_eq!(archive.header("content-encoding"), "gzip");
    }
}

#[tokio::test]
async fn the_links_of_an_index_lead_through_the_cache() {
    let site = Site::start().await;
    let files = Site::start().await;
    let origins = format!(
        "[{{ name = 'site', url = '{}' }}, {{ name = 'files', url = '{}' }}]",
        site.url("/pub"),
        files.url("/")
    );
    let gateway = TestGateway::with(&[("origins", &origins)]);
    let outside = site.url("/outside");
    let signed = files.url("/x?signature=1");
    let links = [
        (site.url("/pub/a.whl#sha256=00"), "/origin/site/a.whl#sha256=00"),
        (files.url("/b%20c.whl"), "/origin/files/b%20c.whl"),
        ("/pub/d/".into(), "/origin/site/d/"),
        ("e.txt".into(), "e.txt"),
        ("../outside".into(), &outside),
        ("https://example.org/f".into(), "https://example.org/f"),
        (signed.clone(), &signed),
    ];
    let tag = |link: &str| format!("<a href=\"{link}\">é</a>");
    let given: String = links.iter().map(|(link, _)| tag(link)).collect();
    let wanted: String = links.iter().map(|(_, link)| tag(link)).collect();
    let page = Page::of(given.as_bytes()).with("Content-Type: text/html");
    site.put("/pub/", page.clone());
    site.put("/pub/page.html", page);
    for _ in 0..2 {
        gateway.get("/origin/site/").await.assert_is(wanted.as_bytes());
        gateway.get("/origin/site/page.html").await.assert_is(given.as_bytes());
    }
    let etag = gateway.get("/origin/site/").await.header("etag").to_owned();
    let again = gateway.request(Method::GET, "/origin/site/").header("if-none-match", etag);
    assert_eq!(again.reply().await.status, 304);

    site.put("/pub/a", Page::redirect("/pub/folder/"));
    site.put("/pub/folder/", Page::of(tag("x").as_bytes()).with("Content-Type: text/html"));
    gateway.get(URL).await.assert_is(tag("/origin/site/folder/x").as_bytes());
}
