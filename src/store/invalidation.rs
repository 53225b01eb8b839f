//! Keeps the in-memory caches consistent with the catalog, after this gateway's commits and after
//! those of other gateways.

use std::sync::Arc;

use super::{cache::PieceCache, damage::DamagedObjects, lookup::MetadataLookup};
use crate::catalog::{ChangeLogEntry, CommitChanges};

/// Evicts the cached rows and pieces that a catalog commit has made stale.
pub struct CacheInvalidator {
    lookup: Arc<MetadataLookup>,
    cache: Arc<PieceCache>,
    damage: Arc<DamagedObjects>,
}

impl CacheInvalidator {
    pub(super) fn new(
        lookup: &Arc<MetadataLookup>,
        cache: &Arc<PieceCache>,
        damage: &Arc<DamagedObjects>,
    ) -> Self {
        Self { lookup: Arc::clone(lookup), cache: Arc::clone(cache), damage: Arc::clone(damage) }
    }

    /// Applies one entry from the change log of a catalog that several gateways share.
    pub fn apply_change_log_entry(&self, entry: &ChangeLogEntry) {
        match entry {
            // If the reply to this gateway's commit was lost, the commit may have taken effect only
            // after the first eviction.
            ChangeLogEntry::FromThisGateway(changes) => self.invalidate(changes),
            ChangeLogEntry::FromOtherGateway(changes) => {
                self.invalidate(changes);
                self.lookup.notify_subscribers(changes);
                changes.contents.iter().for_each(|&id| self.damage.clear_content(id));
            }
            ChangeLogEntry::Missed => {
                self.lookup.invalidate_all();
                self.cache.clear();
            }
        }
    }

    pub(super) fn invalidate(&self, changes: &CommitChanges) {
        self.lookup.invalidate(changes);
        // With the cache empty, running downloads of content that was taken down fail at their next
        // piece.
        if changes.takedown {
            self.cache.clear();
        }
    }
}
