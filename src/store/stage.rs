//! Receives an upload into temporary files, in one pass. While one batch arrives, the earlier
//! batches are hashed and written, so an upload of any size takes only a few batches of memory.

use std::{collections::HashSet, fs, io, mem, path::PathBuf, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::{
    batches::batches,
    disk::LocalDisk,
    error::{Error, Result},
    hashers::UploadHashers,
    scratch::ScratchDir,
    staging_writer::StagingWriter,
    stored_file::StoredFile,
    temp_files::TempFiles,
};
use crate::{
    config::Config,
    content::{
        ChunkingMode, Content, ContentId, MediaType, ObjectId, PieceHashes, Timestamp, UploadId,
    },
};

/// How long an upload waits for a slot while `uploads.max_concurrent` others are being received.
const UPLOAD_SLOT_TIMEOUT: Duration = Duration::from_secs(30);
/// How many of an upload's first bytes are kept in memory. This is enough to detect any file
/// format.
pub const SNIFF_LENGTH: usize = 8 << 10;

/// Whether a staged upload is written as one file or as one file per piece.
#[derive(Clone, Copy, PartialEq)]
pub enum StagingChunkingMode {
    /// One blob below `storage.chunk_threshold`, and chunks from that size up.
    BySize,
    /// One file whatever the size, for an upload that is processed and then discarded.
    SingleFile,
    /// Chunks whatever the size.
    Chunks,
}

/// A complete upload that is hashed and synced in temporary files, but not yet moved into place.
/// Dropping it removes the files.
pub struct StagedUpload {
    pub id: ContentId,
    pub size: u64,
    pub layout: ChunkingMode,
    pub hashes: PieceHashes,
    /// The first bytes of the upload, for detecting its file format.
    pub head: Vec<u8>,
    files: TempFiles,
    /// The resumable upload, if any, from whose chunks in the bucket this upload was read. Those
    /// chunks need not be sent to the bucket again.
    pub(super) resumed: Option<UploadId>,
}

impl StagedUpload {
    pub(super) fn new(
        hashers: UploadHashers,
        size: u64,
        layout: ChunkingMode,
        head: Vec<u8>,
        files: TempFiles,
    ) -> Self {
        Self {
            id: hashers.whole.finish(),
            size,
            layout,
            hashes: hashers.pieces.finish(),
            head,
            files,
            resumed: None,
        }
    }

    pub(super) fn resumed_from(self, id: UploadId) -> Self {
        Self { resumed: Some(id), ..self }
    }

    /// The catalog row that describes these bytes.
    pub fn content(&self, media_type: MediaType) -> Content {
        Content {
            id: self.id,
            size: self.size,
            layout: self.layout,
            media_type,
            created_at: Timestamp::now(),
            digests: self.hashes.digests.clone(),
        }
    }

    /// Takes out the upload's objects and, in the same order, their files. A chunk that occurs
    /// several times is returned once.
    pub(super) fn take_objects(&mut self) -> (Vec<ObjectId>, TempFiles) {
        let mut files = mem::take(&mut self.files);
        if self.layout == ChunkingMode::Blob {
            return (vec![ObjectId::Blob(self.id)], files);
        }
        let mut seen = HashSet::new();
        let is_first_occurrence: Vec<bool> =
            self.hashes.digests.iter().map(|digest| seen.insert(digest)).collect();
        files.retain(&is_first_occurrence);
        let digests = self.hashes.digests.iter().zip(is_first_occurrence);
        (
            digests
                .filter_map(|(digest, first)| first.then_some(ObjectId::Chunk(*digest)))
                .collect(),
            files,
        )
    }
}

/// Receives uploads into temporary files in the staging folder, and limits how many clients upload
/// at the same time.
pub struct UploadStager {
    disk: Arc<LocalDisk>,
    chunk_threshold: u64,
    /// Only bodies that clients send take a slot. The gateway's background work has separate
    /// limits.
    slots: Semaphore,
}

impl UploadStager {
    pub(super) fn new(disk: &Arc<LocalDisk>, config: &Config) -> Self {
        Self {
            disk: Arc::clone(disk),
            chunk_threshold: config.storage.chunk_threshold.0,
            slots: Semaphore::new(config.uploads.max_concurrent),
        }
    }

    /// Waits for permission to receive one client's body. Fails with [`Error::Busy`] if the wait
    /// times out.
    pub async fn upload_slot(&self) -> Result<SemaphorePermit<'_>> {
        let waited = tokio::time::timeout(UPLOAD_SLOT_TIMEOUT, self.slots.acquire()).await;
        waited.ok().and_then(std::result::Result::ok).ok_or(Error::Busy)
    }

    /// Creates an empty working folder inside the staging folder.
    pub async fn new_scratch_dir(&self) -> Result<ScratchDir> {
        Ok(self.disk.run_blocking(|disk| disk.temp_folder().map(ScratchDir)).await?)
    }

    /// Turns an upload that was staged as [`StagingChunkingMode::SingleFile`] into an unencrypted file at
    /// `to`, for another program to read.
    pub async fn export_plain(&self, staged: StagedUpload, to: PathBuf) -> Result<()> {
        let moving = self.disk.run_blocking(move |disk| {
            let from = staged.files.first().ok_or(io::ErrorKind::NotFound)?;
            let Some(data_key) = disk.object_dir.encryption.write_key() else {
                return fs::rename(from, to);
            };
            let plain = StoredFile::create(fs::File::create(to)?, None)?;
            StoredFile::open(from, Some(data_key))?
                .read_all(u64::MAX, |offset, bytes| plain.write_at(offset, bytes))
        });
        Ok(moving.await?)
    }

    /// Hashes `body` and writes it to synced temporary files. `declared` is the length that the
    /// sender announced, if any. Fails with [`Error::OverLimit`] as soon as more than `limit` bytes
    /// have arrived.
    pub async fn stage(
        &self,
        body: impl Stream<Item = io::Result<Bytes>>,
        declared: Option<u64>,
        limit: u64,
        form: StagingChunkingMode,
    ) -> Result<StagedUpload> {
        let threshold = match form {
            StagingChunkingMode::BySize => self.chunk_threshold,
            StagingChunkingMode::SingleFile => u64::MAX,
            StagingChunkingMode::Chunks => 0,
        };
        let writer = StagingWriter::new(Arc::clone(&self.disk), threshold, declared);
        let mut head = Vec::new();
        let mut size = 0;
        let batches = batches(body, declared, limit).inspect_ok(|batch| {
            head.extend(&batch[..batch.len().min(SNIFF_LENGTH - head.len())]);
            size += batch.len() as u64;
        });
        let (hashers, writer) = UploadHashers::default()
            .hash_and_write(batches, writer, |writer, batch, _| writer.write(batch))
            .await?;
        let (layout, files) = writer.finish().await?;
        Ok(StagedUpload::new(hashers, size, layout, head, files))
    }
}
