//! Every hash of an upload, taken in one pass.

use std::io;

use bytes::Bytes;
use tokio::task::spawn_blocking;

use crate::content::{ContentHasher, ContentId, PieceHasher, PieceHashes};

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
    /// SHA-256 is the slowest, so it has a thread to itself. The other takes the rest, and `write`.
    pub async fn update<T: Send + 'static>(
        self,
        batch: Bytes,
        write: impl FnOnce(&[u8]) -> io::Result<T> + Send + 'static,
    ) -> io::Result<(Self, T)> {
        let (Self { mut whole, mut pieces }, bytes) = (self, batch.clone());
        let hashing = spawn_blocking(move || {
            whole.update(&bytes);
            whole
        });
        let writing = spawn_blocking(move || {
            pieces.update(&batch);
            write(&batch).map(|written| (pieces, written))
        });
        let (whole, written) = tokio::join!(hashing, writing);
        let (pieces, written) = written??;
        Ok((Self { whole: whole?, pieces }, written))
    }
}
