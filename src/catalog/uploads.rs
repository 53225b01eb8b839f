//! Resumable uploads: how many bytes of each are safely stored, and how much of its owner's quota
//! it has reserved.

use super::{
    Catalog, Result, Transaction,
    columns::{DbRow, FromRow, SqlU64},
    sql,
};
use crate::content::{
    ChunkingMode, Content, ContentId, FileName, ObjectId, Owner, PieceDigest, Timestamp, UploadId,
};

/// A resumable (tus) upload. A finished one is kept until it expires, so that a client that missed
/// the last response can still learn the result.
#[derive(Clone, Debug)]
pub struct UploadRecord {
    pub id: UploadId,
    pub owner: Owner,
    /// Who will own the resulting file or part. This differs from `owner` only for anonymous
    /// uploads.
    pub holder: Owner,
    /// The name of the folder that the upload is for, if it will become a part and not a file.
    pub folder: Option<FileName>,
    pub length: u64,
    pub layout: ChunkingMode,
    pub metadata: String,
    pub progress: UploadProgress,
    /// The hash of the uploaded content, once the upload is finished.
    pub content: Option<ContentId>,
    /// Whether `holder` already had a file of the same content when the upload finished.
    pub was_held: bool,
    pub expires_at: Timestamp,
}

/// How many bytes of a resumable upload are safely stored, and a checksum of those bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct UploadProgress {
    pub received: u64,
    pub checksum: PieceDigest,
}

impl FromRow for UploadRecord {
    fn from_row(row: &DbRow) -> sqlx::Result<Self> {
        Ok(Self {
            id: row.get("id")?,
            owner: row.get("owner")?,
            holder: row.get("holder")?,
            folder: row.get("folder")?,
            length: row.get::<SqlU64>("length")?.0,
            layout: row.get("layout")?,
            metadata: row.get("metadata")?,
            progress: UploadProgress {
                received: row.get::<SqlU64>("received")?.0,
                checksum: row.get("checksum")?,
            },
            content: row.get("content_id")?,
            was_held: row.get("was_held")?,
            expires_at: row.get("expires_at")?,
        })
    }
}

impl Catalog {
    pub async fn upload(&self, id: UploadId) -> Result<Option<UploadRecord>> {
        let query = sql::query_as("SELECT * FROM uploads WHERE id = $1").bind(id);
        Ok(query.fetch_optional(&self.readers).await?)
    }

    /// The owner's upload with this resume key: an unfinished one if there is any, and of those the
    /// latest.
    pub async fn upload_by_key(
        &self,
        owner: Owner,
        key: &FileName,
    ) -> Result<Option<UploadRecord>> {
        let query = sql::query_as(
            "SELECT * FROM uploads WHERE owner = $1 AND resume_key = $2
             ORDER BY content_id IS NULL DESC, expires_at DESC LIMIT 1",
        );
        Ok(query.bind(owner).bind(key).fetch_optional(&self.readers).await?)
    }

    pub async fn unfinished_uploads(&self, owner: Owner) -> Result<Vec<UploadId>> {
        let query =
            sql::query_scalar("SELECT id FROM uploads WHERE owner = $1 AND content_id IS NULL");
        Ok(query.bind(owner).fetch_all(&self.readers).await?)
    }

    pub async fn all_unfinished_uploads(&self) -> Result<Vec<UploadRecord>> {
        Ok(sql::query_as("SELECT * FROM uploads WHERE content_id IS NULL")
            .fetch_all(&self.readers)
            .await?)
    }

    /// The digests of the chunks in the bucket that contain an upload's bytes so far, from piece
    /// `first` on.
    pub async fn upload_pieces(&self, id: UploadId, first: usize) -> Result<Vec<PieceDigest>> {
        let query = sql::query_scalar(
            "SELECT blake3 FROM upload_pieces WHERE upload_id = $1 AND position >= $2 ORDER BY position",
        );
        Ok(query.bind(id).bind(SqlU64::from(first)).fetch_all(&self.readers).await?)
    }

