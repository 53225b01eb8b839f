//! Stores the peers of one swarm, and selects the peers to return for an announce.

use std::net::{IpAddr, SocketAddr};

use indexmap::IndexMap;

use super::{
    accounting::PeerAccounting,
    announce::{AnnounceRequest, PeerContact, SwarmCounts},
    peer::{PeerKey, SecondsSinceStart, TrackedPeer, staleness},
};
use crate::{
    content::{InfoHash, address::is_public, to_usize},
    swarm::{
        peer_id::PeerId,
        rank::{self, PeerCandidate, PeerDiscoverySource, PeerLocation, PeerTransferHistory},
    },
};

/// An announce ranks a sample of at least this many peers, if the swarm has that many. Ranking
/// every peer would get slower as the swarm grows, and would return the same top peers every time.
const MIN_SAMPLE: usize = 100;

/// A copy of the fields of a peer that ranking reads. These records are small and stored in an
/// array of their own, because CPU cache misses are most of the cost of an announce.
struct PeerRankingRecord {
    ip: IpAddr,
    port: u16,
    /// Whether the peer has a private IP address, which is useless to a client on the internet.
    /// Always false for WebRTC peers, because browsers negotiate their own addresses.
    is_private: bool,
    is_webrtc: bool,
    /// The last four bytes of the peer id, which rule out most id matches without reading the full
    /// entry.
    id_end: [u8; 4],
    origin: PeerDiscoverySource,
    history: PeerTransferHistory,
    seen: SecondsSinceStart,
    load: f32,
}

/// The peers of one torrent that use the same transport, and can therefore connect to each other.
#[derive(Default)]
pub struct SwarmPeers {
    pub peers: IndexMap<PeerKey, TrackedPeer>,
    /// One record per peer, at the same index as the peer has in `peers`.
    records: Vec<PeerRankingRecord>,
    /// Counts only the peers that announced to a tracker of ours, not those found on the DHT.
    pub counts: SwarmCounts,
}

fn last_four_bytes([.., a, b, c, d]: PeerId) -> [u8; 4] {
    [a, b, c, d]
}

impl PeerRankingRecord {
    fn new(peer: &TrackedPeer, load: f32) -> Self {
        let TrackedPeer { location: PeerLocation { ip, .. }, origin, history, seen, .. } = *peer;
        let (port, is_webrtc) = match peer.contact {
            PeerContact::Socket(address) => (address.port(), false),
            PeerContact::WebRtc(_) => (0, true),
        };
        let is_private = !is_webrtc && !is_public(ip);
        let id_end = last_four_bytes(peer.id.unwrap_or_default());
        Self { ip, port, is_private, is_webrtc, id_end, origin, history, seen, load }
    }
}

impl SwarmPeers {
    /// Whether to keep this swarm in the table. A swarm with no peers is kept for its count of
    /// completed downloads, as long as the table has room.
    pub fn is_worth_keeping(&self, table_has_room: bool) -> bool {
        !self.peers.is_empty() || (self.counts.completed > 0 && table_has_room)
    }

    /// Adds or updates a peer, within the table's limits. A known peer keeps its index and its
    /// load. If the table is full, a new peer evicts a random peer of the same swarm.
    pub fn admit(
        &mut self,
        key: PeerKey,
        peer: TrackedPeer,
        infohash: InfoHash,
        is_ours: bool,
        accounting: &mut PeerAccounting,
    ) {
        if let Some((index, _, known)) = self.peers.get_full_mut(&key) {
            accounting.replace(known, &peer);
            self.counts.subtract(known);
            self.counts.add(&peer);
            self.records[index] = PeerRankingRecord::new(&peer, self.records[index].load);
            *known = peer;
            return;
        }
        if !accounting.allows(infohash, peer.location.ip) {
            return;
        }
        if !accounting.has_room(is_ours) {
            if self.peers.is_empty() {
                return;
            }
            let evicted = self.peers.keys()[rand::random_range(0..self.peers.len())];
            self.remove(&evicted, infohash, accounting);
        }
        accounting.add(infohash, &peer);
        self.counts.add(&peer);
        self.records.push(PeerRankingRecord::new(&peer, 0.0));
        self.peers.insert(key, peer);
    }

    pub fn remove(&mut self, key: &PeerKey, infohash: InfoHash, accounting: &mut PeerAccounting) {
        if let Some((index, _, peer)) = self.peers.swap_remove_full(key) {
            self.records.swap_remove(index);
            accounting.subtract(infohash, &peer);
            self.counts.subtract(&peer);
        }
    }

    pub fn retain(
        &mut self,
        infohash: InfoHash,
        accounting: &mut PeerAccounting,
        keep: impl Fn(&TrackedPeer) -> bool,
    ) {
        let gone: Vec<PeerKey> =
            self.peers.iter().filter(|(_, peer)| !keep(peer)).map(|(key, _)| *key).collect();
        for key in &gone {
            self.remove(key, infohash, accounting);
        }
        self.peers.shrink_to(2 * self.peers.len());
        self.records.shrink_to(2 * self.peers.len());
    }

    pub fn scale_loads(&mut self, factor: f32) {
        self.records.iter_mut().for_each(|record| record.load *= factor);
    }

    /// Calls `on_peer` for each of the best peers for this client, best first. Seeds are returned
    /// to seeds too, because aria2 claims to be a seed while it is still fetching the metadata.
    pub fn choose(
        &mut self,
        announce: &AnnounceRequest,
        announcer: &PeerKey,
        client: PeerLocation,
        now: SecondsSinceStart,
        mut on_peer: impl FnMut(SocketAddr, &TrackedPeer),
    ) {
        let count = self.peers.len();
        let announcer_index = self.peers.get_index_of(announcer);
        let size = (2 * announce.wanted).max(MIN_SAMPLE).min(count);
        // Sample consecutive peers from a random start. That is as fair as a scattered sample, and
        // much faster to read from memory.
        let start = rand::random_range(0..count.max(1));
        let is_public_client = is_public(client.ip);
        let id = announce.peer_id;
        let mut ranked = Vec::with_capacity(size);
        for index in (start..start + size).map(|n| if n < count { n } else { n - count }) {
            let PeerRankingRecord { ip, origin, history, load, .. } = self.records[index];
            let record = &self.records[index];
            let peer = &self.peers[index];
            let position = if client.position.is_some() { peer.location.position } else { None };
            let location = PeerLocation { ip, position };
            let staleness = staleness(record.seen, record.is_webrtc, now);
            let is_announcer = Some(index) == announcer_index
                || (record.id_end == last_four_bytes(id) && peer.id == Some(id));
            if !(is_announcer || staleness >= 1.0 || (is_public_client && record.is_private)) {
                let candidate = PeerCandidate { location, origin, history, load, staleness };
                // Positive floats sort in the same order as their bits, so pack the inverted score
                // and the index into one integer, which sorts fastest.
                let score = rank::score(client, &candidate).to_bits();
                ranked.push(u64::from(!score) << 32 | index as u64);
            }
        }
        ranked.sort_unstable();
        for ranked in ranked.into_iter().take(announce.wanted) {
            let index = to_usize(ranked & u64::from(u32::MAX));
            let record = &mut self.records[index];
            record.load += 1.0;
            on_peer(SocketAddr::new(record.ip, record.port), &self.peers[index]);
        }
    }
}
