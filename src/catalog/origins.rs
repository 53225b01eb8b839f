//! The entries of the origin cache, which keeps copies of files from upstream HTTP servers. Times
//! are in milliseconds, so that eviction can tell apart entries that were used in the same second.

use super::{
    Catalog, Result, Transaction,
    columns::{DbRow, FromRow, SqlU64},
    sql,
};
use crate::content::{ContentId, InfoHash, MediaType};

/// One URL of an upstream HTTP server in the cache: the content that it returned, and what is
/// needed to revalidate it.
#[derive(Clone, Debug)]
pub struct OriginCacheEntry {
    pub id: i64,
    pub sha256: ContentId,
    /// The content's torrent. None if the content is empty or was taken down.
    pub infohash: Option<InfoHash>,
    pub size: u64,
    /// The media type that the origin sent. The content's own type can differ, if it is also
    /// someone's file.
    pub media_type: MediaType,
    pub etag: Option<String>,
    pub last_modified: Option<String>,
    /// JSON with the origin's caching rules, and the response headers that are passed on to
    /// clients.
    pub reply: Option<String>,
    /// When the entry was last fetched or revalidated.
    pub checked_at: u64,
    /// Whether an admin took the content down. The entry then stays, so that the URL is not fetched
    /// again.
    pub is_taken_down: bool,
}

impl FromRow for OriginCacheEntry {
    fn from_row(row: &DbRow) -> sqlx::Result<Self> {
        Ok(Self {
            id: row.get("id")?,
            sha256: row.get("sha256")?,
            infohash: row.get("infohash")?,
            size: row.get::<SqlU64>("size")?.0,
            media_type: row.get("media_type")?,
            etag: row.get("etag")?,
            last_modified: row.get("last_modified")?,
            reply: row.get("reply")?,
            checked_at: row.get::<SqlU64>("checked_at")?.0,
            is_taken_down: row.get::<Option<ContentId>>("content_id")?.is_none(),
        })
    }
}

impl Catalog {
    pub async fn origin_entry(&self, origin: &str, url: &str) -> Result<Option<OriginCacheEntry>> {
        let query = sql::query_as("SELECT * FROM origin_entries WHERE origin = $1 AND url = $2");
        Ok(query.bind(origin).bind(url).fetch_optional(&self.readers).await?)
    }

    /// The name of each origin that has cached entries, with their number and their total size.
    pub async fn origin_totals(&self) -> Result<Vec<(String, u64, u64)>> {
        let query = sql::query_as(
            "SELECT origin, COUNT(*), CAST(SUM(size) AS BIGINT) FROM origin_entries GROUP BY origin",
        );
        let rows: Vec<(String, SqlU64, SqlU64)> = query.fetch_all(&self.readers).await?;
        Ok(rows.into_iter().map(|(origin, count, size)| (origin, count.0, size.0)).collect())
    }
}

/// The content and the torrent that an entry of the origin cache keeps.
type OriginEntryRefs = (Option<ContentId>, Option<InfoHash>);

impl Transaction {
    /// Caches a URL, replacing its earlier entry. `entry.id` is ignored, and the row gets a new id.
    pub async fn put_origin_entry(
        &mut self,
        origin: &str,
        url: &str,
        entry: &OriginCacheEntry,
    ) -> Result<()> {
        let delete = sql::query_as(
            "DELETE FROM origin_entries WHERE origin = $1 AND url = $2 RETURNING content_id, infohash",
        );
        let before = delete.bind(origin).bind(url).fetch_optional(&mut self.sql).await?;
        sql::query(
            "INSERT INTO origin_entries (origin, url, sha256, content_id, infohash, size, etag, last_modified, checked_at, used_at, media_type, reply)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $9, $10, $11)",
        )
        .bind(origin)
        .bind(url)
        .bind(entry.sha256)
        .bind((!entry.is_taken_down).then_some(entry.sha256))
        .bind(entry.infohash)
        .bind(SqlU64(entry.size))
        .bind(&entry.etag)
        .bind(&entry.last_modified)
        .bind(SqlU64(entry.checked_at))
        .bind(&entry.media_type)
        .bind(&entry.reply)
        .execute(&mut self.sql)
        .await?;
        self.changes.torrents.extend(entry.infohash);
        self.release_entry_refs(before).await
    }

