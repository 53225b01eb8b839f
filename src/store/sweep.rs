//! Removes the blobs and chunks that nothing needs.

use super::{Result, Store};
use crate::content::Object;

/// Uploads wait while one batch is swept.
pub(super) const BATCH: usize = 128;

impl Store {
    /// Works through the list of loose objects. What it cannot remove stays listed for next time.
    pub async fn sweep(&self) {
        let mut after = None;
        loop {
            match self.sweep_batch(after).await {
                Ok(None) => break,
                Ok(last) => after = last,
                Err(error) => break tracing::warn!("cannot remove unused bytes yet: {error}"),
            }
        }
        self.adjust_reserve().await;
    }

    /// Makes sure that the catalog has room for a removal, even on a full disk.
    pub async fn adjust_reserve(&self) {
        let adjusted = self.on_disk(|disk| {
            disk.reserve.adjust();
            Ok(())
        });
        let _ = adjusted.await;
    }

    /// Returns the last object that it looked at.
    async fn sweep_batch(&self, after: Option<Object>) -> Result<Option<Object>> {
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
        let unused: Vec<_> =
            loose.iter().filter(|(_, needed)| !needed).map(|(object, _)| *object).collect();
        self.damage.clear(&unused);
        let removed = self.on_disk(move |disk| disk.remove(unused)).await?;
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
