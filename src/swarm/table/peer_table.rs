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
    announce::{Announce, Contact, Counts, Event, Transport},
    census::{Census, TableStats},
    group::Group,
    peer::{Key, Peer, Second},
};
use crate::{
    content::InfoHash,
    swarm::{
        geo::Place,
        peer_id::PeerId,
        rank::{self, History, Location, Source},
    },
};

const EXPIRE_EVERY: Duration = Duration::from_secs(60);
const MAX_DHT_PEERS: usize = 50;
const MAX_HISTORIES: usize = 50_000;

/// The peers of every swarm that the tracker knows, up to a fixed capacity.
pub struct Table {
    pub(super) state: Mutex<State>,
    started: Instant,
}

/// The contents of the [`PeerTable`], behind its lock.
pub(super) struct State {
    pub(super) groups: HashMap<(InfoHash, Transport), Group>,
    pub(super) census: Census,
    pub(super) histories: IndexMap<IpAddr, History>,
}

impl Table {
    pub fn new(capacity: usize) -> Self {
        let state = State {
            groups: HashMap::new(),
            census: Census::new(capacity),
            histories: IndexMap::new(),
        };
        Self { state: Mutex::new(state), started: Instant::now() }
    }

    pub(super) fn second(&self, time: Instant) -> Second {
        (time - self.started).as_secs().try_into().unwrap_or(Second::MAX)
    }

