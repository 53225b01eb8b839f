//! Resumable uploads whose bytes are files in the data folder. The bytes are written once, and are
//! hashed as they arrive.
//!
//! An upload's row holds the number of synced bytes and their checksum. An upload's folder may
//! outlive its row, and is then swept.

use std::{
    io,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::{Stream, StreamExt, future, stream};
use tokio::{sync::watch, task::spawn_blocking};

use super::{
    files::{self, ResumableUploadFiles},
    locks::UploadLock,
};
use crate::{
    catalog::{Catalog, UploadProgress, UploadRecord},
    content::{PieceHasher, Timestamp, UploadId},
    store::{
        batches::{BATCH_SIZE, batches},
        capacity::StorageCapacity,
        disk::LocalDisk,
        error::{Error, Result, is_damage},
        hashers::UploadHashers,
        stage::{SNIFF_LENGTH, StagedUpload, UploadStager},
    },
};

/// Progress is saved after this many bytes, or after [`SAVE_INTERVAL`], whichever comes first.
const SAVE_AFTER_BYTES: u64 = 16 << 20;
const SAVE_INTERVAL: Duration = Duration::from_secs(1);

/// Writes batches at the end of an upload's files, and from time to time reports its progress to
/// the task that syncs and saves it.
struct UploadAppender {
    files: ResumableUploadFiles,
    received: u64,
    length: u64,
    reports: watch::Sender<UploadProgress>,
    reported_at: Instant,
}

impl UploadAppender {
    fn write(&mut self, batch: &[u8], pieces: &PieceHasher) -> io::Result<()> {
        self.files.write(self.received, batch)?;
        self.received += batch.len() as u64;
        let is_due =
            self.unreported() >= SAVE_AFTER_BYTES || self.reported_at.elapsed() >= SAVE_INTERVAL;
        // The upload is not saved as complete until the body has ended, because the body may turn
        // out to be too long.
        if is_due && self.received < self.length { self.report(pieces) } else { Ok(()) }
    }

    fn unreported(&self) -> u64 {
        self.received - self.reports.borrow().received
    }

    /// Fails if saving an earlier progress has failed, which stops the writing.
    fn report(&mut self, pieces: &PieceHasher) -> io::Result<()> {
        self.reported_at = Instant::now();
        let progress = UploadProgress { received: self.received, checksum: pieces.checksum() };
        self.reports.send(progress).map_err(io::Error::other)
    }
}

/// Keeps resumable uploads as files in the data folder.
pub struct DiskResumableUploads {
    disk: Arc<LocalDisk>,
    catalog: Catalog,
    stager: Arc<UploadStager>,
    capacity: Arc<StorageCapacity>,
}

impl DiskResumableUploads {
    pub fn new(
        disk: &Arc<LocalDisk>,
        catalog: &Catalog,
        stager: &Arc<UploadStager>,
        capacity: &Arc<StorageCapacity>,
    ) -> Self {
        Self {
            disk: Arc::clone(disk),
            catalog: catalog.clone(),
            stager: Arc::clone(stager),
            capacity: Arc::clone(capacity),
        }
    }

    /// See [`super::ResumableStorage::append`].
    pub async fn append(
        &self,
        lock: &mut UploadLock,
        upload: &UploadRecord,
        body: impl Stream<Item = io::Result<Bytes>>,
        expiry: impl Fn(&UploadProgress) -> Timestamp,
    ) -> Result<()> {
        self.reopen_or_reset(lock, upload, &expiry).await?;
        let save = |progress| self.save_progress(upload, progress, &expiry);
        self.write_body(lock, upload, body, save).await
    }

    /// See [`super::ResumableStorage::stage`].
    pub async fn stage(
        &self,
        lock: &mut UploadLock,
        upload: &UploadRecord,
        expiry: impl Fn(&UploadProgress) -> Timestamp,
    ) -> Result<StagedUpload> {
        self.reopen_or_reset(lock, upload, &expiry).await?;
        let hashers = lock.hashers.take().ok_or(Error::Gone)?;
        let files = self.files_of(upload);
        let length = upload.length;
        let linking = self.disk.run_blocking(move |_| {
            Ok((files.read(0..length.min(SNIFF_LENGTH as u64))?, files.link(length)?))
        });
        let (head, files) = linking.await?;
        Ok(StagedUpload::new(hashers, length, upload.layout, head, files))
    }

    /// Reopens an upload. If its bytes are damaged, resets it to the start and fails with
    /// [`Error::Gone`].
    async fn reopen_or_reset(
        &self,
        lock: &mut UploadLock,
        upload: &UploadRecord,
        expiry: &impl Fn(&UploadProgress) -> Timestamp,
    ) -> Result<()> {
        if self.reopen(lock, upload).await? {
            return Ok(());
        }
        tracing::warn!("an unfinished upload was damaged on disk, and must start again");
        let start = UploadHashers::default().progress(0);
        self.save_progress(upload, start, expiry).await?;
        Err(Error::Gone)
    }

    /// Prepares to continue from the progress in the upload's row. If the hash state is no longer
    /// in memory, the stored bytes are read and hashed again. Returns false, and removes the bytes,
    /// if they do not match the saved checksum.
    pub async fn reopen(&self, lock: &mut UploadLock, upload: &UploadRecord) -> Result<bool> {
        let saved = upload.progress;
        let is_as_saved = |hashers: &UploadHashers| hashers.progress(saved.received) == saved;
        *lock.hashers = match lock.hashers.take().filter(is_as_saved) {
            Some(hashers) => Some(hashers),
            None => match truncate_and_rehash(self.files_of(upload), saved.received).await {
                Err(Error::Disk(error)) if is_damage(&error) => None,
                read => Some(read?).filter(is_as_saved),
            },
        };
        if lock.hashers.is_none() {
            self.remove(upload.id).await?;
        }
        Ok(lock.hashers.is_some())
    }

    /// Appends `body` to a reopened upload. Calls `save` with each progress once its bytes are
    /// synced.
    pub async fn write_body<F: Future<Output = Result<()>>>(
        &self,
        lock: &mut UploadLock,
        upload: &UploadRecord,
        body: impl Stream<Item = io::Result<Bytes>>,
        save: impl Fn(UploadProgress) -> F,
    ) -> Result<()> {
        let files = self.files_of(upload);
        let start = upload.progress.received;
        let hashers = lock.hashers.take().ok_or(Error::Gone)?;
        let Some(_slot) =
            lock.preempted.run_until_cancelled(self.stager.upload_slot()).await.transpose()?
        else {
            *lock.hashers = Some(hashers);
            return Ok(());
        };
        let mut broke_off = None;
        let body = body.take_until(lock.preempted.cancelled()).scan((), |(), frame| {
            future::ready(frame.map_err(|cause| broke_off = Some(cause)).ok().map(Ok))
        });

        let (reports, to_save) = watch::channel(upload.progress);
        let writing = async {
            let length = upload.length;
            let appender = UploadAppender {
                files: files.clone(),
                received: start,
                length,
                reports,
                reported_at: Instant::now(),
            };
            let batches = batches(body, None, length - start);
            let (hashers, mut appender) =
                hashers.hash_and_write(batches, appender, UploadAppender::write).await?;
            if appender.unreported() > 0 {
                appender.report(&hashers.pieces)?;
            }
            Ok::<_, Error>((hashers, appender.received))
        };
        let saving = async {
            // Moved into this block so that a failure here closes the channel.
            let mut to_save = to_save;
            let mut synced = start;
            while to_save.changed().await.is_ok() {
                let progress = *to_save.borrow_and_update();
                let files = files.clone();
                let syncing = spawn_blocking(move || files.sync(synced..progress.received));
                syncing.await.map_err(io::Error::from)??;
                save(progress).await?;
                synced = progress.received;
            }
            Ok::<_, Error>(())
        };
        let (wrote, saved) = tokio::join!(writing, saving);
        let (hashers, received) = saved.and(wrote)?;
        *lock.hashers = Some(hashers);
        broke_off.map_or(Ok(()), |cause| Err(Error::Paused { received, cause }))
    }

    async fn save_progress(
        &self,
        upload: &UploadRecord,
        progress: UploadProgress,
        expiry: &impl Fn(&UploadProgress) -> Timestamp,
    ) -> Result<()> {
        let has_grown = progress.received > upload.progress.received;
        let mut tx = self.catalog.begin().await?;
        if !tx.advance_upload(upload.id, progress, expiry(&progress)).await? {
            return Err(Error::Gone);
        }
        if has_grown {
            self.capacity.check_quota(&mut tx).await?;
        }
        Ok(tx.commit().await?)
    }

    /// Encrypts or decrypts an upload's files to match the encryption setting. Removes them if they
    /// are damaged.
    pub async fn convert(&self, upload: &UploadRecord) -> Result<()> {
        let files = self.files_of(upload);
        let id = upload.id;
        let length = upload.progress.received;
        let converting = self.disk.run_blocking(move |disk| match files.truncate(length) {
            Err(error) if is_damage(&error) => files::remove(disk, id),
            outcome => outcome,
        });
        Ok(converting.await?)
    }

    pub fn read(
        &self,
        upload: &UploadRecord,
        range: Range<u64>,
    ) -> impl Stream<Item = io::Result<Bytes>> + use<> {
        stream_of(self.files_of(upload), range)
    }

    /// The uploads that have a folder.
    pub async fn list(&self) -> io::Result<Vec<UploadId>> {
        self.disk.run_blocking(files::list).await
    }

    /// Whether an upload's folder can be removed, because the upload has finished or has no row.
    pub async fn is_unneeded(&self, id: UploadId) -> Result<bool> {
        Ok(self.catalog.upload(id).await?.is_none_or(|upload| upload.content.is_some()))
    }

    pub async fn remove(&self, id: UploadId) -> io::Result<()> {
        self.disk.run_blocking(move |disk| files::remove(disk, id)).await
    }

    fn files_of(&self, upload: &UploadRecord) -> ResumableUploadFiles {
        ResumableUploadFiles::new(&self.disk, upload.id, upload.layout)
    }
}

fn stream_of(
    files: ResumableUploadFiles,
    range: Range<u64>,
) -> impl Stream<Item = io::Result<Bytes>> {
    let end = range.end;
    stream::iter(range.step_by(BATCH_SIZE)).then(move |start| {
        let files = files.clone();
        let end = end.min(start + BATCH_SIZE as u64);
        let reading = spawn_blocking(move || files.read(start..end));
        async { Ok(reading.await??.into()) }
    })
}

/// Discards the bytes after `length`, and hashes the remaining bytes.
async fn truncate_and_rehash(files: ResumableUploadFiles, length: u64) -> Result<UploadHashers> {
    let truncating = spawn_blocking(move || files.truncate(length).map(|()| files));
    let files = truncating.await.map_err(io::Error::from)??;
    let batches = stream_of(files, 0..length).map(|batch| Ok(batch?));
    Ok(UploadHashers::default().hash_and_write(batches, (), |(), _, _| Ok(())).await?.0)
}
