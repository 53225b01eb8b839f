//! Retention rules. Stored times are whole seconds, so these tests wait until a file has expired,
//! and give a lifetime of an hour or more to files that must not expire.

use std::time::{Duration, SystemTime};

use reqwest::Method;
use serde_json::Value;

use crate::support::*;

fn rules(rules: &str) -> [(&str, &str); 2] {
    [("retention.rules", rules), ("uploads.anonymous", "true")]
}

fn expire(gateway: &TestGateway, flags: &[&str]) -> Vec<String> {
    let lines = success(gateway.cli(&[&["expire", "--json"], flags].concat()));
    let events = lines.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    events.filter_map(|event| event["name"].as_str().map(str::to_owned)).collect()
}

/// Returns the time in the `Sunset` header, rounded to whole hours from now.
async fn hours_until_sunset(gateway: &TestGateway, content: &[u8]) -> Option<u64> {
    let reply = gateway.request(Method::HEAD, &format!("/{}", sha256(content))).reply().await;
    let time = httpdate::parse_http_date(reply.header("sunset")).ok()?;
    Some((time.duration_since(SystemTime::now()).unwrap().as_secs() + 1800) / 3600)
}

#[tokio::test]
async fn by_default_nothing_expires() {
    let gateway = TestGateway::start();
    gateway.upload(b"a", "a").await;
    assert_eq!((expire(&gateway, &[]), hours_until_sunset(&gateway, b"a").await), (vec![], None));
}

#[tokio::test]
async fn the_first_rule_that_matches_decides_and_a_dry_run_removes_nothing() {
    let gateway = TestGateway::start();
    let list = format!(
        "[{{ owners = ['admins', '{}'] }}, {{ types = ['image/*', 'folder'], max_age = '1 s' }}, \
          {{ owners = ['anonymous'], visibility = 'unlisted', max_age = '1 s' }}]",
        gateway.user(2).pubkey()
    );
    let gateway = gateway.reconfigure(&rules(&list));
    for (user, name) in [
        (gateway.admin(), "admin's.png"),
        (gateway.user(2), "exempt.png"),
        (gateway.user(1), "kept.txt"),
        (gateway.user(1), "old.png"),
    ] {
        user.upload(name.as_bytes()).query(&[("name", name)]).reply().await.ok();
    }
    for query in ["name=public.txt&visibility=public", "name=unsigned.txt"] {
        gateway.request(Method::PUT, &format!("/upload?{query}")).body(query).reply().await.ok();
    }
    gateway
        .user(1)
        .create_collection("folder", &[("a", b"kept.txt"), ("b", b"only here")])
        .await
        .ok();
    let expiring = ["old.png", "unsigned.txt", "folder"];
    eventually("they are due", async || expire(&gateway, &["--dry-run"]) == expiring).await;
    assert_eq!(gateway.on_disk()[0], 7);
    assert_eq!(expire(&gateway, &[]), expiring);
    assert_eq!(
        (gateway.on_disk()[0], &gateway.user(1).get("/api/users/me").await["used"]),
        (4, &8.into())
    );
    gateway
        .user(1)
        .api(Method::POST, "/api/admin/expire")
        .reply()
        .await
        .assert_refused(403, "admins");
}

#[tokio::test]
async fn the_gateway_applies_the_rules_by_itself_unless_told_only_to_log() {
    let settings =
        [("retention.rules", "[{ max_age = '1 s' }]"), ("retention.interval", "'200 ms'")];
    let gateway = TestGateway::with(&[&settings[..], &[("retention.dry_run", "true")]].concat());
    gateway.upload(b"a", "a").await;
    eventually("it says what it would do", async || gateway.log().contains("would remove 1 file"))
        .await;
    assert_eq!(
        (
            expire(&gateway, &[]).len(),
            hours_until_sunset(&gateway, b"a").await,
            gateway.has(b"a").await
        ),
        (1, None, true)
    );
    let gateway = gateway.reconfigure(&settings);
    eventually("it is gone", async || !gateway.has(b"a").await).await;
}

#[tokio::test]
async fn reading_a_file_or_uploading_it_again_keeps_it() {
    let list = "[{ types = ['image/*'], max_age = '5 s' }, { max_idle = '5 s' }]";
    let gateway = TestGateway::with(&rules(list));
    let seeded = gateway.upload(b"seeded", "seeded").await;
    gateway.user(1).create_collection("folder", &[("a", b"member"), ("b", b"b")]).await.ok();
    for name in ["read", "renewed.png", "idle", "old.png"] {
        gateway.upload(name.as_bytes(), name).await;
    }
    let mut removed = Vec::new();
    eventually("two have gone", async || {
        for content in ["read", "member", "old.png"] {
            gateway.get(&format!("/{}", sha256(content.as_bytes()))).await;
        }
        gateway.get(text(&seeded["webseed"])).await;
        gateway.upload(b"renewed.png", "renewed.png").await;
        removed.extend(expire(&gateway, &[]));
        removed.len() >= 2
    })
    .await;
    assert_eq!(removed, ["idle", "old.png"]);
}

#[tokio::test]
async fn idleness_counts_only_from_when_reads_were_first_noted() {
    let gateway = TestGateway::start();
    gateway.upload(b"a", "a").await;
    tokio::time::sleep(Duration::from_secs(2)).await;
    let began = now();
    let gateway = gateway.reconfigure(&rules("[{ max_idle = '1 hour' }]"));
    let reply = gateway.request(Method::HEAD, &format!("/{}", sha256(b"a"))).reply().await;
    assert!(
        httpdate::parse_http_date(reply.header("sunset")).unwrap()
            >= SystemTime::UNIX_EPOCH + Duration::from_secs(began + 3600)
    );
}

#[tokio::test]
async fn the_sunset_header_is_when_the_last_hold_expires() {
    let list = "[{ owners = ['admins'] }, { types = ['folder'], max_age = '9 hours' }, { max_age = '2 hours', max_idle = '5 hours' }]";
    let gateway = TestGateway::with(&rules(list));
    let file = gateway.upload(b"a", "a").await;
    assert_eq!(hours_until_sunset(&gateway, b"a").await, Some(2));
    assert_ne!(gateway.get(text(&file["webseed"])).await.header("sunset"), "");
    for page in ["/files", text(&file["page"])] {
        assert!(gateway.user(1).page(page).await.contains("· expires in "), "{page}");
    }
    gateway.user(2).create_collection("folder", &[("a", b"a"), ("b", b"b")]).await.ok();
    assert_eq!(hours_until_sunset(&gateway, b"a").await, Some(9));
    gateway.admin().upload(b"a").reply().await.ok();
    assert_eq!(hours_until_sunset(&gateway, b"a").await, None);
}