    /// Records an announce, and calls `on_peer` for each peer to return, best first. A client gets
    /// peers even if the table has no room for the client itself. Fails if a WebSocket at another
    /// IP address is using the same peer id.
    pub fn announce(
        &self,
        announce: Announce,
        is_ours: bool,
        contact: Contact,
        location: Location,
        now: Instant,
        hand_out: impl FnMut(SocketAddr, &Peer),
    ) -> Result<Counts, &'static str> {
        let (key, transport) = match contact {
            Contact::Socket(address) => (Key::Socket(address), Transport::Socket),
            Contact::WebRtc(_) => (Key::WebRtc(announce.peer_id), Transport::WebRtc),
        };
        let infohash = announce.infohash;
        let now = self.second(now);
        let State { groups, census, histories } = &mut *self.state.lock();
        let group = groups.entry((infohash, transport)).or_default();
        let known = group.peers.get(&key);
        if known.is_some_and(|known| known.location.ip != location.ip) {
            return Err("this peer id is in use at another address");
        }
        let was_seed = known.is_some_and(|known| known.is_seed);
        if announce.event == Event::Stopped {
            group.remove(&key, infohash, census);
        } else {
            group.choose(&announce, &key, location, now, hand_out);
            // A client that announces port 0 accepts no connections, so it is not stored.
            if !matches!(key, Key::Socket(address) if address.port() == 0) {
                let peer = Peer {
                    id: Some(announce.peer_id),
                    contact,
                    location,
                    source: Source::Tracker,
                    is_seed: announce.is_seed || announce.event == Event::Completed,
                    seen: now,
                    history: histories.get(&location.ip).copied().unwrap_or_default(),
                };
                group.admit(key, peer, infohash, is_ours, census);
            }
            let has_completed =
                announce.event == Event::Completed && !was_seed && group.peers.contains_key(&key);
            group.counts.completed = group.counts.completed.saturating_add(has_completed.into());
        }
        let counts = group.counts;
        if group.peers.is_empty() {
            prune(groups, (infohash, transport), census);
        }
        Ok(counts)
    }

    /// Replaces a swarm's DHT peers with the result of a new lookup. Peers that announced to the
    /// tracker are left unchanged.
    pub fn merge_dht(
        &self,
        infohash: InfoHash,
        found: &[(SocketAddr, Option<Place>)],
        now: Instant,
    ) {
        let State { groups, census, histories } = &mut *self.state.lock();
        let group = groups.entry((infohash, Transport::Socket)).or_default();
        group.retain(infohash, census, |peer| peer.source == Source::Tracker);
        for &(address, place) in found.iter().take(MAX_DHT_PEERS) {
            if census.has_room_for_hearsay() && !group.peers.contains_key(&Key::Socket(address)) {
                let contact = Contact::Socket(address);
                let location = Location { ip: address.ip(), place };
                let peer = Peer {
                    id: None,
                    contact,
                    location,
                    source: Source::Dht,
                    is_seed: false,
                    seen: self.second(now),
                    history: histories.get(&location.ip).copied().unwrap_or_default(),
                };
                group.admit(Key::Socket(address), peer, infohash, false, census);
            }
        }
        prune(groups, (infohash, Transport::Socket), census);
    }

    pub fn counts(&self, infohash: InfoHash, transport: Transport) -> Counts {
        self.state
            .lock()
            .groups
            .get(&(infohash, transport))
            .map(|group| group.counts)
            .unwrap_or_default()
    }

    pub fn webrtc_peer(&self, infohash: InfoHash, id: PeerId) -> Option<mpsc::Sender<String>> {
        match &self
            .state
            .lock()
            .groups
            .get(&(infohash, Transport::WebRtc))?
            .peers
            .get(&Key::WebRtc(id))?
            .contact
        {
            Contact::WebRtc(outbox) => outbox.clone(),
            Contact::Socket(_) => None,
        }
    }

    /// Removes a WebRTC peer whose WebSocket has closed, unless the peer has since announced on a
    /// newer WebSocket. Returns whether the peer was removed.
    pub fn hang_up(&self, infohash: InfoHash, id: PeerId, outbox: &mpsc::Sender<String>) -> bool {
        let State { groups, census, .. } = &mut *self.state.lock();
        let Some(group) = groups.get_mut(&(infohash, Transport::WebRtc)) else { return false };
        let is_this = |peer: &Peer| matches!(&peer.contact, Contact::WebRtc(Some(theirs)) if theirs.same_channel(outbox));
        let is_there = group.peers.get(&Key::WebRtc(id)).is_some_and(is_this);
        if is_there {
            group.remove(&Key::WebRtc(id), infohash, census);
        }
        prune(groups, (infohash, Transport::WebRtc), census);
        is_there
    }

    pub fn has(&self, infohash: InfoHash) -> bool {
        let groups = &self.state.lock().groups;
        [Transport::Socket, Transport::WebRtc]
            .into_iter()
            .any(|transport| groups.contains_key(&(infohash, transport)))
    }

    pub fn remove(&self, infohash: InfoHash) {
        let State { groups, census, .. } = &mut *self.state.lock();
        for transport in [Transport::Socket, Transport::WebRtc] {
            groups.remove(&(infohash, transport)).unwrap_or_default().retain(
                infohash,
                census,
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
            tokio::time::sleep(EXPIRE_EVERY).await;
            self.expire(Instant::now());
        }
    }

    pub(super) fn expire(&self, now: Instant) {
        let State { groups, census, .. } = &mut *self.state.lock();
        let has_room = groups.len() <= census.capacity;
        let now = self.second(now);
        let decay = rank::decay(EXPIRE_EVERY);
        groups.retain(|&(infohash, _), group| {
            group.retain(infohash, census, |peer| !peer.has_expired(now));
            group.scale_loads(decay);
            group.is_worth_keeping(has_room)
        });
    }

    pub fn stats(&self) -> TableStats {
        let state = self.state.lock();
        TableStats {
            swarms: state.groups.values().filter(|group| !group.peers.is_empty()).count(),
            ..state.census.stats()
        }
    }
}

/// Removes a swarm that has no peers left, unless its count of completed downloads is being kept.
pub(super) fn prune(
    groups: &mut HashMap<(InfoHash, Transport), Group>,
    key: (InfoHash, Transport),
    census: &Census,
) {
    if groups
        .get(&key)
        .is_some_and(|group| !group.is_worth_keeping(groups.len() <= census.capacity))
    {
        groups.remove(&key);
    }
}
