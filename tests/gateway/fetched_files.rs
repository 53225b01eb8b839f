//! The file name and the bytes that an import and `seedhead get` derive from the kinds of reply
//! that real web servers send.

use crate::support::*;

/// Fetches a URL with an import and with `seedhead get`, and checks the resulting name and bytes.
async fn assert_fetched(gateway: &TestGateway, url: &str, name: &str, content: &[u8]) {
    let import = gateway.user(1).import(url).await;
    assert_eq!(import["files"][0]["name"], name, "{import}");
    gateway.get(text(&import["files"][0]["url"])).await.assert_is(content);
    let folder = Folder::local(&[]);
    success(folder.run(&["get", url]));
    assert_eq!(std::fs::read(folder.path(name)).unwrap(), content, "{name}");
}

#[tokio::test]
async fn a_file_is_named_as_a_browser_names_it() {
    let gateway = TestGateway::with(&[ALLOW_LOOPBACK]);
    let site = Site::start().await;
    for (disposition, name) in [
        (r#"inline; filename="%EC%82%AC%EB%B3%B8.bin""#, "사본.bin"),
        ("attachment; filename*=UTF-8''%E2%82%AC.txt; filename=euro.txt", "€.txt"),
        (r#"attachment; filename="=?UTF-8?B?w6l0w6kudHh0?=""#, "été.txt"),
        ("attachment; filename=Отчёт за год.bin", "Отчёт за год.bin"),
    ] {
        let page = Page::of(name.as_bytes()).with(&format!("Content-Disposition: {disposition}"));
        assert_fetched(&gateway, &site.put("/file", page), name, name.as_bytes()).await;
    }
    site.put("/files/tool-1.2.tar", Page::of(b"tool"));
    let script = site.put("/download.php", Page::redirect("/files/tool-1.2.tar"));
    assert_fetched(&gateway, &format!("{script}?id=7"), "tool-1.2.tar", b"tool").await;

    site.put("/store/8f3a", Page::of(b"release"));
    let release = site.put("/app.zip", Page::redirect("/store/8f3a"));
    assert_fetched(&gateway, &release, "app.zip", b"release").await;
}

#[tokio::test]
async fn compression_that_was_not_asked_for_is_undone() {
    let gateway = TestGateway::with(&[ALLOW_LOOPBACK]);
    let site = Site::start().await;
    let content = bytes(1, 50_000);
    let encoded = Page::of(&gzip(&content).await).with("Content-Encoding: gzip");
    assert_fetched(&gateway, &site.put("/a.bin", encoded.clone()), "a.bin", &content).await;
    let archive = site.put("/a.tar.gz", encoded.clone());
    assert_fetched(&gateway, &archive, "a.tar.gz", &encoded.body).await;
}

#[tokio::test]
async fn what_a_compressed_body_unpacks_to_is_held_to_the_limit() {
    let gateway = TestGateway::with(&[ALLOW_LOOPBACK, ("uploads.max_size", "100_000")]);
    let site = Site::start().await;
    let small = Page::of(&gzip(&vec![0; 5_000_000]).await).with("Content-Encoding: gzip");
    let import = gateway.user(1).import(&site.put("/zeros", small)).await;
    assert!(text(&import["error"]).contains("uploads.max_size"), "{import}");
}

#[tokio::test]
async fn a_cookie_lasts_for_one_fetch_and_goes_only_to_its_host() {
    let gateway = TestGateway::with(&[ALLOW_LOOPBACK]);
    let site = Site::start().await;
    let elsewhere = site.put("/a.txt", Page::of(b"a")).replace("127.0.0.1", "localhost");
    site.put("/second", Page::redirect(&elsewhere));
    let first = site.put("/first", Page::redirect("/second").with("Set-Cookie: pass=1; Path=/"));
    for _ in 0..2 {
        assert_eq!(gateway.user(1).import(&first).await["files"][0]["name"], "a.txt");
    }
    let had_cookie: Vec<_> =
        site.requests().iter().map(|head| head.contains("cookie: pass=1")).collect();
    assert_eq!(had_cookie, [false, true, false, false, true, false]);
}

#[tokio::test]
async fn get_takes_a_folders_url_and_a_bare_infohash() {
    let gateway = TestGateway::start();
    let folder = gateway.user(1).create_collection("album", &[("a", b"1"), ("b", b"2")]).await.ok();
    let infohash = text(&folder["infohash"]);
    let url = gateway.url(&format!("/api/collections/{infohash}"));
    for (source, to) in [(&*url, "one"), (infohash, "two")] {
        success(gateway.cli(&["get", source, "--listen", "127.0.0.1:0", "-o", to]));
        assert_eq!(std::fs::read(gateway.folder.path(&format!("{to}/b"))).unwrap(), b"2");
    }
}

#[tokio::test]
async fn a_blossom_uri_with_only_an_author_is_fetched_from_their_servers() {
    let relay = TestRelay::accepting().await;
    let site = Site::start().await;
    let gateway =
        TestGateway::with(&[ALLOW_LOOPBACK, ("nostr.relays", &TestRelay::setting(&[&relay]))]);
    let name = format!("{}.txt", sha256(b"a"));
    site.put(&format!("/{name}"), Page::of(b"a"));
    let author = gateway.user(7);
    let uri = format!("blossom:{name}?as={}", author.pubkey());
    assert!(text(&gateway.user(1).import(&uri).await["error"]).contains("author's servers"));

    let list = author.event(
        10063,
        now(),
        "",
        &[["server", "http://127.0.0.1:1"], ["server", &site.url("/")]],
    );
    relay.state.lock().stored.push(serde_json::from_str(&list).unwrap());
    assert_eq!(gateway.user(1).import(&uri).await["files"][0]["sha256"], sha256(b"a"));
    let getting = tokio::task::spawn_blocking(move || {
        let folder = Folder::local(&[]);
        success(folder.run(&["get", &uri, "--relay", &relay.url]));
        std::fs::read(folder.path(&name)).unwrap()
    });
    assert_eq!(getting.await.unwrap(), b"a");
}
