//! The addresses of the known peers of one torrent download, and when each may be dialled again.

use std::{net::SocketAddr, time::Duration};

use indexmap::IndexMap;
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, timeout},
};

use crate::fetch::pause_after;

const MAX_PEERS: usize = 2000;
/// After this many failed connections in a row, a peer is forgotten until a source reports it
/// again.
const MAX_FAILURES: u32 = 4;
/// The wait before redialling a peer whose last connection delivered data.
const REDIAL_DELAY: Duration = Duration::from_secs(5);

/// A peer's host name or IP address, and its port.
pub type PeerAddress = (String, u16);

/// The peers that a download may dial, in the order in which they will be tried.
#[derive(Default)]
pub struct PeerList {
    entries: Mutex<IndexMap<PeerAddress, PeerDialState>>,
    changed: Notify,
}

/// Whether a peer is waiting to be dialled, is being used, or is banned for this download.
#[derive(Clone, Copy, PartialEq)]
enum PeerDialState {
    Due { at: Instant, failures: u32 },
    InUse,
    Banned,
}

/// How a connection to a peer ended, which decides whether and when the peer is dialled again.
#[derive(Clone, Copy, PartialEq)]
pub enum PeerConnectionOutcome {
    Good,
    Failed,
    /// There is no reason to dial this peer again.
    Done,
    /// The peer broke the protocol, or sent the last block of a piece that failed its hash check.
    /// Another peer may have sent the bad block, so only repeated failures lead to a ban.
    Suspect,
}

/// The exclusive right to dial one peer. Dropping the lease reschedules, forgets or bans the peer,
/// according to `outcome`.
pub struct PeerDialLease<'a> {
    peer_list: &'a PeerList,
    pub address: PeerAddress,
    failures: u32,
    /// Stays None if the attempt is cancelled, in which case the peer may be dialled again at once.
    pub outcome: Option<PeerConnectionOutcome>,
}

fn address(peer: &SocketAddr) -> PeerAddress {
    (peer.ip().to_canonical().to_string(), peer.port())
}

impl PeerList {
    pub fn add(&self, peers: impl IntoIterator<Item = PeerAddress>) {
        self.add_with(peers, 0);
    }

    pub fn add_addresses(&self, peers: Vec<SocketAddr>) {
        self.add(peers.iter().map(address));
    }

    pub fn add_without_retries(&self, peers: &[SocketAddr]) {
        self.add_with(peers.iter().map(address), MAX_FAILURES - 1);
    }

    fn add_with(&self, peers: impl IntoIterator<Item = PeerAddress>, failures: u32) {
        let mut entries = self.entries.lock();
        let room = MAX_PEERS.saturating_sub(entries.len());
        // Peers that accept no incoming connections announce port 0 or 1.
        for peer in peers.into_iter().filter(|(_, port)| *port > 1).take(room) {
            entries.entry(peer).or_insert(PeerDialState::Due { at: Instant::now(), failures });
        }
        self.changed.notify_waiters();
    }

    /// Whether the list has no peer left that could still be dialled or is connected.
    pub fn is_exhausted(&self) -> bool {
        self.entries.lock().values().all(|entry| *entry == PeerDialState::Banned)
    }

    /// Waits until some peer is due to be dialled, and leases that peer.
    pub async fn next(&self) -> PeerDialLease<'_> {
        loop {
            let changed = self.changed.notified();
            let now = Instant::now();
            for (address, entry) in &mut *self.entries.lock() {
                if let PeerDialState::Due { at, failures } = *entry
                    && at <= now
                {
                    *entry = PeerDialState::InUse;
                    return PeerDialLease {
                        peer_list: self,
                        address: address.clone(),
                        failures,
                        outcome: None,
                    };
                }
            }
            let _ = timeout(Duration::from_millis(500), changed).await;
        }
    }
}

impl Drop for PeerDialLease<'_> {
    fn drop(&mut self) {
        let due =
            |pause, failures| Some(PeerDialState::Due { at: Instant::now() + pause, failures });
        let failures = self.failures + 1;
        let entry = match self.outcome {
            None => due(Duration::ZERO, self.failures),
            Some(PeerConnectionOutcome::Good) => due(REDIAL_DELAY, 0),
            Some(PeerConnectionOutcome::Failed | PeerConnectionOutcome::Suspect)
                if failures < MAX_FAILURES =>
            {
                due(pause_after(failures, Duration::MAX), failures)
            }
            Some(PeerConnectionOutcome::Failed | PeerConnectionOutcome::Done) => None,
            Some(PeerConnectionOutcome::Suspect) => Some(PeerDialState::Banned),
        };
        // Move the peer to the end of the list, so that the other peers are dialled first.
        let mut entries = self.peer_list.entries.lock();
        entries.shift_remove(&self.address);
        entries.extend(entry.map(|entry| (self.address.clone(), entry)));
        self.peer_list.changed.notify_waiters();
    }
}
