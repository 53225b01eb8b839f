//! The `mirrors` setting, which automatically imports what a key announces or a channel lists.

use serde_json::{Value, json};

use crate::support::*;

/// Waits until the mirrors have at least `count` imports and all have ended. Returns the imports,
/// oldest first.
async fn wait_for_imports(gateway: &TestGateway, count: usize) -> Vec<Value> {
    let mut imports = Vec::new();
    let have_ended = async || {
        imports = gateway.admin().get("/api/imports?mirrors=true").await["imports"]
            .as_array()
            .unwrap()
            .clone();
        imports.len() >= count
            && imports.iter().all(|it| it["status"] == "done" || it["status"] == "failed")
    };
    eventually("the mirror has caught up", have_ended).await;
    imports.into_iter().rev().collect()
}

fn statuses(imports: &[Value]) -> Vec<&str> {
    imports.iter().map(|import| text(&import["status"])).collect()
}

#[tokio::test]
async fn a_key_is_mirrored_within_its_budget() {
    let relay = TestRelay::accepting().await;
    let source = TestGateway::start();
    let site = Site::start().await;
    let author = source.user(7);
    let relays = TestRelay::setting(&[&relay]);
    let mirrors = format!("[{{ key = '{}', budget = 250 }}]", author.pubkey());
    let gateway =
        TestGateway::with(&[ALLOW_LOOPBACK, ("nostr.relays", &relays), ("mirrors", &mirrors)]);
    let announce =
        async |kind, tags: &[[&str; 2]]| relay.push(&author.event(kind, now(), "", tags)).await;
    let [first, second, third] = [1, 2, 3].map(|seed| bytes(seed, 100));

    let file = source.upload(&first, "first.bin").await;
    let magnet = text(&file["magnet"]);
    let hash = text(&file["infohash"]);
    announce(2003, &[["x", hash], ["magnet", magnet]]).await;
    announce(1063, &[["i", hash], ["magnet", magnet], ["url", text(&file["url"])]]).await;
    wait_for_imports(&gateway, 1).await;
    for (count, content) in [(2, &second), (3, &third)] {
        announce(
            1063,
            &[["url", &site.put(&format!("/{count}"), Page::of(content))], ["x", &sha256(content)]],
        )
        .await;
        wait_for_imports(&gateway, count).await;
    }
    let imports = wait_for_imports(&gateway, 3).await;
    assert_eq!(statuses(&imports), ["done", "done", "failed"]);
    assert!(text(&imports[2]["error"]).contains("budget of 250 B, of which 200 B"));
    assert_eq!(gateway.admin().get("/api/users/me/files").await["files"][1]["infohash"], hash);
    assert_eq!(gateway.get("/api/files").await.ok()["files"], json!([]));
    gateway
        .user(1)
        .api(reqwest::Method::GET, "/api/imports?mirrors=true")
        .reply()
        .await
        .assert_refused(403, "admins");

    // Deleting a mirrored file frees its share of the budget, and the file is not imported again.
    gateway.admin().delete(&sha256(&first)).await.ok();
    let gateway = gateway.restart();
    eventually("the third is here", async || gateway.has(&third).await).await;
    assert_eq!(statuses(&wait_for_imports(&gateway, 3).await), ["done"; 3]);
    assert!(!gateway.has(&first).await);
}

#[tokio::test]
async fn a_mirror_changes_nothing_that_the_operator_has_and_stays_cancelled() {
    let relay = TestRelay::accepting().await;
    let source = TestGateway::start();
    let site = Site::start().await;
    let author = source.user(7);
    let relays = TestRelay::setting(&[&relay]);
    let mirrors =
        format!("[{{ key = '{}', budget = 250, visibility = 'public' }}]", author.pubkey());
    let gateway =
        TestGateway::with(&[ALLOW_LOOPBACK, ("nostr.relays", &relays), ("mirrors", &mirrors)]);
    let own = gateway.admin().upload(b"own").query(&[("name", "secret")]).reply().await.ok();
    let album = gateway.admin().create_collection("album", &[("a", b"a"), ("b", b"b")]).await.ok();
    site.hold_at(0);
    for tags in [
        ["url", text(&source.upload(b"own", "theirs").await["url"])],
        ["url", &site.put("/slow", Page::of(b"slow"))],
    ] {
        relay.push(&author.event(1063, now(), "", &[tags])).await;
    }
    relay.push(&author.event(2003, now(), "", &[["x", text(&album["infohash"])]])).await;
    eventually("it has begun the slow one", async || !site.requests().is_empty()).await;
    let imports = gateway.admin().get("/api/imports?mirrors=true").await["imports"].take();
    let slow =
        imports.as_array().unwrap().iter().find(|it| it["source"] == site.url("/slow")).unwrap();
    gateway
        .admin()
        .api(reqwest::Method::DELETE, &format!("/api/imports/{}", text(&slow["id"])))
        .reply()
        .await
        .ok();
    assert_eq!(statuses(&wait_for_imports(&gateway, 3).await), ["done"; 3]);
    let kept = gateway.admin().get("/api/users/me/files").await["files"].take();
    assert_eq!(kept, json!([own]));
    assert_eq!(gateway.get("/api/collections").await.ok()["collections"], json!([]));

    let gateway = gateway.restart();
    relay
        .push(&author.event(
            1063,
            now(),
            "",
            &[["url", text(&source.upload(b"last", "a").await["url"])]],
        ))
        .await;
    wait_for_imports(&gateway, 4).await;
    assert_eq!(site.requests().len(), 1);
}

#[tokio::test]
async fn a_channel_of_another_gateway_or_of_this_one_is_mirrored() {
    let source = TestGateway::start();
    let publish = async |to: &TestGateway, contents: &[&[u8]]| {
        let mut list = String::new();
        for content in contents {
            list += &format!("{}\n", text(&source.upload(content, "a").await["magnet"]));
        }
        source.folder.write("list.txt", list.as_bytes());
        let published = source.cli(&[
            "channel",
            "publish",
            "list.txt",
            "--json",
            "--key",
            "c.key",
            "--server",
            &to.url(""),
        ]);
        serde_json::from_str::<Value>(&success(published)).unwrap()["publicKey"].take()
    };
    let key = publish(&source, &[b"one"]).await;
    let mirroring = |more: &str| {
        TestGateway::with(&[
            ALLOW_LOOPBACK,
            ("mirrors", &format!("[{{ channel = {key}, budget = '1 kB'{more} }}]")),
        ])
    };
    let remote = mirroring(&format!(", server = '{}', visibility = 'public'", source.url("")));
    let local = mirroring("");
    wait_for_imports(&remote, 1).await;
    publish(&source, &[b"one", b"two"]).await;
    publish(&local, &[b"three"]).await;
    assert_eq!(statuses(&wait_for_imports(&remote, 2).await), ["done"; 2]);
    assert_eq!(remote.get("/api/files").await.ok()["files"].as_array().unwrap().len(), 2);
    wait_for_imports(&local, 1).await;
    local.assert_has(b"three").await;
}
