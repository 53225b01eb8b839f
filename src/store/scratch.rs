//! Working files. They live in the staging folder, so what a crash leaves goes at the next start.

use std::{
    io,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use futures_util::Stream;
use tempfile::TempDir;
use tokio_util::io::ReaderStream;

use super::{Result, Store};

/// A private folder that goes, with all in it, when this is dropped.
pub struct Scratch(TempDir);

impl Scratch {
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // Removing gigabytes takes a while. `TempDir` then finds nothing left to do.
        let _ = tokio::task::block_in_place(|| std::fs::remove_dir_all(self.0.path()));
    }
}

impl Store {
    pub async fn scratch(&self) -> Result<Scratch> {
        Ok(self.on_disk(|disk| disk.temp_folder().map(Scratch)).await?)
    }
}

/// A working file's size, and its bytes as a body to stage.
pub async fn open_file(
    path: &Path,
) -> Result<(u64, impl Stream<Item = io::Result<Bytes>> + use<>)> {
    let file = tokio::fs::File::open(path).await?;
    Ok((file.metadata().await?.len(), ReaderStream::with_capacity(file, 512 << 10)))
}
