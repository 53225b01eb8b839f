//! The events that the gateway sends to relays, and what it does when a relay refuses them.

use nostr::nips::nip19::{FromBech32, Nip19Event};
use reqwest::Method;
use serde_json::{Value, json};

use crate::support::*;

/// The number of events that every relay gets before any announcement: the server list and the
/// transport key. These tests turn the profile off, and `relays.rs` tests it.
const SETUP_EVENTS: usize = 2;
const NO_PROFILE: (&str, &str) = ("nostr.profile", "false");

/// Starts a gateway with a fixed public URL, so that a restart on another port changes no link.
fn announcing_to(relays: &[&TestRelay]) -> TestGateway {
    TestGateway::with(&[
        ("nostr.relays", &TestRelay::setting(relays)),
        NO_PROFILE,
        ("http.public_url", "'http://localhost:1'"),
    ])
}

async fn edit(gateway: &TestGateway, bytes: &[u8], change: Value) {
    gateway
        .user(1)
        .api(Method::PATCH, &format!("/api/users/me/files/{}", sha256(bytes)))
        .json(&change)
        .reply()
        .await
        .ok();
}

async fn relay_issues(gateway: &TestGateway) -> String {
    gateway.get("/api/health").await.ok()["parts"]["relays"]["issues"].to_string()
}

fn ids(events: &[Value]) -> Vec<Vec<String>> {
    events.iter().map(|event| vec![text(&event["id"]).to_owned()]).collect()
}

#[tokio::test]
async fn a_public_file_is_announced_and_an_unlisted_one_never() {
    let relay = TestRelay::accepting().await;
    let gateway = announcing_to(&[&relay]);
    gateway.upload(b"secret", "secret.txt").await;
    gateway.user(1).create_collection("secret", &[("a", b"1"), ("b", b"2")]).await.ok();
    gateway.user(2).upload(b"open").query(&[("name", "secret.txt")]).reply().await.ok();
    let file = gateway.publish(1, b"open", "é?.txt").await;

    let events = relay.events(SETUP_EVENTS + 2).await;
    assert_eq!(relay.kinds(), [10063, 30078, 2003, 1063]);
    assert!(events.iter().all(|event| event["pubkey"] == gateway.started["pubkey"]
        && !event.to_string().contains("secret")));
    assert_eq!(tags(&events[0], "server"), [["http://localhost:1"]]);
    assert_eq!(tags(&events[1], "d"), [["nostr-over-bt-identity"]]);
    assert_eq!(events[1]["content"], gateway.get("/api/node").await.ok()["transport_key"]);
    let uploader = gateway.user(1).pubkey();
    let expected = [("title", "é?.txt"), ("name", "é_.txt"), ("size", "4"), ("p", &uploader)];
    let links = [("x", "infohash"), ("magnet", "magnet"), ("webseed", "webseed")]
        .map(|(tag, field)| (tag, text(&file[field])));
    for (name, value) in expected.into_iter().chain(links) {
        assert_eq!(tags(&events[2], name), [[value]]);
    }
    assert_eq!(
        (tags(&events[2], "file"), tags(&events[2], "tracker").len()),
        (vec![vec!["é_.txt".into(), "4".into()]], 3)
    );
    assert!(events[3]["tags"].as_array().unwrap().starts_with(file["nip94"].as_array().unwrap()));

    let details = gateway.get(&format!("/api/files/{}", sha256(b"open"))).await.ok();
    let addresses = details["announcements"]
        .as_array()
        .unwrap()
        .iter()
        .map(|each| Nip19Event::from_bech32(text(&each["nevent"])).unwrap());
    assert_eq!(
        addresses.map(|address| vec![address.event_id.to_hex()]).collect::<Vec<_>>(),
        ids(&events[SETUP_EVENTS..])
    );
}

