//! Every hash of an upload, taken in one pass, in two lanes beside the one that receives.

use std::{io, pin::pin};

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use tokio::{sync::mpsc, task::spawn_blocking};

use super::Result;
use crate::content::{ContentHasher, ContentId, PieceHasher, PieceHashes};

/// How many batches a lane may be behind. In step, each would keep waiting for the others.
const SLACK: usize = 4;

pub struct Hashers {
    pub whole: ContentHasher,
    pub pieces: PieceHasher,
}

impl Default for Hashers {
    fn default() -> Self {
        Self { whole: ContentId::hasher(), pieces: PieceHashes::hasher() }
    }
}

impl Hashers {
    /// SHA-256 is the slowest, so it has a lane to itself. The other hashes each batch's pieces and
    /// then calls `write`, which may block. No write is under way when this returns.
    pub async fn absorb<T: Send + 'static>(
        self,
        batches: impl Stream<Item = Result<Bytes>>,
        target: T,
        write: fn(&mut T, &[u8], &PieceHasher) -> io::Result<()>,
    ) -> Result<(Self, T)> {
        let [(to_hash, unhashed), (to_write, unwritten)] = [SLACK; 2].map(mpsc::channel::<Bytes>);
        let receiving = async move {
            let mut batches = pin!(batches);
            while let Some(batch) = batches.try_next().await?
                && to_hash.send(batch.clone()).await.is_ok()
                && to_write.send(batch).await.is_ok()
            {}
            Result::Ok(())
        };
        let hashing = lane(unhashed, self.whole, |whole, batch| {
            whole.update(batch);
            Ok(())
        });
        let writing = lane(unwritten, (self.pieces, target), move |(pieces, target), batch| {
            pieces.update(batch);
            write(target, batch, pieces)
        });
        let (received, whole, written) = tokio::join!(receiving, hashing, writing);
        let ((pieces, target), whole, ()) = (written?, whole?, received?);
        Ok((Self { whole, pieces }, target))
    }
}

/// Holds a thread only while there are batches, so that a slow client ties none up.
async fn lane<S: Send + 'static>(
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
