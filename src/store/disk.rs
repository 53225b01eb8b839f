//! Objects as files in the data folder. Everything here blocks.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io::{self, Read, Seek, SeekFrom, Write},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use tempfile::{NamedTempFile, TempDir, TempPath};

use super::{reserve::Reserve, sink::TempFiles};
use crate::content::Object;

const BLOBS: &str = "blobs";
const CHUNKS: &str = "chunks";

pub struct Disk {
    root: PathBuf,
    staging: PathBuf,
    pub(super) unfinished: PathBuf,
    pub(super) reserve: Reserve,
}

impl Disk {
    /// Prepares the folder and empties its staging area. The caller must hold the folder's lock.
    pub fn open(root: &Path) -> io::Result<Self> {
        let staging = root.join("staging");
        match fs::remove_dir_all(&staging) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => fs::create_dir(&staging)?,
        }
        // All folders exist from the start, so that placing an object never has to sync a parent.
        for kind in [BLOBS, CHUNKS] {
            for prefix in 0..=u8::MAX {
                fs::create_dir_all(root.join(kind).join(format!("{prefix:02x}")))?;
            }
            sync_folder(&root.join(kind))?;
        }
        let unfinished = root.join("unfinished");
        fs::create_dir_all(&unfinished)?;
        sync_folder(root)?;
        let reserve = Reserve::new(root)?;
        reserve.adjust();
        Ok(Self { root: root.to_owned(), staging, unfinished, reserve })
    }

    fn path(&self, object: &Object) -> PathBuf {
        let (kind, name) = match object {
            Object::Blob(id) => (BLOBS, id.to_string()),
            Object::Chunk(digest) => (CHUNKS, digest.to_string()),
        };
        self.root.join(kind).join(&name[..2]).join(name)
    }

    pub(super) fn temp_file(&self) -> io::Result<NamedTempFile> {
        // The crate's own errors name the path, which is not for clients' eyes.
        NamedTempFile::new_in(&self.staging).map_err(|error| error.kind().into())
    }

    /// A second name for a synced file, or a synced copy where the file system has no links.
    pub(super) fn temp_copy(&self, source: &Path) -> io::Result<TempPath> {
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

    /// Moves synced files to their objects' names, durably.
    pub(super) fn place(&self, objects: &[Object], files: TempFiles) -> io::Result<()> {
        let paths: Vec<PathBuf> = objects.iter().map(|object| self.path(object)).collect();
        for (file, path) in files.into_paths().into_iter().zip(&paths) {
            file.persist(path)?;
        }
        sync_parents(&paths)
    }

    /// Returns those that are gone.
    pub(super) fn remove(&self, mut objects: Vec<Object>) -> io::Result<Vec<Object>> {
        objects.retain(|object| match fs::remove_file(self.path(object)) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                tracing::warn!(
                    "cannot remove unused bytes yet: {}: {error}",
                    self.path(object).display()
                );
                false
            }
            _ => true,
        });
        sync_parents(&objects.iter().map(|object| self.path(object)).collect::<Vec<_>>())?;
        Ok(objects)
    }

    /// Appends up to `length` bytes of an object to `buffer`.
    pub(super) fn read(
        &self,
        object: &Object,
        offset: u64,
        length: usize,
        buffer: &mut Vec<u8>,
    ) -> io::Result<()> {
        let mut file = File::open(self.path(object))?;
        file.seek(SeekFrom::Start(offset))?;
        file.take(length as u64).read_to_end(buffer).map(drop)
    }

    pub(super) fn has(&self, object: &Object) -> io::Result<bool> {
        self.path(object).try_exists()
    }

    pub(super) fn free_space(&self) -> io::Result<u64> {
        self.reserve.free_space()
    }

    pub(super) fn probe_reading(&self) -> io::Result<()> {
        fs::read_dir(self.root.join(BLOBS))?;
        fs::read_dir(self.root.join(CHUNKS)).map(drop)
    }

    pub(super) fn probe_writing(&self) -> io::Result<()> {
        tempfile::tempfile_in(&self.staging)
            .map_err(|error| io::Error::from(error.kind()))?
            .write_all(b"probe")
    }
}

pub(super) fn has_objects(root: &Path) -> bool {
    let is_object = |entry: walkdir::DirEntry| entry.file_type().is_file();
    [BLOBS, CHUNKS]
        .iter()
        .any(|kind| walkdir::WalkDir::new(root.join(kind)).into_iter().flatten().any(is_object))
}

fn sync_parents(paths: &[PathBuf]) -> io::Result<()> {
    paths
        .iter()
        .filter_map(|path| path.parent())
        .collect::<BTreeSet<_>>()
        .into_iter()
        .try_for_each(sync_folder)
}

pub(super) fn sync_folder(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}
