//! Stores the peers of one swarm, and selects the peers to return for an announce.

use std::net::{IpAddr, SocketAddr};

use indexmap::IndexMap;

use super::{
    announce::{Announce, Contact, Counts},
    census::Census,
    peer::{Key, Peer, Second, staleness},
};
use crate::{
    content::{InfoHash, address::is_public, in_memory},
    swarm::{
        peer_id::PeerId,
        rank::{self, Candidate, History, Location, Source},
    },
};

/// An announce ranks a sample of at least this many peers, if the swarm has that many. Ranking
/// every peer would get slower as the swarm grows, and would return the same top peers every time.
const MIN_SAMPLE: usize = 100;

/// A copy of the fields of a peer that ranking reads. These records are small and stored in an
/// array of their own, because CPU cache misses are most of the cost of an announce.
struct Card {
    ip: IpAddr,
    port: u16,
    /// Whether the peer has a private IP address, which is useless to a client on the internet.
    /// Always false for WebRTC peers, because browsers negotiate their own addresses.
    is_private: bool,
    is_webrtc: bool,
    /// The last four bytes of the peer id, which rule out most id matches without reading the full
    /// entry.
    id_end: [u8; 4],
    source: Source,
    history: History,
    seen: Second,
    load: f32,
}

/// The peers of one torrent that use the same transport, and can therefore connect to each other.
#[derive(Default)]
pub struct Group {
    pub peers: IndexMap<Key, Peer>,
    /// One record per peer, at the same index as the peer has in `peers`.
    cards: Vec<Card>,
    /// Counts only the peers that announced to a tracker of ours, not those found on the DHT.
    pub counts: Counts,
}

fn end_of([.., a, b, c, d]: PeerId) -> [u8; 4] {
    [a, b, c, d]
}

impl Card {
    fn new(peer: &Peer, load: f32) -> Self {
        let Peer { location: Location { ip, .. }, source, history, seen, .. } = *peer;
        let (port, is_webrtc) = match peer.contact {
            Contact::Socket(address) => (address.port(), false),
            Contact::WebRtc(_) => (0, true),
        };
        let is_private = !is_webrtc && !is_public(ip);
        let id_end = end_of(peer.id.unwrap_or_default());
        Self { ip, port, is_private, is_webrtc, id_end, source, history, seen, load }
    }
}

impl Group {
    /// Whether to keep this swarm in the table. A swarm with no peers is kept for its count of
    /// completed downloads, as long as the table has room.
    pub fn is_worth_keeping(&self, table_has_room: bool) -> bool {
        !self.peers.is_empty() || (self.counts.completed > 0 && table_has_room)
    }

    /// Adds or updates a peer, within the table's limits. A known peer keeps its index and its
    /// load. If the table is full, a new peer evicts a random peer of the same swarm.
    pub fn admit(
        &mut self,
        key: Key,
        peer: Peer,
        infohash: InfoHash,
        is_ours: bool,
        census: &mut Census,
    ) {
        if let Some((index, _, known)) = self.peers.get_full_mut(&key) {
            census.replace(known, &peer);
            self.counts.subtract(known);
            self.counts.add(&peer);
            self.cards[index] = Card::new(&peer, self.cards[index].load);
            *known = peer;
            return;
        }
        if !census.allows(infohash, peer.location.ip) {
            return;
        }
        if !census.has_room(is_ours) {
            if self.peers.is_empty() {
                return;
            }
            let unlucky = self.peers.keys()[rand::random_range(0..self.peers.len())];
            self.remove(&unlucky, infohash, census);
        }
        census.add(infohash, &peer);
        self.counts.add(&peer);
        self.cards.push(Card::new(&peer, 0.0));
        self.peers.insert(key, peer);
    }

    pub fn remove(&mut self, key: &Key, infohash: InfoHash, census: &mut Census) {
        if let Some((index, _, peer)) = self.peers.swap_remove_full(key) {
            self.cards.swap_remove(index);
            census.subtract(infohash, &peer);
            self.counts.subtract(&peer);
        }
    }

    pub fn retain(
        &mut self,
        infohash: InfoHash,
        census: &mut Census,
        keep: impl Fn(&Peer) -> bool,
    ) {
        let gone: Vec<Key> =
            self.peers.iter().filter(|(_, peer)| !keep(peer)).map(|(key, _)| *key).collect();
        for key in &gone {
            self.remove(key, infohash, census);
        }
        self.peers.shrink_to(2 * self.peers.len());
        self.cards.shrink_to(2 * self.peers.len());
    }

    pub fn scale_loads(&mut self, factor: f32) {
        self.cards.iter_mut().for_each(|card| card.load *= factor);
    }

    /// Calls `on_peer` for each of the best peers for this client, best first. Seeds are returned
    /// to seeds too, because aria2 claims to be a seed while it is still fetching the metadata.
    pub fn choose(
        &mut self,
        announce: &Announce,
        asker: &Key,
        client: Location,
        now: Second,
        mut hand_out: impl FnMut(SocketAddr, &Peer),
    ) {
        let count = self.peers.len();
        let own = self.peers.get_index_of(asker);
        let size = (2 * announce.wanted).max(MIN_SAMPLE).min(count);
        // Sample consecutive peers from a random start. That is as fair as a scattered sample, and
        // much faster to read from memory.
        let start = rand::random_range(0..count.max(1));
        let is_stranger = is_public(client.ip);
        let id = announce.peer_id;
        let mut ranked = Vec::with_capacity(size);
        for index in (start..start + size).map(|n| if n < count { n } else { n - count }) {
            let Card { ip, source, history, load, .. } = self.cards[index];
            let card = &self.cards[index];
            let peer = &self.peers[index];
            let place = if client.place.is_some() { peer.location.place } else { None };
            let location = Location { ip, place };
            let staleness = staleness(card.seen, card.is_webrtc, now);
            let is_asker = Some(index) == own || (card.id_end == end_of(id) && peer.id == Some(id));
            if !(is_asker || staleness >= 1.0 || (is_stranger && card.is_private)) {
                let candidate = Candidate { location, source, history, load, staleness };
                // Positive floats sort in the same order as their bits, so pack the inverted score
                // and the index into one integer, which sorts fastest.
                let score = rank::score(client, &candidate).to_bits();
                ranked.push(u64::from(!score) << 32 | index as u64);
            }
        }
        ranked.sort_unstable();
        for ranked in ranked.into_iter().take(announce.wanted) {
            let index = in_memory(ranked & u64::from(u32::MAX));
            let card = &mut self.cards[index];
            card.load += 1.0;
            hand_out(SocketAddr::new(card.ip, card.port), &self.peers[index]);
        }
    }
}