    /// The bytes of the owner's quota that their unfinished uploads have reserved.
    pub async fn reserved(&self, owner: Owner) -> Result<u64> {
        let query = sql::query_scalar(
            "SELECT CAST(COALESCE(SUM(reserved), 0) AS BIGINT) FROM uploads WHERE owner = $1 AND content_id IS NULL",
        );
        Ok(query.bind(owner).fetch_one(&self.readers).await.map(|SqlU64(size)| size)?)
    }
}

impl Transaction {
    /// Records a new upload, and returns how many unfinished uploads the owner now has. The caller
    /// must charge `reserved` to the owner's quota.
    pub async fn add_upload(
        &mut self,
        upload: &UploadRecord,
        key: Option<&FileName>,
        reserved: u64,
    ) -> Result<u64> {
        sql::query(
            "INSERT INTO uploads (id, owner, length, layout, metadata, resume_key, folder, reserved, received, checksum, expires_at, holder)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, 0, $9, $10, $11)",
        )
        .bind(upload.id)
        .bind(upload.owner)
        .bind(SqlU64(upload.length))
        .bind(upload.layout)
        .bind(&upload.metadata)
        .bind(key)
        .bind(&upload.folder)
        .bind(SqlU64(reserved))
        .bind(upload.progress.checksum)
        .bind(upload.expires_at).bind(upload.holder).execute(&mut self.sql)
        .await?;
        let count = sql::query_scalar(
            "SELECT COUNT(*) FROM uploads WHERE owner = $1 AND content_id IS NULL",
        );
        Ok(count.bind(upload.owner).fetch_one(&mut self.sql).await.map(|SqlU64(count)| count)?)
    }

    /// Whether the owner has an unfinished upload that reserved no quota. One such upload at a time
    /// is allowed, to repair content that the owner already has.
    pub async fn has_upload_without_reservation(&mut self, owner: Owner) -> Result<bool> {
        let query = sql::query(
            "SELECT 1 FROM uploads WHERE owner = $1 AND content_id IS NULL AND reserved = 0 AND length > 0",
        );
        Ok(query.bind(owner).fetch_optional(&mut self.sql).await?.is_some())
    }

    /// Whether the holder has a finished upload for a folder whose result is this content.
    pub async fn has_upload_of_part(&mut self, holder: Owner, id: ContentId) -> Result<bool> {
        let query = sql::query(
            "SELECT 1 FROM uploads WHERE holder = $1 AND content_id = $2 AND folder IS NOT NULL",
        );
        Ok(query.bind(holder).bind(id).fetch_optional(&mut self.sql).await?.is_some())
    }

    /// Saves an upload's metadata, folder, holder and expiry, which can change while it is in
    /// progress. Returns false if the upload is deleted or finished.
    pub async fn update_upload_metadata(&mut self, upload: &UploadRecord) -> Result<bool> {
        let update = sql::query(
            "UPDATE uploads SET metadata = $2, folder = $3, holder = $4, expires_at = $5 WHERE id = $1 AND content_id IS NULL",
        );
        let update =
            update.bind(upload.id).bind(&upload.metadata).bind(&upload.folder).bind(upload.holder);
        Ok(update.bind(upload.expires_at).execute(&mut self.sql).await? > 0)
    }

    /// How many bytes of an upload are stored. None if the upload is deleted or finished.
    pub async fn received(&mut self, id: UploadId) -> Result<Option<u64>> {
        let query =
            sql::query_scalar("SELECT received FROM uploads WHERE id = $1 AND content_id IS NULL");
        Ok(query.bind(id).fetch_optional(&mut self.sql).await?.map(|SqlU64(received)| received))
    }

    /// Saves an upload's progress and new expiry. Returns false if the upload is deleted or
    /// finished.
    pub async fn advance_upload(
        &mut self,
        id: UploadId,
        progress: UploadProgress,
        expires_at: Timestamp,
    ) -> Result<bool> {
        let update = sql::query(
            "UPDATE uploads SET received = $2, checksum = $3, expires_at = $4 WHERE id = $1 AND content_id IS NULL",
        );
        let update = update.bind(id).bind(SqlU64(progress.received)).bind(progress.checksum);
        Ok(update.bind(expires_at).execute(&mut self.sql).await? > 0)
    }

