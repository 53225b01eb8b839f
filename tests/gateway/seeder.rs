//! The seeder's peer wire protocol, tested message by message. The tests in `e2e/` run real clients
//! against the seeder.

use std::fs;

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use tokio::{io::AsyncWriteExt, net::UdpSocket};

use crate::support::*;

const BLOCK: usize = 16 << 10;

async fn seeding(settings: &[(&str, &str)], content: &[u8]) -> (TestGateway, Vec<u8>) {
    let gateway = TestGateway::with(settings);
    let infohash = infohash(&gateway.upload(content, "a").await);
    (gateway, infohash)
}

async fn connections(gateway: &TestGateway) -> u64 {
    gateway.get("/api/p2p/stats").await.ok()["seeder"]["connections"].as_u64().unwrap()
}

#[tokio::test]
async fn a_peer_with_no_extensions_gets_a_bitfield_and_pipelined_blocks() {
    let content = bytes(1, 2 * PIECE + 100);
    let (gateway, infohash) = seeding(&[], &content).await;
    let mut peer = Peer::connect(&gateway, &infohash, Peer::PLAIN).await;
    let blocks = [(2, 0, 100), (0, 0, BLOCK), (1, PIECE - 7, 7), (0, 1, 8 * BLOCK)];
    let requests = blocks.map(|(piece, offset, length)| Peer::block(6, piece, offset, length));
    peer.send(&[&[], &[99, 1, 2], &[2], &requests[0], &requests[1], &requests[2], &requests[3]])
        .await;
    assert_eq!([peer.next().await, peer.next().await], [&[5, 0b1110_0000][..], &[1]]);
    for ((piece, offset, length), request) in blocks.into_iter().zip(requests) {
        assert!(
            peer.next().await
                == [&[7], &request[1..9], &content[piece * PIECE + offset..][..length]].concat()
        );
    }
    assert_eq!(gateway.get("/api/stats").await.ok()["bytes_sent"]["peer_wire"], 9 * BLOCK + 107);
    assert_eq!(gateway.get("/api/stats").await.ok()["cache"]["hits"], 0);
}

#[tokio::test]
async fn a_block_spans_the_files_of_a_collection() {
    let gateway = TestGateway::start();
    let made = gateway
        .user(1)
        .create_collection("x", &[("a", b"abc"), ("b", b""), ("c", b"d"), ("d", b"efg")])
        .await
        .ok();
    let mut peer = Peer::ready(&gateway, &infohash(&made)).await;
    peer.send(&[&Peer::block(6, 0, 1, 5)]).await;
    assert_eq!(peer.next().await[9..], *b"bcdef");
}

#[tokio::test]
async fn with_the_fast_extension_every_request_gets_one_answer() {
    let (gateway, infohash) = seeding(&[], &bytes(1, PIECE + 5)).await;
    let mut peer = Peer::connect(&gateway, &infohash, Peer::FAST).await;
    peer.send(&[&Peer::block(6, 0, 0, 1)]).await;
    assert_eq!([peer.next().await, peer.next().await], [vec![14], Peer::block(16, 0, 0, 1)]);
    peer.send(&[&[2]]).await;
    assert_eq!(peer.next().await, [1]);
    let max = u32::MAX as usize;
    for (piece, offset, length) in
        [(2, 0, 1), (1, 0, 6), (0, PIECE - 1, 2), (0, 0, 0), (0, 0, PIECE), (max, max, max)]
    {
        peer.send(&[&Peer::block(6, piece, offset, length)]).await;
        assert_eq!(peer.next().await, Peer::block(16, piece, offset, length));
    }
    peer.send(&[&Peer::block(6, 0, 0, 1), &Peer::block(6, 1, 0, 5), &Peer::block(8, 0, 0, 1)])
        .await;
    assert_eq!(peer.next().await, Peer::block(16, 0, 0, 1));
    assert_eq!(peer.next().await[..9], Peer::block(7, 1, 0, 0)[..9]);
    peer.send(&[&Peer::block(6, 0, 0, 1), &[3]]).await;
    assert_eq!([peer.next().await, peer.next().await], [vec![0], Peer::block(16, 0, 0, 1)]);
}

