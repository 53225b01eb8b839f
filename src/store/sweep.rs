//! Removes the blobs and chunks that nothing needs.

use std::{
    collections::HashSet,
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Result, Store};
use crate::{backoff::Backoff, content::Object};

const BACKOFF: Backoff = Backoff::doubling(Duration::from_secs(2), Duration::from_secs(120));

/// Uploads wait while one batch is swept.
pub(super) const BATCH: usize = 128;

#[derive(Default)]
pub struct Sweeping {
    /// Whether objects have been placed that no commit has recorded.
    has_abandoned: Arc<AtomicBool>,
    /// Why the last sweep has failed, if it has.
    fault: Mutex<Option<String>>,
    failed: Notify,
    /// Those that were loose when the store was opened. See [`Store::review_leftovers`].
    pub(super) unreviewed: Mutex<HashSet<Object>>,
}

/// Asks for a sweep if it is dropped before its objects have been recorded.
pub struct Unrecorded(Option<Arc<AtomicBool>>);

impl Sweeping {
    pub(super) fn unrecorded(&self) -> Unrecorded {
        Unrecorded(Some(Arc::clone(&self.has_abandoned)))
    }

    pub(super) fn has_abandoned(&self) -> bool {
        self.has_abandoned.load(Relaxed)
    }

    pub(super) fn is_unreviewed(&self, object: &Object) -> bool {
        self.unreviewed.lock().contains(object)
    }

    pub fn fault(&self) -> Option<String> {
        self.fault.lock().clone()
    }
}

impl Unrecorded {
    pub(super) fn recorded(&mut self) {
        self.0 = None;
    }
}

impl Drop for Unrecorded {
    fn drop(&mut self) {
        self.0.iter().for_each(|has_abandoned| has_abandoned.store(true, Relaxed));
    }
}

impl Store {
    /// Works through the list of loose objects. What it cannot remove stays listed for next time.
    pub async fn sweep(&self) {
        self.sweeping.has_abandoned.store(false, Relaxed);
        let mut after = None;
        let mut fault = None;
        loop {
            match self.sweep_batch(after, &mut fault).await {
                Ok(None) => break,
                Ok(last) => after = last,
                Err(error) => break fault = Some(error.to_string()),
            }
        }
        if let Some(fault) = &fault {
            tracing::warn!("cannot remove unused bytes yet: {fault}");
            self.sweeping.failed.notify_one();
        }
        *self.sweeping.fault.lock() = fault;
        self.adjust_reserve().await;
    }

    pub async fn keep_retrying_sweeps(self: Arc<Self>) {
        loop {
            self.sweeping.failed.notified().await;
            let mut retries = BACKOFF.retries(Duration::MAX);
            while self.sweeping.fault().is_some() && retries.wait().await {
                self.sweep().await;
            }
        }
    }

    /// Makes sure that the catalog has room for a removal, even on a full disk.
    pub async fn adjust_reserve(&self) {
        let adjusted = self.on_disk(|disk| {
            disk.reserve.adjust();
            Ok(())
        });
        let _ = adjusted.await;
    }

    /// Returns the last object that it looked at. `fault` is set if the disk has kept some object.
    async fn sweep_batch(
        &self,
        after: Option<Object>,
        fault: &mut Option<String>,
    ) -> Result<Option<Object>> {
        if let Some(bucket) = &self.bucket {
            return self.sweep_in(bucket, after).await;
        }
        if self.catalog.loose_objects(after, 1).await?.is_empty() {
            return Ok(None);
        }
        // No upload is between placing its objects and recording them while this is held, so an
        // object that the catalog does not need now is not about to be needed.
        let _alone = self.keep.write().await;
        // A backup that is being made may still need them.
        let Some(_claim) = self.on_disk(|disk| disk.shelves.claim()).await? else {
            return Ok(None);
        };
        let loose = self.catalog.loose_objects(after, BATCH).await?;
        let Some(&(last, _)) = loose.last() else { return Ok(None) };
        let unused: Vec<_> = loose
            .iter()
            .filter(|(object, needed)| !needed && !self.sweeping.is_unreviewed(object))
            .map(|(object, _)| *object)
            .collect();
        self.damage.clear(&unused);
        let (removed, refusal) = self.on_disk(move |disk| disk.remove(unused)).await?;
        if let Some(refusal) = refusal {
            *fault = Some(io::Error::from(refusal).to_string());
        }
        // A delete may have loosened an object again since it was found needed. No write can come
        // between this second look and the commit.
        let mut tx = self.catalog.begin().await?;
        let again = self.catalog.loose_objects(after, BATCH).await?;
        let still_needed = again.iter().filter(|(_, needed)| *needed).map(|(object, _)| object);
        for object in removed.iter().chain(still_needed) {
            tx.strike_off_loose(object).await?;
        }
        self.apply(tx).await?;
        Ok(Some(last))
    }
}
