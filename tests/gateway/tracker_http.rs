//! The HTTP tracker, tested with the requests that real clients send.

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use reqwest::{Method, RequestBuilder};
use serde_json::{Value, json};

use crate::support::*;

const UNKNOWN_INFOHASH: &[u8; 20] = b"+not\xff\0ours&=%20 ....";

fn escaped(infohash: &[u8]) -> String {
    percent_encode(infohash, NON_ALPHANUMERIC).to_string().replace("%2B", "+")
}

pub fn announce(gateway: &TestGateway, infohash: &[u8], port: u16, extra: &str) -> RequestBuilder {
    let query = format!(
        "info_hash={}&peer_id={port:020}&port={port}&key=%FF%00&{extra}",
        escaped(infohash)
    );
    gateway.request(Method::GET, &format!("/announce?{query}"))
}

pub async fn decoded(request: RequestBuilder) -> Value {
    let reply = request.reply().await;
    assert_eq!(reply.status, 200);
    bdecode(&reply.body)
}

pub async fn peers(request: RequestBuilder) -> Vec<String> {
    let reply = decoded(request).await;
    [
        decode_compact_peers(&latin1(&reply["peers"]), 6),
        decode_compact_peers(&latin1(&reply["peers6"]), 18),
    ]
    .concat()
}

async fn scrape(gateway: &TestGateway, infohashes: &[&[u8]]) -> Value {
    let query: Vec<_> =
        infohashes.iter().map(|infohash| format!("info_hash={}", escaped(infohash))).collect();
    decoded(gateway.request(Method::GET, &format!("/scrape?{}", query.join("&")))).await
}

#[tokio::test]
async fn links_name_all_three_trackers_and_the_seeder() {
    let gateway = TestGateway::with(&[
        ("http.public_url", "'https://files.example.org'"),
        ("seeder.public_host", "'::1'"),
    ]);
    let file = gateway.upload(b"a", "a").await;
    let udp = format!("udp://[::1]:{}/announce", gateway.address("tracker").port());
    let trackers = ["https://files.example.org/announce", &udp, "wss://files.example.org/announce"];
    let metainfo = bdecode(&gateway.get(text(&file["torrent"])).await.body);
    assert_eq!(
        (&metainfo["announce"], &metainfo["announce-list"]),
        (&json!(trackers[0]), &json!(trackers.map(|url| [url])))
    );
    let magnet = url::Url::parse(text(&file["magnet"])).unwrap();
    let all = |name| {
        magnet
            .query_pairs()
            .filter(|(key, _)| key == name)
            .map(|(_, value)| value)
            .collect::<Vec<_>>()
    };
    assert_eq!(all("tr"), trackers);
    assert_eq!(all("x.pe"), [format!("[::1]:{}", gateway.address("seeder").port())]);
}

#[tokio::test]
async fn our_seeder_comes_first_whatever_the_client_claims() {
    let gateway = TestGateway::start();
    let infohash = infohash(&gateway.upload(b"a", "a").await);
    let seeder = gateway.address("seeder").to_string();
    for extra in [
        "left=0",
        "left=9223372036854775807&numwant=0",
        "left=-1&numwant=99999999999999999999",
        "event=stopped",
    ] {
        assert_eq!(peers(announce(&gateway, &infohash, 1, extra)).await, [&*seeder]);
    }
    peers(announce(&gateway, &infohash, 1, "left=0")).await;
    assert_eq!(peers(announce(&gateway, &infohash, 2, "left=0")).await, [&seeder, "127.0.0.1:1"]);
    assert_eq!(peers(announce(&gateway, &infohash, 3, "numwant=2")).await.len(), 2);
    let reply = decoded(announce(&gateway, &infohash, 3, "")).await;
    assert_eq!(
        [&reply["complete"], &reply["incomplete"], &reply["interval"], &reply["min interval"]],
        [3, 1, 900, 30]
    );
}

