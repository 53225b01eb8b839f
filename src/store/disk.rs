//! Writes to the data folder: temporary files, and the installing and removing of objects.
//! Everything here blocks, except [`LocalDisk::run_blocking`].

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::{MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
    sync::Arc,
};

use tempfile::{NamedTempFile, TempDir, TempPath};

use super::{
    durable::sync_folder,
    object_dir::ObjectDir,
    reserve::EmergencySpaceFile,
    stored_file::{self, StoredFile},
    temp_files::TempFiles,
};
use crate::content::ObjectId;

/// The writable data folder: its objects, its folders for temporary files, and its free space.
pub struct LocalDisk {
    pub object_dir: ObjectDir,
    /// The folder for temporary files, which is emptied at start-up.
    staging: PathBuf,
    /// The folder for resumable uploads.
    pub(super) unfinished: PathBuf,
    /// The folder for the spools of imports.
    pub(super) imports: PathBuf,
    pub(super) reserve: EmergencySpaceFile,
    /// How many bytes of the disk uploads must leave free.
    min_free: u64,
}

impl LocalDisk {
    /// Creates the data folder's subfolders, and empties the staging folder. The caller must hold
    /// the data folder's lock.
    pub fn open(object_dir: ObjectDir, min_free: Option<u64>) -> io::Result<Self> {
        let staging = object_dir.root.join("staging");
        let unfinished = object_dir.root.join("unfinished");
        match fs::remove_dir_all(&staging) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => fs::create_dir(&staging)?,
        }
        let imports = object_dir.root.join("imports");
        [&unfinished, &imports].into_iter().try_for_each(fs::create_dir_all)?;
        object_dir.prepare()?;
        object_dir.make_lock_file();
        let reserve = EmergencySpaceFile::new(&object_dir.root)?;
        reserve.adjust();
        let min_free = min_free.unwrap_or((reserve.disk_size / 50).min(1_000_000_000));
        Ok(Self { object_dir, staging, unfinished, imports, reserve, min_free })
    }

    /// Runs `work` on a thread that may block.
    pub(super) async fn run_blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let disk = Arc::clone(self);
        tokio::task::spawn_blocking(move || work(&disk)).await?
    }

    /// Creates an empty file in the staging folder. The file is encrypted if encryption is on.
    pub(super) fn new_file(&self) -> io::Result<(StoredFile, TempPath)> {
        let (file, path) = self.temp_file()?.into_parts();
        Ok((StoredFile::create(file, self.object_dir.encryption.write_key())?, path))
    }

    /// Copies the first `length` bytes of `source` to a synced file in the staging folder. The copy
    /// is encrypted if encryption is on.
    pub(super) fn new_copy(&self, source: &StoredFile, length: u64) -> io::Result<TempPath> {
        let (copy, path) = self.new_file()?;
        source.read_all(length, |offset, bytes| copy.write_at(offset, bytes))?;
        copy.sync().map(|()| path)
    }

    pub(super) fn temp_file(&self) -> io::Result<NamedTempFile> {
        // Keep only the error's kind. The `tempfile` crate's errors include the path, which clients
        // must not see.
        NamedTempFile::new_in(&self.staging).map_err(|error| error.kind().into())
    }

    /// Hard-links a synced file into the staging folder. Makes a synced copy instead if the file
    /// system has no hard links.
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

    /// Durably renames synced temporary files to their objects' names. Then removes any outdated
    /// copy of those objects: the plain copy if encryption is on, and the encrypted copy if it is
    /// off.
    pub(super) fn install(&self, objects: &[ObjectId], files: TempFiles) -> io::Result<()> {
        let mut installed = Vec::new();
        let mut outdated = Vec::new();
        for (file, object) in files.into_paths().into_iter().zip(objects) {
            let mut paths = self.object_dir.locations(object).map(|location| location.path);
            let path = paths.next().unwrap_or_default();
            // After a crash, the object may already be a hard link to this file. A rename would
            // then do nothing, and leave the temporary name behind.
            if !is_same_file(&file, &path) {
                file.persist(&path)?;
            }
            installed.push(path);
            outdated.extend(paths);
        }
        sync_parents(&installed)?;
        let mut removed = Vec::new();
        for path in outdated {
            removed.extend(stored_file::remove(&path)?.then_some(path));
        }
        sync_parents(&removed)
    }

    /// Durably removes objects. Returns the objects that are now gone and, if some other object
    /// could not be removed, the reason.
    pub(super) fn remove(
        &self,
        mut objects: Vec<ObjectId>,
    ) -> io::Result<(Vec<ObjectId>, Option<io::ErrorKind>)> {
        let mut paths = Vec::new();
        let mut refusal = None;
        objects.retain(|object| {
            self.object_dir.locations(object).all(|location| {
                let outcome = stored_file::remove(&location.path).inspect_err(|error| {
                    tracing::warn!("cannot remove {}: {error}", location.path.display());
                    refusal = Some(error.kind());
                });
                paths.push(location.path);
                outcome.is_ok()
            })
        });
        sync_parents(&paths)?;
        Ok((objects, refusal))
    }

    /// How many bytes uploads may still write: the free space less `min_free`.
    pub(super) fn space_for_uploads(&self) -> io::Result<u64> {
        Ok(self.reserve.free_space()?.saturating_sub(self.min_free))
    }

    /// Fails if writing `bytes` more would leave too little free space. It is called for every
    /// batch, so that the limit also holds for concurrent uploads and for uploads of unknown
    /// length.
    pub(super) fn check_space(&self, bytes: usize) -> io::Result<()> {
        if self.space_for_uploads()? < bytes as u64 {
            Err(io::ErrorKind::StorageFull.into())
        } else {
            Ok(())
        }
    }

    pub(super) fn probe_writing(&self) -> io::Result<()> {
        self.check_space(1)?;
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
