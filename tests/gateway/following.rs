//! The /api/discover route, which lists the announcements that followed keys publish on relays.

use nostr::Keys;
use serde_json::{Value, json};

use crate::support::*;

fn pubkey(user: u8) -> String {
    Keys::parse(&hex::encode([user; 32])).unwrap().public_key().to_hex()
}

fn signed(user: u8, kind: u16, created_at: u64, tags: &[[&str; 2]]) -> String {
    User::sign(&Keys::parse(&hex::encode([user; 32])).unwrap(), kind, created_at, "", tags)
}

fn torrent(user: u8, title: &str, created_at: u64) -> String {
    signed(user, 2003, created_at, &[["title", title], ["x", &"ab".repeat(20)]])
}

fn id(event: &str) -> String {
    text(&serde_json::from_str::<Value>(event).unwrap()["id"]).to_owned()
}

fn following(relay: &TestRelay, users: &[u8], extra: &[(&str, &str)]) -> Folder {
    let keys = json!(users.iter().map(|&user| pubkey(user)).collect::<Vec<_>>()).to_string();
    Folder::new(
        &[&[("nostr.relays", &*TestRelay::setting(&[relay])), ("nostr.follow", &keys)], extra]
            .concat(),
    )
}

async fn names(gateway: &TestGateway, query: &str) -> Vec<String> {
    let page = gateway.get(&format!("/api/discover{query}")).await.ok();
    page["items"].as_array().unwrap().iter().map(|item| text(&item["name"]).to_owned()).collect()
}

async fn wait_for_listing(gateway: &TestGateway, expected: &[&str]) {
    eventually(&format!("it lists {expected:?}"), async || names(gateway, "").await == expected)
        .await;
}

#[tokio::test]
async fn one_gateway_lists_what_another_publishes_until_it_is_removed() {
    let relay = TestRelay::accepting().await;
    let publisher = Folder::new(&[("nostr.relays", &TestRelay::setting(&[&relay]))]);
    publisher.write("data/gateway.key", hex::encode([7; 32]).as_bytes());
    let publisher = TestGateway::in_folder(publisher);
    let file = publisher
        .user(1)
        .upload(b"a")
        .query(&[("name", "Été.txt"), ("visibility", "public")])
        .reply()
        .await
        .ok();
    relay.events(4).await;

    relay.state.lock().needs_auth = true;
    let follower = TestGateway::in_folder(following(&relay, &[7], &[]));
    wait_for_listing(&follower, &["Été.txt"; 2]).await;
    let items = follower.get("/api/discover?q=%C3%A9t%C3%A9").await.ok()["items"].take();
    let described = items.as_array().unwrap().iter().find(|item| item["kind"] == 1063).unwrap();
    assert!(
        ["url", "sha256", "magnet", "infohash", "size", "type"]
            .iter()
            .all(|field| described[field] == file[field])
    );
    assert_eq!(described["pubkey"], pubkey(7));

    publisher.user(1).delete(&sha256(b"a")).await.ok();
    eventually("it is retracted", async || relay.kinds().contains(&5)).await;
    let deletion =
        relay.state.lock().stored.iter().find(|event| event["kind"] == 5).unwrap().to_string();
    relay.push(&deletion).await;
    wait_for_listing(&follower, &[]).await;
}

#[tokio::test]
async fn history_is_read_page_by_page_and_each_key_has_its_bound() {
    let relay = TestRelay::accepting().await;
    let history = (0..30)
        .map(|number| torrent(1, &format!("one {number}"), 1000 + number / 2))
        .chain([torrent(2, "two", 5)]);
    relay.state.lock().stored =
        history.map(|event| serde_json::from_str(&event).unwrap()).collect();
    let gateway =
        TestGateway::in_folder(following(&relay, &[1, 2], &[("nostr.max_per_key", "20")]));
    eventually("it has its fill", async || names(&gateway, "").await.len() == 21).await;
    relay.push(&torrent(1, "newest", 2000)).await;
    eventually("the newest comes", async || names(&gateway, "?limit=1").await == ["newest"]).await;
    let first = gateway.get("/api/discover?limit=20").await.ok();
    assert_eq!(names(&gateway, &format!("?cursor={}", text(&first["next_cursor"]))).await, ["two"]);
    assert_eq!(names(&gateway, "?q=one+29").await, ["one 29"]);

    let folder = gateway.kill();
    folder.configure(&[("nostr.follow", &format!("['{}']", pubkey(2)))]);
    assert_eq!(names(&TestGateway::in_folder(folder), "").await, ["two"]);
}

#[tokio::test]
async fn a_bad_event_is_refused_with_its_reason_and_replaces_nothing() {
    let relay = TestRelay::accepting().await;
    let gateway = TestGateway::in_folder(following(&relay, &[1], &[]));
    let genuine = torrent(1, "genuine", 1);
    for (event, reason) in [
        (genuine.replace("genuine", "forged"), "signature is wrong"),
        (torrent(2, "stranger", 1), "not followed"),
        (torrent(1, "prophecy", now() + 3600), "in the future"),
        (torrent(1, &"x".repeat(300_000), 1), "over 256.0 kB"),
        (signed(1, 1, 1, &[]), "kind"),
        (signed(1, 2003, 1, &[["x", "short"]]), "needs an infohash"),
        (signed(1, 1063, 1, &[["url", "javascript:alert(1)"]]), "http or https"),
        ("{\"id\": 1}".into(), "not a Nostr event"),
    ] {
        relay.push(&event).await;
        let issues =
            async || gateway.get("/api/health").await.ok()["parts"]["follow"]["issues"].to_string();
        eventually(reason, async || issues().await.contains(reason)).await;
    }
    relay.push(&genuine).await;
    wait_for_listing(&gateway, &["genuine"]).await;
}

#[tokio::test]
async fn only_its_author_retracts_an_event_and_a_replay_does_not_bring_it_back() {
    let relay = TestRelay::accepting().await;
    let gateway = TestGateway::in_folder(following(&relay, &[1, 2], &[]));
    let kept = torrent(1, "kept", 1);
    let retracted = torrent(1, "retracted", 2);
    let early = torrent(1, "retracted first", 3);
    let deletion = |user, event: &str| signed(user, 5, 9, &[["e", &id(event)]]);
    for event in [
        &deletion(2, &kept),
        &kept,
        &retracted,
        &deletion(1, &retracted),
        &retracted,
        &deletion(1, &early),
        &early,
    ] {
        relay.push(event).await;
    }
    relay.push(&signed(2, 5, 10, &[["e", &id(&kept)]])).await;
    relay.push(&torrent(2, "last", 9)).await;
    wait_for_listing(&gateway, &["last", "kept"]).await;
}

#[tokio::test]
async fn an_interrupted_read_of_the_history_misses_no_events() {
    let relay = TestRelay::accepting().await;
    let store = |times: std::ops::Range<u64>| {
        let events = times.map(|time| {
            serde_json::from_str::<Value>(&torrent(7, &time.to_string(), time)).unwrap()
        });
        relay.state.lock().stored.extend(events);
    };
    store(0..1);
    let gateway = TestGateway::in_folder(following(&relay, &[7], &[]));
    wait_for_listing(&gateway, &["0"]).await;
    tokio::time::sleep(std::time::Duration::from_millis(300)).await;

    // After the gateway reconnects, the relay answers the live subscription and one page of
    // history, and then closes the connection.
    store(1..20);
    relay.state.lock().hang_up_at = Some(3);
    relay.hang_up();
    eventually("it has all", async || names(&gateway, "").await.len() == 20).await;
}
