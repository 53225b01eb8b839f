//! The origin cache's entries. Times are in milliseconds, so that the order of use is kept.

use super::{
    Catalog, Result, Transaction,
    columns::{DbRow, FromRow, Unsigned},
    sql,
};
use crate::content::{ContentId, InfoHash, MediaType};

#[derive(Clone, Debug)]
pub struct OriginEntry {
    pub id: i64,
    pub sha256: ContentId,
    /// None if it is empty, or was taken down.
    pub infohash: Option<InfoHash>,
    pub size: u64,
    /// As its origin gave it. The content has the type of its oldest file.
    pub media_type: MediaType,
    pub etag: Option<String>,
    pub last_modified: Option<String>,
    /// JSON: the origin's caching rules, and the headers that are passed on.
    pub reply: Option<String>,
    pub checked_at: u64,
    pub is_taken_down: bool,
}

impl FromRow for OriginEntry {
    fn from_row(row: &DbRow) -> sqlx::Result<Self> {
        Ok(Self {
            id: row.get("id")?,
            sha256: row.get("sha256")?,
            infohash: row.get("infohash")?,
            size: row.get::<Unsigned>("size")?.0,
            media_type: row.get("media_type")?,
            etag: row.get("etag")?,
            last_modified: row.get("last_modified")?,
            reply: row.get("reply")?,
            checked_at: row.get::<Unsigned>("checked_at")?.0,
            is_taken_down: row.get::<Option<ContentId>>("content_id")?.is_none(),
        })
    }
}

impl Catalog {
    pub async fn origin_entry(&self, origin: &str, url: &str) -> Result<Option<OriginEntry>> {
        let query = sql::query_as("SELECT * FROM origin_entries WHERE origin = $1 AND url = $2");
        Ok(query.bind(origin).bind(url).fetch_optional(&self.readers).await?)
    }

    /// Each origin that has entries, with how many and their size.
    pub async fn origin_totals(&self) -> Result<Vec<(String, u64, u64)>> {
        let query = sql::query_as(
            "SELECT origin, COUNT(*), CAST(SUM(size) AS BIGINT) FROM origin_entries GROUP BY origin",
        );
        let rows: Vec<(String, Unsigned, Unsigned)> = query.fetch_all(&self.readers).await?;
        Ok(rows.into_iter().map(|(origin, count, size)| (origin, count.0, size.0)).collect())
    }
}

type OriginEntryRefs = (Option<ContentId>, Option<InfoHash>);

impl Transaction {
    /// Replaces what the URL had. The entry's own id is not used.
    pub async fn put_origin_entry(
        &mut self,
        origin: &str,
        url: &str,
        entry: &OriginEntry,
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
        .bind(Unsigned(entry.size))
        .bind(&entry.etag)
        .bind(&entry.last_modified)
        .bind(Unsigned(entry.checked_at))
        .bind(&entry.media_type)
        .bind(&entry.reply)
        .execute(&mut self.sql)
        .await?;
        self.changes.torrents.extend(entry.infohash);
        self.release_entry_refs(before).await
    }

    /// Saves when the origin confirmed an entry, and what it said then.
    pub async fn note_origin_checked(&mut self, entry: &OriginEntry) -> Result<()> {
        sql::query("UPDATE origin_entries SET checked_at = $2, reply = $3 WHERE id = $1")
            .bind(entry.id)
            .bind(Unsigned(entry.checked_at))
            .bind(&entry.reply)
            .execute(&mut self.sql)
            .await?;
        Ok(())
    }

    pub async fn note_origin_used(&mut self, id: i64, time: u64) -> Result<()> {
        let update = sql::query("UPDATE origin_entries SET used_at = $2 WHERE id = $1");
        update.bind(id).bind(Unsigned(time)).execute(&mut self.sql).await?;
        Ok(())
    }

    /// The entries of one origin that have this content.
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

    /// Removes up to `limit` of the least recently used, until the rest fit the budget. None removes
    /// even those that take no room. Returns whether they do.
    pub async fn evict(&mut self, origin: &str, budget: Option<u64>, limit: usize) -> Result<bool> {
        let total = sql::query_scalar(
            "SELECT CAST(COALESCE(SUM(size), 0) AS BIGINT) FROM origin_entries WHERE origin = $1",
        );
        let Unsigned(mut total) = total.bind(origin).fetch_one(&mut self.sql).await?;
        for _ in 0..limit {
            let oldest = sql::query_as(
                "SELECT id, size FROM origin_entries WHERE origin = $1 AND (size > 0 OR $2) ORDER BY used_at LIMIT 1",
            );
            match oldest.bind(origin).bind(budget.is_none()).fetch_optional(&mut self.sql).await? {
                Some((id, Unsigned(size))) if Some(total) > budget => {
                    self.remove_origin_entry(id).await?;
                    total -= size;
                }
                _ => return Ok(true),
            }
        }
        Ok(false)
    }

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
