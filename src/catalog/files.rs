//! Files in users' libraries. A file is one owner's hold on some content, with a name, a media type
//! and a visibility. An owner has at most one file of the same content.

use std::collections::HashMap;

use super::{
    AnnouncementSubject, Catalog, ListPageRequest, MediaInfo, PageCursor, Result, Transaction,
    columns::{DbRow, FromRow, SqlU64},
    name_folding::fold,
    pagination::first_published_at,
    sql,
};
use crate::{
    content::{
        ContentId, FileName, FileOrTorrentHash, InfoHash, MediaType, Owner, Timestamp, Visibility,
    },
    torrent::TorrentSummary,
};

macro_rules! select {
    ($rest:literal) => {
        concat!(
            "SELECT item.id, owner, item.content_id, size, item.name, item.media_type, visibility, uploaded_at,
                    published_at, item.infohash, torrents.name AS torrent_name,
                    width, height, duration_ms, blurhash, has_location, thumbnail, thumbnail_extension, mp4, hls
             FROM files item JOIN contents ON contents.id = item.content_id
             LEFT JOIN media USING (content_id)
             LEFT JOIN torrents ON torrents.infohash = item.infohash ",
            $rest
        )
    };
}

/// A file in one owner's library: some content, with the name and visibility that the owner gave
/// it.
#[derive(Clone, Debug)]
pub struct FileRecord {
    pub owner: Owner,
    pub content: ContentId,
    pub size: u64,
    pub name: FileName,
    pub media_type: MediaType,
    pub visibility: Visibility,
    pub uploaded_at: Timestamp,
    /// The torrent for the file's current name. An empty file has no torrent.
    pub torrent: Option<TorrentSummary>,
    /// The dimensions and renditions of an image or a video, once its thumbnail or transcode job
    /// has run.
    pub media: Option<MediaInfo>,
}

impl FromRow for FileRecord {
    fn from_row(row: &DbRow) -> sqlx::Result<Self> {
        let SqlU64(size) = row.get("size")?;
        let torrent = match row.get("infohash")? {
            Some(infohash) => Some(TorrentSummary {
                infohash,
                name: row.get("torrent_name")?,
                size,
                is_folder: false,
            }),
            None => None,
        };
        Ok(Self {
            owner: row.get("owner")?,
            content: row.get("content_id")?,
            size,
            name: row.get("name")?,
            media_type: row.get("media_type")?,
            visibility: row.get("visibility")?,
            uploaded_at: row.get("uploaded_at")?,
            torrent,
            media: MediaInfo::from_columns(row)?,
        })
    }
}

impl Catalog {
    pub async fn file(&self, owner: Owner, id: ContentId) -> Result<Option<FileRecord>> {
        let query = sql::query_as(select!("WHERE content_id = $1 AND owner = $2"));
        Ok(query.bind(id).bind(owner).fetch_optional(&self.readers).await?)
    }

    /// A file of this content whose name may be shown to anyone who has the hash: a public file, or
    /// else a file called `nameless`, which is the name made from the hash.
    pub async fn file_with_public_name(
        &self,
        id: ContentId,
        nameless: &FileName,
    ) -> Result<Option<FileRecord>> {
        let query = sql::query_as(select!(
            "WHERE content_id = $1 AND (visibility = 'public' OR item.name = $2)
             ORDER BY visibility = 'public' DESC, item.id LIMIT 1"
        ));
        Ok(query.bind(id).bind(nameless).fetch_optional(&self.readers).await?)
    }

    /// The oldest file whose current torrent is this one. Torrents for a file's earlier names do
    /// not count.
    pub async fn file_of_torrent(&self, infohash: InfoHash) -> Result<Option<FileRecord>> {
        let query = sql::query_as(select!("WHERE item.infohash = $1 ORDER BY item.id LIMIT 1"));
        Ok(query.bind(infohash).fetch_optional(&self.readers).await?)
    }

