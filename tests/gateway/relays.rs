//! Relays that limit what they accept, and the events that Nostr clients expect to find on relays.

use reqwest::Method;
use serde_json::{Value, json};

use crate::support::*;

fn announcing_to(relay: &TestRelay) -> TestGateway {
    TestGateway::with(&[("nostr.relays", &TestRelay::setting(&[relay]))])
}

async fn event_of_kind(relay: &TestRelay, kind: u64) -> Value {
    eventually(&format!("the relay has kind {kind}"), async || relay.kinds().contains(&kind)).await;
    relay.state.lock().stored.iter().find(|event| event["kind"] == kind).unwrap().clone()
}

/// Publishes a folder of `count` files, each of which has 7 bytes.
async fn publish_folder(gateway: &TestGateway, count: usize) {
    let user = gateway.user(1);
    user.upload_part(b"content").await.ok();
    let file = |number| json!({ "path": format!("a folder of \"many\"/file number {number}.txt"), "sha256": sha256(b"content") });
    let files: Vec<_> = (0..count).map(file).collect();
    let body = json!({ "name": "many", "visibility": "public", "files": files });
    user.api(Method::POST, "/api/collections").json(&body).reply().await.ok();
}

fn listed_size(event: &Value) -> usize {
    tags(event, "file").iter().map(|tag| tag[1].parse::<usize>().unwrap()).sum()
}

#[tokio::test]
async fn the_gateways_key_has_a_profile_and_a_relay_list() {
    let relay = TestRelay::accepting().await;
    let relays = json!([relay.url, "ws://127.0.0.1:1/a-secret"]).to_string();
    let gateway = TestGateway::with(&[("nostr.relays", &relays)]);
    let profile: Value =
        serde_json::from_str(text(&event_of_kind(&relay, 0).await["content"])).unwrap();
    assert_eq!(profile["website"], gateway.started["url"]);
    assert_eq!(tags(&event_of_kind(&relay, 10002).await, "r"), [[relay.url.as_str()]]);
}

