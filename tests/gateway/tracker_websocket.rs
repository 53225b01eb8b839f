//! The WebTorrent tracker.

use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use tokio::net::TcpStream;
use tokio_tungstenite::{MaybeTlsStream, WebSocketStream, connect_async};

use crate::{support::*, tracker_http};

pub const TORRENT: &str = "\0\u{ff}\u{80}\"\\...............";

pub struct Browser(WebSocketStream<MaybeTlsStream<TcpStream>>);

pub fn id(name: &str) -> String {
    format!("{name:ÿ<20}")
}

impl Browser {
    pub async fn open(gateway: &TestGateway, path: &str) -> Self {
        Self(connect_async(gateway.url(path).replacen("http", "ws", 1)).await.unwrap().0)
    }

    pub async fn send(&mut self, message: impl ToString) {
        self.0.send(message.to_string().into()).await.unwrap();
    }

    pub async fn next(&mut self) -> Value {
        serde_json::from_slice(&self.0.next().await.unwrap().unwrap().into_data()).unwrap()
    }

    pub async fn ask(&mut self, message: impl ToString) -> Value {
        self.send(message).await;
        self.next().await
    }

    pub async fn announce(&mut self, torrent: &str, name: &str, offers: usize) -> Value {
        let offers: Vec<_> = (0..offers).map(|n| json!({ "offer_id": n.to_string(), "offer": { "type": "offer", "sdp": "v=0" } })).collect();
        self.ask(json!({ "action": "announce", "info_hash": torrent, "peer_id": id(name), "left": null, "offers": offers })).await
    }

    pub async fn leechers(&mut self, torrent: &str) -> Value {
        self.ask(json!({ "action": "scrape", "info_hash": [torrent] })).await["files"][torrent]["incomplete"].take()
    }
}

fn open_tracker() -> TestGateway {
    TestGateway::with(&[("tracker.open", "true")])
}

#[tokio::test]
async fn each_peer_gets_one_offer_and_its_answer_goes_back() {
    let gateway = open_tracker();
    let [mut a, mut b, mut c] = [
        Browser::open(&gateway, "/").await,
        Browser::open(&gateway, "/announce").await,
        Browser::open(&gateway, "/").await,
    ];
    a.announce(TORRENT, "a", 0).await;
    b.announce(TORRENT, "b", 0).await;
    let counts = json!({ "action": "announce", "info_hash": TORRENT, "interval": 120, "min interval": 30, "complete": 0, "incomplete": 3 });
    assert_eq!(c.announce(TORRENT, "c", 5).await, counts);

    let to_a = a.next().await;
    let to_b = b.next().await;
    assert_ne!(to_a["offer_id"], to_b["offer_id"]);
    let mut relayed = json!({ "action": "announce", "info_hash": TORRENT, "peer_id": id("c"), "offer_id": to_a["offer_id"] });
    let mut offer = relayed.clone();
    offer["offer"] = json!({ "type": "offer", "sdp": "v=0" });
    assert_eq!(to_a, offer);

    relayed["peer_id"] = id("a").into();
    relayed["answer"] = json!({ "type": "answer", "sdp": "v=1" });
    let mut answer = relayed.clone();
    answer["to_peer_id"] = id("c").into();
    a.send(&answer).await;
    assert_eq!(c.next().await, relayed);
    assert_eq!(a.leechers(TORRENT).await, 3, "nothing else was waiting for it");
    assert_eq!(b.ask(&answer).await["failure reason"], "announce before you answer");
}

#[tokio::test]
async fn one_socket_carries_several_torrents_and_ids_until_it_closes() {
    let gateway = open_tracker();
    let mut busy = Browser::open(&gateway, "/").await;
    let mut watcher = Browser::open(&gateway, "/").await;
    let other = id("other");
    for (torrent, name) in [(TORRENT, "a"), (TORRENT, "b"), (&other, "a"), (&other, "c")] {
        busy.announce(torrent, name, 0).await;
    }
    busy.ask(json!({ "action": "announce", "info_hash": TORRENT, "peer_id": id("b"), "event": "stopped" })).await;
    assert_eq!([watcher.leechers(TORRENT).await, watcher.leechers(&other).await], [1, 2]);
    // Peer "c" reconnects on a new socket before the tracker has noticed that its old socket is
    // dead.
    watcher.announce(&other, "c", 0).await;
    drop(busy);
    eventually("its peers have left", async || watcher.leechers(TORRENT).await == 0).await;
    eventually("but for the one that came back", async || watcher.leechers(&other).await == 1)
        .await;
}

#[tokio::test]
async fn webrtc_peers_stay_apart_from_the_others() {
    let gateway = open_tracker();
    let mut browser = Browser::open(&gateway, "/").await;
    browser.announce(TORRENT, "a", 0).await;
    let desktop =
        tracker_http::decoded(tracker_http::announce(&gateway, &latin1(&TORRENT.into()), 1, ""))
            .await;
    assert_eq!((&desktop["peers"], &desktop["incomplete"]), (&json!(""), &json!(1)));
    assert_eq!(browser.announce(TORRENT, "a", 1).await["incomplete"], 1);
}

#[tokio::test]
async fn a_refusal_leaves_the_socket_open_and_an_oversized_message_does_not() {
    let gateway = TestGateway::start();
    let ours: String =
        infohash(&gateway.upload(b"a", "a").await).into_iter().map(char::from).collect();
    let mut browser = Browser::open(&gateway, "/").await;
    for (message, cause) in [
        ("[[[".to_owned(), "invalid type"),
        (json!({ "action": "dance" }).to_string(), "dance"),
        (
            json!({ "action": "announce", "info_hash": "short", "peer_id": id("a") }).to_string(),
            "20 characters",
        ),
        (
            json!({ "action": "announce", "info_hash": TORRENT, "peer_id": id("a") }).to_string(),
            "no such torrent",
        ),
        (json!({ "action": "scrape" }).to_string(), "does not list"),
    ] {
        let refusal = browser.ask(message).await;
        assert!(text(&refusal["failure reason"]).contains(cause), "{refusal}");
    }
    assert_eq!(browser.announce(&ours, "a", 1).await["incomplete"], 1);
    let _ = browser.0.send("x".repeat(1_100_000).into()).await;
    assert!(!matches!(browser.0.next().await, Some(Ok(message)) if message.is_text()));
}

#[tokio::test]
async fn websockets_leave_room_for_downloads() {
    let gateway = TestGateway::with(&[("http.max_connections", "4")]);
    let _open = [Browser::open(&gateway, "/").await, Browser::open(&gateway, "/").await];
    assert!(
        connect_async(gateway.url("/").replacen("http", "ws", 1))
            .await
            .unwrap_err()
            .to_string()
            .contains("503")
    );
    gateway.get("/api/node").await.ok();
}
