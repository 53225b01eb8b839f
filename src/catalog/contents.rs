//! The rows of content: its size, its media type, and the hashes of its pieces. A row exists only
//! while all the content's bytes are stored.

use super::{
    Catalog, Result, Transaction,
    columns::{SqlU64, ToColumn},
    sql::{self, MAX_ROWS_PER_INSERT},
};
use crate::content::{
    ChunkingMode, Content, ContentId, FileName, MediaType, Owner, PieceDigest, PieceHashes,
    to_usize,
};

impl Catalog {
    pub async fn content(&self, id: ContentId) -> Result<Option<Content>> {
        // The row and its pieces are read in one statement, so that no commit can come between
        // them.
        let rows: Vec<(SqlU64, _, _, _, Option<PieceDigest>)> = sql::query_as(
            "SELECT size, layout, media_type, created_at, blake3
             FROM contents LEFT JOIN pieces ON content_id = id WHERE id = $1 ORDER BY position",
        )
        .bind(id)
        .fetch_all(&self.readers)
        .await?;
        let digests = rows.iter().filter_map(|row| row.4).collect();
        let Some((SqlU64(size), layout, media_type, created_at, _)) = rows.into_iter().next()
        else {
            return Ok(None);
        };
        let content = Content { id, size, layout, media_type, created_at, digests };
        if content.digests.len() != content.pieces().count() {
            let cause = format!("the catalog is damaged: it lacks piece hashes of {id}");
            return Err(sqlx::Error::Decode(cause.into()).into());
        }
        Ok(Some(content))
    }

    /// The content with the next id after `last`. Call it repeatedly to go through all content.
    pub async fn content_after(&self, last: Option<ContentId>) -> Result<Option<Content>> {
        loop {
            let next =
                sql::query_scalar("SELECT id FROM contents WHERE id > $1 ORDER BY id LIMIT 1");
            let next = next.bind(last.as_ref().map_or(&[][..], |id| id.as_bytes()));
            let Some(id) = next.fetch_optional(&self.readers).await? else { return Ok(None) };
            if let Some(content) = self.content(id).await? {
                return Ok(Some(content));
            }
        }
    }

    /// Up to `limit` contents that contain a piece with this digest, each with the index of that
    /// piece.
    pub async fn contents_with_piece(
        &self,
        digest: PieceDigest,
        limit: usize,
    ) -> Result<Vec<(ContentId, usize)>> {
        let query = sql::query_as(
            "SELECT content_id, position FROM pieces JOIN contents ON id = content_id WHERE blake3 = $1 ORDER BY layout LIMIT $2",
        );
        let rows = query.bind(digest).bind(SqlU64::from(limit)).fetch_all(&self.readers).await?;
        Ok(rows.into_iter().map(|(id, SqlU64(index))| (id, to_usize(index))).collect())
    }

    /// Any name that the content has, as a file or inside a folder, so that an admin can recognize
    /// it.
    pub async fn any_name(&self, id: ContentId) -> Result<Option<FileName>> {
        let query = sql::query_scalar(
            "SELECT name FROM files WHERE content_id = $1 UNION ALL
             SELECT name || '/' || path FROM torrent_files JOIN torrents USING (infohash) WHERE content_id = $1 AND is_folder LIMIT 1",
        );
        let name: Option<String> = query.bind(id).fetch_optional(&self.readers).await?;
        Ok(name.and_then(|name| name[..name.floor_char_boundary(1024)].parse().ok()))
    }

    /// Saves the CRC-32s that ZIP downloads need, for content that was stored without one.
    pub async fn save_crcs(&self, crcs: &[(ContentId, u32)]) -> Result<()> {
        let mut tx = self.begin().await?;
        for &(id, crc) in crcs {
            let update = sql::query("UPDATE contents SET crc32 = $2 WHERE id = $1");
            update.bind(id).bind(i64::from(crc)).execute(&mut tx.sql).await?;
        }
        tx.commit().await
    }

    /// The SHA-1 hashes of the content's pieces, concatenated. Empty if there is no such content.
    pub async fn sha1_pieces(&self, id: ContentId) -> Result<Vec<u8>> {
        let query =
            sql::query_scalar("SELECT sha1 FROM pieces WHERE content_id = $1 ORDER BY position");
        let pieces: Vec<Vec<u8>> = query.bind(id).fetch_all(&self.readers).await?;
        Ok(pieces.concat())
    }
}

