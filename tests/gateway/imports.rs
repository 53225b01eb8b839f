//! Imports over HTTP, tested through /api/imports.

use reqwest::Method;
use serde_json::{Value, json};

use crate::support::*;

const SIZE: usize = 3 * PIECE;

/// Starts an import, and returns its path once the import has synced the first half of the file to
/// disk. The site holds back the second half.
async fn import_half(gateway: &TestGateway, site: &Site, page: Page) -> String {
    site.hold_at(1000);
    let path =
        gateway.user(1).start_import(json!({ "source": site.put("/large.bin", page) })).await;
    // An import saves its progress when bytes arrive at least a second after the previous save.
    eventually("it has begun", async || !gateway.folder.files_in("data/imports").is_empty()).await;
    for offset in [SIZE / 2 - 1, SIZE / 2] {
        site.hold_at(offset);
        tokio::time::sleep(std::time::Duration::from_millis(1200)).await;
    }
    eventually("it is half-way", async || gateway.user(1).get(&path).await["progress"] == 45).await;
    path
}

#[tokio::test]
async fn a_url_becomes_a_file_under_the_name_that_its_server_gives() {
    let gateway = TestGateway::with(&[ALLOW_LOOPBACK]);
    let site = Site::start().await;
    let named = Page {
        is_chunked: true,
        ..Page::of(b"b").with("Content-Disposition: attachment; filename=\"../b c.csv\"")
    };
    for (path, page, name, media_type) in [
        ("/Caf%C3%A9.txt", Page::of(b"a"), "Café.txt", "text/plain"),
        ("/download", named, "b c.csv", "text/csv"),
        ("/empty", Page::of(b"").with("Content-Type: text/css"), "empty", "text/css"),
    ] {
        let content = page.body.clone();
        let import = gateway.user(1).import(&format!(" {}?x=1\r\n", site.put(path, page))).await;
        let file = &import["files"][0];
        assert_eq!(
            json!([import["status"], import["progress"], file["name"], file["type"]]),
            json!(["done", 100, name, media_type])
        );
        gateway.get(text(&file["url"])).await.assert_is(&content);
    }
    assert_eq!((gateway.user(1).used_bytes().await, gateway.on_disk()), (2, [3, 0, 0]));
    assert_eq!(gateway.user(1).get("/api/imports").await["imports"][0]["name"], "empty");
    eventually("no spool is left", async || gateway.folder.files_in("data/imports").is_empty())
        .await;
}

#[tokio::test]
async fn a_blossom_uri_is_tried_at_each_server_and_verified() {
    let gateway = TestGateway::with(&[ALLOW_LOOPBACK]);
    let other = TestGateway::start();
    let site = Site::start().await;
    other.upload(b"blob", "b.txt").await;
    let uri = |content: &[u8], more: &str| {
        format!("blossom:{}.txt?xs={}{more}", sha256(content), site.url(""))
    };
    let import =
        gateway.user(1).import(&uri(b"blob", &format!("&xs={}&sz=4", other.address("http")))).await;
    assert_eq!(import["files"][0]["sha256"], sha256(b"blob"));

    site.put(&format!("/{}.txt", sha256(b"right")), Page::of(b"wrong"));
    for (more, cause) in
        [("", "what was fetched has the SHA-256"), ("&sz=9", "has 5 bytes for it, not 9")]
    {
        let import = gateway.user(1).import(&uri(b"right", more)).await;
        assert!(import["status"] == "failed" && text(&import["error"]).contains(cause), "{import}");
    }
    assert_eq!((gateway.user(1).used_bytes().await, gateway.on_disk()), (4, [1, 0, 0]));
}

#[tokio::test]
async fn an_import_goes_on_after_a_kill_and_its_spool_is_encrypted() {
    let gateway = TestGateway::with(&[ALLOW_LOOPBACK, ("encryption.enabled", "true")]);
    let site = Site::start().await;
    let content = bytes(1, SIZE);
    let path = import_half(&gateway, &site, Page::of(&content)).await;
    let folder = gateway.kill();
    let spool = std::fs::read(&folder.files_in("data/imports")[0]).unwrap();
    assert!(spool.len() >= SIZE / 2 - 1 && !contains(&spool, &content[..16]));
    site.hold_at(None);
    let gateway = TestGateway::in_folder(folder);
    assert_eq!(gateway.user(1).wait_for_import(&path).await["status"], "done");
    assert!(matches!(site.offsets()[..], [0, again] if again > 0), "{:?}", site.offsets());
    gateway.assert_has(&content).await;
}

#[tokio::test]
async fn a_file_that_has_changed_meanwhile_is_fetched_from_its_start() {
    for etag in [Page::of(b"").etag, None] {
        let gateway = TestGateway::with(&[ALLOW_LOOPBACK]);
        let site = Site::start().await;
        let changed = bytes(2, SIZE);
        let path =
            import_half(&gateway, &site, Page { etag: etag.clone(), ..Page::of(&bytes(1, SIZE)) })
                .await;
        let folder = gateway.kill();
        site.put("/large.bin", Page::of(&changed));
        site.hold_at(None);
        let gateway = TestGateway::in_folder(folder);
        assert_eq!(
            gateway.user(1).wait_for_import(&path).await["files"][0]["sha256"],
            sha256(&changed)
        );
    }
}

