//! One peer's entry in the peer table: its key, its expiry, and how it is counted.

use std::net::SocketAddr;

use super::announce::{PeerContact, PeerTransport, SwarmCounts};
use crate::swarm::{
    peer_id::PeerId,
    rank::{PeerDiscoverySource, PeerLocation, PeerTransferHistory},
};

const LIFETIME: f32 = PeerTransport::Socket.lifetime().as_secs_f32();
const WEBRTC_LIFETIME: f32 = PeerTransport::WebRtc.lifetime().as_secs_f32();

/// A point in time, as whole seconds since the peer table was created.
pub type SecondsSinceStart = u32;

/// Identifies a peer within a swarm. A socket peer is keyed by its address rather than its peer id,
/// because another client can fake the id but not the address.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum PeerKey {
    Socket(SocketAddr),
    WebRtc(PeerId),
}

/// One peer's entry in the tracker's peer table.
pub struct TrackedPeer {
    pub id: Option<PeerId>,
    pub contact: PeerContact,
    pub location: PeerLocation,
    pub origin: PeerDiscoverySource,
    pub is_seed: bool,
    pub seen: SecondsSinceStart,
    /// The transfer history of the peer's IP address, copied when the peer was last seen.
    pub history: PeerTransferHistory,
}

impl TrackedPeer {
    pub fn has_expired(&self, now: SecondsSinceStart) -> bool {
        staleness(self.seen, matches!(self.contact, PeerContact::WebRtc(_)), now) >= 1.0
    }
}

/// The fraction of a peer's lifetime that has passed since `seen`. At 1 the peer has expired.
#[inline]
pub fn staleness(seen: SecondsSinceStart, is_webrtc: bool, now: SecondsSinceStart) -> f32 {
    now.saturating_sub(seen) as f32 / if is_webrtc { WEBRTC_LIFETIME } else { LIFETIME }
}

impl SwarmCounts {
    /// Replaces the seeder and leecher counts with the totals across all gateways, if those totals
    /// are known.
    pub fn or(self, cluster_counts: Option<Self>) -> Self {
        Self { completed: self.completed, ..cluster_counts.unwrap_or(self) }
    }

    /// The counter that includes this peer: `seeders` or `leechers`. None for a peer from the DHT,
    /// because the DHT does not say which peers are seeds.
    fn of(&mut self, peer: &TrackedPeer) -> Option<&mut u32> {
        (peer.origin == PeerDiscoverySource::Tracker).then_some(if peer.is_seed {
            &mut self.seeders
        } else {
            &mut self.leechers
        })
    }

    pub(super) fn add(&mut self, peer: &TrackedPeer) {
        self.of(peer).into_iter().for_each(|count| *count += 1);
    }

    pub(super) fn subtract(&mut self, peer: &TrackedPeer) {
        self.of(peer).into_iter().for_each(|count| *count -= 1);
    }
}
