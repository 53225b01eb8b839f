//! Computes all hashes of an upload in one pass, on two worker threads that run while more bytes
//! are received.

use std::{io, pin::pin};

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use tokio::{sync::mpsc, task::spawn_blocking};

use super::error::Result;
use crate::{
    catalog::UploadProgress,
    content::{ContentHasher, ContentId, PieceHasher, PieceHashes},
};

/// How many batches may be queued for each worker. Without a queue, the receiver and the two
/// workers would keep waiting for each other.
const QUEUE_LENGTH: usize = 4;

/// The running hashes of an upload: the SHA-256 of the whole, and the SHA-1 and BLAKE3 of each
/// piece.
pub struct UploadHashers {
    pub whole: ContentHasher,
    pub pieces: PieceHasher,
}

impl Default for UploadHashers {
    fn default() -> Self {
        Self { whole: ContentId::hasher(), pieces: PieceHashes::hasher() }
    }
}

impl UploadHashers {
    /// The progress to save for a resumable upload, of which `received` bytes have been hashed.
    pub fn progress(&self, received: u64) -> UploadProgress {
        UploadProgress { received, checksum: self.pieces.checksum() }
    }

    /// Hashes every batch, and writes it to `target`. One worker computes only the SHA-256, which
    /// is the slowest hash. The other worker computes the piece hashes and then calls `write`,
    /// which may block. No write is still running when this returns.
    pub async fn hash_and_write<T: Send + 'static>(
        self,
        batches: impl Stream<Item = Result<Bytes>>,
        target: T,
        write: fn(&mut T, &[u8], &PieceHasher) -> io::Result<()>,
    ) -> Result<(Self, T)> {
        let (to_hash, unhashed) = mpsc::channel::<Bytes>(QUEUE_LENGTH);
        let (to_write, unwritten) = mpsc::channel::<Bytes>(QUEUE_LENGTH);
        let receiving = async move {
            let mut batches = pin!(batches);
            while let Some(batch) = batches.try_next().await?
                && to_hash.send(batch.clone()).await.is_ok()
                && to_write.send(batch).await.is_ok()
            {}
            Result::Ok(())
        };
        let hashing = run_worker(unhashed, self.whole, |whole, batch| {
            whole.update(batch);
            Ok(())
        });
        let writing =
            run_worker(unwritten, (self.pieces, target), move |(pieces, target), batch| {
                pieces.update(batch);
                write(target, batch, pieces)
            });
        let (received, whole, written) = tokio::join!(receiving, hashing, writing);
        let (pieces, target) = written?;
        let whole = whole?;
        received?;
        Ok((Self { whole, pieces }, target))
    }
}

/// Applies `work` to each batch on a blocking thread. The thread is released whenever the queue is
/// empty, so that a slow client does not occupy a thread.
async fn run_worker<S: Send + 'static>(
    mut batches: mpsc::Receiver<Bytes>,
    mut state: S,
    work: impl Fn(&mut S, &[u8]) -> io::Result<()> + Copy + Send + 'static,
) -> io::Result<S> {
    while let Some(first) = batches.recv().await {
        let working = spawn_blocking(move || {
            let ready = std::iter::from_fn(|| batches.try_recv().ok());
            std::iter::once(first).chain(ready).try_for_each(|batch| work(&mut state, &batch))?;
            io::Result::Ok((state, batches))
        });
        (state, batches) = working.await??;
    }
    Ok(state)
}
