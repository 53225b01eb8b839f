//! Answers how much more the gateway can store, given the free disk space and the store's quota.

use std::sync::Arc;

use super::{
    disk::LocalDisk,
    error::{Error, Result},
};
use crate::{
    catalog::{Catalog, Transaction},
    config::ByteCount,
};

/// The limits on how much can be stored: free space on the local disk, and `storage.quota`.
pub struct StorageCapacity {
    disk: Arc<LocalDisk>,
    catalog: Catalog,
    quota: Option<ByteCount>,
}

impl StorageCapacity {
    pub(super) fn new(disk: &Arc<LocalDisk>, catalog: &Catalog, quota: Option<ByteCount>) -> Self {
        Self { disk: Arc::clone(disk), catalog: catalog.clone(), quota }
    }

    pub async fn free_space(&self) -> Result<u64> {
        Ok(self.disk.run_blocking(|disk| disk.reserve.free_space()).await?)
    }

    /// How many bytes uploads may still write to the disk: the free space less `storage.min_free`.
    pub async fn space_for_uploads(&self) -> Result<u64> {
        Ok(self.disk.run_blocking(LocalDisk::space_for_uploads).await?)
    }

    /// Fails if the transaction takes the store over its quota. Call this after adding content, or
    /// bytes to a resumable upload. Unlike a check with [`Self::quota_left`], this one cannot race
    /// with other uploads.
    pub async fn check_quota(&self, tx: &mut Transaction) -> Result<()> {
        match self.quota {
            Some(quota) if tx.store_quota_used().await? > quota.0 => Err(Error::OverQuota(quota)),
            _ => Ok(()),
        }
    }

    /// The unused bytes of the store's quota, and the quota itself. `None` if there is no quota.
    pub async fn quota_left(&self) -> Result<Option<(u64, ByteCount)>> {
        let Some(quota) = self.quota else { return Ok(None) };
        Ok(Some((quota.0.saturating_sub(self.catalog.store_quota_used().await?), quota)))
    }

    /// Deletes the reserve file if the disk is nearly full, so that the catalog has space to record
    /// a removal. Creates the file again once there is plenty of space.
    pub async fn adjust_reserve(&self) {
        let adjusted = self.disk.run_blocking(|disk| {
            disk.reserve.adjust();
            Ok(())
        });
        let _ = adjusted.await;
    }

    /// Checks that the staging folder is writable and has space, for the health report.
    pub async fn probe_writing(&self) -> Result<()> {
        Ok(self.disk.run_blocking(LocalDisk::probe_writing).await?)
    }
}
