//! Channels, tested through the commands and the WebSocket. The tests in `e2e/` cover manifests
//! that Node.js has signed.

use std::{
    io::{BufRead, BufReader},
    process::Stdio,
};

use serde_json::{Value, json};

use crate::{support::*, tracker_websocket::Browser};

pub const MAGNET: &str = "magnet:?xt=urn:btih:abababababababababababababababababababab";

fn publish(gateway: &TestGateway, key: &str, more: &[&str]) -> std::process::Output {
    gateway.cli(&[&["channel", "publish", "list.txt", "--json", "--key", key], more].concat())
}

pub fn published(gateway: &TestGateway, key: &str) -> Value {
    serde_json::from_str(&success(publish(gateway, key, &[]))).unwrap()
}

#[tokio::test]
async fn a_list_as_notepad_saves_it_is_published_kept_and_passed_on() {
    let gateway = TestGateway::start();
    let list = format!("\u{feff}{MAGNET} \r\n\r\n[Été]\r\n{MAGNET}&dn=b\r\n");
    gateway
        .folder
        .write("list.txt", &list.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let first = published(&gateway, "new/channel.key");
    assert_eq!(
        first["collections"],
        json!([{ "title": "list", "items": [MAGNET] }, { "title": "Été", "items": [format!("{MAGNET}&dn=b")] }])
    );

    let gateway = gateway.restart();
    let mut subscriber = Browser::open(&gateway, "/").await;
    let subscribe =
        json!({ "action": "subscribe", "key": text(&first["publicKey"]).to_uppercase() });
    assert_eq!(subscriber.ask(subscribe).await, json!({ "action": "publish", "manifest": first }));
    published(&gateway, "other.key");
    let second = published(&gateway, "new/channel.key");
    assert_eq!([&first["sequence"], &second["sequence"]], [1, 2]);
    assert_eq!(subscriber.next().await["manifest"], second);
}

#[tokio::test]
async fn an_allow_list_keeps_strangers_out() {
    let elsewhere = TestGateway::start();
    elsewhere.folder.write("list.txt", MAGNET.as_bytes());
    let key = elsewhere.folder.path("a.key").display().to_string();
    let allow = json!([published(&elsewhere, &key)["publicKey"]]).to_string();
    let gateway = TestGateway::with(&[("channels.allow", &allow)]);
    gateway.folder.write("list.txt", MAGNET.as_bytes());
    success(gateway.cli(&["key", "new", "--key", "b.key"]));
    assert!(failure(publish(&gateway, "b.key", &[])).contains("channels.allow"));
    assert_eq!(published(&gateway, &key)["sequence"], 1);
}

#[tokio::test]
async fn a_bad_manifest_is_refused_with_its_reason_and_replaces_nothing() {
    let gateway = TestGateway::with(&[("channels.max", "1")]);
    gateway.folder.write("list.txt", MAGNET.as_bytes());
    let stored = published(&gateway, "a.key");
    assert!(
        failure(publish(&gateway, "a.key", &["--sequence", "0"]))
            .contains("sequence 0 is not above the stored 1")
    );
    success(gateway.cli(&["key", "new", "--key", "b.key"]));
    assert!(failure(publish(&gateway, "b.key", &[])).contains("channels.max"));

    let mut socket = Browser::open(&gateway, "/announce").await;
    for (field, value, reason) in [
        ("sequence", json!(1), "not above"),
        ("sequence", json!(2), "signature is wrong"),
        ("sequence", json!(-1), "whole number"),
        ("publicKey", json!("abc"), "64 hex"),
        ("signature", json!(null), "128 hex"),
        ("extra", json!(1), "exactly these fields"),
        ("collections", json!([{ "title": 1 }]), "a title and a list"),
        ("collections", json!([{ "title": "", "items": ["javascript:"] }]), "magnet"),
        ("collections", json!([{ "title": "x".repeat(600_000), "items": [] }]), "at most 512.0 kB"),
    ] {
        let mut manifest = stored.clone();
        manifest[field] = value;
        let reply = socket.ask(json!({ "action": "publish", "manifest": manifest })).await;
        assert!(
            reply["action"] == "publish" && text(&reply["failure reason"]).contains(reason),
            "{reply}"
        );
    }
    assert_eq!(
        socket.ask(json!({ "action": "subscribe", "key": 1 })).await["failure reason"],
        "a key is 64 hex digits"
    );
    assert_eq!(
        socket.ask(json!({ "action": "subscribe", "key": stored["publicKey"] })).await["manifest"],
        stored
    );
    for number in 0..200 {
        socket.send(json!({ "action": "subscribe", "key": format!("{number:064}") })).await;
    }
    assert!(text(&socket.next().await["failure reason"]).contains("at most 200 subscriptions"));
}

#[tokio::test]
async fn follow_prints_each_update_once_across_a_restart_of_the_gateway() {
    let gateway = TestGateway::start();
    gateway.folder.write("list.txt", MAGNET.as_bytes());
    let key = published(&gateway, "a.key")["publicKey"].take();
    let mut follow =
        gateway.folder.seedhead(&["channel", "follow", text(&key), "--server", &gateway.url("")]);
    let mut follower = follow.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let mut lines = BufReader::new(follower.stdout.take().unwrap()).lines().map(Result::unwrap);
    let first: Vec<_> = lines.by_ref().take(3).collect();

    gateway.folder.configure(&[("http.listen", &format!("'{}'", gateway.address("http")))]);
    let gateway = gateway.restart();
    published(&gateway, "a.key");
    let next = lines.next();
    follower.kill().unwrap();
    follower.wait().unwrap();
    assert_eq!(
        (first, next),
        (["# Update 1", "[list]", MAGNET].map(String::from).to_vec(), Some("# Update 2".into()))
    );
}

#[tokio::test]
async fn all_manifests_together_have_a_quota_and_one_that_does_not_grow_always_fits() {
    let gateway = TestGateway::start();
    gateway.folder.write("list.txt", MAGNET.as_bytes());
    published(&gateway, "a.key");
    let gateway = gateway.reconfigure(&[("channels.quota", "10")]);
    assert_eq!(published(&gateway, "a.key")["sequence"], 2);
    success(gateway.cli(&["key", "new", "--key", "b.key"]));
    assert!(failure(publish(&gateway, "b.key", &[])).contains("channels.quota"));
}