#[tokio::test]
async fn unlisting_renaming_and_removing_retract_and_publishing_again_makes_new_events() {
    let relay = TestRelay::accepting().await;
    let gateway = announcing_to(&[&relay]);
    gateway.publish(1, b"a", "a").await;
    relay.events(4).await;
    edit(&gateway, b"a", json!({ "visibility": "unlisted" })).await;
    relay.events(5).await;
    edit(&gateway, b"a", json!({ "visibility": "public" })).await;
    relay.events(7).await;
    edit(&gateway, b"a", json!({ "name": "b" })).await;
    relay.events(10).await;
    gateway.user(1).delete(&sha256(b"a")).await.ok();

    let events = relay.events(11).await;
    assert_eq!(relay.kinds()[SETUP_EVENTS..], [2003, 1063, 5, 2003, 1063, 5, 2003, 1063, 5]);
    for round in events[SETUP_EVENTS..].chunks(3) {
        assert_eq!(tags(&round[2], "e"), ids(&round[..2]));
        assert_eq!(tags(&round[2], "k"), [["1063"], ["2003"]]);
    }
    assert_ne!(events[2]["id"], events[5]["id"]);
}

#[tokio::test]
async fn collections_images_and_videos_have_their_own_events() {
    let relay = TestRelay::accepting().await;
    let ffmpeg = Ffmpeg::new();
    let settings = [
        ("nostr.relays", &*TestRelay::setting(&[&relay])),
        NO_PROFILE,
        ("uploads.default_visibility", "'public'"),
        ("video.ladder", "[120, 240]"),
    ];
    let gateway = TestGateway::with(&settings);
    let album =
        gateway.user(1).create_collection("Album", &[("a", b"1"), ("sub/b", b"22")]).await.ok();
    assert_eq!(tags(&relay.events(3).await[2], "file"), [["a", "1"], ["sub/b", "2"]]);
    let details = gateway.get(&format!("/api/collections/{}", text(&album["infohash"]))).await.ok();
    assert_eq!(details["announcements"][0]["kind"], 2003);

    gateway.upload(&ffmpeg.make(&format!("{PICTURE} -frames:v 1 a.png")), "a.png").await;
    assert_eq!(tags(&relay.events(5).await[4], "dim"), [["320x240"]]);

    let wide = gateway.upload(&ffmpeg.video("a.mp4"), "wide").await;
    let imeta = tags(&relay.events(8).await[7], "imeta");
    let status = gateway.user(1).wait_for_transcode(&wide).await;
    let fields = |index: usize| {
        imeta.iter().map(|tag| tag[index].split_once(' ').unwrap().1).collect::<Vec<_>>()
    };
    assert_eq!([fields(0)[0], fields(0)[3]], [text(&status["mp4"]), text(&status["hls"])]);
    assert_eq!(fields(1), ["video/mp4", "video/mp4", "video/mp4", "application/x-mpegURL"]);
    assert_eq!(fields(3), ["320x240", "320x240", "160x120", "320x240"]);
    gateway.upload(&ffmpeg.rotated("a.mp4", "b.mp4"), "upright").await;
    relay.events(11).await;
    assert_eq!(relay.kinds()[SETUP_EVENTS..], [2003, 2003, 1063, 2003, 1063, 21, 2003, 1063, 22]);
}

#[tokio::test]
async fn a_silent_or_limiting_relay_delays_no_other_and_gets_each_event_once() {
    let accepting = TestRelay::accepting().await;
    let silent = TestRelay::start(|_| None).await;
    let limiting = TestRelay::start(|number| {
        Some(if number % 3 == 1 { (false, "rate-limited: slow down") } else { (true, "") })
    })
    .await;
    let needing_auth = TestRelay::accepting().await;
    needing_auth.state.lock().needs_auth = true;
    let gateway = announcing_to(&[&silent, &limiting, &needing_auth, &accepting]);
    gateway.publish(1, b"a", "a").await;
    let events = accepting.events(4).await;
    assert_eq!(
        [limiting.events(4).await, needing_auth.events(4).await],
        [events.clone(), events.clone()]
    );
    let proof = needing_auth.state.lock().authenticated[0].clone();
    assert_eq!(
        (&proof["pubkey"], tags(&proof, "challenge")[0][0].as_str()),
        (&gateway.started["pubkey"], "a challenge")
    );

    assert!(silent.kinds().is_empty());
    silent.state.lock().answer = |_| Some((true, ""));
    let gateway = gateway.restart();
    assert_eq!(silent.events(4).await, events);
    eventually("all is delivered", async || relay_issues(&gateway).await == "[]").await;
    gateway.publish(1, b"b", "b").await;
    assert_eq!(accepting.events(6).await, accepting.state.lock().offered.clone());
    assert_eq!(accepting.kinds(), [10063, 30078, 2003, 1063, 2003, 1063]);
}

