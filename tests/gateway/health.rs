//! Health and statistics.

use std::{fs, net::UdpSocket};

use reqwest::Method;
use serde_json::json;

use crate::{support::*, tracker_http};

#[tokio::test]
async fn a_well_gateway_reports_every_part_that_is_on() {
    let gateway = TestGateway::start();
    gateway.upload(b"a", "a").await;
    let health = gateway.get("/api/health").await.ok();
    let parts = health["parts"].as_object().unwrap();
    assert_eq!(
        parts.keys().collect::<Vec<_>>(),
        ["catalog", "jobs", "seeder", "storage", "tracker", "webseed"]
    );
    for part in parts.values().chain([&health, &gateway.get("/api/webseed/health").await.ok()]) {
        assert_eq!(
            [&part["is_healthy"], &part["score"], &part["issues"]],
            [&json!(true), &json!(100), &json!([])]
        );
        assert!(
            part["last_checked"].as_u64().unwrap().abs_diff(now()) < 600
                && part["response_time"].as_f64().unwrap() > 0.0
        );
    }
}

#[tokio::test]
async fn an_unreachable_dht_costs_its_weight_and_stops_nothing() {
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let mut gateway =
        TestGateway::with(&[("dht.bootstrap", &format!("['{}']", silent.local_addr().unwrap()))]);
    let file = gateway.user(1).upload(b"a").query(&[("visibility", "public")]).reply().await.ok();
    Peer::ready(&gateway, &infohash(&file)).await;
    let health = gateway.get("/api/health").await.ok();
    assert_eq!([&health["score"], &health["parts"]["dht"]["score"]], [75, 0]);
    assert!(text(&health["issues"][0]).starts_with("dht: no DHT node answers"));
    gateway.terminate();
    assert!(gateway.wait().success());
}

#[tokio::test]
async fn health_is_503_when_content_cannot_be_served() {
    let gateway = TestGateway::start();
    fs::rename(gateway.folder.path("data/blobs"), gateway.folder.path("unmounted")).unwrap();
    let reply = gateway.get("/api/health").await;
    reply.assert_refused(503, "cannot serve");
    assert_eq!([&reply.json()["score"], &reply.json()["parts"]["storage"]["score"]], [0, 0]);
    assert!(failure(gateway.cli(&["status"])).contains("cannot serve"));
}

#[tokio::test]
async fn bytes_requests_and_peers_are_counted() {
    let gateway = TestGateway::start();
    let file = gateway.upload(&bytes(1, PIECE + 1), "a").await;
    gateway.get(text(&file["url"])).await;
    gateway.request(Method::HEAD, text(&file["url"])).reply().await;
    gateway.request(Method::GET, text(&file["webseed"])).header("range", "bytes=0-9").reply().await;
    tracker_http::decoded(tracker_http::announce(&gateway, &infohash(&file), 1, "left=1")).await;
    let _peer = Peer::ready(&gateway, &infohash(&file)).await;

    let stats = gateway.get("/api/stats").await.ok();
    assert_eq!(stats["bytes_sent"], json!({ "http": PIECE + 1, "webseed": 10, "peer_wire": 0 }));
    assert_eq!(stats["requests"]["total"], 5);
    assert!(
        stats["requests"]["per_second"].as_f64() > Some(0.0)
            && stats["requests"]["latency_ms"]["p99"].as_f64() > Some(0.0)
    );
    let p2p = gateway.get("/api/p2p/stats").await.ok();
    let tracker = &p2p["tracker"];
    let seeder = &p2p["seeder"];
    assert_eq!(
        [
            &tracker["swarms"],
            &tracker["leechers"],
            &tracker["announces"]["http"],
            &seeder["unchoked"]
        ],
        [1; 4]
    );
    assert_eq!(gateway.admin().get("/api/diagnostics").await["p2p"]["tracker"], *tracker);
}

#[test]
fn a_busy_swarm_port_is_named() {
    let taken = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = format!("'{}'", taken.local_addr().unwrap());
    for setting in ["seeder.listen", "tracker.udp_listen", "dht.listen"] {
        let message =
            Folder::new(&[(setting, &address), ("dht.bootstrap", &format!("[{address}]"))])
                .start_error();
        assert!(message.contains("already in use") && message.contains(setting), "{message}");
    }
}

#[tokio::test]
async fn content_that_is_gone_from_the_disk_shows_before_anyone_asks_for_it() {
    let gateway = TestGateway::start();
    gateway.upload(b"a", "a").await;
    fs::remove_file(&gateway.folder.files_in("data/blobs")[0]).unwrap();
    assert!(
        text(&gateway.get("/api/webseed/health").await.ok()["issues"][0])
            .contains("not on the disk")
    );
}

#[tokio::test]
async fn the_deepest_packet_does_not_overflow_the_dht_nodes_stack() {
    let neighbour = tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let gateway = TestGateway::with(&[(
        "dht.bootstrap",
        &format!("['{}']", neighbour.local_addr().unwrap()),
    )]);
    let mut packet = [0; 2048];
    for nested in ["l".repeat(2044), "d1:a".repeat(511), String::new()] {
        // The DHT node repeats its query when it gets no valid answer. Receiving the next query
        // shows that the node has read the previous packet and has not crashed.
        let (_, node) = neighbour.recv_from(&mut packet).await.unwrap();
        neighbour.send_to(format!("d1:x{nested}").as_bytes(), node).await.unwrap();
    }
    gateway.get("/api/node").await.ok();
}
