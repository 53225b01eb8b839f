//! Connects the catalog's commits to the store's caches and its sweep.

use std::sync::Arc;

use super::{invalidation::CacheInvalidator, lookup::MetadataLookup, sweep::Sweeper};
use crate::catalog::{CommitChanges, CommitObserver};

/// Keeps the store's caches and objects consistent with every commit to the catalog.
pub struct StoreCommitObserver {
    pub invalidator: Arc<CacheInvalidator>,
    pub lookup: Arc<MetadataLookup>,
    pub sweeper: Arc<Sweeper>,
}

#[async_trait::async_trait]
impl CommitObserver for StoreCommitObserver {
    fn invalidate(&self, changes: &CommitChanges) {
        self.invalidator.invalidate(changes);
    }

    fn notify(&self, changes: &CommitChanges) {
        self.lookup.notify_subscribers(changes);
    }

    async fn sweep(&self) {
        self.sweeper.sweep().await;
    }
}
