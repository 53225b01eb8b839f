//! Reads and writes the origin cache's entries in the catalog.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use reqwest::Response;
use url::Url;

use super::{
    reply::OriginReplyHeaders,
    site::{OriginResponse, OriginState},
};
use crate::{
    catalog::{OriginCacheEntry, Transaction},
    content::{FileName, FileOrTorrentHash, MediaType, Timestamp},
    fetch::ResponseFileInfo,
    library::{
        context::LibraryContext,
        error::{Error, Result},
        hold_steps::put_torrent,
    },
    store::{IngestTransaction, StagedUpload},
    torrent::Torrent,
};

/// The stored entries of the origin cache. Each entry maps an origin's URL to content in the store.
pub(super) struct OriginEntries {
    pub context: Arc<LibraryContext>,
    /// When each entry was last served. These times are written to the catalog in batches.
    pub last_used: Mutex<HashMap<i64, u64>>,
}

impl OriginEntries {
    /// Writes the buffered last-use times to the catalog, and empties the buffer.
    pub async fn write_last_used(&self, tx: &mut Transaction) -> Result<()> {
        let last_used = std::mem::take(&mut *self.last_used.lock());
        for (id, time) in last_used {
            tx.record_origin_use(id, time).await?;
        }
        Ok(())
    }

    /// Returns the stored entry of a URL. Two kinds of entry are treated as missing, so that the
    /// file is fetched again: an entry that was taken down but whose content is no longer blocked,
    /// and an entry whose content is damaged.
    pub async fn origin_entry(
        &self,
        site: &OriginState,
        url: &Url,
    ) -> Result<Option<OriginCacheEntry>> {
        let Some(entry) =
            self.context.catalog.origin_entry(&site.origin.name, url.as_str()).await?
        else {
            return Ok(None);
        };
        let is_unusable = match entry.is_taken_down {
            true => {
                !self.context.catalog.is_blocked(FileOrTorrentHash::Content(entry.sha256)).await?
            }
            false => self.context.store.integrity().damage().contains(entry.sha256),
        };
        Ok((!is_unusable).then_some(entry))
    }

    /// Updates an entry from the 304 response that has revalidated it.
    pub async fn renew_entry(
        &self,
        site: &OriginState,
        url: &Url,
        mut entry: OriginCacheEntry,
        response: &Response,
    ) -> Result<OriginResponse> {
        let mut reply = OriginReplyHeaders::of_entry(&entry);
        reply.renew(response);
        entry.reply = reply.to_json();
        entry.checked_at = Timestamp::now_in_milliseconds();
        let mut tx = self.context.begin_removal().await?;
        tx.record_origin_revalidation(&entry).await?;
        tx.commit().await?;
        Ok(site.stored(url, entry))
    }

    pub async fn remove_entry(self: &Arc<Self>, id: i64) -> Result<()> {
        let this = Arc::clone(self);
        self.context
            .change(async move {
                let mut tx = this.context.begin_removal().await?;
                tx.remove_origin_entry(id).await?;
                Ok(tx.commit().await?)
            })
            .await
    }

    /// Removes an entry to which the origin now denies access. The origin's other entries with the
    /// same content, such as a URL that redirects to this file, are removed too, because they would
    /// keep the content downloadable by its hash. The URLs that the origin still allows are fetched
    /// again on demand.
    pub async fn remove_denied_entry(
        self: &Arc<Self>,
        site: &OriginState,
        entry: OriginCacheEntry,
    ) -> Result<()> {
        let origin = site.origin.name.clone();
        let this = Arc::clone(self);
        self.context
            .change(async move {
                let mut tx = this.context.begin_removal().await?;
                for id in
                    tx.origin_entries_of(&origin, entry.sha256).await?.into_iter().chain([entry.id])
                {
                    tx.remove_origin_entry(id).await?;
                }
                Ok(tx.commit().await?)
            })
            .await
    }

    /// Stores a downloaded file, its torrent and its cache entry in one transaction.
    pub async fn store_entry(
        &self,
        site: &OriginState,
        url: &Url,
        name: Option<FileName>,
        head: ResponseFileInfo,
        reply: &OriginReplyHeaders,
        staged: StagedUpload,
    ) -> Result<OriginCacheEntry> {
        let origin = &site.origin;
        let ResponseFileInfo { content_type, etag, last_modified, .. } = head;
        let media_type = MediaType::choose(content_type.as_deref(), &staged.head, name.as_ref());
        let mut ingest = self.context.store.ingester().begin(staged, media_type).await?;
        let IngestTransaction { tx, content, sha1_pieces, .. } = &mut ingest;
        let mut entry = OriginCacheEntry {
            id: 0,
            sha256: content.id,
            infohash: None,
            size: 0,
            media_type: content.media_type.clone(),
            etag,
            last_modified,
            reply: reply.to_json(),
            checked_at: Timestamp::now_in_milliseconds(),
            is_taken_down: tx.is_blocked(FileOrTorrentHash::Content(content.id)).await?,
        };
        if entry.is_taken_down {
            // The entry is stored without the content, so that later requests are refused without a
            // fetch.
            ingest.abandon().await;
            let mut tx = self.context.catalog.begin().await?;
            self.put_entry(&mut tx, site, url, &entry).await?;
            tx.commit().await?;
            return Ok(entry);
        }
        if content.size > origin.budget.0 {
            return Err(Error::Invalid(format!(
                "it is over the budget of the origin {}",
                origin.name
            )));
        }
        entry.size = content.size;
        if entry.size > 0 {
            let name =
                name.unwrap_or_else(|| FileName::for_nameless(content.id, &content.media_type));
            let torrent = Torrent::of_file(&name, content.id, content.size, sha1_pieces);
            put_torrent(tx, &torrent).await?;
            entry.infohash = Some(torrent.summary.infohash);
        }
        self.put_entry(tx, site, url, &entry).await?;
        ingest.commit().await?;
        Ok(entry)
    }

    /// Writes an entry, and evicts the least recently used entries that exceed the origin's budget.
    async fn put_entry(
        &self,
        tx: &mut Transaction,
        site: &OriginState,
        url: &Url,
        entry: &OriginCacheEntry,
    ) -> Result<()> {
        let origin = &site.origin;
        self.write_last_used(tx).await?;
        tx.put_origin_entry(&origin.name, url.as_str(), entry).await?;
        tx.evict_origin_entries(&origin.name, Some(origin.budget.0), usize::MAX).await?;
        Ok(())
    }
}
