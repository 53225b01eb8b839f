//! Resumable uploads that any gateway can go on with. What has come is kept as chunks, so nothing is
//! in any one gateway's memory or folder. At the end they are read once more, for the file's SHA-256.

use std::{io, pin::pin, time::Duration};

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use tokio::time::{Instant, timeout_at};

use crate::{
    catalog::{Progress, Upload},
    content::{Object, PIECE_SIZE, Pieces, Timestamp, in_memory},
    store::{Error, Form, Result, Staged, Store, Turn, read::is_damage, shelves::PieceAt},
};

/// Progress is saved after this many bytes, or this long.
pub(super) const WINDOW: u64 = 8 * PIECE_SIZE;
const WINDOW_TIME: Duration = Duration::from_secs(5);
const READS_AT_ONCE: usize = 4;

/// A body that is taken a window at a time.
struct Windows<S> {
    frames: S,
    /// What is left of the last frame.
    carried: Bytes,
    broke_off: Option<io::Error>,
}

impl<S: Stream<Item = io::Result<Bytes>> + Unpin> Windows<S> {
    /// Waits for bytes, and returns false if the body is over.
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

    /// Up to `room` bytes. One that reaches `left` goes on, so that the whole of an upload is never
    /// saved before the body has been seen to end there.
    fn next(&mut self, room: u64, left: u64) -> impl Stream<Item = io::Result<Bytes>> {
        let deadline = Instant::now() + WINDOW_TIME;
        let room = if left <= room { u64::MAX } else { room };
        stream::unfold((self, 0), move |(this, taken)| async move {
            let has_more = match taken {
                _ if taken >= left => this.has_more().await,
                1.. if taken == room || Instant::now() >= deadline => false,
                _ => timeout_at(deadline, this.has_more()).await.unwrap_or(false),
            };
            let length = this.carried.len().min(in_memory(room - taken));
            has_more.then(|| (Ok(this.carried.split_to(length)), (this, taken + length as u64)))
        })
    }
}

impl Store {
    /// Adds a body to an upload. What came before the body broke off is kept. Fails with [`Error::Gone`]
    /// if the upload is no longer where its row was.
    pub async fn append_in_bucket(
        &self,
        turn: &Turn,
        upload: &Upload,
        body: impl Stream<Item = io::Result<Bytes>>,
        expiry: impl Fn(&Progress) -> Timestamp,
    ) -> Result<()> {
        let _slot = turn.ousted.run_until_cancelled(self.upload_slot()).await.transpose()?;
        let frames = pin!(body.take_until(turn.ousted.cancelled()).fuse());
        let mut windows = Windows { frames, carried: Bytes::new(), broke_off: None };
        let mut upload = upload.clone();
        while windows.has_more().await {
            // A short last piece is written again, with what follows it.
            let received = upload.progress.received;
            let (first, start) =
                (in_memory(received / PIECE_SIZE), received - received % PIECE_SIZE);
            let mut tail = Vec::new();
            if start < received {
                for piece in self.pieces_of(&upload, first).await? {
                    match self.read_stored(piece).await {
                        Ok(bytes) => tail.push(Ok(bytes)),
                        Err(cause) => return Err(self.unreadable(&upload, cause).await),
                    }
                }
            }
            let window = windows.next(start + WINDOW - received, upload.length - received);
            let staging = self.stage(
                stream::iter(tail).chain(window),
                None,
                upload.length - start,
                Form::Chunks,
            );
            let mut staged = staging.await?;

            let placed = self.place(&mut staged).await?;
            let mut tx = self.catalog.begin().await?;
            if tx.received(upload.id).await? != Some(received) {
                return Err(Error::Gone);
            }
            upload.progress.received = start + staged.size;
            tx.advance_upload(upload.id, upload.progress, expiry(&upload.progress)).await?;
            tx.put_upload_pieces(upload.id, first, &staged.hashes.digests).await?;
            self.check_quota(&mut tx).await?;
            self.commit(tx, placed).await?;
        }
        let received = upload.progress.received;
        windows.broke_off.map_or(Ok(()), |cause| Err(Error::Paused { received, cause }))
    }

    /// For an upload that has all of its bytes. Fails as [`Self::append_in_bucket`] does.
    pub async fn stage_from_bucket(&self, upload: &Upload) -> Result<Staged> {
        let pieces = stream::iter(self.pieces_of(upload, 0).await?);
        let body = pieces.map(|piece| self.read_stored(piece)).buffered(READS_AT_ONCE).boxed();
        match self.stage(body, Some(upload.length), upload.length, Form::ToStore).await {
            Err(Error::CutOff { cause, .. }) => Err(self.unreadable(upload, cause).await),
            staged => staged.map(|staged| staged.of_upload(upload.id)),
        }
    }

    /// From the piece `first` on.
    pub(super) async fn pieces_of(&self, upload: &Upload, first: usize) -> Result<Vec<PieceAt>> {
        let pieces = Pieces::new(upload.progress.received, PIECE_SIZE);
        let digests = self.catalog.upload_pieces(upload.id, first).await?;
        if first + digests.len() != pieces.count() {
            return Err(self.unreadable(upload, io::ErrorKind::NotFound.into()).await);
        }
        let piece = |(index, digest)| PieceAt {
            object: Object::Chunk(digest),
            offset: 0,
            length: pieces.len_of(index),
            digest,
        };
        Ok((first..).zip(digests).map(piece).collect())
    }

    /// Either another gateway has moved the upload on, or it is damaged, and starts again.
    pub(super) async fn unreadable(&self, upload: &Upload, cause: io::Error) -> Error {
        if !is_damage(&cause) {
            return cause.into();
        }
        let resetting = async {
            let mut tx = self.catalog.begin().await?;
            if tx.received(upload.id).await? == Some(upload.progress.received) {
                tracing::warn!("an unfinished upload was damaged, and must start again");
                tx.advance_upload(upload.id, self.plan_upload(upload.length).1, upload.expires_at)
                    .await?;
                tx.put_upload_pieces(upload.id, 0, &[]).await?;
            }
            self.commit(tx, None).await
        };
        resetting.await.err().unwrap_or(Error::Gone)
    }
}
