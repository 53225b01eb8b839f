//! Writing to the data folder. Everything here blocks.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::{MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
};

use tempfile::{NamedTempFile, TempDir, TempPath};

use super::{
    Shelves,
    reserve::Reserve,
    sink::TempFiles,
    stored_file::{self, StoredFile},
};
use crate::content::Object;

pub struct Disk {
    pub shelves: Shelves,
    staging: PathBuf,
    pub(super) unfinished: PathBuf,
    pub(super) imports: PathBuf,
    pub(super) reserve: Reserve,
    /// Uploads leave this much free.
    min_free: u64,
}

impl Disk {
    /// Prepares the folder and empties its staging area. The caller must hold the folder's lock.
    pub fn open(shelves: Shelves, min_free: Option<u64>) -> io::Result<Self> {
        let (staging, unfinished) = (shelves.root.join("staging"), shelves.root.join("unfinished"));
        match fs::remove_dir_all(&staging) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => fs::create_dir(&staging)?,
        }
        let imports = shelves.root.join("imports");
        [&unfinished, &imports].into_iter().try_for_each(fs::create_dir_all)?;
        shelves.prepare()?;
        shelves.make_lock_file();
        let reserve = Reserve::new(&shelves.root)?;
        reserve.adjust();
        let min_free = min_free.unwrap_or((reserve.disk_size / 50).min(1_000_000_000));
        Ok(Self { shelves, staging, unfinished, imports, reserve, min_free })
    }

    /// An empty file in the staging folder, encrypted if new files are.
    pub(super) fn new_file(&self) -> io::Result<(StoredFile, TempPath)> {
        let (file, path) = self.temp_file()?.into_parts();
        Ok((StoredFile::create(file, self.shelves.sealing.current())?, path))
    }

    /// A synced copy of a file's first `length` bytes, in the form that new files get.
    pub(super) fn new_copy(&self, source: &StoredFile, length: u64) -> io::Result<TempPath> {
        let (copy, path) = self.new_file()?;
        source.read_all(length, |offset, bytes| copy.write_at(offset, bytes))?;
        copy.sync().map(|()| path)
    }

    pub(super) fn temp_file(&self) -> io::Result<NamedTempFile> {
        // The crate's own errors name the path, which is not for clients' eyes.
        NamedTempFile::new_in(&self.staging).map_err(|error| error.kind().into())
    }

    /// A second name for a synced file, or a synced copy where the file system has no links.
    pub(super) fn temp_link(&self, source: &Path) -> io::Result<TempPath> {
        let link = tempfile::Builder::new().make_in(&self.staging, |to| fs::hard_link(source, to));
        if let Ok(link) = link {
            return Ok(link.into_temp_path());
        }
        let (mut copy, path) = self.temp_file()?.into_parts();
        io::copy(&mut File::open(source)?, &mut copy)?;
        copy.sync_data().map(|()| path)
    }

    pub(super) fn temp_folder(&self) -> io::Result<TempDir> {
        let private = fs::Permissions::from_mode(0o700);
        tempfile::Builder::new()
            .permissions(private)
            .tempdir_in(&self.staging)
            .map_err(|error| error.kind().into())
    }

    /// Moves synced new files to their objects' names, durably. Then copies in the other form go.
    pub(super) fn place(&self, objects: &[Object], files: TempFiles) -> io::Result<()> {
        let (mut placed, mut outdated) = (Vec::new(), Vec::new());
        for (file, object) in files.into_paths().into_iter().zip(objects) {
            let mut paths = self.shelves.places(object).map(|place| place.path);
            let path = paths.next().unwrap_or_default();
            // After a crash, a link may be in place already. Renaming would then leave both names.
            if !is_same_file(&file, &path) {
                file.persist(&path)?;
            }
            placed.push(path);
            outdated.extend(paths);
        }
        sync_parents(&placed)?;
        let mut removed = Vec::new();
        for path in outdated {
            removed.extend(stored_file::remove(&path)?.then_some(path));
        }
        sync_parents(&removed)
    }

    /// Returns those that are gone, and why some other is not.
    pub(super) fn remove(
        &self,
        mut objects: Vec<Object>,
    ) -> io::Result<(Vec<Object>, Option<io::ErrorKind>)> {
        let mut paths = Vec::new();
        let mut refusal = None;
        objects.retain(|object| {
            self.shelves.places(object).all(|place| {
                let outcome = stored_file::remove(&place.path).inspect_err(|error| {
                    tracing::warn!("cannot remove {}: {error}", place.path.display());
                    refusal = Some(error.kind());
                });
                paths.push(place.path);
                outcome.is_ok()
            })
        });
        sync_parents(&paths)?;
        Ok((objects, refusal))
    }

    /// What uploads may still take.
    pub(super) fn room(&self) -> io::Result<u64> {
        Ok(self.reserve.free_space()?.saturating_sub(self.min_free))
    }

    /// Called for every batch, so that it holds for racing uploads and for those of unknown length.
    pub(super) fn check_room(&self, bytes: usize) -> io::Result<()> {
        if self.room()? < bytes as u64 { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    pub(super) fn probe_writing(&self) -> io::Result<()> {
        self.check_room(1)?;
        tempfile::tempfile_in(&self.staging)
            .map_err(|error| io::Error::from(error.kind()))?
            .write_all(b"probe")
    }
}

fn is_same_file(one: &Path, other: &Path) -> bool {
    let inode = |path| fs::metadata(path).ok().map(|file| file.ino());
    inode(other).is_some_and(|found| inode(one) == Some(found))
}

fn sync_parents(paths: &[PathBuf]) -> io::Result<()> {
    paths
        .iter()
        .filter_map(|path| path.parent())
        .collect::<BTreeSet<_>>()
        .into_iter()
        .try_for_each(sync_folder)
}

pub fn sync_folder(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// Durably, and all at once. Only its owner can read the file.
pub fn replace_file(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let folder =
        path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(bytes)?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    sync_folder(folder)
}