    /// Saves the time at which an entry was revalidated, and the headers that came with that
    /// response.
    pub async fn record_origin_revalidation(&mut self, entry: &OriginCacheEntry) -> Result<()> {
        sql::query("UPDATE origin_entries SET checked_at = $2, reply = $3 WHERE id = $1")
            .bind(entry.id)
            .bind(SqlU64(entry.checked_at))
            .bind(&entry.reply)
            .execute(&mut self.sql)
            .await?;
        Ok(())
    }

    pub async fn record_origin_use(&mut self, id: i64, time: u64) -> Result<()> {
        let update = sql::query("UPDATE origin_entries SET used_at = $2 WHERE id = $1");
        update.bind(id).bind(SqlU64(time)).execute(&mut self.sql).await?;
        Ok(())
    }

    /// The ids of one origin's entries that have this content.
    pub async fn origin_entries_of(&mut self, origin: &str, id: ContentId) -> Result<Vec<i64>> {
        let query = sql::query_scalar(
            "SELECT id FROM origin_entries WHERE origin = $1 AND content_id = $2",
        );
        Ok(query.bind(origin).bind(id).fetch_all(&mut self.sql).await?)
    }

    pub async fn remove_origin_entry(&mut self, id: i64) -> Result<()> {
        let delete = sql::query_as(
            "DELETE FROM origin_entries WHERE id = $1 RETURNING content_id, infohash",
        );
        let removed = delete.bind(id).fetch_optional(&mut self.sql).await?;
        self.release_entry_refs(removed).await
    }

    /// Evicts an origin's least recently used entries until the rest fit in `budget` bytes, but no
    /// more than `limit` entries. A budget of None evicts all entries, even those of size 0.
    /// Returns false if it stopped at the limit.
    pub async fn evict_origin_entries(
        &mut self,
        origin: &str,
        budget: Option<u64>,
        limit: usize,
    ) -> Result<bool> {
        let total = sql::query_scalar(
            "SELECT CAST(COALESCE(SUM(size), 0) AS BIGINT) FROM origin_entries WHERE origin = $1",
        );
        let SqlU64(mut total) = total.bind(origin).fetch_one(&mut self.sql).await?;
        for _ in 0..limit {
            let oldest = sql::query_as(
                "SELECT id, size FROM origin_entries WHERE origin = $1 AND (size > 0 OR $2) ORDER BY used_at LIMIT 1",
            );
            match oldest.bind(origin).bind(budget.is_none()).fetch_optional(&mut self.sql).await? {
                Some((id, SqlU64(size))) if Some(total) > budget => {
                    self.remove_origin_entry(id).await?;
                    total -= size;
                }
                _ => return Ok(true),
            }
        }
        Ok(false)
    }

    /// Ends the origin cache's holds on some content. The entries stay, marked as taken down.
    pub(super) async fn take_down_origin_entries(&mut self, id: ContentId) -> Result<()> {
        let held =
            sql::query_as("SELECT content_id, infohash FROM origin_entries WHERE content_id = $1");
        let held: Vec<OriginEntryRefs> = held.bind(id).fetch_all(&mut self.sql).await?;
        sql::query("UPDATE origin_entries SET content_id = NULL, infohash = NULL, size = 0 WHERE content_id = $1")
            .bind(id)
            .execute(&mut self.sql)
            .await?;
        for holds in held {
            self.release_entry_refs(Some(holds)).await?;
        }
        Ok(())
    }

    async fn release_entry_refs(&mut self, holds: Option<OriginEntryRefs>) -> Result<()> {
        match holds {
            Some((_, Some(infohash))) => self.release_torrent(infohash).await,
            Some((Some(id), None)) => self.release_content(id).await,
            _ => Ok(()),
        }
    }
}
