//! Reads and writes a torrent's files on the user's disk. The paths are the sanitized (portable) ones, so
//! a torrent cannot write outside its folder.

use std::{
    fs::{self, File},
    io,
    ops::Range,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::RwLock;

use crate::{
    content::to_usize,
    fetch::DownloadStorage,
    torrent::{InfoDict, TorrentSegment},
};

/// The files of one torrent on the user's disk, which a download reads and writes by torrent offset.
pub struct TorrentFilesOnDisk {
    info: Arc<InfoDict>,
    paths: Vec<String>,
    /// The path of the torrent's folder, or of the file in a single-file torrent.
    root: RwLock<PathBuf>,
}

impl TorrentFilesOnDisk {
    pub fn new(info: &Arc<InfoDict>, root: &Path) -> Arc<Self> {
        Arc::new(Self {
            info: Arc::clone(info),
            paths: info.portable_paths().1,
            root: RwLock::new(root.to_owned()),
        })
    }

    fn with_path<T>(&self, file: usize, act: impl FnOnce(&Path) -> T) -> T {
        let root = self.root.read();
        if self.info.is_folder { act(&root.join(&self.paths[file])) } else { act(&root) }
    }

    fn sizes(&self) -> impl Iterator<Item = (usize, u64)> {
        self.info.files.iter().map(|file| file.size).enumerate()
    }

    /// Whether every file exists and has the right size.
    pub fn exist(&self) -> bool {
        self.sizes().all(|(file, size)| {
            self.with_path(file, |path| {
                path.metadata().is_ok_and(|it| it.is_file() && it.len() == size)
            })
        })
    }

    pub fn create(&self) -> io::Result<()> {
        self.sizes().try_for_each(|(file, size)| {
            self.with_path(file, |path| {
                path.parent().map_or(Ok(()), fs::create_dir_all)?;
                File::options().write(true).create(true).truncate(false).open(path)?.set_len(size)
            })
        })
    }

    /// Runs `moving`, which must rename the root to `to`, and then uses the new path. Peers are still being
    /// served, so the lock is held throughout to keep them from opening a file at the old path.
    pub fn move_root(&self, to: &Path, moving: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let mut root = self.root.write();
        moving().map(|()| to.clone_into(&mut root))
    }

    /// Maps a range of the torrent to a file's index and a range in that file. The `PieceTracker` never
    /// asks for a range that spans files or includes padding.
    fn locate(&self, offset: u64, length: usize) -> io::Result<(usize, Range<u64>)> {
        match self.info.extents.segments(offset..offset + length as u64).next() {
            Some(TorrentSegment::File(file, part)) if to_usize(part.end - part.start) == length => {
                Ok((file, part))
            }
            _ => Err(io::ErrorKind::InvalidInput.into()),
        }
    }
}

impl DownloadStorage for TorrentFilesOnDisk {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let (file, part) = self.locate(offset, buffer.len())?;
        self.with_path(file, |path| File::open(path))?.read_exact_at(buffer, part.start)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (file, part) = self.locate(offset, bytes.len())?;
        self.with_path(file, |path| File::options().write(true).open(path))?
            .write_all_at(bytes, part.start)
    }

    fn sync(&self) -> io::Result<()> {
        self.sizes()
            .try_for_each(|(file, _)| self.with_path(file, |path| File::open(path))?.sync_data())
    }
}
