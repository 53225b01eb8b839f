//! Temporary working folders, such as for media conversions. They are inside the staging folder,
//! which is emptied at start-up, so a crash leaves nothing behind.

use std::{
    io,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use futures_util::Stream;
use tempfile::TempDir;
use tokio_util::io::ReaderStream;

use super::error::Result;

/// A temporary folder that only the gateway's user can read. Dropping this removes the folder and
/// everything in it.
pub struct ScratchDir(pub(super) TempDir);

impl ScratchDir {
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }
}

impl Drop for ScratchDir {
    fn drop(&mut self) {
        // Removing gigabytes blocks for a while, so do it here, where the runtime can be told.
        // `TempDir` then has nothing left to remove.
        let _ = tokio::task::block_in_place(|| std::fs::remove_dir_all(self.0.path()));
    }
}

/// Opens a working file. Returns its size, and its bytes as a stream that can be staged.
pub async fn open_file(
    path: &Path,
) -> Result<(u64, impl Stream<Item = io::Result<Bytes>> + use<>)> {
    let file = tokio::fs::File::open(path).await?;
    Ok((file.metadata().await?.len(), ReaderStream::with_capacity(file, 512 << 10)))
}