#[tokio::test]
async fn events_move_the_counts_that_a_scrape_gives() {
    let gateway = TestGateway::start();
    let infohash = infohash(&gateway.upload(b"a", "a").await);
    for (port, extra, [complete, incomplete, downloaded]) in [
        (9, "event=stopped", [1, 0, 0]),
        (0, "event=completed", [1, 0, 0]),
        (1, "event=started&left=5", [1, 1, 0]),
        (2, "event=paused&left=5", [1, 2, 0]),
        (1, "event=completed&left=0", [2, 1, 1]),
        (1, "event=completed&left=0", [2, 1, 1]),
        (1, "event=stopped", [1, 1, 1]),
        (2, "event=stopped", [1, 0, 1]),
    ] {
        decoded(announce(&gateway, &infohash, port, extra)).await;
        let files = scrape(&gateway, &[&infohash, UNKNOWN_INFOHASH]).await["files"].take();
        let counts: Vec<_> = files.as_object().unwrap().values().collect();
        assert_eq!(
            counts,
            [&json!({ "complete": complete, "incomplete": incomplete, "downloaded": downloaded })],
            "{extra}"
        );
    }
}

#[tokio::test]
async fn the_long_form_has_peer_ids_unless_they_are_declined() {
    let gateway = TestGateway::with(&[("tracker.open", "true")]);
    decoded(announce(&gateway, UNKNOWN_INFOHASH, 1, "")).await;
    let listed =
        async |extra| decoded(announce(&gateway, UNKNOWN_INFOHASH, 2, extra)).await["peers"].take();
    assert_eq!(
        listed("compact=0").await,
        json!([{ "ip": "127.0.0.1", "port": 1, "peer id": "00000000000000000001" }])
    );
    assert_eq!(listed("compact=0&no_peer_id=1").await, json!([{ "ip": "127.0.0.1", "port": 1 }]));
}

#[tokio::test]
async fn only_stored_torrents_are_tracked_unless_the_tracker_is_open() {
    let gateway = TestGateway::start();
    let infohash = infohash(&gateway.upload(b"a", "a").await);
    let refusal = async |infohash| {
        decoded(announce(&gateway, infohash, 1, "")).await["failure reason"].take()
    };
    assert_eq!(refusal(UNKNOWN_INFOHASH).await, "this tracker has no such torrent");
    assert_eq!(refusal(&infohash).await, Value::Null);
    gateway.user(1).delete(&sha256(b"a")).await.ok();
    eventually("its swarm is gone", async || {
        gateway.get("/api/p2p/stats").await.ok()["tracker"]["peers"] == 0
    })
    .await;
    assert_eq!(refusal(&infohash).await, "this tracker has no such torrent");
    gateway.upload(b"a", "a").await;
    assert_eq!(refusal(&infohash).await, Value::Null);
    assert_eq!(refusal(b"short").await, "info_hash must be 20 bytes, percent-encoded");
}

#[tokio::test]
async fn addresses_that_a_client_names_are_not_believed() {
    let gateway = TestGateway::with(&[("tracker.open", "true")]);
    decoded(
        announce(&gateway, UNKNOWN_INFOHASH, 1, "ip=203.0.113.1")
            .header("x-forwarded-for", "203.0.113.2"),
    )
    .await;
    assert_eq!(peers(announce(&gateway, UNKNOWN_INFOHASH, 2, "")).await, ["127.0.0.1:1"]);
    assert!(gateway.log().contains("http.trusted_proxies"));
}

#[tokio::test]
async fn a_trusted_proxy_names_its_clients_and_near_ones_come_first() {
    let gateway =
        TestGateway::with(&[("tracker.open", "true"), ("http.trusted_proxies", "['127.0.0.0/8']")]);
    let via = |port, forwarded| {
        announce(&gateway, UNKNOWN_INFOHASH, port, "ip=192.0.2.99")
            .header("x-forwarded-for", forwarded)
    };
    decoded(via(1, "192.0.2.1, 2001:db8::1")).await;
    decoded(via(2, "::ffff:203.0.113.2, 127.0.0.9")).await;
    decoded(announce(&gateway, UNKNOWN_INFOHASH, 3, "ip=198.51.100.3")).await;
    assert_eq!(
        peers(via(4, "198.51.100.4")).await,
        ["198.51.100.3:3", "203.0.113.2:2", "[2001:db8::1]:1"]
    );
}

#[tokio::test]
async fn no_unauthenticated_route_lists_an_unlisted_infohash() {
    let gateway = TestGateway::start();
    let file = gateway.upload(b"a", "a").await;
    decoded(announce(&gateway, &infohash(&file), 1, "")).await;
    assert!(text(&scrape(&gateway, &[]).await["failure reason"]).contains("does not list"));
    for route in ["health", "webseed/health", "stats", "p2p/stats", "node", "files"] {
        assert!(
            !gateway
                .get(&format!("/api/{route}"))
                .await
                .ok()
                .to_string()
                .contains(text(&file["infohash"]))
        );
    }
}