#[tokio::test]
async fn a_profile_that_a_person_has_made_for_the_key_is_not_replaced() {
    let relay = TestRelay::accepting().await;
    let theirs =
        User::sign(&nostr::Keys::parse(IDENTITY).unwrap(), 0, 1000, r#"{"name":"me"}"#, &[]);
    relay.state.lock().stored.push(serde_json::from_str(&theirs).unwrap());
    let other = TestRelay::accepting().await;
    let folder = Folder::new(&[("nostr.relays", &TestRelay::setting(&[&relay, &other]))]);
    folder.write("data/gateway.key", IDENTITY.as_bytes());
    let _gateway = TestGateway::in_folder(folder);
    event_of_kind(&relay, 10002).await;
    assert_eq!(relay.kinds(), [0, 10063, 30078, 10002]);
    event_of_kind(&other, 10002).await;
    assert_eq!(other.kinds(), [10063, 30078, 10002]);
}

#[tokio::test]
async fn a_deletion_goes_ahead_of_announcements_that_wait() {
    let relay = TestRelay::accepting().await;
    let gateway = announcing_to(&relay);
    gateway.publish(1, b"regretted", "a").await;
    event_of_kind(&relay, 1063).await;
    relay.state.lock().answer = |_| Some((false, "rate-limited: wait"));
    for seed in 0..10 {
        gateway.publish(1, &bytes(seed, 10), "b").await;
    }
    gateway.user(1).delete(&sha256(b"regretted")).await.ok();
    let is_offered = async || relay.state.lock().offered.iter().any(|event| event["kind"] == 5);
    eventually("the deletion is offered", is_offered).await;
    let before = relay.kinds().len();
    relay.state.lock().answer = |_| Some((true, ""));
    relay.events(before + 20).await;
    let kinds = relay.kinds();
    assert_eq!(kinds[before], 5);
    assert_eq!(kinds.iter().filter(|&&kind| kind == 5).count(), 1);
}

#[tokio::test]
async fn a_folders_event_fits_what_the_relay_states_and_its_sizes_add_up() {
    for (limitation, most_bytes, most_tags) in [
        (Value::Null, 36_000, 2000),
        (json!({ "max_message_length": 16_384, "max_event_tags": 0 }), 16_384, 2000),
        (json!({ "max_event_tags": 100 }), 36_000, 100),
    ] {
        let relay = TestRelay::accepting().await;
        relay.state.lock().limitation = limitation;
        relay.state.lock().max_message = most_bytes;
        let gateway = announcing_to(&relay);
        event_of_kind(&relay, 10063).await;
        publish_folder(&gateway, 3000).await;
        let event = event_of_kind(&relay, 2003).await;
        assert_eq!(listed_size(&event), 3000 * 7);
        assert!((90..=most_tags).contains(&event["tags"].as_array().unwrap().len()));
    }
}

#[tokio::test]
async fn an_event_that_a_relay_hangs_up_on_holds_up_no_other() {
    let relay = TestRelay::accepting().await;
    relay.state.lock().max_message = 16_384;
    let gateway = announcing_to(&relay);
    gateway.publish(1, b"regretted", "a").await;
    event_of_kind(&relay, 1063).await;
    publish_folder(&gateway, 400).await;
    gateway.user(1).delete(&sha256(b"regretted")).await.ok();
    gateway.publish(1, b"later", "b").await;
    event_of_kind(&relay, 5).await;
    let has_later = async || relay.kinds().iter().filter(|&&kind| kind == 1063).count() == 2;
    eventually("the later file is announced", has_later).await;
    let health = gateway.get("/api/health").await.ok();
    assert!(
        health["parts"]["relays"]["issues"].to_string().contains("hangs up on an event"),
        "{health}"
    );
}

#[tokio::test]
async fn a_followed_keys_editable_video_is_listed_once_until_its_address_is_deleted() {
    let relay = TestRelay::accepting().await;
    let keys = nostr::Keys::parse(&"07".repeat(32)).unwrap();
    let follow = json!([keys.public_key()]).to_string();
    let gateway = TestGateway::with(&[
        ("nostr.relays", &TestRelay::setting(&[&relay])),
        ("nostr.follow", &follow),
    ]);
    let video = |kind, time, title| {
        User::sign(
            &keys,
            kind,
            time,
            "",
            &[["d", "x"], ["title", title], ["imeta", "url https://a.test/v.mp4"]],
        )
    };
    let address = format!("34235:{}:x", keys.public_key());
    for (events, wanted) in [
        (vec![video(34235, 20, "first"), video(34236, 10, "upright")], json!(["first", "upright"])),
        (vec![video(34235, 30, "edited"), video(34235, 15, "older")], json!(["edited", "upright"])),
        (vec![User::sign(&keys, 5, 40, "", &[["a", &address]])], json!(["upright"])),
        (vec![video(34235, 35, "deleted"), video(34236, 11, "last")], json!(["last"])),
        (vec![video(34235, 50, "again")], json!(["again", "last"])),
    ] {
        for event in events {
            relay.push(&event).await;
        }
        eventually(&format!("it lists {wanted}"), async || {
            let page = gateway.get("/api/discover").await.ok();
            page["items"]
                .as_array()
                .unwrap()
                .iter()
                .map(|item| item["name"].clone())
                .collect::<Value>()
                == wanted
        })
        .await;
    }
}

#[tokio::test]
async fn an_ongoing_health_issue_does_not_suppress_the_alert_for_a_new_issue() {
    let relay = TestRelay::accepting().await;
    let webhook = Site::start().await;
    let gateway = TestGateway::with(&[
        ("nostr.relays", &json!([relay.url, "ws://127.0.0.1:1"]).to_string()),
        ("health.webhook", &format!("'{}'", webhook.put("/hook", Page::status(204)))),
        ("health.interval", "'100 ms'"),
    ]);
    event_of_kind(&relay, 10002).await;
    eventually("the dead relay is told of", async || !webhook.requests().is_empty()).await;
    relay.state.lock().answer = |_| Some((false, "blocked: no"));
    gateway.publish(1, b"a", "a").await;
    let is_logged = async || {
        gateway
            .log()
            .lines()
            .any(|line| line.contains("health has fallen") && line.contains("has refused"))
    };
    eventually("the refusal is told of", is_logged).await;
    eventually("the webhook hears of it", async || webhook.requests().len() >= 2).await;
    tokio::time::sleep(std::time::Duration::from_secs(2)).await;
    assert!(webhook.requests().len() <= 4, "it is told again and again");
}