impl Transaction {
    /// Records content whose objects are already in the store. Returns whether the content is new.
    pub async fn put_content(&mut self, content: &Content, hashes: &PieceHashes) -> Result<bool> {
        let stored: Option<ChunkingMode> =
            sql::query_scalar("SELECT layout FROM contents WHERE id = $1")
                .bind(content.id)
                .fetch_optional(&mut self.sql)
                .await?;
        match stored {
            None => self.insert_content(content, hashes).await?,
            // The size from which content is stored as chunks has changed since the first upload.
            // Switch to the new copy, which has just been verified.
            Some(layout) if layout != content.layout => {
                self.mark_orphan_candidates_of(content.id).await?;
                sql::query("UPDATE contents SET layout = $2 WHERE id = $1")
                    .bind(content.id)
                    .bind(content.layout)
                    .execute(&mut self.sql)
                    .await?;
            }
            Some(_) => {}
        }
        self.unmark_orphan_candidates_of(content).await?;
        self.changes.contents.push(content.id);
        Ok(stored.is_none())
    }

    async fn insert_content(&mut self, content: &Content, hashes: &PieceHashes) -> Result<()> {
        sql::query("INSERT INTO contents (id, size, layout, media_type, created_at, crc32) VALUES ($1, $2, $3, $4, $5, $6)")
            .bind(content.id)
            .bind(SqlU64(content.size))
            .bind(content.layout)
            .bind(&content.media_type)
            .bind(content.created_at)
            .bind(i64::from(hashes.crc32))
            .execute(&mut self.sql)
            .await?;
        self.reopen_reports(content.id).await?;
        let pieces: Vec<_> = (0..).zip(hashes.sha1.chunks(20).zip(&content.digests)).collect();
        for rows in pieces.chunks(MAX_ROWS_PER_INSERT) {
            let rows = rows.iter().map(|&(position, (sha1, digest))| {
                [
                    content.id.to_column(),
                    SqlU64(position).to_column(),
                    sha1.to_column(),
                    digest.to_column(),
                ]
            });
            let insert = sql::query("INSERT INTO pieces (content_id, position, sha1, blake3)");
            insert.values(rows, "").execute(&mut self.sql).await?;
        }
        Ok(())
    }

    /// Sets the media type of content whose type is unknown. The content's URL is then served with
    /// that type, whoever else holds the content.
    pub async fn fill_in_type(&mut self, content: &Content) -> Result<()> {
        let update = sql::query(
            "UPDATE contents SET media_type = $2 WHERE id = $1 AND media_type = 'application/octet-stream'",
        );
        update.bind(content.id).bind(&content.media_type).execute(&mut self.sql).await?;
        self.changes.contents.push(content.id);
        Ok(())
    }

    /// Sets the media type that the content is served with to that of its oldest file. A file with
    /// a known type is preferred to one whose type is unknown or guessed from its name. Nothing
    /// changes if the content is also in a collection of another owner.
    pub async fn update_served_type(&mut self, id: ContentId) -> Result<()> {
        let typed = sql::query_as(
            "SELECT owner, name, media_type FROM files WHERE content_id = $1 AND media_type <> 'application/octet-stream'
             ORDER BY uploaded_at, id LIMIT 100",
        );
        let typed: Vec<(Owner, FileName, MediaType)> =
            typed.bind(id).fetch_all(&mut self.sql).await?;
        let best =
            typed.iter().min_by_key(|(_, name, media_type)| media_type.is_guessed_from(name));
        let Some((owner, _, media_type)) = best else { return Ok(()) };
        sql::query(
            "UPDATE contents SET media_type = $2 WHERE id = $1 AND NOT EXISTS (
                 SELECT 1 FROM holds WHERE content_id = $1 AND kind = 'collection' AND owner <> $3)",
        )
        .bind(id)
        .bind(media_type)
        .bind(owner)
        .execute(&mut self.sql)
        .await?;
        self.changes.contents.push(id);
        Ok(())
    }

    pub async fn has_content(&mut self, id: ContentId) -> Result<bool> {
        let query = sql::query("SELECT 1 FROM contents WHERE id = $1").bind(id);
        Ok(query.fetch_optional(&mut self.sql).await?.is_some())
    }
}
