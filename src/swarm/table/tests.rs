use std::{
    collections::HashSet,
    net::SocketAddr,
    time::{Duration, Instant},
};

use proptest::prelude::*;

use super::*;
use crate::{content::InfoHash, swarm::rank::PeerLocation};

const MINUTE: Duration = Duration::from_secs(60);

fn torrent(number: u8) -> InfoHash {
    [number; 20].into()
}

fn announce(
    table: &PeerTable,
    swarm: u8,
    address: SocketAddr,
    event: AnnounceEvent,
    wanted: usize,
    now: Instant,
) -> Vec<SocketAddr> {
    let peer_id = *InfoHash::of(address.to_string().as_bytes()).as_bytes();
    let announce =
        AnnounceRequest { infohash: torrent(swarm), peer_id, is_seed: false, event, wanted };
    let location = PeerLocation { ip: address.ip(), position: None };
    let mut peers = Vec::new();
    let on_peer = |address, peer: &TrackedPeer| {
        assert!(matches!(peer.contact, PeerContact::Socket(own) if own == address));
        peers.push(address);
    };
    table
        .announce(announce, swarm == 0, PeerContact::Socket(address), location, now, on_peer)
        .unwrap();
    peers
}

fn join(table: &PeerTable, address: &str, now: Instant) -> Vec<String> {
    announce(table, 1, address.parse().unwrap(), AnnounceEvent::Update, 50, now)
        .iter()
        .map(ToString::to_string)
        .collect()
}

#[test]
fn peers_come_best_first_and_expire() {
    let table = PeerTable::new(100);
    let start = Instant::now();
    table.record_transfer([198, 51, 100, 2].into(), true);
    table.record_transfer([198, 51, 100, 3].into(), false);
    for address in ["198.51.100.1:1", "198.51.100.2:1", "198.51.100.3:1", "203.0.113.1:1"] {
        announce(&table, 1, address.parse().unwrap(), AnnounceEvent::Update, 0, start);
    }
    let found =
        ["198.51.100.4:1", "198.51.100.1:1"].map(|address| (address.parse().unwrap(), None));
    table.merge_dht(torrent(1), &found, start);
    let best_first =
        ["203.0.113.1:1", "198.51.100.2:1", "198.51.100.1:1", "198.51.100.3:1", "198.51.100.4:1"];
    assert_eq!(join(&table, "203.0.113.9:1", start + 30 * MINUTE), best_first);
    assert_eq!(table.counts(torrent(1), PeerTransport::Socket).leechers, 5);

    assert_eq!(join(&table, "203.0.113.8:1", start + 36 * MINUTE), ["203.0.113.9:1"]);
    table.expire(start + 36 * MINUTE);
    assert_eq!(table.stats().peers, 2);
    table.expire(start + 99 * MINUTE);
    assert_eq!((table.stats().peers, table.stats().swarms), (0, 0));
}

#[test]
fn in_a_large_swarm_everyone_gets_a_turn() {
    let table = PeerTable::new(10_000);
    let now = Instant::now();
    let address = |port| SocketAddr::from(([10, 0, 0, 1], port));
    for port in 1..=1000 {
        announce(&table, 1, address(port), AnnounceEvent::Update, 0, now);
    }
    let chosen: HashSet<_> = (0..400)
        .flat_map(|_| announce(&table, 1, address(1), AnnounceEvent::Update, 20, now))
        .collect();
    assert_eq!(chosen.len(), 999);
}

#[test]
fn a_peer_is_not_given_its_own_other_address() {
    let table = PeerTable::new(50);
    let now = Instant::now();
    let mut given = Vec::new();
    for (first_byte, address) in
        [(1, "203.0.113.1:1"), (2, "203.0.113.2:1"), (1, "[2001:db8::1]:1")]
    {
        let address: SocketAddr = address.parse().unwrap();
        let mut peer_id = [0; 20];
        peer_id[0] = first_byte;
        let own = AnnounceRequest {
            infohash: torrent(1),
            peer_id,
            is_seed: false,
            event: AnnounceEvent::Update,
            wanted: 9,
        };
        let location = PeerLocation { ip: address.ip(), position: None };
        given.clear();
        let on_peer = |address: SocketAddr, _: &TrackedPeer| given.push(address.to_string());
        table.announce(own, true, PeerContact::Socket(address), location, now, on_peer).unwrap();
    }
    assert_eq!(given, ["203.0.113.2:1"]);
}

#[test]
fn a_peer_that_was_handed_out_comes_later_until_that_has_faded() {
    let table = PeerTable::new(50);
    let now = Instant::now();
    let ask = |address: &str, wanted| {
        announce(&table, 1, address.parse().unwrap(), AnnounceEvent::Update, wanted, now)
    };
    let near = "203.0.113.1:1";
    let further = "203.0.112.1:1";
    ask(near, 0);
    for _ in 0..20 {
        ask("203.0.113.9:0", 1);
    }
    ask(near, 0);
    ask(further, 0);
    assert_eq!(ask("203.0.113.9:0", 1), [further.parse().unwrap()]);
    (0..60).for_each(|_| table.expire(now));
    assert_eq!(ask("203.0.113.9:0", 1), [near.parse().unwrap()]);
}

#[test]
fn foreign_swarms_leave_room_for_ours() {
    let table = PeerTable::new(50);
    let now = Instant::now();
    let address = |port| SocketAddr::from(([10, 0, 0, 1], port));
    for swarm in (0..100).rev() {
        announce(&table, swarm, address(1), AnnounceEvent::Update, 0, now);
    }
    assert_eq!(announce(&table, 0, address(2), AnnounceEvent::Update, 9, now), [address(1)]);
}

#[test]
fn a_stranger_is_not_sent_to_private_addresses() {
    let table = PeerTable::new(50);
    let now = Instant::now();
    join(&table, "192.168.1.1:22", now);
    assert!(join(&table, "203.0.113.1:1", now).is_empty());
    assert_eq!(join(&table, "192.168.1.2:1", now).len(), 2);
}

#[test]
fn one_subscriber_cannot_swamp_a_swarm() {
    let table = PeerTable::new(10_000);
    let now = Instant::now();
    for number in 1..200 {
        join(&table, &format!("203.0.113.1:{number}"), now);
        join(&table, &format!("[2001:db8::{number}]:1"), now);
    }
    assert_eq!(table.stats().peers, 64);
}

proptest! {
    #![proptest_config(crate::proptest_config::config())]

    #[test]
    fn the_table_stays_within_its_size_and_its_counts_stay_true(
        steps in prop::collection::vec((0..40u8, 0..8u16, 0..5usize), 0..80),
    ) {
        let table = PeerTable::new(8);
        let mut now = Instant::now();
        for (swarm, port, action) in steps {
            let address = SocketAddr::from(([203, 0, 113, 1], port));
            now += 2 * MINUTE;
            match [AnnounceEvent::Update, AnnounceEvent::Completed, AnnounceEvent::Stopped].get(action) {
                Some(&event) => prop_assert!(!announce(&table, swarm, address, event, 5, now).contains(&address)),
                None if action == 3 => table.merge_dht(torrent(swarm), &[(address, None)], now),
                None => table.expire(now),
            }
            let stats = table.stats();
            let held: usize = table.state.lock().swarms.values().map(|group| group.peers.len()).sum();
            prop_assert!(stats.peers == held && held <= 8 && table.state.lock().swarms.len() <= 16);
            prop_assert_eq!((stats.seeders + stats.leechers) as usize + stats.dht_peers, held);
        }
    }
}