#[tokio::test]
async fn a_refusal_shows_in_health_with_the_relays_words_and_holds_up_nothing() {
    let relay = TestRelay::start(|number| {
        Some(if number == SETUP_EVENTS {
            (false, "blocked: no torrents\nhere")
        } else {
            (true, "")
        })
    })
    .await;
    let gateway = announcing_to(&[&relay]);
    gateway.publish(1, b"a", "a").await;
    relay.events(3).await;
    assert!(
        relay_issues(&gateway).await.contains("has refused 1 event(s): blocked: no torrents_here")
    );
    assert_eq!(relay.state.lock().offered.len(), 4);
    let gateway = gateway.restart();
    assert_eq!(relay.events(4).await[3]["kind"], 2003);
    eventually("health is clear", async || relay_issues(&gateway).await == "[]").await;
}

#[tokio::test]
async fn an_event_that_stays_rate_limited_does_not_block_later_events() {
    let relay = TestRelay::start(|number| {
        Some(if (SETUP_EVENTS..SETUP_EVENTS + 4).contains(&number) {
            (false, "rate-limited: no more torrents today")
        } else {
            (true, "")
        })
    })
    .await;
    let gateway = announcing_to(&[&relay]);
    gateway.publish(1, b"a", "a").await;
    assert_eq!(relay.events(3).await[2]["kind"], 1063);
    assert!(relay_issues(&gateway).await.contains("no more torrents today"));
}

#[tokio::test]
async fn a_new_key_announces_again_and_does_not_retract_the_old_keys_events() {
    let relay = TestRelay::accepting().await;
    let gateway = announcing_to(&[&relay]);
    gateway.publish(1, b"a", "a").await;
    relay.events(4).await;
    gateway.folder.write("data/gateway.key", hex::encode([7; 32]).as_bytes());
    let _gateway = gateway.restart();
    eventually("all is announced again", async || {
        relay.kinds().ends_with(&[10063, 30078, 2003, 1063]) && relay.kinds().len() >= 8
    })
    .await;
    assert!(!relay.kinds().contains(&5));
}

#[tokio::test]
async fn a_file_that_is_unlisted_before_it_was_sent_is_never_sent() {
    let gateway = announcing_to(&[]);
    gateway.publish(1, b"regret", "regret").await;
    let details = format!("/api/files/{}", sha256(b"regret"));
    eventually("its events are signed", async || {
        gateway.get(&details).await.ok()["announcements"][1].is_object()
    })
    .await;
    edit(&gateway, b"regret", json!({ "visibility": "unlisted" })).await;
    let relay = TestRelay::accepting().await;
    gateway.folder.configure(&[
        ("nostr.relays", &TestRelay::setting(&[&relay])),
        NO_PROFILE,
        ("http.public_url", "'http://localhost:1'"),
    ]);
    let gateway = gateway.restart();
    gateway.publish(1, b"a", "a").await;
    assert_eq!(tags(&relay.events(4).await[2], "title"), [["a"]]);
    assert_eq!(relay.kinds(), [10063, 30078, 2003, 1063]);
}

#[tokio::test]
async fn moving_the_gateway_replaces_its_announcements() {
    let relay = TestRelay::accepting().await;
    let gateway = announcing_to(&[&relay]);
    gateway.publish(1, b"a", "a").await;
    relay.events(4).await;
    eventually("all is delivered", async || {
        gateway.get("/api/stats").await.ok()["relays"][0]["waiting"] == 0
    })
    .await;
    gateway.folder.configure(&[
        ("nostr.relays", &TestRelay::setting(&[&relay])),
        NO_PROFILE,
        ("http.public_url", "'http://localhost:2'"),
    ]);
    let _gateway = gateway.restart();
    let events = relay.events(9).await;
    let (deletions, events): (Vec<_>, Vec<_>) = events.into_iter().partition(|it| it["kind"] == 5);
    let kinds: Vec<_> = events[4..].iter().map(|event| event["kind"].clone()).collect();
    assert_eq!((deletions.len(), json!(kinds)), (1, json!([10063, 30078, 2003, 1063])));
    assert!(events[4]["created_at"].as_u64() > events[0]["created_at"].as_u64());
    assert!(tags(&events[7], "url")[0][0].starts_with("http://localhost:2/"));
}
