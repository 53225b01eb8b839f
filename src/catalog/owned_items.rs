//! Files and collections seen as one kind of item, with the properties that retention rules test.

use super::{
    Catalog, Result, Transaction,
    columns::{DbRow, FromRow, SqlU64},
    sql,
};
use crate::content::{
    ContentId, FileName, FileOrTorrentHash, MediaType, Owner, Timestamp, Visibility,
};

macro_rules! files {
    ($rest:literal) => {
        concat!(
            "SELECT item.id, item.content_id AS target, owner, name, item.media_type, visibility, size,
                    COALESCE(renewed_at, uploaded_at) AS since, read_at
             FROM files item JOIN contents ON contents.id = item.content_id
             LEFT JOIN reads ON reads.content_id = item.content_id ",
            $rest
        )
    };
}

macro_rules! collections {
    ($rest:literal) => {
        concat!(
            "SELECT id, infohash AS target, owner, name, NULL AS media_type, visibility, size,
                    COALESCE(renewed_at, uploaded_at) AS since,
                    (SELECT MAX(read_at) FROM torrent_files JOIN reads USING (content_id) WHERE infohash = item.infohash) AS read_at
             FROM collections item ",
            $rest
        )
    };
}

/// A file or a collection in one owner's library, with the properties that retention rules test.
#[derive(Clone, Debug)]
pub struct OwnedItem {
    /// The row id in `files` or in `collections`.
    pub id: i64,
    pub target: FileOrTorrentHash,
    pub owner: Owner,
    pub name: FileName,
    /// A file's media type. None for a collection.
    pub media_type: Option<MediaType>,
    pub visibility: Visibility,
    pub size: u64,
    /// When the owner last uploaded the item. Retention rules count its age from then.
    pub last_uploaded_at: Timestamp,
    /// When the item was last downloaded. This is recorded only while a retention rule needs it.
    pub read_at: Option<Timestamp>,
}

impl FromRow for OwnedItem {
    fn from_row(row: &DbRow) -> sqlx::Result<Self> {
        Ok(Self {
            id: row.get("id")?,
            target: row.get("target")?,
            owner: row.get("owner")?,
            name: row.get("name")?,
            media_type: row.get("media_type")?,
            visibility: row.get("visibility")?,
            size: row.get::<SqlU64>("size")?.0,
            last_uploaded_at: row.get("since")?,
            read_at: row.get("read_at")?,
        })
    }
}

impl Catalog {
    /// Up to `limit` items that follow `last`. Repeated calls go through all files, then all
    /// collections.
    pub async fn owned_items_after(
        &self,
        last: Option<&OwnedItem>,
        limit: usize,
    ) -> Result<Vec<OwnedItem>> {
        let (file, collection) = match last {
            None => (0, 0),
            Some(OwnedItem { id, target: FileOrTorrentHash::Content(_), .. }) => (*id, 0),
            Some(OwnedItem { id, target: FileOrTorrentHash::Torrent(_), .. }) => (i64::MAX, *id),
        };
        for (sql, after) in [
            (files!("WHERE item.id > $1 ORDER BY item.id LIMIT $2"), file),
            (collections!("WHERE id > $1 ORDER BY id LIMIT $2"), collection),
        ] {
            let found = sql::query_as(sql)
                .bind(after)
                .bind(SqlU64::from(limit))
                .fetch_all(&self.readers)
                .await?;
            if !found.is_empty() {
                return Ok(found);
            }
        }
        Ok(Vec::new())
    }

    pub async fn owned_item(
        &self,
        owner: Owner,
        target: FileOrTorrentHash,
    ) -> Result<Option<OwnedItem>> {
        let sql = match target {
            FileOrTorrentHash::Content(_) => files!("WHERE item.content_id = $1 AND owner = $2"),
            FileOrTorrentHash::Torrent(_) => collections!("WHERE infohash = $1 AND owner = $2"),
        };
        Ok(sql::query_as(sql).bind(target).bind(owner).fetch_optional(&self.readers).await?)
    }

    /// Up to `limit` files and collections that have this content, or the content that it is a
    /// rendition of.
    pub async fn owned_items_with_content(
        &self,
        id: ContentId,
        limit: usize,
    ) -> Result<Vec<OwnedItem>> {
        let mut found = Vec::new();
        for sql in [
            files!("WHERE item.content_id IN (SELECT $1 UNION SELECT source_id FROM renditions WHERE rendition_id = $1) LIMIT $2"),
            collections!(
                "WHERE infohash IN (SELECT infohash FROM torrent_files WHERE content_id IN
                     (SELECT $1 UNION SELECT source_id FROM renditions WHERE rendition_id = $1)) LIMIT $2"
            ),
        ] {
            let query = sql::query_as(sql).bind(id).bind(SqlU64::from(limit - found.len()));
            found.extend(query.fetch_all(&self.readers).await?);
        }
        Ok(found)
    }

    /// The hashes of up to `limit` of the owner's files and collections.
    pub async fn items_owned_by(
        &self,
        owner: Owner,
        limit: usize,
    ) -> Result<Vec<FileOrTorrentHash>> {
        let query = sql::query_scalar(
            "SELECT content_id FROM files WHERE owner = $1 UNION ALL SELECT infohash FROM collections WHERE owner = $1 LIMIT $2",
        );
        Ok(query.bind(owner).bind(SqlU64::from(limit)).fetch_all(&self.readers).await?)
    }
}

impl Transaction {
    pub async fn remove_owned_item(
        &mut self,
        owner: Owner,
        target: FileOrTorrentHash,
    ) -> Result<bool> {
        match target {
            FileOrTorrentHash::Content(id) => self.remove_file(owner, id).await,
            FileOrTorrentHash::Torrent(infohash) => self.remove_collection(owner, infohash).await,
        }
    }

    /// Records that the owner has uploaded an item again, which resets its age for retention rules.
    pub async fn renew_owned_item(
        &mut self,
        owner: Owner,
        target: FileOrTorrentHash,
        now: Timestamp,
    ) -> Result<()> {
        let sql = match target {
            FileOrTorrentHash::Content(_) => {
                "UPDATE files SET renewed_at = $3 WHERE content_id = $1 AND owner = $2"
            }
            FileOrTorrentHash::Torrent(_) => {
                "UPDATE collections SET renewed_at = $3 WHERE infohash = $1 AND owner = $2"
            }
        };
        self.changes.owned_items = true;
        sql::query(sql).bind(target).bind(owner).bind(now).execute(&mut self.sql).await?;
        Ok(())
    }

    /// Records when content was last read. Reading a rendition also counts as reading its source,
    /// unless the rendition is the thumbnail.
    pub async fn record_read(&mut self, id: ContentId, now: Timestamp) -> Result<()> {
        let upsert = sql::query(
            "INSERT INTO reads (content_id, read_at) SELECT id, $2 FROM contents WHERE id IN
                 (SELECT $1 UNION SELECT source_id FROM renditions WHERE rendition_id = $1
                  AND NOT EXISTS (SELECT 1 FROM media WHERE content_id = source_id AND thumbnail = $1))
             ON CONFLICT (content_id) DO UPDATE SET read_at = $2",
        );
        self.changes.owned_items = true;
        upsert.bind(id).bind(now).execute(&mut self.sql).await?;
        Ok(())
    }
}
