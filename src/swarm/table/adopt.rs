//! Copies a swarm's peers from a cluster's shared catalog into this gateway's peer table.

use std::{collections::HashSet, time::Instant};

use super::{
    announce::{Contact, Transport},
    peer::{Key, Peer},
    peer_table::{State, Table, prune},
};
use crate::{
    catalog::SharedPeer,
    content::InfoHash,
    swarm::{
        geo::Place,
        rank::{Location, Source},
    },
};

fn key_of(peer: &SharedPeer) -> (Key, Transport) {
    match peer.is_webrtc {
        true => (Key::WebRtc(peer.id), Transport::WebRtc),
        false => (Key::Socket(peer.address), Transport::Socket),
    }
}

impl Table {
    /// Whether a peer accepts connections, and is either already in the table or within the table's
    /// limits.
    pub fn has_place_for(&self, infohash: InfoHash, peer: &SharedPeer, is_ours: bool) -> bool {
        let State { groups, census, .. } = &*self.state.lock();
        let (key, transport) = key_of(peer);
        let is_known =
            groups.get(&(infohash, transport)).is_some_and(|group| group.peers.contains_key(&key));
        let is_reachable = peer.is_webrtc || peer.address.port() != 0;
        is_reachable
            && (is_known
                || (census.allows(infohash, peer.address.ip()) && census.has_room(is_ours)))
    }

    pub fn has_browsers(&self) -> bool {
        self.state.lock().census.stats().webrtc_peers > 0
    }

    /// Replaces a swarm's announced peers with `peers`. Peers from the DHT and browsers connected
    /// to this gateway are kept. The entry of `announcer` is left unchanged, because its own
    /// announce updates that entry next.
    pub fn adopt(
        &self,
        swarm @ (infohash, transport): (InfoHash, Transport),
        is_ours: bool,
        peers: &[(Option<Place>, SharedPeer)],
        asker: Option<&SharedPeer>,
        now: Instant,
    ) {
        let State { groups, census, histories } = &mut *self.state.lock();
        let group = groups.entry(swarm).or_default();
        let asker = asker.map(|asker| key_of(asker).0);
        let listed: HashSet<_> =
            peers.iter().map(|(_, peer)| key_of(peer).0).chain(asker).collect();
        let has_left = |(key, peer): &(&Key, &Peer)| {
            peer.source == Source::Tracker
                && !matches!(peer.contact, Contact::WebRtc(Some(_)))
                && !listed.contains(key)
        };
        for key in group.peers.iter().filter(has_left).map(|(key, _)| *key).collect::<Vec<_>>() {
            group.remove(&key, infohash, census);
        }
        for (place, shared) in peers {
            let key = key_of(shared).0;
            let ip = shared.address.ip();
            let is_elsewhere = group.peers.get(&key).is_some_and(|known| known.location.ip != ip);
            if Some(key) == asker || is_elsewhere || (shared.is_webrtc && shared.gateway.is_none())
            {
                continue;
            }
            let age = transport.lifetime().saturating_sub(shared.time_left);
            let peer = Peer {
                id: Some(shared.id),
                contact: if shared.is_webrtc {
                    Contact::WebRtc(None)
                } else {
                    Contact::Socket(shared.address)
                },
                location: Location { ip, place: *place },
                source: Source::Tracker,
                is_seed: shared.is_seed,
                seen: now.checked_sub(age).map_or(0, |seen| self.second(seen)),
                history: histories.get(&ip).copied().unwrap_or_default(),
            };
            group.admit(key, peer, infohash, is_ours, census);
        }
        prune(groups, swarm, census);
    }
}
