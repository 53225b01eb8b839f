//! Counts the peer table's entries, in total and per IP address, so that one client can neither
//! fill the table nor dominate a swarm.

use std::net::IpAddr;

use super::{
    announce::{PeerContact, SwarmCounts},
    peer::TrackedPeer,
};
use crate::{
    content::{
        InfoHash,
        address::{client_network, is_public},
    },
    swarm::key_counter::CountsByKey,
    swarm::rank::PeerDiscoverySource,
};

/// The most entries that one public IP address may have across all swarms. This limit and the
/// per-swarm limit below do not apply to private or loopback addresses, because many peers may
/// share such an address.
const MAX_PER_ADDRESS: usize = 10_000;
const MAX_PER_ADDRESS_IN_A_SWARM: usize = 32;

/// The peer table's totals, as the monitoring API reports them.
#[derive(Default, serde::Serialize)]
pub struct PeerTableStats {
    pub swarms: usize,
    pub peers: usize,
    pub seeders: u32,
    pub leechers: u32,
    pub webrtc_peers: usize,
    pub dht_peers: usize,
    pub capacity: usize,
}

/// Running totals of the peer table's entries, and the checks of its limits.
pub struct PeerAccounting {
    pub capacity: usize,
    peers: usize,
    counts: SwarmCounts,
    webrtc: usize,
    dht: usize,
    /// The number of entries per address and swarm. A key with no infohash counts the address's
    /// entries in all swarms.
    by_address: CountsByKey<(IpAddr, Option<InfoHash>)>,
}

impl PeerAccounting {
    pub fn new(capacity: usize) -> Self {
        Self {
            capacity,
            peers: 0,
            counts: SwarmCounts::default(),
            webrtc: 0,
            dht: 0,
            by_address: CountsByKey::default(),
        }
    }

    /// Whether the table can take another peer. A fifth of the capacity is reserved for torrents
    /// that this gateway stores (`is_ours`).
    pub fn has_room(&self, is_ours: bool) -> bool {
        self.peers + if is_ours { 0 } else { self.capacity / 5 } < self.capacity
    }

    /// Whether the table can take another peer found on the DHT. Those peers may use at most a
    /// quarter of the capacity, so that they cannot crowd out peers that announce here.
    pub fn has_room_for_dht_peer(&self) -> bool {
        self.dht < self.capacity / 4 && self.has_room(false)
    }

    pub fn allows(&self, infohash: InfoHash, ip: IpAddr) -> bool {
        let limits = [MAX_PER_ADDRESS, MAX_PER_ADDRESS_IN_A_SWARM];
        keys(infohash, ip).zip(limits).all(|(key, limit)| self.by_address.get(&key) < limit)
    }

    pub fn add(&mut self, infohash: InfoHash, peer: &TrackedPeer) {
        self.peers += 1;
        self.counts.add(peer);
        self.webrtc += usize::from(matches!(peer.contact, PeerContact::WebRtc(_)));
        self.dht += usize::from(peer.origin == PeerDiscoverySource::Dht);
        keys(infohash, peer.location.ip).for_each(|key| self.by_address.add(key));
    }

    pub fn subtract(&mut self, infohash: InfoHash, peer: &TrackedPeer) {
        self.peers -= 1;
        self.counts.subtract(peer);
        self.webrtc -= usize::from(matches!(peer.contact, PeerContact::WebRtc(_)));
        self.dht -= usize::from(peer.origin == PeerDiscoverySource::Dht);
        keys(infohash, peer.location.ip).for_each(|key| self.by_address.subtract(&key));
    }

    /// Updates the totals for a peer that has announced again from the same address in the same
    /// swarm.
    pub fn replace(&mut self, before: &TrackedPeer, after: &TrackedPeer) {
        self.counts.subtract(before);
        self.counts.add(after);
        self.dht += usize::from(after.origin == PeerDiscoverySource::Dht);
        self.dht -= usize::from(before.origin == PeerDiscoverySource::Dht);
    }

    pub fn stats(&self) -> PeerTableStats {
        PeerTableStats {
            swarms: 0,
            peers: self.peers,
            seeders: self.counts.seeders,
            leechers: self.counts.leechers,
            webrtc_peers: self.webrtc,
            dht_peers: self.dht,
            capacity: self.capacity,
        }
    }
}

fn keys(infohash: InfoHash, ip: IpAddr) -> impl Iterator<Item = (IpAddr, Option<InfoHash>)> {
    [None, Some(infohash)]
        .into_iter()
        .filter(move |_| is_public(ip))
        .map(move |swarm| (client_network(ip), swarm))
}
