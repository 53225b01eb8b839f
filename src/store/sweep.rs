//! The sweep, which removes the blobs and chunks that no content needs. It looks only at the
//! catalog's list of orphan candidates, and never scans the store.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{
    backend::{StorageBackend, UnreviewedObjects},
    capacity::StorageCapacity,
};
use crate::backoff::Backoff;

const BACKOFF: Backoff = Backoff::doubling(Duration::from_secs(2), Duration::from_secs(120));

/// The store's garbage collector: removes unused objects, and retries when a removal fails.
pub struct Sweeper {
    backend: Arc<dyn StorageBackend>,
    capacity: Arc<StorageCapacity>,
    /// Whether, since the last sweep began, an upload has installed objects and not recorded them.
    has_abandoned_objects: Arc<AtomicBool>,
    /// Why the last sweep failed, or `None` if it succeeded.
    fault: Mutex<Option<String>>,
    failed: Notify,
    pub(super) unreviewed: UnreviewedObjects,
}

/// Marks a sweep as due when dropped, unless it was disarmed because the upload's objects were
/// recorded in the catalog.
pub struct SweepOnDrop(Option<Arc<AtomicBool>>);

impl SweepOnDrop {
    pub fn disarm(mut self) {
        self.0 = None;
    }
}

impl Drop for SweepOnDrop {
    fn drop(&mut self) {
        self.0.iter().for_each(|has_abandoned_objects| has_abandoned_objects.store(true, Relaxed));
    }
}

impl Sweeper {
    pub(super) fn new(backend: &Arc<dyn StorageBackend>, capacity: &Arc<StorageCapacity>) -> Self {
        Self {
            backend: Arc::clone(backend),
            capacity: Arc::clone(capacity),
            has_abandoned_objects: Arc::default(),
            fault: Mutex::default(),
            failed: Notify::new(),
            unreviewed: UnreviewedObjects::default(),
        }
    }

    /// Removes every orphan candidate that no content needs. An object that cannot be removed stays
    /// on the list for the next sweep.
    pub async fn sweep(&self) {
        self.has_abandoned_objects.store(false, Relaxed);
        let mut after = None;
        let mut fault = None;
        loop {
            match self.backend.sweep_batch(after, &self.unreviewed, &mut fault).await {
                Ok(None) => break,
                Ok(last) => after = last,
                Err(error) => break fault = Some(error.to_string()),
            }
        }
        if let Some(fault) = &fault {
            tracing::warn!("cannot remove unused bytes yet: {fault}");
            self.failed.notify_one();
        }
        *self.fault.lock() = fault;
        self.capacity.adjust_reserve().await;
    }

    /// Whenever a sweep fails, retries it with back-off until it succeeds. Never returns.
    pub async fn keep_retrying_sweeps(self: Arc<Self>) {
        loop {
            self.failed.notified().await;
            let mut retries = BACKOFF.retries(Duration::MAX);
            while self.fault().is_some() && retries.wait().await {
                self.sweep().await;
            }
        }
    }

    /// Why the last sweep failed, for the health report. `None` if it succeeded.
    pub fn fault(&self) -> Option<String> {
        self.fault.lock().clone()
    }

    pub(super) fn sweep_on_drop(&self) -> SweepOnDrop {
        SweepOnDrop(Some(Arc::clone(&self.has_abandoned_objects)))
    }

    pub(super) fn has_abandoned_objects(&self) -> bool {
        self.has_abandoned_objects.load(Relaxed)
    }
}
