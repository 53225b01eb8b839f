//! Copies a swarm's peers from a cluster's shared catalog into this gateway's peer table.

use std::{collections::HashSet, time::Instant};

use super::{
    announce::{PeerContact, PeerTransport},
    peer::{PeerKey, TrackedPeer},
    peer_table::{PeerTable, PeerTableState, prune},
};
use crate::{
    catalog::ClusterPeer,
    content::InfoHash,
    swarm::{
        geo::GeoPoint,
        rank::{PeerDiscoverySource, PeerLocation},
    },
};

fn key_of(peer: &ClusterPeer) -> (PeerKey, PeerTransport) {
    match peer.is_webrtc {
        true => (PeerKey::WebRtc(peer.id), PeerTransport::WebRtc),
        false => (PeerKey::Socket(peer.address), PeerTransport::Socket),
    }
}

impl PeerTable {
    /// Whether a peer accepts connections, and is either already in the table or within the table's
    /// limits.
    pub fn has_room_for(&self, infohash: InfoHash, peer: &ClusterPeer, is_ours: bool) -> bool {
        let PeerTableState { swarms, accounting, .. } = &*self.state.lock();
        let (key, transport) = key_of(peer);
        let is_known =
            swarms.get(&(infohash, transport)).is_some_and(|group| group.peers.contains_key(&key));
        let is_reachable = peer.is_webrtc || peer.address.port() != 0;
        is_reachable
            && (is_known
                || (accounting.allows(infohash, peer.address.ip()) && accounting.has_room(is_ours)))
    }

    pub fn has_browsers(&self) -> bool {
        self.state.lock().accounting.stats().webrtc_peers > 0
    }

    /// Replaces a swarm's announced peers with `peers`. Peers from the DHT and browsers connected
    /// to this gateway are kept. The entry of `announcer` is left unchanged, because its own
    /// announce updates that entry next.
    pub fn replace_announced_peers(
        &self,
        swarm @ (infohash, transport): (InfoHash, PeerTransport),
        is_ours: bool,
        peers: &[(Option<GeoPoint>, ClusterPeer)],
        announcer: Option<&ClusterPeer>,
        now: Instant,
    ) {
        let PeerTableState { swarms, accounting, histories } = &mut *self.state.lock();
        let group = swarms.entry(swarm).or_default();
        let announcer = announcer.map(|announcer| key_of(announcer).0);
        let listed: HashSet<_> =
            peers.iter().map(|(_, peer)| key_of(peer).0).chain(announcer).collect();
        let has_left = |(key, peer): &(&PeerKey, &TrackedPeer)| {
            peer.origin == PeerDiscoverySource::Tracker
                && !matches!(peer.contact, PeerContact::WebRtc(Some(_)))
                && !listed.contains(key)
        };
        for key in group.peers.iter().filter(has_left).map(|(key, _)| *key).collect::<Vec<_>>() {
            group.remove(&key, infohash, accounting);
        }
        for (position, shared) in peers {
            let key = key_of(shared).0;
            let ip = shared.address.ip();
            let is_elsewhere = group.peers.get(&key).is_some_and(|known| known.location.ip != ip);
            if Some(key) == announcer
                || is_elsewhere
                || (shared.is_webrtc && shared.gateway.is_none())
            {
                continue;
            }
            let age = transport.lifetime().saturating_sub(shared.time_left);
            let peer = TrackedPeer {
                id: Some(shared.id),
                contact: if shared.is_webrtc {
                    PeerContact::WebRtc(None)
                } else {
                    PeerContact::Socket(shared.address)
                },
                location: PeerLocation { ip, position: *position },
                origin: PeerDiscoverySource::Tracker,
                is_seed: shared.is_seed,
                seen: now.checked_sub(age).map_or(0, |seen| self.second(seen)),
                history: histories.get(&ip).copied().unwrap_or_default(),
            };
            group.admit(key, peer, infohash, is_ours, accounting);
        }
        prune(swarms, swarm, accounting);
    }
}
