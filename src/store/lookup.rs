//! Looks up the metadata of content and torrents. Rows are cached in memory, so a repeated look-up
//! needs no SQL.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use tokio::sync::broadcast;

use super::{error::Result, row_cache::RowCache};
use crate::{
    catalog::{Catalog, CommitChanges},
    content::{Content, ContentId, InfoHash, Visibility},
    torrent::Torrent,
};

/// Cached access to the catalog rows that downloads, peers and trackers need.
pub struct MetadataLookup {
    catalog: Catalog,
    contents: RowCache<ContentId, Content>,
    torrents: RowCache<InfoHash, Torrent>,
    /// A cached `None` means that the gateway does not have the torrent.
    visibilities: RowCache<InfoHash, Option<Visibility>>,
    changed_torrents: broadcast::Sender<InfoHash>,
    revision: AtomicU64,
}

impl MetadataLookup {
    pub(super) fn new(catalog: &Catalog) -> Self {
        Self {
            catalog: catalog.clone(),
            contents: RowCache::new(24 << 20, |content| 256 + 32 * content.digests.len()),
            // Large enough for the torrent of the largest allowed collection, which takes 26 MB.
            torrents: RowCache::new(32 << 20, Torrent::memory_size),
            visibilities: RowCache::new(8 << 20, |_| 256),
            changed_torrents: broadcast::Sender::new(4096),
            revision: AtomicU64::default(),
        }
    }

    pub async fn content(&self, id: ContentId) -> Result<Option<Arc<Content>>> {
        Ok(self.contents.get(id, || self.catalog.content(id)).await?)
    }

    pub async fn torrent(&self, infohash: InfoHash) -> Result<Option<Arc<Torrent>>> {
        Ok(self.torrents.get(infohash, || self.catalog.torrent(infohash)).await?)
    }

    /// Whether a torrent is public or unlisted, or `None` if the gateway does not have it. This
    /// takes much less memory than [`Self::torrent`]. A `None` is cached too, unless the catalog is
    /// shared, where another gateway may add the torrent at any moment.
    pub async fn torrent_visibility(&self, infohash: InfoHash) -> Result<Option<Visibility>> {
        let load = || async {
            let visibility = self.catalog.torrent_visibility(infohash).await;
            visibility.map(|found| (found.is_some() || !self.catalog.is_shared()).then_some(found))
        };
        Ok(self.visibilities.get(infohash, load).await?.and_then(|visibility| *visibility))
    }

    /// Like [`Self::torrent_visibility`], but bypasses the cache. Use it for a torrent that has
    /// just changed: if the torrent was removed, a cached answer might never be asked for again.
    pub async fn uncached_torrent_visibility(
        &self,
        infohash: InfoHash,
    ) -> Result<Option<Visibility>> {
        Ok(self.catalog.torrent_visibility(infohash).await?)
    }

    /// After each commit, the receiver gets the infohash of every torrent that may have been added,
    /// removed or given another visibility.
    pub fn subscribe(&self) -> broadcast::Receiver<InfoHash> {
        self.changed_torrents.subscribe()
    }

    /// A number that changes whenever a commit changes some content, file or collection. Callers that
    /// cache values computed from those rows compare it to detect that the values are stale.
    pub fn revision(&self) -> u64 {
        self.revision.load(Relaxed)
    }

    pub(super) fn invalidate(&self, changes: &CommitChanges) {
        if changes.owned_items || !changes.contents.is_empty() {
            self.revision.fetch_add(1, Relaxed);
        }
        self.contents.invalidate(&changes.contents);
        self.torrents.invalidate(&changes.torrents);
        self.visibilities.invalidate(&changes.torrents);
    }

    pub(super) fn invalidate_all(&self) {
        self.revision.fetch_add(1, Relaxed);
        self.contents.invalidate_all();
        self.torrents.invalidate_all();
        self.visibilities.invalidate_all();
    }

    pub(super) fn notify_subscribers(&self, changes: &CommitChanges) {
        for infohash in &changes.torrents {
            let _ = self.changed_torrents.send(*infohash);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_revision_ignores_commits_that_change_no_content_or_owned_item() {
        let (_folder, catalog) = crate::catalog::tests::open().await;
        let lookup = MetadataLookup::new(&catalog);
        let mut changes = CommitChanges::default();
        lookup.invalidate(&changes);
        assert_eq!(lookup.revision(), 0);
        changes.owned_items = true;
        lookup.invalidate(&changes);
        assert_eq!(lookup.revision(), 1);
    }
}
