//! Collections: folders in users' libraries. A collection is one owner's hold on the contents of a
//! torrent.

use std::ops::Range;

use super::{
    AnnouncementSubject, Catalog, ListPageRequest, PageCursor, Result, Transaction,
    columns::{DbRow, FromRow, SqlU64, ToColumn},
    name_folding::fold,
    pagination::first_published_at,
    sql::{self, MAX_ROWS_PER_INSERT},
};
use crate::{
    content::{FileName, FileOrTorrentHash, InfoHash, Owner, RelativePath, Timestamp, Visibility},
    torrent::TorrentSummary,
};

macro_rules! select {
    ($rest:literal) => {
        concat!(
            "SELECT id, owner, infohash, item.name, visibility, size, file_count, uploaded_at, published_at,
                    torrents.name AS torrent_name, is_folder
             FROM collections item JOIN torrents USING (infohash) ",
            $rest
        )
    };
}

/// A folder in one owner's library, with the torrent that has its files.
#[derive(Clone, Debug)]
pub struct Collection {
    pub owner: Owner,
    pub name: FileName,
    pub visibility: Visibility,
    pub file_count: u64,
    pub uploaded_at: Timestamp,
    pub torrent: TorrentSummary,
}

impl FromRow for Collection {
    fn from_row(row: &DbRow) -> sqlx::Result<Self> {
        Ok(Self {
            owner: row.get("owner")?,
            name: row.get("name")?,
            visibility: row.get("visibility")?,
            file_count: row.get::<SqlU64>("file_count")?.0,
            uploaded_at: row.get("uploaded_at")?,
            torrent: TorrentSummary {
                infohash: row.get("infohash")?,
                name: row.get("torrent_name")?,
                size: row.get::<SqlU64>("size")?.0,
                is_folder: row.get("is_folder")?,
            },
        })
    }
}

impl Catalog {
    /// The collection to show for an infohash: the viewer's own, else a public one, else the
    /// oldest.
    ///
    /// A collection of one file has the same infohash as that file, so knowing the infohash does
    /// not prove knowing the folder's name. Only its owner sees such a collection, unless it is
    /// public.
    ///
    /// If owners have given one folder different names, other viewers get the name in the torrent.
    /// That way no owner can change the name on the page that another owner has shared.
    pub async fn collection(
        &self,
        infohash: InfoHash,
        viewer: Option<Owner>,
    ) -> Result<Option<Collection>> {
        let query = sql::query_as(select!(
            "WHERE infohash = $1 AND (is_folder OR owner = $2 OR visibility = 'public')
             ORDER BY owner = $2 DESC, visibility = 'public' DESC, id LIMIT 1"
        ));
        let found = query.bind(infohash).bind(viewer).fetch_optional(&self.readers).await?;
        let Some::<Collection>(mut collection) = found else { return Ok(None) };
        if collection.torrent.is_folder && Some(collection.owner) != viewer {
            let other = sql::query("SELECT 1 FROM collections WHERE infohash = $1 AND name <> $2");
            let other = other.bind(infohash).bind(&collection.name).fetch_optional(&self.readers);
            if other.await?.is_some() {
                collection.name = collection.torrent.name.parse().unwrap_or(collection.name);
            }
        }
        Ok(Some(collection))
    }

    /// The paths of a range of the collection's files, as the owner gave them. The torrent has the
    /// same paths changed to be valid on every system.
    pub async fn collection_paths(
        &self,
        collection: &Collection,
        files: Range<usize>,
    ) -> Result<Vec<RelativePath>> {
        let query = sql::query_scalar(
            "SELECT path FROM collections JOIN collection_paths ON collection_id = id
             WHERE infohash = $1 AND owner = $2 AND position >= $3 AND position < $4 ORDER BY position",
        );
        let query = query.bind(collection.torrent.infohash).bind(collection.owner);
        Ok(query
            .bind(SqlU64::from(files.start))
            .bind(SqlU64::from(files.end))
            .fetch_all(&self.readers)
            .await?)
    }

    /// Up to `limit` collections, oldest first, that have this torrent or that contain this
    /// content.
    pub async fn collections_of(
        &self,
        target: FileOrTorrentHash,
        limit: usize,
    ) -> Result<Vec<Collection>> {
        let query = sql::query_as(select!(
            "WHERE infohash IN (SELECT $1 UNION SELECT infohash FROM torrent_files WHERE content_id = $1) ORDER BY id LIMIT $2"
        ));
        Ok(query.bind(target).bind(SqlU64::from(limit)).fetch_all(&self.readers).await?)
    }