    /// The oldest 100 files that have this torrent, this content, or the content that this content
    /// is a rendition of.
    pub async fn files_of(&self, target: FileOrTorrentHash) -> Result<Vec<FileRecord>> {
        let query = sql::query_as(select!(
            "WHERE item.id IN (SELECT id FROM files WHERE content_id IN (SELECT $1 UNION SELECT source_id FROM renditions WHERE rendition_id = $1)
                               UNION SELECT file_id FROM file_torrents WHERE infohash = $1) ORDER BY item.id LIMIT 100"
        ));
        Ok(query.bind(target).fetch_all(&self.readers).await?)
    }

    /// Every file of some content, oldest first, each with all the torrents that the file keeps.
    pub async fn all_files(&self, id: ContentId) -> Result<Vec<(FileRecord, Vec<InfoHash>)>> {
        let files: Vec<FileRecord> =
            sql::query_as(select!("WHERE content_id = $1 ORDER BY item.id"))
                .bind(id)
                .fetch_all(&self.readers)
                .await?;
        let held = sql::query_as(
            "SELECT owner, file_torrents.infohash FROM files JOIN file_torrents ON file_id = id WHERE content_id = $1 ORDER BY 2",
        );
        let mut by_owner = HashMap::<Owner, Vec<_>>::new();
        for (owner, infohash) in held.bind(id).fetch_all(&self.readers).await? {
            by_owner.entry(owner).or_default().push(infohash);
        }
        let with_torrents = |file: FileRecord| {
            let held = by_owner.remove(&file.owner).unwrap_or_default();
            (file, held)
        };
        Ok(files.into_iter().map(with_torrents).collect())
    }

    pub async fn files(&self, page: &ListPageRequest) -> Result<Vec<(PageCursor, FileRecord)>> {
        let Some(trigrams) = page.trigrams().filter(|_| self.has_name_index()) else {
            return page.fetch(select!(""), &self.readers).await;
        };
        let mut query = sql::query(select!(""));
        page.push_search(&mut query, trigrams);
        page.fetch_rows(query, &self.readers).await
    }

    /// The cursor of a file in a list that is ordered by upload time, and the file's visibility.
    pub async fn position_of_file(
        &self,
        owner: Owner,
        id: ContentId,
    ) -> Result<Option<(PageCursor, Visibility)>> {
        let query = sql::query_as(
            "SELECT uploaded_at, id, visibility FROM files WHERE content_id = $1 AND owner = $2",
        );
        let row = query.bind(id).bind(owner).fetch_optional(&self.readers).await?;
        Ok(row.map(|(SqlU64(time), id, visibility)| (PageCursor { time, id }, visibility)))
    }
}

impl Transaction {
    pub async fn file(&mut self, owner: Owner, id: ContentId) -> Result<Option<FileRecord>> {
        let query = sql::query_as(select!("WHERE content_id = $1 AND owner = $2"));
        Ok(query.bind(id).bind(owner).fetch_optional(&mut self.sql).await?)
    }

    /// Adds a file, or updates the owner's file of the same content. Returns how many torrents the
    /// file now keeps: a renamed file keeps those of its earlier names, so that their magnets still
    /// work.
    pub async fn put_file(&mut self, file: &FileRecord) -> Result<usize> {
        let infohash = file.torrent.as_ref().map(|torrent| torrent.infohash);
        if file.visibility == Visibility::Public {
            self.move_to_front_if_unlisted(file).await?;
        }
        let id: i64 = sql::query_scalar(
            "INSERT INTO files (owner, content_id, name, folded_name, media_type, kind, visibility, infohash, uploaded_at, published_at)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)
             ON CONFLICT (content_id, owner) DO UPDATE SET
                 name = $3, folded_name = $4, media_type = $5, kind = $6, visibility = $7, infohash = $8
             RETURNING id",
        )
        .bind(file.owner)
        .bind(file.content)
        .bind(&file.name)
        .bind(fold(file.name.as_str()))
        .bind(&file.media_type)
        .bind(file.media_type.kind())
        .bind(file.visibility)
        .bind(infohash)
        .bind(file.uploaded_at)
        .bind(first_published_at(file.uploaded_at))
        .fetch_one(&mut self.sql)
        .await?;
        self.changes.owned_items = true;
        self.reannounce(AnnouncementSubject::Files(file.content)).await?;
        self.rereplicate(FileOrTorrentHash::Content(file.content)).await?;
        let Some(infohash) = infohash else { return Ok(0) };
        sql::query(
            "INSERT INTO file_torrents (file_id, infohash) VALUES ($1, $2) ON CONFLICT DO NOTHING",
        )
        .bind(id)
        .bind(infohash)
        .execute(&mut self.sql)
        .await?;
        let held =
            sql::query_scalar("SELECT infohash FROM file_torrents WHERE file_id = $1").bind(id);
        let held: Vec<InfoHash> = held.fetch_all(&mut self.sql).await?;
        self.changes.torrents.extend(&held);
        Ok(held.len())
    }