    /// Replaces an upload's pieces from index `first` on with these chunks. The replaced chunks
    /// become orphan candidates.
    pub async fn put_upload_pieces(
        &mut self,
        id: UploadId,
        first: usize,
        digests: &[PieceDigest],
    ) -> Result<()> {
        let mark = sql::query(
            "INSERT INTO loose_objects (layout, name) SELECT 'chunked', blake3 FROM upload_pieces
             WHERE upload_id = $1 AND position >= $2 ON CONFLICT DO NOTHING",
        );
        self.changes.orphan_candidates |=
            mark.bind(id).bind(SqlU64::from(first)).execute(&mut self.sql).await? > 0;
        let delete =
            sql::query("DELETE FROM upload_pieces WHERE upload_id = $1 AND position >= $2");
        delete.bind(id).bind(SqlU64::from(first)).execute(&mut self.sql).await?;
        for (position, digest) in (first..).zip(digests) {
            let insert = sql::query(
                "INSERT INTO upload_pieces (upload_id, position, blake3) VALUES ($1, $2, $3)",
            );
            insert
                .bind(id)
                .bind(SqlU64::from(position))
                .bind(digest)
                .execute(&mut self.sql)
                .await?;
            self.remove_orphan_candidate(&ObjectId::Chunk(*digest)).await?;
        }
        Ok(())
    }

    /// Marks an upload as finished, and refunds the quota that it reserved. Returns false if the
    /// upload is deleted or already finished.
    pub async fn finish_upload(&mut self, id: UploadId, content: &Content) -> Result<bool> {
        let held = sql::query_as(
            "SELECT owner, reserved FROM uploads WHERE id = $1 AND content_id IS NULL",
        )
        .bind(id);
        let Some((owner, SqlU64(reserved))) = held.fetch_optional(&mut self.sql).await? else {
            return Ok(false);
        };
        self.refund(owner, reserved).await?;
        self.put_upload_pieces(id, 0, &[]).await?;
        // The chunks that the upload has just given up now belong to the content, so the sweep need
        // not examine them.
        self.unmark_orphan_candidates_of(content).await?;
        let update = sql::query(
            "UPDATE uploads SET content_id = $2, reserved = 0,
                 was_held = EXISTS (SELECT 1 FROM files WHERE files.content_id = $2 AND files.owner = uploads.holder)
             WHERE id = $1",
        );
        update.bind(id).bind(content.id).execute(&mut self.sql).await?;
        Ok(true)
    }

    pub async fn is_upload_finished(&mut self, id: UploadId) -> Result<bool> {
        let query = sql::query("SELECT 1 FROM uploads WHERE id = $1 AND content_id IS NOT NULL");
        Ok(query.bind(id).fetch_optional(&mut self.sql).await?.is_some())
    }

    pub async fn remove_upload(&mut self, id: UploadId) -> Result<()> {
        self.put_upload_pieces(id, 0, &[]).await?;
        let delete = sql::query_as("DELETE FROM uploads WHERE id = $1 RETURNING owner, reserved");
        match delete.bind(id).fetch_optional(&mut self.sql).await? {
            Some((owner, SqlU64(reserved @ 1..))) => self.refund(owner, reserved).await,
            _ => Ok(()),
        }
    }

    /// The owner's uploads for a folder, each with its content's hash if it is finished.
    pub async fn uploads_of_folder(
        &mut self,
        owner: Owner,
        folder: &FileName,
    ) -> Result<Vec<(UploadId, Option<ContentId>)>> {
        let query =
            sql::query_as("SELECT id, content_id FROM uploads WHERE owner = $1 AND folder = $2");
        Ok(query.bind(owner).bind(folder).fetch_all(&mut self.sql).await?)
    }

    /// The uploads to delete: those that have expired, and finished ones that are not among the
    /// `kept` newest uploads.
    pub async fn stale_uploads(&mut self, now: Timestamp, kept: usize) -> Result<Vec<UploadId>> {
        let query = sql::query_scalar(
            "SELECT id FROM uploads WHERE expires_at < $1 OR (content_id IS NOT NULL AND expires_at <
                 (SELECT expires_at FROM uploads ORDER BY expires_at DESC LIMIT 1 OFFSET $2))",
        );
        Ok(query.bind(now).bind(SqlU64::from(kept)).fetch_all(&mut self.sql).await?)
    }
}
