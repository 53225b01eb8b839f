//! The state that the tasks of one torrent download share, and the rule for when the download
//! gives up.

use std::{
    sync::{Arc, OnceLock, atomic::AtomicBool},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::{peer_list::PeerList, piece_tracker::PieceTracker};
use crate::{
    content::InfoHash,
    fetch::{FetchError, Fetcher, Result},
    swarm::PeerId,
};

/// How often a waiting task checks the download's progress.
pub const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// The state that all tasks of one torrent download share.
pub struct DownloadContext {
    pub fetcher: Fetcher,
    pub infohash: InfoHash,
    pub peer_id: PeerId,
    /// The port on which we accept peers, or None if we accept no connections.
    pub port: Option<u16>,
    pub peer_list: PeerList,
    pub is_private: AtomicBool,
    pub piece_tracker: OnceLock<Arc<PieceTracker>>,
    /// Every tracker, DHT lookup, URL, web seed and incoming peer that may still deliver something
    /// holds a clone. When this is the only reference left, no such source remains.
    pub live_source: Arc<()>,
    /// The most recent failure of any source, reported as the cause if the download stalls.
    pub last_fault: Mutex<Option<FetchError>>,
    pub stopping: CancellationToken,
}

impl DownloadContext {
    pub fn record_fault(&self, fault: FetchError) {
        tracing::debug!("torrent {}: {fault}", self.infohash);
        let mut last_fault = self.last_fault.lock();
        // The user can fix a refused private address, so later faults do not replace that one.
        if !matches!(*last_fault, Some(FetchError::PrivateAddress(_))) {
            *last_fault = Some(fault);
        }
    }

    /// Fails if no source is left to ask, or if nothing has arrived since `quiet_since` for longer
    /// than the idle timeout. `wanted` names what we are waiting for, for the error message.
    pub fn check(&self, quiet_since: Instant, wanted: &str) -> Result<()> {
        let has_no_source =
            Arc::strong_count(&self.live_source) == 1 && self.peer_list.is_exhausted();
        let idle = self.fetcher.idle_timeout;
        let last_fault = self.last_fault.lock().clone();
        let cause = last_fault.as_ref().map(|fault| format!(" ({fault})")).unwrap_or_default();
        match last_fault {
            None if has_no_source => Err(FetchError::Refused(
                "it names no tracker, peer or web seed that can be used, and the DHT is not asked"
                    .into(),
            )),
            Some(fault) if has_no_source && !fault.is_transient() => Err(fault),
            _ if has_no_source => {
                Err(FetchError::Unavailable(format!("no one sent {wanted}{cause}")))
            }
            _ if quiet_since.elapsed() > idle => Err(FetchError::Unavailable(format!(
                "no one sent {wanted} for {}{cause}",
                humantime::format_duration(idle)
            ))),
            _ => Ok(()),
        }
    }
}
