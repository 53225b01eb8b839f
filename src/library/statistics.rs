//! Counts and sizes of the whole gateway, for the status page, the statistics routes and the
//! metrics.

use std::sync::Arc;

use super::{admin::Admin, context::LibraryContext, error::Result};
use crate::{
    catalog::{CatalogTotals, JobCounts},
    content::ContentId,
    store::CacheStats,
};

/// Reports how much is stored, queued, cached and damaged.
pub struct StatisticsService {
    pub(super) context: Arc<LibraryContext>,
}

impl StatisticsService {
    pub async fn totals(&self) -> Result<CatalogTotals> {
        Ok(self.context.catalog.totals().await?)
    }

    pub async fn job_counts(&self, kind: &str) -> Result<JobCounts> {
        Ok(self.context.catalog.job_counts(kind).await?)
    }

    pub async fn count_open_reports(&self) -> Result<u64> {
        Ok(self.context.catalog.count_open_reports().await?)
    }

    pub fn piece_cache(&self) -> CacheStats {
        self.context.store.reader().cache().stats()
    }

    /// The free bytes on the data folder's disk.
    pub async fn free_space(&self) -> Result<u64> {
        Ok(self.context.store.capacity().free_space().await?)
    }

    pub fn count_damaged(&self) -> usize {
        self.context.store.integrity().damage().contents().len()
    }

    /// The hashes of the content that is known to be damaged. Only admins see this list, because
    /// anyone who knows a hash can download the content.
    pub fn damaged(&self, _: Admin) -> Vec<ContentId> {
        self.context.store.integrity().damage().contents()
    }
}