    pub async fn collections(
        &self,
        page: &ListPageRequest,
    ) -> Result<Vec<(PageCursor, Collection)>> {
        page.fetch(select!(""), &self.readers).await
    }
}

impl Transaction {
    pub async fn collection(
        &mut self,
        owner: Owner,
        infohash: InfoHash,
    ) -> Result<Option<Collection>> {
        let query = sql::query_as(select!("WHERE infohash = $1 AND owner = $2"));
        Ok(query.bind(infohash).bind(owner).fetch_optional(&mut self.sql).await?)
    }

    pub async fn public_collections(&mut self, infohash: InfoHash) -> Result<Vec<Collection>> {
        let query =
            sql::query_as(select!("WHERE infohash = $1 AND visibility = 'public' ORDER BY id"));
        Ok(query.bind(infohash).fetch_all(&mut self.sql).await?)
    }

    /// The anonymous owners who have a collection of this torrent.
    pub async fn anonymous_collection_owners(&mut self, infohash: InfoHash) -> Result<Vec<Owner>> {
        let query = sql::query_scalar(
            "SELECT owner FROM collections WHERE infohash = $1 AND length(owner) = 16",
        );
        Ok(query.bind(infohash).fetch_all(&mut self.sql).await?)
    }

    /// Records a collection whose torrent is already recorded. The caller charges the owner's
    /// quota.
    pub async fn add_collection(
        &mut self,
        collection: &Collection,
        paths: &[RelativePath],
    ) -> Result<()> {
        let id: i64 = sql::query_scalar(
            "INSERT INTO collections (owner, infohash, name, folded_name, visibility, size, file_count, uploaded_at, published_at)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9) RETURNING id",
        )
        .bind(collection.owner)
        .bind(collection.torrent.infohash)
        .bind(&collection.name)
        .bind(fold(collection.name.as_str()))
        .bind(collection.visibility)
        .bind(SqlU64(collection.torrent.size))
        .bind(SqlU64(collection.file_count))
        .bind(collection.uploaded_at)
        .bind(first_published_at(collection.uploaded_at))
        .fetch_one(&mut self.sql)
        .await?;
        self.changes.owned_items = true;
        self.changes.torrents.push(collection.torrent.infohash);
        self.reannounce(AnnouncementSubject::Collections(collection.torrent.infohash)).await?;
        self.rereplicate(FileOrTorrentHash::Torrent(collection.torrent.infohash)).await?;
        let paths: Vec<_> = (0..).zip(paths).collect();
        for rows in paths.chunks(MAX_ROWS_PER_INSERT) {
            let rows = rows.iter().map(|&(position, path)| {
                [id.to_column(), SqlU64(position).to_column(), path.to_column()]
            });
            let insert = sql::query("INSERT INTO collection_paths (collection_id, position, path)");
            insert.values(rows, "").execute(&mut self.sql).await?;
        }
        Ok(())
    }

    /// Saves a collection's name and visibility.
    pub async fn update_collection(&mut self, collection: &Collection) -> Result<()> {
        self.changes.owned_items = true;
        self.changes.torrents.push(collection.torrent.infohash);
        sql::query(
            "UPDATE collections SET visibility = $3, name = $4, folded_name = $5,
                 published_at = CASE visibility WHEN 'public' THEN published_at ELSE $6 END
             WHERE infohash = $1 AND owner = $2",
        )
        .bind(collection.torrent.infohash)
        .bind(collection.owner)
        .bind(collection.visibility)
        .bind(&collection.name)
        .bind(fold(collection.name.as_str()))
        .bind(SqlU64(Timestamp::now_in_milliseconds()))
        .execute(&mut self.sql)
        .await?;
        self.rereplicate(FileOrTorrentHash::Torrent(collection.torrent.infohash)).await?;
        self.reannounce(AnnouncementSubject::Collections(collection.torrent.infohash)).await
    }

    /// Removes a collection, and the torrent and contents that nothing else needs. Returns false if
    /// there was no such collection.
    pub async fn remove_collection(&mut self, owner: Owner, infohash: InfoHash) -> Result<bool> {
        let delete = sql::query_scalar(
            "DELETE FROM collections WHERE infohash = $1 AND owner = $2 RETURNING size",
        );
        let removed = delete.bind(infohash).bind(owner).fetch_optional(&mut self.sql).await?;
        let Some(SqlU64(size)) = removed else { return Ok(false) };
        self.changes.owned_items = true;
        self.refund(owner, size).await?;
        self.reannounce(AnnouncementSubject::Collections(infohash)).await?;
        self.rereplicate(FileOrTorrentHash::Torrent(infohash)).await?;
        self.release_torrent(infohash).await?;
        Ok(true)
    }
}