#[tokio::test]
async fn metadata_comes_in_blocks_that_hash_to_the_infohash() {
    let gateway = TestGateway::start();
    let names: Vec<String> = (0..100).map(|number| format!("{number:0200}")).collect();
    let files: Vec<(&str, &[u8])> = names.iter().map(|name| (name.as_str(), &b"x"[..])).collect();
    let infohash = infohash(&gateway.user(1).create_collection("x", &files).await.ok());
    let mut peer = Peer::connect(&gateway, &infohash, Peer::EXTENDED).await;
    assert_eq!(peer.next().await, [14]);
    let theirs = bdecode(&peer.next().await[2..]);
    let id = theirs["m"]["ut_metadata"].as_u64().unwrap() as u8;
    let size = theirs["metadata_size"].as_u64().unwrap() as usize;
    peer.send(&[b"\x14\0d1:md11:ut_metadatai7eee"]).await;
    let mut ask = async |piece: usize| {
        peer.send(&[&[&[20, id], format!("d8:msg_typei0e5:piecei{piece}ee").as_bytes()].concat()])
            .await;
        peer.next().await
    };
    let mut info = Vec::new();
    for piece in 0..2 {
        let head = format!("\x14\x07d8:msg_typei1e5:piecei{piece}e10:total_sizei{size}ee");
        info.extend_from_slice(ask(piece).await.strip_prefix(head.as_bytes()).unwrap());
    }
    assert_eq!(digest(&SHA1_FOR_LEGACY_USE_ONLY, &info).as_ref(), infohash);
    assert_eq!(ask(2).await, b"\x14\x07d8:msg_typei2e5:piecei2ee");
}

#[tokio::test]
async fn peers_of_one_torrent_are_told_of_each_other() {
    let (gateway, infohash) = seeding(&[], b"a").await;
    let other = crate::support::infohash(&gateway.upload(b"b", "b").await);
    let mut peers = Vec::new();
    for (host, infohash) in [(2, &other), (3, &infohash), (4, &infohash)] {
        let mut peer = Peer::dial(&gateway, host).await;
        assert!(peer.handshake(infohash, Peer::EXTENDED).await);
        peer.send(&[format!("\x14\0d1:md6:ut_pexi9ee1:pi700{host}ee").as_bytes()]).await;
        peer.next().await;
        peer.next().await;
        peers.push(peer);
    }
    for (peer, expected) in peers[1..].iter_mut().zip(["127.0.0.4:7004", "127.0.0.3:7003"]) {
        let message = peer.next().await;
        assert_eq!(message[..2], [20, 9]);
        assert_eq!(decode_compact_peers(&latin1(&bdecode(&message[2..])["added"]), 6), [expected]);
    }
}

#[tokio::test]
async fn a_waiting_peer_gets_a_slot_that_is_given_up_or_not_used() {
    let (gateway, infohash) = seeding(&[("seeder.upload_slots", "1")], b"a").await;
    let leaving = Peer::ready(&gateway, &infohash).await;
    let mut idle = Peer::ready(&gateway, &infohash).await;
    let mut waiting = Peer::connect(&gateway, &infohash, Peer::FAST).await;
    waiting.send(&[&[2], &Peer::block(6, 0, 0, 1)]).await;
    assert_eq!([waiting.next().await, waiting.next().await], [vec![14], Peer::block(16, 0, 0, 1)]);
    drop(leaving);
    assert_eq!(waiting.next().await, [1]);
    let _late = Peer::ready(&gateway, &infohash).await;
    assert_eq!(idle.next().await, [0]);
}

#[tokio::test]
async fn connections_are_capped_by_address_and_in_all() {
    let (gateway, infohash) =
        seeding(&[("seeder.max_per_address", "2"), ("seeder.max_connections", "3")], b"a").await;
    let mut kept = Vec::new();
    for (host, admitted) in [(2, true), (2, true), (2, false), (3, true), (4, false)] {
        kept.push(Peer::dial(&gateway, host).await);
        assert_eq!(kept.last_mut().unwrap().handshake(&infohash, Peer::FAST).await, admitted);
    }
    let health = gateway.get("/api/health").await.ok();
    assert!(text(&health["parts"]["seeder"]["issues"][0]).contains("seeder.max_connections"));
    kept.clear();
    eventually("their places are free", async || connections(&gateway).await == 0).await;
    assert!(Peer::dial(&gateway, 2).await.handshake(&infohash, Peer::FAST).await);
}

