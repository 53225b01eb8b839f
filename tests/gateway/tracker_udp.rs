//! The UDP tracker.

use tokio::net::UdpSocket;

use crate::{support::*, tracker_http};

const CONNECT: &[u8; 16] = b"\0\0\x04\x17\x27\x10\x19\x80\0\0\0\0TXID";

struct Client(UdpSocket);

impl Client {
    async fn new(gateway: &TestGateway, ip: &str) -> Self {
        let socket = UdpSocket::bind((ip, 0)).await.unwrap();
        socket.connect(gateway.address("tracker")).await.unwrap();
        Self(socket)
    }

    async fn ask(&self, packet: &[u8]) -> Vec<u8> {
        self.0.send(packet).await.unwrap();
        let mut reply = vec![0; 2000];
        let length = self.0.recv(&mut reply).await.unwrap();
        reply[..length].to_vec()
    }

    /// Requests a connection ID. Replies arrive in order, so this also proves that the tracker did
    /// not answer any earlier packet whose reply is still unread.
    async fn connect(&self) -> Vec<u8> {
        let reply = self.ask(CONNECT).await;
        assert_eq!((&reply[..8], reply.len()), (&b"\0\0\0\0TXID"[..], CONNECT.len()));
        reply[8..].to_vec()
    }
}

/// Encodes an announce from a leecher that claims the address 1.2.3.4 and wants the default number
/// of peers.
fn announce(id: &[u8], infohash: &[u8], port: u16) -> Vec<u8> {
    let peer_id = format!("{port:020}");
    let fields: [&[u8]; 9] = [
        id,
        b"\0\0\0\x01TXID",
        infohash,
        peer_id.as_bytes(),
        &[0xff; 24],
        &[0, 0, 0, 2],
        &[1, 2, 3, 4],
        &[0xff; 8],
        &port.to_be_bytes(),
    ];
    fields.concat()
}

fn big_endian(numbers: &[u32]) -> Vec<u8> {
    numbers.iter().flat_map(|number| number.to_be_bytes()).collect()
}

#[tokio::test]
async fn udp_and_http_peers_share_a_swarm() {
    let gateway = TestGateway::start();
    let infohash = infohash(&gateway.upload(b"a", "a").await);
    tracker_http::decoded(tracker_http::announce(&gateway, &infohash, 1, "left=0")).await;
    let id = Client::new(&gateway, "127.0.0.2").await.connect().await;

    let from_another_port = Client::new(&gateway, "127.0.0.2").await;
    let reply = from_another_port
        .ask(&[&announce(&id, &infohash, 2)[..], b"\x02\x09/announce\x01\0"].concat())
        .await;
    assert_eq!(reply[..20], [&b"\0\0\0\x01TXID"[..], &big_endian(&[900, 1, 2])].concat());
    assert_eq!(
        decode_compact_peers(&reply[20..], 6),
        [&gateway.address("seeder").to_string(), "127.0.0.1:1"]
    );
    let seen_by_http =
        tracker_http::decoded(tracker_http::announce(&gateway, &infohash, 1, "left=0")).await;
    assert_eq!(decode_compact_peers(&latin1(&seen_by_http["peers"]), 6)[1], "127.0.0.2:2");

    let scraped =
        from_another_port.ask(&[&id[..], b"\0\0\0\x02TXID", &[0; 20], &infohash].concat()).await;
    assert_eq!(scraped, [&b"\0\0\0\x02TXID"[..], &big_endian(&[0, 0, 0, 2, 0, 1])].concat());
}

#[tokio::test]
async fn an_ipv6_packet_gets_ipv6_peers() {
    let gateway =
        TestGateway::with(&[("tracker.udp_listen", "'[::1]:0'"), ("seeder.listen", "'[::1]:0'")]);
    let infohash = infohash(&gateway.upload(b"a", "a").await);
    tracker_http::decoded(tracker_http::announce(&gateway, &infohash, 1, "")).await;
    let client = Client::new(&gateway, "::1").await;
    let id = client.connect().await;
    client.ask(&announce(&id, &infohash, 2)).await;
    let reply = client.ask(&announce(&id, &infohash, 3)).await;
    assert_eq!(
        decode_compact_peers(&reply[20..], 18),
        [&gateway.address("seeder").to_string(), "[::1]:2"]
    );
}

#[tokio::test]
async fn a_sender_without_a_valid_connection_id_gets_no_reply_or_a_shorter_one() {
    let gateway = TestGateway::start();
    let infohash = infohash(&gateway.upload(b"a", "a").await);
    let someone_elses = Client::new(&gateway, "127.0.0.2").await.connect().await;
    let client = Client::new(&gateway, "127.0.0.3").await;
    let scrape = [&someone_elses[..], b"\0\0\0\x02TXID", &infohash].concat();
    for packet in [announce(&someone_elses, &infohash, 1), scrape] {
        let reply = client.ask(&packet).await;
        assert!(reply == b"\0\0\0\x03TXIDconnection id expired" && reply.len() < packet.len());
    }
    for packet in [&CONNECT[..15], &[0; 16], &[], &bytes(1, 1400)] {
        client.0.send(packet).await.unwrap();
    }
    client.connect().await;
}

#[tokio::test]
async fn a_sender_with_a_valid_connection_id_gets_the_error_message() {
    let gateway = TestGateway::start();
    let client = Client::new(&gateway, "127.0.0.1").await;
    let id = client.connect().await;
    let unknown = announce(&id, &[0; 20], 1);
    for (packet, reason) in [
        (&unknown[..], "this tracker has no such torrent"),
        (&unknown[..97], "an announce is at least 98 bytes"),
        (&[&id[..], b"\0\0\0\x09TXID"].concat(), "unknown action"),
    ] {
        assert_eq!(client.ask(packet).await, [b"\0\0\0\x03TXID", reason.as_bytes()].concat());
    }
}
