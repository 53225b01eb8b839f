//! Lets only one request at a time work on a resumable upload. The newest request wins, because a
//! client that has lost its connection reconnects long before the gateway notices that the old
//! connection is dead.

use std::{mem, pin::pin, sync::Arc, time::Duration};

use indexmap::IndexMap;
use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio_util::sync::CancellationToken;

use crate::{content::UploadId, store::hashers::UploadHashers};

/// How long a new request waits before it preempts the earlier one. This lets a request whose
/// connection has just closed store the bytes that were still in transit.
const PREEMPTION_DELAY: Duration = Duration::from_millis(500);
/// How many uploads keep their hash state in memory between requests. Any other upload is read and
/// hashed again when it continues.
const MAX_CACHED_UPLOADS: usize = 2000;

/// The locks of the recently used resumable uploads, least recently used first.
#[derive(Default)]
pub struct UploadLocks(parking_lot::Mutex<IndexMap<UploadId, UploadLockEntry>>);

/// The lock of one resumable upload, which also guards the upload's hash state.
#[derive(Default)]
struct UploadLockEntry {
    hashers: Arc<Mutex<Option<UploadHashers>>>,
    /// Preempts the newest request that holds or awaits the lock.
    latest: CancellationToken,
}

/// One request's exclusive right to work on a resumable upload.
pub struct UploadLock {
    pub(super) hashers: OwnedMutexGuard<Option<UploadHashers>>,
    /// Cancelled when a newer request wants the upload. The holder should then stop reading its
    /// body.
    pub(super) preempted: CancellationToken,
}

impl UploadLocks {
    /// Locks an upload, preempting the request that holds the lock if it does not finish soon.
    pub async fn acquire(&self, id: UploadId) -> UploadLock {
        let preempted = CancellationToken::new();
        let (hashers, earlier) = {
            let mut entries = self.0.lock();
            let mut entry = entries.shift_remove(&id).unwrap_or_default();
            let is_idle = |entry: &UploadLockEntry| Arc::strong_count(&entry.hashers) == 1;
            if entries.len() >= MAX_CACHED_UPLOADS
                && let Some(oldest) = entries.values().position(is_idle)
            {
                entries.shift_remove_index(oldest);
            }
            let taken =
                (Arc::clone(&entry.hashers), mem::replace(&mut entry.latest, preempted.clone()));
            entries.insert(id, entry);
            taken
        };
        let preempt_earlier = earlier.drop_guard();
        let mut locking = pin!(hashers.lock_owned());
        let in_time = tokio::time::timeout(PREEMPTION_DELAY, &mut locking).await;
        drop(preempt_earlier);
        let hashers = match in_time {
            Ok(hashers) => hashers,
            Err(_) => locking.await,
        };
        UploadLock { hashers, preempted }
    }

    /// Drops an upload's lock and hash state. Call this only once the upload has finished or its
    /// row is gone, so that no later request will write to it.
    pub fn forget(&self, id: UploadId) {
        self.0.lock().shift_remove(&id);
    }
}
