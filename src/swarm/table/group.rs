//! One swarm's peers, and the choice among them.

use std::{
    net::{IpAddr, SocketAddr},
    time::{Duration, Instant},
};

use indexmap::IndexMap;
use rand::seq::index::sample;

use super::{Announce, Contact, Counts, census::Census};
use crate::{
    content::{InfoHash, address::is_public},
    swarm::{
        PeerId,
        rank::{self, Candidate, History, Location, Source},
    },
};

const LIFETIME: Duration = Duration::from_secs(35 * 60);
const WEBRTC_LIFETIME: Duration = Duration::from_secs(6 * 60);
/// The least that is ranked for one announce. Ranking all would cost more in a larger swarm, and
/// would pick the same favourites every time.
const MIN_SAMPLE: usize = 100;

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
    pub seen: Instant,
    pub load: f32,
    pub load_at: Instant,
}

/// The peers of one swarm that can reach each other.
#[derive(Default)]
pub struct Group {
    pub peers: IndexMap<Key, Peer>,
    /// Of those who announced here.
    pub counts: Counts,
}

impl Peer {
    pub fn staleness(&self, now: Instant) -> f32 {
        let lifetime =
            if matches!(self.contact, Contact::WebRtc(_)) { WEBRTC_LIFETIME } else { LIFETIME };
        now.saturating_duration_since(self.seen).div_duration_f32(lifetime)
    }

    fn load(&self, now: Instant) -> f32 {
        rank::decayed(self.load, now.saturating_duration_since(self.load_at))
    }
}

impl Counts {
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

    /// In a full table a newcomer takes the place of a random peer of its own swarm.
    pub fn admit(
        &mut self,
        key: Key,
        peer: Peer,
        infohash: InfoHash,
        is_ours: bool,
        census: &mut Census,
    ) {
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
        self.peers.insert(key, peer);
    }

    pub fn remove(&mut self, key: &Key, infohash: InfoHash, census: &mut Census) -> Option<Peer> {
        let peer = self.peers.swap_remove(key)?;
        census.subtract(infohash, &peer);
        self.counts.subtract(&peer);
        Some(peer)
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
    }

    /// Seeds are given to seeds too, because aria2 claims to be one while it has no metadata.
    pub fn choose(
        &mut self,
        announce: &Announce,
        client: Location,
        histories: &IndexMap<IpAddr, History>,
        now: Instant,
    ) -> Vec<(Contact, Option<PeerId>)> {
        let size = (2 * announce.wanted).max(MIN_SAMPLE).min(self.peers.len());
        let scored = |index: usize| {
            let peer = &self.peers[index];
            let candidate = Candidate {
                location: peer.location,
                source: peer.source,
                history: histories.get(&peer.location.ip).copied().unwrap_or_default(),
                load: peer.load(now),
                staleness: peer.staleness(now),
            };
            // A private address means another machine to a stranger. Browsers find their own way.
            let is_reachable = is_public(peer.location.ip)
                || !is_public(client.ip)
                || matches!(peer.contact, Contact::WebRtc(_));
            let usable =
                is_reachable && peer.id != Some(announce.peer_id) && candidate.staleness < 1.0;
            usable.then(|| (rank::score(client, &candidate), index))
        };
        let mut ranked: Vec<_> = sample(&mut rand::rng(), self.peers.len(), size)
            .into_iter()
            .filter_map(scored)
            .collect();
        ranked.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
        let hand_out = |(_, index): (f32, usize)| {
            let peer = &mut self.peers[index];
            (peer.load, peer.load_at) = (peer.load(now) + 1.0, now);
            (peer.contact.clone(), peer.id)
        };
        ranked.into_iter().take(announce.wanted).map(hand_out).collect()
    }
}
