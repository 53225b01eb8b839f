//! One swarm's peers, and the choice among them.

use std::net::{IpAddr, SocketAddr};

use indexmap::IndexMap;

use super::{Announce, Contact, Counts, Transport, census::Census};
use crate::{
    content::{InfoHash, address::is_public, in_memory},
    swarm::{
        PeerId,
        rank::{self, Candidate, History, Location, Source},
    },
};

const LIFETIME: f32 = Transport::Socket.lifetime().as_secs_f32();
const WEBRTC_LIFETIME: f32 = Transport::WebRtc.lifetime().as_secs_f32();
/// The least that is ranked for one announce. Ranking all would cost more in a larger swarm, and
/// would pick the same favourites every time.
const MIN_SAMPLE: usize = 100;

/// Since the table was made.
pub type Second = u32;

/// A socket peer is known by its address, which others cannot fake, and not by its id, which they can.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Key {
    Socket(SocketAddr),
    WebRtc(PeerId),
}

pub struct Peer {
    pub id: Option<PeerId>,
    pub contact: Contact,
    pub location: Location,
    pub source: Source,
    pub is_seed: bool,
    pub seen: Second,
    /// Its address's, as it was when it was last seen.
    pub history: History,
}

/// What ranking reads of a peer. Kept apart and small, because waiting for memory is most of what an
/// announce costs.
struct Card {
    ip: IpAddr,
    port: u16,
    /// A private address means another machine to a stranger. Browsers find their own way.
    is_private: bool,
    is_webrtc: bool,
    id_end: [u8; 4],
    source: Source,
    history: History,
    seen: Second,
    load: f32,
}

/// The peers of one swarm that can reach each other.
#[derive(Default)]
pub struct Group {
    pub peers: IndexMap<Key, Peer>,
    /// In the order of `peers`.
    cards: Vec<Card>,
    /// Of those who announced here.
    pub counts: Counts,
}

impl Peer {
    pub fn has_expired(&self, now: Second) -> bool {
        staleness(self.seen, matches!(self.contact, Contact::WebRtc(_)), now) >= 1.0
    }
}

fn staleness(seen: Second, is_webrtc: bool, now: Second) -> f32 {
    now.saturating_sub(seen) as f32 / if is_webrtc { WEBRTC_LIFETIME } else { LIFETIME }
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
        let (is_private, id_end) =
            (!is_webrtc && !is_public(ip), end_of(peer.id.unwrap_or_default()));
        Self { ip, port, is_private, is_webrtc, id_end, source, history, seen, load }
    }
}

impl Counts {
    /// With the seeders and leechers of all gateways, if those are known.
    pub fn or(self, in_all: Option<Self>) -> Self {
        Self { completed: self.completed, ..in_all.unwrap_or(self) }
    }

    /// The count that a peer is part of. The DHT does not say who is a seed, so its peers are in none.
    fn of(&mut self, peer: &Peer) -> Option<&mut u32> {
        (peer.source == Source::Tracker).then_some(if peer.is_seed {
            &mut self.seeders
        } else {
            &mut self.leechers
        })
    }

    pub(super) fn add(&mut self, peer: &Peer) {
        self.of(peer).into_iter().for_each(|count| *count += 1);
    }

    pub(super) fn subtract(&mut self, peer: &Peer) {
        self.of(peer).into_iter().for_each(|count| *count -= 1);
    }
}

impl Group {
    /// An empty group still has its count of completed downloads.
    pub fn is_worth_keeping(&self, table_has_room: bool) -> bool {
        !self.peers.is_empty() || (self.counts.completed > 0 && table_has_room)
    }

    /// A known peer keeps its place and its load. In a full table a newcomer takes the place of a
    /// random peer of its own swarm.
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

    /// Hands out the best, in order. Seeds are given to seeds too, because aria2 claims to be one
    /// while it has no metadata.
    pub fn choose(
        &mut self,
        announce: &Announce,
        asker: &Key,
        client: Location,
        now: Second,
        mut hand_out: impl FnMut(SocketAddr, &Peer),
    ) {
        let (count, own) = (self.peers.len(), self.peers.get_index_of(asker));
        let size = (2 * announce.wanted).max(MIN_SAMPLE).min(count);
        // A run from a random place is as fair as a scattered sample, and far quicker to read.
        let start = rand::random_range(0..count.max(1));
        let (is_stranger, id) = (is_public(client.ip), announce.peer_id);
        let mut ranked = Vec::with_capacity(size);
        for index in (start..start + size).map(|n| if n < count { n } else { n - count }) {
            let Card { ip, source, history, load, .. } = self.cards[index];
            let (card, peer) = (&self.cards[index], &self.peers[index]);
            let place = if client.place.is_some() { peer.location.place } else { None };
            let location = Location { ip, place };
            let staleness = staleness(card.seen, card.is_webrtc, now);
            let is_asker = Some(index) == own || (card.id_end == end_of(id) && peer.id == Some(id));
            if !(is_asker || staleness >= 1.0 || (is_stranger && card.is_private)) {
                let candidate = Candidate { location, source, history, load, staleness };
                // The bits of a positive float are in its order, and plain numbers sort fastest.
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
