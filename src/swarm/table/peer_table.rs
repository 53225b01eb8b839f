//! The peer table itself: records announces, merges DHT results and expires peers, under one lock.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::{Duration, Instant},
};

use indexmap::IndexMap;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::{
    accounting::{PeerAccounting, PeerTableStats},
    announce::{AnnounceEvent, AnnounceRequest, PeerContact, PeerTransport, SwarmCounts},
    peer::{PeerKey, SecondsSinceStart, TrackedPeer},
    swarm_peers::SwarmPeers,
};
use crate::{
    content::InfoHash,
    swarm::{
        geo::GeoPoint,
        peer_id::PeerId,
        rank::{self, PeerDiscoverySource, PeerLocation, PeerTransferHistory},
    },
};

const EXPIRY_INTERVAL: Duration = Duration::from_secs(60);
const MAX_DHT_PEERS: usize = 50;
const MAX_HISTORIES: usize = 50_000;

/// The peers of every swarm that the tracker knows, up to a fixed capacity.
pub struct PeerTable {
    pub(super) state: Mutex<PeerTableState>,
    started: Instant,
}

/// The contents of the [`PeerTable`], behind its lock.
pub(super) struct PeerTableState {
    pub(super) swarms: HashMap<(InfoHash, PeerTransport), SwarmPeers>,
    pub(super) accounting: PeerAccounting,
    pub(super) histories: IndexMap<IpAddr, PeerTransferHistory>,
}

impl PeerTable {
    pub fn new(capacity: usize) -> Self {
        let state = PeerTableState {
            swarms: HashMap::new(),
            accounting: PeerAccounting::new(capacity),
            histories: IndexMap::new(),
        };
        Self { state: Mutex::new(state), started: Instant::now() }
    }

    pub(super) fn second(&self, time: Instant) -> SecondsSinceStart {
        (time - self.started).as_secs().try_into().unwrap_or(SecondsSinceStart::MAX)
    }