#[tokio::test]
async fn only_its_owner_sees_or_cancels_an_import_and_nothing_of_it_stays() {
    let gateway = TestGateway::with(&[ALLOW_LOOPBACK]);
    let site = Site::start().await;
    let content = bytes(1, SIZE);
    let path = import_half(&gateway, &site, Page::of(&content)).await;
    gateway.get(&path).await.assert_refused(401, "NIP-98");
    for method in [Method::GET, Method::DELETE] {
        gateway.user(2).api(method, &path).reply().await.assert_refused(404, "no such import");
    }
    gateway.user(1).api(Method::DELETE, &path).reply().await.ok();
    site.hold_at(None);
    assert!(gateway.folder.files_in("data/imports").is_empty());
    // This larger import takes long enough that the cancelled import would have stored its bytes by
    // then, if it were still running.
    gateway.user(2).import(&site.put("/other", Page::of(&bytes(2, 2 * SIZE)))).await;
    eventually("its bytes are gone", async || !gateway.has(&content).await).await;
    assert_eq!(
        (gateway.user(1).used_bytes().await, &gateway.user(1).get("/api/imports").await["imports"]),
        (0, &json!([]))
    );
}

#[tokio::test]
async fn the_quota_counts_imports_that_are_under_way_and_those_of_unknown_size() {
    let gateway = TestGateway::with(&[ALLOW_LOOPBACK, ("uploads.quota", "'10 MB'")]);
    let site = Site::start().await;
    let first = import_half(&gateway, &site, Page::of(&bytes(1, SIZE))).await;
    let second = gateway.user(1).import(&site.put("/second", Page::of(&bytes(2, SIZE)))).await;
    site.hold_at(None);
    assert_eq!(gateway.user(1).wait_for_import(&first).await["status"], "done");
    let third = gateway
        .user(1)
        .import(&site.put("/third", Page { is_chunked: true, ..Page::of(&bytes(3, SIZE)) }))
        .await;
    for import in [second, third] {
        assert!(
            import["status"] == "failed" && text(&import["error"]).contains("quota"),
            "{import}"
        );
    }
    assert_eq!(gateway.user(1).used_bytes().await, SIZE as u64);
}

#[tokio::test]
async fn a_failure_names_its_cause_and_can_be_tried_again() {
    let gateway = TestGateway::with(&[ALLOW_LOOPBACK]);
    let site = Site::start().await;
    let user = gateway.user(1);
    let url = site.put("/a", Page::status(404)) + "?secret";
    let failed = user.import(&url).await;
    assert_eq!(
        json!([failed["status"], failed["error"]]),
        json!(["failed", "127.0.0.1 answered 404 Not Found"])
    );
    site.put("/a", Page::of(b"a"));
    let path = format!("/api/imports/{}", text(&failed["id"]));
    user.api(Method::PATCH, &path).json(&json!({})).reply().await.ok();
    assert_eq!(user.wait_for_import(&path).await["files"][0]["size"], 1);
    user.api(Method::PATCH, &path).json(&json!({})).reply().await.assert_refused(400, "is done");
}

#[tokio::test]
async fn an_invalid_source_is_refused_at_once() {
    let gateway = TestGateway::start();
    let post = || gateway.user(1).api(Method::POST, "/api/imports");
    let sources: [(Value, _); 6] = [
        ("example.org/a".into(), "a source is an http or https URL"),
        ("file:///nothing".into(), "a source is an http or https URL"),
        ("magnet:?dn=a".into(), "needs xt=urn:btih:"),
        (format!("blossom:{}.bin", sha256(b"a")).into(), "names no server"),
        (format!("http://a/{}", "a".repeat(32_000)).into(), "at most 32000 bytes"),
        (7.into(), "expected a string"),
    ];
    for (source, cause) in sources {
        post().json(&json!({ "source": source })).reply().await.assert_refused(400, cause);
    }
    let long = json!({ "source": "ab".repeat(20), "select": ["a".repeat(1_000_000)] });
    post().json(&long).reply().await.assert_refused(400, "a selection is at most 1.0 MB");
    post().body("d4:infod").reply().await.assert_refused(400, "not a .torrent file");
    assert_eq!(gateway.user(1).get("/api/imports").await["imports"], json!([]));
}

#[tokio::test]
async fn a_key_has_at_most_a_hundred_unfinished_imports() {
    let gateway = TestGateway::with(&[ALLOW_LOOPBACK]);
    let site = Site::start().await;
    site.hold_at(0);
    let body = json!({ "source": site.put("/a", Page::of(b"a")) });
    for _ in 0..100 {
        gateway.user(1).start_import(body.clone()).await;
    }
    gateway
        .user(1)
        .api(Method::POST, "/api/imports")
        .json(&body)
        .reply()
        .await
        .assert_refused(429, "100 imports");
    gateway.user(2).start_import(body).await;
}