    /// Moves an unlisted file that is about to be published to the front of the lists. The file
    /// gets a new id as well as a new time, because search results are ordered by id.
    async fn move_to_front_if_unlisted(&mut self, file: &FileRecord) -> Result<()> {
        let unlisted = sql::query_scalar(
            "SELECT id FROM files WHERE content_id = $1 AND owner = $2 AND visibility <> 'public'",
        );
        let unlisted = unlisted.bind(file.content).bind(file.owner);
        let Some::<i64>(old_id) = unlisted.fetch_optional(&mut self.sql).await? else {
            return Ok(());
        };
        // The pair of owner and content is unique, so clear the old row's owner before inserting
        // the new row.
        sql::query("UPDATE files SET owner = $2 WHERE id = $1")
            .bind(old_id)
            .bind(&[][..])
            .execute(&mut self.sql)
            .await?;
        let new_id: i64 = sql::query_scalar(
            "INSERT INTO files (owner, published_at, content_id, name, folded_name, media_type, kind, visibility, infohash, uploaded_at, renewed_at)
             SELECT $2, $3, content_id, name, folded_name, media_type, kind, visibility, infohash, uploaded_at, renewed_at
             FROM files WHERE id = $1 RETURNING id",
        )
        .bind(old_id)
        .bind(file.owner)
        .bind(SqlU64(Timestamp::now_in_milliseconds()))
        .fetch_one(&mut self.sql)
        .await?;
        sql::query("UPDATE file_torrents SET file_id = $2 WHERE file_id = $1")
            .bind(old_id)
            .bind(new_id)
            .execute(&mut self.sql)
            .await?;
        sql::query("DELETE FROM files WHERE id = $1").bind(old_id).execute(&mut self.sql).await?;
        Ok(())
    }

    /// Stops a file from keeping a torrent, without removing the torrent. The caller must make
    /// something else keep it, such as a collection.
    pub async fn detach_torrent(&mut self, file: &FileRecord, infohash: InfoHash) -> Result<()> {
        let delete = sql::query(
            "DELETE FROM file_torrents WHERE infohash = $3
             AND file_id = (SELECT id FROM files WHERE content_id = $1 AND owner = $2)",
        );
        delete.bind(file.content).bind(file.owner).bind(infohash).execute(&mut self.sql).await?;
        Ok(())
    }

    /// Makes a file of this content keep one more torrent, as it keeps those of its earlier names.
    /// It picks the owner's file, or else the oldest. Returns false if the content has no file.
    pub async fn attach_torrent(
        &mut self,
        id: ContentId,
        owner: Option<Owner>,
        infohash: InfoHash,
    ) -> Result<bool> {
        let upsert = sql::query(
            "INSERT INTO file_torrents (file_id, infohash)
             SELECT id, $3 FROM files WHERE content_id = $1 ORDER BY owner = $2 DESC, id LIMIT 1
             ON CONFLICT (file_id, infohash) DO UPDATE SET infohash = $3",
        );
        self.changes.torrents.push(infohash);
        self.rereplicate(FileOrTorrentHash::Content(id)).await?;
        Ok(upsert.bind(id).bind(owner).bind(infohash).execute(&mut self.sql).await? > 0)
    }

    /// Removes a file, and the torrents and content that nothing else needs. Returns false if there
    /// was no such file.
    pub async fn remove_file(&mut self, owner: Owner, id: ContentId) -> Result<bool> {
        let Some(file) = self.file(owner, id).await? else { return Ok(false) };
        let torrents: Vec<(InfoHash, String)> = sql::query_as(
            "SELECT torrents.infohash, torrents.name FROM files JOIN file_torrents ON file_id = id
             JOIN torrents ON torrents.infohash = file_torrents.infohash
             WHERE content_id = $1 AND owner = $2",
        )
        .bind(id)
        .bind(owner)
        .fetch_all(&mut self.sql)
        .await?;
        let delete = sql::query("DELETE FROM files WHERE content_id = $1 AND owner = $2");
        delete.bind(id).bind(owner).execute(&mut self.sql).await?;
        self.changes.owned_items = true;
        self.refund(owner, file.size).await?;
        self.reannounce(AnnouncementSubject::Files(id)).await?;
        self.rereplicate(FileOrTorrentHash::Content(id)).await?;
        for (infohash, name) in torrents {
            // Everyone who has only the hash is given the torrent that is named after the hash.
            // Another file of the content takes that torrent over, so that it keeps working.
            if name.starts_with(&id.to_string()) {
                self.attach_torrent(id, None, infohash).await?;
            }
            self.release_torrent(infohash).await?;
        }
        self.release_content(id).await?;
        self.update_served_type(id).await?;
        Ok(true)
    }

    pub async fn public_files(&mut self, id: ContentId) -> Result<Vec<FileRecord>> {
        let query = sql::query_as(select!(
            "WHERE content_id = $1 AND visibility = 'public' ORDER BY item.id"
        ));
        Ok(query.bind(id).fetch_all(&mut self.sql).await?)
    }

    /// The anonymous owners who have a file of this content.
    pub async fn anonymous_owners(&mut self, id: ContentId) -> Result<Vec<Owner>> {
        let query = sql::query_scalar(
            "SELECT owner FROM files WHERE content_id = $1 AND length(owner) = 16",
        );
        Ok(query.bind(id).fetch_all(&mut self.sql).await?)
    }
}