    /// Records an announce, and calls `on_peer` for each peer to return, best first. A client gets
    /// peers even if the table has no room for the client itself. Fails if a WebSocket at another
    /// IP address is using the same peer id.
    pub fn announce(
        &self,
        announce: AnnounceRequest,
        is_ours: bool,
        contact: PeerContact,
        location: PeerLocation,
        now: Instant,
        on_peer: impl FnMut(SocketAddr, &TrackedPeer),
    ) -> Result<SwarmCounts, &'static str> {
        let (key, transport) = match contact {
            PeerContact::Socket(address) => (PeerKey::Socket(address), PeerTransport::Socket),
            PeerContact::WebRtc(_) => (PeerKey::WebRtc(announce.peer_id), PeerTransport::WebRtc),
        };
        let infohash = announce.infohash;
        let now = self.second(now);
        let PeerTableState { swarms, accounting, histories } = &mut *self.state.lock();
        let group = swarms.entry((infohash, transport)).or_default();
        let known = group.peers.get(&key);
        if known.is_some_and(|known| known.location.ip != location.ip) {
            return Err("this peer id is in use at another address");
        }
        let was_seed = known.is_some_and(|known| known.is_seed);
        if announce.event == AnnounceEvent::Stopped {
            group.remove(&key, infohash, accounting);
        } else {
            group.choose(&announce, &key, location, now, on_peer);
            // A client that announces port 0 accepts no connections, so it is not stored.
            if !matches!(key, PeerKey::Socket(address) if address.port() == 0) {
                let peer = TrackedPeer {
                    id: Some(announce.peer_id),
                    contact,
                    location,
                    origin: PeerDiscoverySource::Tracker,
                    is_seed: announce.is_seed || announce.event == AnnounceEvent::Completed,
                    seen: now,
                    history: histories.get(&location.ip).copied().unwrap_or_default(),
                };
                group.admit(key, peer, infohash, is_ours, accounting);
            }
            let has_completed = announce.event == AnnounceEvent::Completed
                && !was_seed
                && group.peers.contains_key(&key);
            group.counts.completed = group.counts.completed.saturating_add(has_completed.into());
        }
        let counts = group.counts;
        if group.peers.is_empty() {
            prune(swarms, (infohash, transport), accounting);
        }
        Ok(counts)
    }

    /// Replaces a swarm's DHT peers with the result of a new lookup. Peers that announced to the
    /// tracker are left unchanged.
    pub fn merge_dht(
        &self,
        infohash: InfoHash,
        found: &[(SocketAddr, Option<GeoPoint>)],
        now: Instant,
    ) {
        let PeerTableState { swarms, accounting, histories } = &mut *self.state.lock();
        let group = swarms.entry((infohash, PeerTransport::Socket)).or_default();
        group.retain(infohash, accounting, |peer| peer.origin == PeerDiscoverySource::Tracker);
        for &(address, position) in found.iter().take(MAX_DHT_PEERS) {
            if accounting.has_room_for_dht_peer()
                && !group.peers.contains_key(&PeerKey::Socket(address))
            {
                let contact = PeerContact::Socket(address);
                let location = PeerLocation { ip: address.ip(), position };
                let peer = TrackedPeer {
                    id: None,
                    contact,
                    location,
                    origin: PeerDiscoverySource::Dht,
                    is_seed: false,
                    seen: self.second(now),
                    history: histories.get(&location.ip).copied().unwrap_or_default(),
                };
                group.admit(PeerKey::Socket(address), peer, infohash, false, accounting);
            }
        }
        prune(swarms, (infohash, PeerTransport::Socket), accounting);
    }

    pub fn counts(&self, infohash: InfoHash, transport: PeerTransport) -> SwarmCounts {
        self.state
            .lock()
            .swarms
            .get(&(infohash, transport))
            .map(|group| group.counts)
            .unwrap_or_default()
    }

    pub fn webrtc_peer(&self, infohash: InfoHash, id: PeerId) -> Option<mpsc::Sender<String>> {
        match &self
            .state
            .lock()
            .swarms
            .get(&(infohash, PeerTransport::WebRtc))?
            .peers
            .get(&PeerKey::WebRtc(id))?
            .contact
        {
            PeerContact::WebRtc(outbox) => outbox.clone(),
            PeerContact::Socket(_) => None,
        }
    }

    /// Removes a WebRTC peer whose WebSocket has closed, unless the peer has since announced on a
    /// newer WebSocket. Returns whether the peer was removed.
    pub fn remove_webrtc_peer(
        &self,
        infohash: InfoHash,
        id: PeerId,
        outbox: &mpsc::Sender<String>,
    ) -> bool {
        let PeerTableState { swarms, accounting, .. } = &mut *self.state.lock();
        let Some(group) = swarms.get_mut(&(infohash, PeerTransport::WebRtc)) else { return false };
        let is_this = |peer: &TrackedPeer| matches!(&peer.contact, PeerContact::WebRtc(Some(theirs)) if theirs.same_channel(outbox));
        let is_there = group.peers.get(&PeerKey::WebRtc(id)).is_some_and(is_this);
        if is_there {
            group.remove(&PeerKey::WebRtc(id), infohash, accounting);
        }
        prune(swarms, (infohash, PeerTransport::WebRtc), accounting);
        is_there
    }

    pub fn has(&self, infohash: InfoHash) -> bool {
        let swarms = &self.state.lock().swarms;
        [PeerTransport::Socket, PeerTransport::WebRtc]
            .into_iter()
            .any(|transport| swarms.contains_key(&(infohash, transport)))
    }

    pub fn remove(&self, infohash: InfoHash) {
        let PeerTableState { swarms, accounting, .. } = &mut *self.state.lock();
        for transport in [PeerTransport::Socket, PeerTransport::WebRtc] {
            swarms.remove(&(infohash, transport)).unwrap_or_default().retain(
                infohash,
                accounting,
                |_| false,
            );
        }
    }

    pub fn record_transfer(&self, ip: IpAddr, succeeded: bool) {
        let histories = &mut self.state.lock().histories;
        if histories.len() >= MAX_HISTORIES {
            histories.swap_remove_index(rand::random_range(0..histories.len()));
        }
        let history = histories.entry(ip).or_default();
        let count = if succeeded { &mut history.succeeded } else { &mut history.failed };
        *count = count.saturating_add(1);
    }

    pub async fn keep_expiring(self: Arc<Self>) {
        loop {
            tokio::time::sleep(EXPIRY_INTERVAL).await;
            self.expire(Instant::now());
        }
    }

    pub(super) fn expire(&self, now: Instant) {
        let PeerTableState { swarms, accounting, .. } = &mut *self.state.lock();
        let has_room = swarms.len() <= accounting.capacity;
        let now = self.second(now);
        let decay = rank::decay(EXPIRY_INTERVAL);
        swarms.retain(|&(infohash, _), group| {
            group.retain(infohash, accounting, |peer| !peer.has_expired(now));
            group.scale_loads(decay);
            group.is_worth_keeping(has_room)
        });
    }

    pub fn stats(&self) -> PeerTableStats {
        let state = self.state.lock();
        PeerTableStats {
            swarms: state.swarms.values().filter(|group| !group.peers.is_empty()).count(),
            ..state.accounting.stats()
        }
    }
}

/// Removes a swarm that has no peers left, unless its count of completed downloads is being kept.
pub(super) fn prune(
    swarms: &mut HashMap<(InfoHash, PeerTransport), SwarmPeers>,
    key: (InfoHash, PeerTransport),
    accounting: &PeerAccounting,
) {
    if swarms
        .get(&key)
        .is_some_and(|group| !group.is_worth_keeping(swarms.len() <= accounting.capacity))
    {
        swarms.remove(&key);
    }
}
