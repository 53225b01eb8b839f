//! The layout of blobs and chunks in a data folder or a backup. An object can be stored plain or
//! encrypted, and has a different name in each case. Everything here blocks, and only `prepare` and
//! `make_lock_file` write.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use super::{
    data_key::DataKey,
    durable::sync_folder,
    piece_location::PieceLocation,
    stored_file::{ENCRYPTED_EXTENSION, FileLocation, StoredFile},
};
use crate::content::ObjectId;

const BLOBS: &str = "blobs";
const CHUNKS: &str = "chunks";
/// The file whose lock keeps a sweep and a backup apart. The `blobs` folder is locked as well,
/// because earlier releases lock only that. The file is needed because NFS shares the locks of
/// files between machines, but not those of folders.
const SWEEP_LOCK: &str = "sweep.lock";

/// The store's data key, if it has one, and whether new files are encrypted with that key.
#[derive(Clone, Default)]
pub struct StoreEncryption {
    pub data_key: Option<Arc<DataKey>>,
    /// Whether new files are encrypted. Existing encrypted files can be read either way.
    pub encrypts_new_files: bool,
}

impl StoreEncryption {
    /// The key that new files are encrypted with, or `None` if they are written plain.
    pub(super) fn write_key(&self) -> Option<&DataKey> {
        self.data_key.as_deref().filter(|_| self.encrypts_new_files)
    }

    /// The keys with which an existing file may have been written, where `None` means plain. The
    /// first is [`Self::write_key`]. A store that has a data key also has a second possibility, for
    /// files from before the encryption setting changed.
    pub(super) fn read_keys(&self) -> impl Iterator<Item = Option<&DataKey>> {
        let other = self
            .data_key
            .as_deref()
            .map(|data_key| Some(data_key).filter(|_| !self.encrypts_new_files));
        std::iter::once(self.write_key()).chain(other)
    }
}

/// A folder that holds objects in `blobs/` and `chunks/`: a data folder or a backup.
#[derive(Clone)]
pub struct ObjectDir {
    pub root: PathBuf,
    pub encryption: StoreEncryption,
}

impl ObjectDir {
    pub fn new(root: &Path, encryption: StoreEncryption) -> Self {
        Self { root: root.to_owned(), encryption }
    }

    /// Creates every subfolder in advance, so that installing an object never has to create a
    /// folder and sync its parent.
    pub(super) fn prepare(&self) -> io::Result<()> {
        self.folders().try_for_each(fs::create_dir_all)?;
        [BLOBS, CHUNKS, ""].iter().try_for_each(|name| sync_folder(&self.root.join(name)))
    }

    pub(super) fn folders(&self) -> impl Iterator<Item = PathBuf> {
        let of_kind =
            |kind| (0..=u8::MAX).map(move |prefix| self.root.join(format!("{kind}/{prefix:02x}")));
        of_kind(BLOBS).chain(of_kind(CHUNKS))
    }

    /// The paths at which an object may be stored, in the order of [`StoreEncryption::read_keys`].
    pub(super) fn locations(&self, object: &ObjectId) -> impl Iterator<Item = FileLocation<'_>> {
        self.encryption.read_keys().map(|data_key| self.location(object, data_key))
    }

    pub(super) fn location<'a>(
        &self,
        object: &ObjectId,
        data_key: Option<&'a DataKey>,
    ) -> FileLocation<'a> {
        FileLocation { path: self.root.join(object_path(object, data_key)), data_key }
    }

    /// Reads a piece into an empty `buffer`. Fails unless the piece matches its checksum.
    pub(super) fn read_piece_into(
        &self,
        piece: &PieceLocation,
        buffer: &mut Vec<u8>,
    ) -> io::Result<()> {
        piece.read_from(&StoredFile::open_any(self.locations(&piece.object))?, buffer)
    }

    pub(super) fn has(&self, object: &ObjectId) -> io::Result<bool> {
        self.locations(object)
            .try_fold(false, |found, location| Ok(found || location.path.try_exists()?))
    }

    pub fn files(&self) -> impl Iterator<Item = PathBuf> + use<> {
        let entries = [BLOBS, CHUNKS].map(|kind| walkdir::WalkDir::new(self.root.join(kind)));
        let entries = entries.into_iter().flatten().flatten();
        entries.filter(|entry| entry.file_type().is_file()).map(walkdir::DirEntry::into_path)
    }

    /// The object files that do not match the encryption setting: the encrypted files if encryption
    /// is off, and the plain files if it is on.
    pub fn unconverted_files(&self) -> impl Iterator<Item = PathBuf> {
        self.files().filter(|path| {
            path.extension().is_some_and(|end| end == ENCRYPTED_EXTENSION)
                != self.encryption.encrypts_new_files
        })
    }

    pub(super) fn check_readable(&self) -> io::Result<()> {
        [BLOBS, CHUNKS].iter().try_for_each(|kind| fs::read_dir(self.root.join(kind)).map(drop))
    }

    /// Creates the sweep's lock file. On a full disk this fails and is tried again at the next
    /// start. Until then, only the `blobs` folder is locked.
    pub(super) fn make_lock_file(&self) {
        let _ =
            File::options().create(true).append(true).mode(0o600).open(self.root.join(SWEEP_LOCK));
    }

    fn locks(&self, is_exclusive: bool) -> io::Result<Vec<File>> {
        let file = File::options().read(true).write(is_exclusive).open(self.root.join(SWEEP_LOCK));
        Ok(std::iter::once(File::open(self.root.join(BLOBS))?).chain(file).collect())
    }

    /// Keeps every gateway from removing objects until the returned files are dropped.
    pub fn block_sweeps(&self) -> io::Result<Vec<File>> {
        let locks = self.locks(false)?;
        locks.iter().try_for_each(File::lock_shared).map(|()| locks)
    }

    /// Takes the locks that are needed to remove objects. `None` if they are held, as by a backup
    /// that has called [`Self::block_sweeps`].
    pub(super) fn try_lock_for_sweep(&self) -> io::Result<Option<Vec<File>>> {
        let locks = self.locks(true)?;
        match locks.iter().try_for_each(File::try_lock) {
            Ok(()) => Ok(Some(locks)),
            Err(fs::TryLockError::WouldBlock) => Ok(None),
            Err(fs::TryLockError::Error(error)) => Err(error),
        }
    }
}

/// An object's path, relative to a data folder, a backup or a bucket's prefix. With a data key,
/// this is the path of the encrypted copy.
pub(super) fn object_path(object: &ObjectId, data_key: Option<&DataKey>) -> String {
    let (kind, plain) = match object {
        ObjectId::Blob(id) => (BLOBS, id.to_string()),
        ObjectId::Chunk(digest) => (CHUNKS, digest.to_string()),
    };
    let name = data_key
        .map_or(plain, |data_key| format!("{}.{ENCRYPTED_EXTENSION}", data_key.name(object)));
    format!("{kind}/{}/{name}", &name[..2])
}
