//! Stores the bytes of resumable uploads, which arrive over many requests.
//!
//! An upload's row in the catalog says how many bytes are durably stored, so a crash loses only
//! what arrived after those. The bytes are kept as files in the data folder (`in_files.rs`), or as
//! chunks in the bucket (`in_chunks.rs`), where any gateway can continue the upload.

mod files;
mod in_chunks;
mod in_files;
mod locks;

use std::{io, sync::Arc};

use bytes::Bytes;
use futures_util::Stream;

pub use self::{
    in_chunks::BucketResumableUploads,
    in_files::DiskResumableUploads,
    locks::{UploadLock, UploadLocks},
};
use super::{
    error::{Error, Result},
    hashers::UploadHashers,
    stage::StagedUpload,
};
use crate::{
    catalog::{UploadProgress, UploadRecord},
    config::Config,
    content::{ChunkingMode, Timestamp, UploadId},
};

/// Appends to resumable uploads, stages the complete ones, and removes their bytes afterwards.
pub struct ResumableStorage {
    pub(super) in_files: DiskResumableUploads,
    pub(super) in_chunks: BucketResumableUploads,
    /// Whether uploads are kept by `in_chunks`, so that other gateways can continue them.
    pub(super) uses_chunks: bool,
    locks: Arc<UploadLocks>,
    chunk_threshold: u64,
}

impl ResumableStorage {
    pub(super) fn new(
        in_files: DiskResumableUploads,
        in_chunks: BucketResumableUploads,
        uses_chunks: bool,
        config: &Config,
    ) -> Self {
        Self {
            in_files,
            in_chunks,
            uses_chunks,
            locks: Arc::default(),
            chunk_threshold: config.storage.chunk_threshold.0,
        }
    }

    pub fn locks(&self) -> &Arc<UploadLocks> {
        &self.locks
    }

    /// The layout and the initial progress for the row of a new upload of `length` bytes.
    pub fn plan_upload(&self, length: u64) -> (ChunkingMode, UploadProgress) {
        (ChunkingMode::of(length, self.chunk_threshold), UploadHashers::default().progress(0))
    }

    /// Appends `body` to an upload, saving the progress in the upload's row from time to time.
    /// `expiry` gives the expiry time to save with each progress. If the body breaks off, the bytes
    /// that arrived are kept.
    ///
    /// Fails with [`Error::Gone`] if `upload` no longer matches its row: the upload was removed,
    /// another gateway advanced it, or its bytes were damaged and it was reset to the start.
    pub async fn append(
        &self,
        lock: &mut UploadLock,
        upload: &UploadRecord,
        body: impl Stream<Item = io::Result<Bytes>>,
        expiry: impl Fn(&UploadProgress) -> Timestamp,
    ) -> Result<()> {
        match self.uses_chunks {
            true => self.in_chunks.append(lock, upload, body, expiry).await,
            false => self.in_files.append(lock, upload, body, expiry).await,
        }
    }

    /// Stages an upload that has received all of its bytes. Uses `expiry`, and fails with
    /// [`Error::Gone`], in the same way as [`Self::append`].
    pub async fn stage(
        &self,
        lock: &mut UploadLock,
        upload: &UploadRecord,
        expiry: impl Fn(&UploadProgress) -> Timestamp,
    ) -> Result<StagedUpload> {
        match self.uses_chunks {
            true => self.in_chunks.stage(upload).await,
            false => self.in_files.stage(lock, upload, expiry).await,
        }
    }

    /// Encrypts or decrypts an upload's bytes to match the encryption setting. No gateway may be
    /// running.
    pub async fn convert_upload(&self, upload: &UploadRecord) -> Result<()> {
        match self.uses_chunks {
            true => self.in_chunks.convert(upload).await,
            false => self.in_files.convert(upload).await,
        }
    }

    /// Copies an upload's files from the data folder into the bucket, as chunks. An upload whose
    /// files are damaged is reset to the start. No gateway may be running.
    pub async fn copy_upload_to_bucket(&self, upload: &UploadRecord) -> Result<()> {
        if !self.in_files.reopen(&mut self.locks.acquire(upload.id).await, upload).await? {
            let cause = io::ErrorKind::InvalidData.into();
            return match self.in_chunks.handle_read_error(upload, cause).await {
                Error::Gone => Ok(()),
                error => Err(error),
            };
        }
        self.in_chunks.import(upload, |range| self.in_files.read(upload, range)).await
    }

    /// Removes the files of an upload that has finished or whose row is gone. If that fails,
    /// [`Self::sweep_uploads`] removes them later.
    pub async fn remove_upload(&self, id: UploadId) {
        self.locks.forget(id);
        if let Err(error) = self.in_files.remove(id).await {
            tracing::warn!("cannot remove the bytes of an unfinished upload yet: {error}");
        }
    }

    /// Removes every upload folder whose upload has finished or has no row. That is safe because an
    /// upload's row is created before its folder.
    pub async fn sweep_uploads(&self) -> Result<()> {
        for id in self.in_files.list().await? {
            if self.in_files.is_unneeded(id).await? {
                let _lock = self.locks.acquire(id).await;
                self.remove_upload(id).await;
            }
        }
        Ok(())
    }
}