#[tokio::test]
async fn what_breaks_the_protocol_closes_the_connection() {
    let (gateway, infohash) = seeding(&[], b"a").await;
    assert!(!Peer::dial(&gateway, 1).await.handshake(&[0; 20], Peer::FAST).await);
    let mut encrypted = Peer::dial(&gateway, 1).await;
    encrypted.0.write_all(&bytes(1, 96)).await.unwrap();
    assert!(encrypted.read_until_closed().await.is_empty());
    let deep = [&b"\x14\0d1:a"[..], &[b'l'; 60_000]].concat();
    for message in [&[6, 0][..], &[2, 0], &[7; 20], &Peer::block(6, 1, 0, 1), &deep] {
        let mut peer = Peer::connect(&gateway, &infohash, Peer::PLAIN).await;
        peer.next().await;
        peer.send(&[message]).await;
        assert!(peer.read_until_closed().await.is_empty());
    }
    let mut oversized = Peer::ready(&gateway, &infohash).await;
    oversized.0.write_all(&[0xff; 4]).await.unwrap();
    assert!(oversized.read_until_closed().await.is_empty());
    assert!(!gateway.log().contains("panicked"));
}

#[tokio::test]
async fn quiet_and_stalled_peers_are_dropped() {
    let (gateway, infohash) = seeding(&[("seeder.idle_timeout", "'2 s'")], &bytes(1, PIECE)).await;
    let _mute = Peer::dial(&gateway, 1).await;
    let mut stalled = Peer::ready(&gateway, &infohash).await;
    stalled.send(&[&Peer::block(6, 0, 0, 8 * BLOCK)[..]; 3000]).await;
    let mut keep_alive_only = Peer::ready(&gateway, &infohash).await;
    eventually("the one who only keeps alive is dropped", async || {
        keep_alive_only.0.write_all(&[0; 4]).await.is_err()
    })
    .await;
    let keep_alives = Peer::ready(&gateway, &infohash).await.read_until_closed().await;
    assert!(!keep_alives.is_empty() && keep_alives.iter().all(Vec::is_empty));
    eventually("all are gone", async || connections(&gateway).await == 0).await;
}

#[tokio::test]
async fn only_a_damaged_piece_is_refused_and_a_removed_torrent_is_not_seeded() {
    let content = bytes(1, PIECE + 5);
    let (gateway, infohash) = seeding(&[], &content).await;
    fs::write(&gateway.folder.files_in("data/blobs")[0], [&content[..PIECE], b"wrong"].concat())
        .unwrap();
    let mut peer = Peer::ready(&gateway, &infohash).await;
    peer.send(&[&Peer::block(6, 0, 0, 5), &Peer::block(6, 1, 0, 5), &Peer::block(6, 0, 5, 5)])
        .await;
    let mut answers = [peer.next().await, peer.next().await, peer.next().await];
    answers.sort();
    assert_eq!(
        [&answers[0][9..], &answers[1][9..], &answers[2]],
        [&content[..5], &content[5..10], &Peer::block(16, 1, 0, 5)]
    );
    gateway.user(1).delete(&sha256(&content)).await.ok();
    assert!(peer.read_until_closed().await.is_empty());
    assert!(!Peer::dial(&gateway, 1).await.handshake(&infohash, Peer::FAST).await);
}

#[tokio::test]
async fn one_socket_takes_ipv4_and_ipv6_and_nothing_is_read_at_start() {
    let (gateway, infohash) = seeding(&[("seeder.listen", "'[::ffff:127.0.0.1]:0'")], b"a").await;
    Peer::ready(&gateway, &infohash).await;
    gateway.folder.configure(&[("seeder.listen", "'[::1]:0'")]);
    let gateway = gateway.restart();
    let mut peer = Peer(tokio::net::TcpStream::connect(gateway.address("seeder")).await.unwrap());
    assert!(peer.handshake(&infohash, Peer::FAST).await);
    assert_eq!(gateway.get("/api/stats").await.ok()["cache"]["misses"], 0);
}

#[tokio::test]
async fn utp_is_turned_down_at_once() {
    let gateway = TestGateway::start();
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    socket.send_to(b"\x41\0ID............SQ\0\0", gateway.address("seeder")).await.unwrap();
    let mut reset = [0; 99];
    let length = socket.recv(&mut reset).await.unwrap();
    assert_eq!(reset[..length], *b"\x31\0ID\0\0\0\0\0\0\0\0\0\0\0\0\0\0SQ");
}
