//! The storage that a download is written to while it is in progress: a spool in the store, a plain
//! file, or memory.

use std::{
    fs::File,
    io::{self, Read, Write},
    os::unix::fs::FileExt,
    sync::Arc,
};

use parking_lot::Mutex;

use super::Result;
use crate::{content::to_usize, store::SpoolFile};

/// Random-access storage for the bytes of a download in progress. Every method may block, so async
/// code must call it on a blocking thread.
pub trait DownloadStorage: Send + Sync + 'static {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

impl DownloadStorage for SpoolFile {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read_at(offset, buffer)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_at(offset, bytes)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}

/// Runs blocking I/O on `target` in Tokio's blocking thread pool.
pub(super) async fn run_blocking<O: ?Sized + Send + Sync + 'static, T: Send + 'static>(
    target: &Arc<O>,
    work: impl FnOnce(&O) -> io::Result<T> + Send + 'static,
) -> Result<T> {
    let target = Arc::clone(target);
    Ok(tokio::task::spawn_blocking(move || work(&target)).await.map_err(io::Error::from)??)
}

impl DownloadStorage for File {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}

/// In-memory storage for a small file. The vector must already have the file's size, because writes
/// do not grow it.
impl DownloadStorage for Mutex<Vec<u8>> {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.lock().get(to_usize(offset)..).unwrap_or_default().read_exact(buffer)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.lock().get_mut(to_usize(offset)..).unwrap_or_default().write_all(bytes)
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
