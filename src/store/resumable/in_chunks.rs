//! Resumable uploads that any gateway can continue. The received bytes are stored as chunks in the
//! bucket, so nothing depends on one gateway's memory or data folder. When the upload is complete,
//! the chunks are read once more to compute the file's SHA-256.

use std::{io, ops::Range, pin::pin, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use tokio::time::{Instant, timeout_at};

use super::locks::UploadLock;
use crate::{
    catalog::{Catalog, UploadProgress, UploadRecord},
    content::{ObjectId, PIECE_SIZE, PieceGeometry, Timestamp, to_usize},
    store::{
        backend::ObjectSource,
        capacity::StorageCapacity,
        commit::UploadCommitter,
        convert::EncryptionConverter,
        error::{Error, Result, is_damage},
        hashers::UploadHashers,
        piece_location::PieceLocation,
        stage::{StagedUpload, StagingChunkingMode, UploadStager},
    },
};

/// A body is stored, and its progress saved, one window at a time. A window ends after this many
/// bytes or after [`WINDOW_DURATION`], whichever comes first.
const WINDOW_SIZE: u64 = 8 * PIECE_SIZE;
const WINDOW_DURATION: Duration = Duration::from_secs(5);
const MAX_CONCURRENT_READS: usize = 4;

/// A request body that is consumed in windows of bounded size and duration.
struct WindowedBody<S> {
    frames: S,
    /// The part of the last frame that has not been consumed.
    carried: Bytes,
    broke_off: Option<io::Error>,
}

impl<S: Stream<Item = io::Result<Bytes>> + Unpin> WindowedBody<S> {
    /// Waits for more bytes. Returns false if the body has ended or broken off.
    async fn has_more(&mut self) -> bool {
        while self.carried.is_empty() && self.broke_off.is_none() {
            match self.frames.next().await {
                Some(Ok(frame)) => self.carried = frame,
                Some(Err(cause)) => self.broke_off = Some(cause),
                None => break,
            }
        }
        !self.carried.is_empty()
    }

    /// Streams the next window, of up to `room` bytes. `left` is how many bytes the upload still
    /// lacks. The window that completes the upload reads on to the end of the body, so that an
    /// upload whose body is too long is never saved as complete.
    fn next(&mut self, room: u64, left: u64) -> impl Stream<Item = io::Result<Bytes>> {
        let deadline = Instant::now() + WINDOW_DURATION;
        let room = if left <= room { u64::MAX } else { room };
        stream::unfold((self, 0), move |(this, taken)| async move {
            let has_more = match taken {
                _ if taken >= left => this.has_more().await,
                1.. if taken == room || Instant::now() >= deadline => false,
                _ => timeout_at(deadline, this.has_more()).await.unwrap_or(false),
            };
            let length = this.carried.len().min(to_usize(room - taken));
            has_more.then(|| (Ok(this.carried.split_to(length)), (this, taken + length as u64)))
        })
    }
}

/// Keeps resumable uploads as chunks in the bucket, and lists each upload's chunks in the catalog.
pub struct BucketResumableUploads {
    source: Arc<dyn ObjectSource>,
    catalog: Catalog,
    stager: Arc<UploadStager>,
    committer: Arc<UploadCommitter>,
    capacity: Arc<StorageCapacity>,
    converter: Arc<EncryptionConverter>,
}

impl BucketResumableUploads {
    pub fn new(
        source: &Arc<dyn ObjectSource>,
        catalog: &Catalog,
        stager: &Arc<UploadStager>,
        committer: &Arc<UploadCommitter>,
        capacity: &Arc<StorageCapacity>,
        converter: &Arc<EncryptionConverter>,
    ) -> Self {
        Self {
            source: Arc::clone(source),
            catalog: catalog.clone(),
            stager: Arc::clone(stager),
            committer: Arc::clone(committer),
            capacity: Arc::clone(capacity),
            converter: Arc::clone(converter),
        }
    }

    /// See [`super::ResumableStorage::append`].
    pub async fn append(
        &self,
        lock: &UploadLock,
        upload: &UploadRecord,
        body: impl Stream<Item = io::Result<Bytes>>,
        expiry: impl Fn(&UploadProgress) -> Timestamp,
    ) -> Result<()> {
        let _slot =
            lock.preempted.run_until_cancelled(self.stager.upload_slot()).await.transpose()?;
        let frames = pin!(body.take_until(lock.preempted.cancelled()).fuse());
        let mut windows = WindowedBody { frames, carried: Bytes::new(), broke_off: None };
        let mut upload = upload.clone();
        while windows.has_more().await {
            // If the last stored piece is incomplete, read it back, and store it again together
            // with the new bytes.
            let received = upload.progress.received;
            let first = to_usize(received / PIECE_SIZE);
            let start = received - received % PIECE_SIZE;
            let mut tail = Vec::new();
            if start < received {
                for piece in self.pieces_of(&upload, first).await? {
                    match self.source.read_piece(piece).await {
                        Ok(bytes) => tail.push(Ok(bytes)),
                        Err(cause) => return Err(self.handle_read_error(&upload, cause).await),
                    }
                }
            }
            let window = windows.next(start + WINDOW_SIZE - received, upload.length - received);
            let staging = self.stager.stage(
                stream::iter(tail).chain(window),
                None,
                upload.length - start,
                StagingChunkingMode::Chunks,
            );
            let mut staged = staging.await?;

            let installed = self.committer.install(&mut staged).await?;
            let mut tx = self.catalog.begin().await?;
            if tx.received(upload.id).await? != Some(received) {
                return Err(Error::Gone);
            }
            upload.progress.received = start + staged.size;
            tx.advance_upload(upload.id, upload.progress, expiry(&upload.progress)).await?;
            tx.put_upload_pieces(upload.id, first, &staged.hashes.digests).await?;
            self.capacity.check_quota(&mut tx).await?;
            self.committer.commit(tx, installed).await?;
        }
        let received = upload.progress.received;
        windows.broke_off.map_or(Ok(()), |cause| Err(Error::Paused { received, cause }))
    }

    /// See [`super::ResumableStorage::stage`].
    pub async fn stage(&self, upload: &UploadRecord) -> Result<StagedUpload> {
        let pieces = stream::iter(self.pieces_of(upload, 0).await?);
        let body = pieces
            .map(|piece| self.source.read_piece(piece))
            .buffered(MAX_CONCURRENT_READS)
            .boxed();
        match self
            .stager
            .stage(body, Some(upload.length), upload.length, StagingChunkingMode::BySize)
            .await
        {
            Err(Error::CutOff { cause, .. }) => Err(self.handle_read_error(upload, cause).await),
            staged => staged.map(|staged| staged.resumed_from(upload.id)),
        }
    }

    /// Stores the bytes that an upload has received so far as chunks. `read` returns a range of
    /// those bytes.
    pub async fn import<S: Stream<Item = io::Result<Bytes>>>(
        &self,
        upload: &UploadRecord,
        read: impl Fn(Range<u64>) -> S,
    ) -> Result<()> {
        let received = upload.progress.received;
        for start in (0..received).step_by(to_usize(WINDOW_SIZE)) {
            let window = read(start..received.min(start + WINDOW_SIZE));
            let mut staged =
                self.stager.stage(window, None, WINDOW_SIZE, StagingChunkingMode::Chunks).await?;
            let installed = self.committer.install(&mut staged).await?;
            let mut tx = self.catalog.begin().await?;
            tx.put_upload_pieces(upload.id, to_usize(start / PIECE_SIZE), &staged.hashes.digests)
                .await?;
            self.committer.commit(tx, installed).await?;
        }
        Ok(())
    }

    /// Encrypts or decrypts an upload's chunks to match the encryption setting.
    pub async fn convert(&self, upload: &UploadRecord) -> Result<()> {
        let pieces = self.pieces_of(upload, 0).await?;
        let objects = pieces.into_iter().map(|piece| (piece.object, vec![piece])).collect();
        self.converter.convert_objects(objects).await.map(drop)
    }

    /// The locations of an upload's stored pieces, starting at index `first`.
    async fn pieces_of(&self, upload: &UploadRecord, first: usize) -> Result<Vec<PieceLocation>> {
        let pieces = PieceGeometry::new(upload.progress.received, PIECE_SIZE);
        let digests = self.catalog.upload_pieces(upload.id, first).await?;
        if first + digests.len() != pieces.count() {
            return Err(self.handle_read_error(upload, io::ErrorKind::NotFound.into()).await);
        }
        let piece = |(index, digest)| PieceLocation {
            object: ObjectId::Chunk(digest),
            offset: 0,
            length: pieces.len_of(index),
            digest,
        };
        Ok((first..).zip(digests).map(piece).collect())
    }

    /// Handles a failure to read an upload's chunks, and returns the error to report. If a chunk is
    /// missing or corrupt, either another gateway has advanced the upload, or the upload is damaged
    /// and is reset to the start here. Both cases give [`Error::Gone`].
    pub async fn handle_read_error(&self, upload: &UploadRecord, cause: io::Error) -> Error {
        if !is_damage(&cause) {
            return cause.into();
        }
        let resetting = async {
            let mut tx = self.catalog.begin().await?;
            if tx.received(upload.id).await? == Some(upload.progress.received) {
                tracing::warn!("an unfinished upload was damaged, and must start again");
                let start = UploadHashers::default().progress(0);
                tx.advance_upload(upload.id, start, upload.expires_at).await?;
                tx.put_upload_pieces(upload.id, 0, &[]).await?;
            }
            tx.commit().await
        };
        resetting.await.err().map_or(Error::Gone, Error::from)
    }
}
