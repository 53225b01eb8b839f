//! Keeps some disk space in reserve, as a file with no other use. Deleting content requires a write
//! to the catalog, so on a full disk nothing could be deleted. Removing the reserve file frees the
//! space for that write.

use std::{
    fs,
    io::{self, Read},
    path::{Path, PathBuf},
};

use parking_lot::Mutex;

const MAX_SIZE: u64 = 16 << 20;

/// A file that reserves disk space, so that the catalog can still record deletions when the disk is
/// full.
pub struct EmergencySpaceFile {
    folder: PathBuf,
    pub disk_size: u64,
    size: u64,
    adjusting: Mutex<()>,
}

impl EmergencySpaceFile {
    pub fn new(folder: &Path) -> io::Result<Self> {
        let disk = rustix::fs::statvfs(folder)?;
        let disk_size = disk.f_blocks.saturating_mul(disk.f_frsize);
        let size = (disk_size / 32).min(MAX_SIZE);
        Ok(Self { folder: folder.to_owned(), disk_size, size, adjusting: Mutex::default() })
    }

    pub fn free_space(&self) -> io::Result<u64> {
        let disk = rustix::fs::statvfs(&self.folder)?;
        // Some network and FUSE file systems report zero for every figure. Treat their space as
        // unlimited.
        Ok(if disk.f_blocks == 0 { u64::MAX } else { disk.f_bavail.saturating_mul(disk.f_frsize) })
    }

    /// Removes the reserve file when the disk is nearly full, and creates it when there is plenty
    /// of space.
    pub fn adjust(&self) {
        let _lock = self.adjusting.lock();
        let path = self.folder.join("reserve");
        let held = fs::metadata(&path).map(|file| file.len()).ok();
        let outcome = self.free_space().and_then(|free| match held {
            Some(_) if free < self.size => fs::remove_file(&path),
            _ if free > 3 * self.size && held != Some(self.size) => self.fill(&path),
            _ => Ok(()),
        });
        if let Err(error) = outcome {
            tracing::warn!("cannot adjust {}: {error}", path.display());
        }
    }

    /// Fills the reserve file with pseudo-random bytes, because zeros would take no space on a
    /// compressing file system.
    fn fill(&self, path: &Path) -> io::Result<()> {
        let mut noise = blake3::Hasher::new().finalize_xof().take(self.size);
        io::copy(&mut noise, &mut io::BufWriter::with_capacity(1 << 20, fs::File::create(path)?))
            .map(drop)
    }
}
