//! One peer's entry in the peer table: its key, its expiry, and how it is counted.

use std::net::SocketAddr;

use super::announce::{Contact, Counts, Transport};
use crate::swarm::{
    peer_id::PeerId,
    rank::{History, Location, Source},
};

const LIFETIME: f32 = Transport::Socket.lifetime().as_secs_f32();
const WEBRTC_LIFETIME: f32 = Transport::WebRtc.lifetime().as_secs_f32();

/// A point in time, as whole seconds since the peer table was created.
pub type Second = u32;

/// Identifies a peer within a swarm. A socket peer is keyed by its address rather than its peer id,
/// because another client can fake the id but not the address.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Key {
    Socket(SocketAddr),
    WebRtc(PeerId),
}

/// One peer's entry in the tracker's peer table.
pub struct Peer {
    pub id: Option<PeerId>,
    pub contact: Contact,
    pub location: Location,
    pub source: Source,
    pub is_seed: bool,
    pub seen: Second,
    /// The transfer history of the peer's IP address, copied when the peer was last seen.
    pub history: History,
}

impl Peer {
    pub fn has_expired(&self, now: Second) -> bool {
        staleness(self.seen, matches!(self.contact, Contact::WebRtc(_)), now) >= 1.0
    }
}

/// The fraction of a peer's lifetime that has passed since `seen`. At 1 the peer has expired.
#[inline]
pub fn staleness(seen: Second, is_webrtc: bool, now: Second) -> f32 {
    now.saturating_sub(seen) as f32 / if is_webrtc { WEBRTC_LIFETIME } else { LIFETIME }
}

impl Counts {
    /// Replaces the seeder and leecher counts with the totals across all gateways, if those totals
    /// are known.
    pub fn or(self, in_all: Option<Self>) -> Self {
        Self { completed: self.completed, ..in_all.unwrap_or(self) }
    }

    /// The counter that includes this peer: `seeders` or `leechers`. None for a peer from the DHT,
    /// because the DHT does not say which peers are seeds.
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
