//! The state that the tasks of one torrent download share, and the rule for when the download gives up.

use std::{
    sync::{Arc, OnceLock, atomic::AtomicBool},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::{board::Board, book::Book};
use crate::{
    content::InfoHash,
    fetch::{Fault, Fetcher, Result},
    swarm::PeerId,
};

/// How often a waiting task checks the download's progress.
pub const TICK: Duration = Duration::from_millis(50);

/// The state that all tasks of one torrent download share.
pub struct Swarm {
    pub fetcher: Fetcher,
    pub infohash: InfoHash,
    pub peer_id: PeerId,
    /// The port on which we accept peers, or None if we accept no connections.
    pub port: Option<u16>,
    pub book: Book,
    pub is_private: AtomicBool,
    pub board: OnceLock<Arc<Board>>,
    /// Every tracker, DHT lookup, URL, web seed and incoming peer that may still deliver something
    /// holds a clone. When this is the only reference left, no such source remains.
    pub hope: Arc<()>,
    /// The most recent failure of any source, reported as the cause if the download stalls.
    pub trouble: Mutex<Option<Fault>>,
    pub leaving: CancellationToken,
}

impl Swarm {
    pub fn note(&self, fault: Fault) {
        tracing::debug!("torrent {}: {fault}", self.infohash);
        let mut trouble = self.trouble.lock();
        // The user can fix a refused private address, so later faults do not replace that one.
        if !matches!(*trouble, Some(Fault::Private(_))) {
            *trouble = Some(fault);
        }
    }

    /// Fails if no source is left to ask, or if nothing has arrived since `quiet_since` for longer
    /// than the idle timeout. `wanted` names what we are waiting for, for the error message.
    pub fn check(&self, quiet_since: Instant, wanted: &str) -> Result<()> {
        let is_hopeless = Arc::strong_count(&self.hope) == 1 && self.book.is_spent();
        let idle = self.fetcher.idle_timeout;
        let trouble = self.trouble.lock().clone();
        let cause = trouble.as_ref().map(|fault| format!(" ({fault})")).unwrap_or_default();
        match trouble {
            None if is_hopeless => Err(Fault::Refused(
                "it names no tracker, peer or web seed that can be used, and the DHT is not asked"
                    .into(),
            )),
            Some(fault) if is_hopeless && !fault.is_passing() => Err(fault),
            _ if is_hopeless => Err(Fault::Unavailable(format!("no one sent {wanted}{cause}"))),
            _ if quiet_since.elapsed() > idle => Err(Fault::Unavailable(format!(
                "no one sent {wanted} for {}{cause}",
                humantime::format_duration(idle)
            ))),
            _ => Ok(()),
        }
    }
}
