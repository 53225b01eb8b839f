//! Where the blobs and chunks of a data folder or a backup are. Each can be plain or encrypted, under
//! two different names. Everything here blocks, and only `prepare` and `make_lock_file` write.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use super::{
    disk::sync_folder,
    stored_file::{Place, SUFFIX, StoredFile},
    vault::Vault,
};
use crate::content::{Content, Object, PieceDigest};

const BLOBS: &str = "blobs";
const CHUNKS: &str = "chunks";
/// Locked beside the folder `blobs`, which earlier releases lock: NFS shares only the locks of files.
const SWEEP_LOCK: &str = "sweep.lock";

#[derive(Clone, Default)]
pub struct Sealing {
    pub vault: Option<Arc<Vault>>,
    /// Whether new files are encrypted. Old ones are read either way.
    pub is_on: bool,
}

impl Sealing {
    /// What a new file is encrypted with.
    pub(super) fn current(&self) -> Option<&Vault> {
        self.vault.as_deref().filter(|_| self.is_on)
    }

    /// The form that new files get, and then the other one if there can be such files.
    pub(super) fn forms(&self) -> impl Iterator<Item = Option<&Vault>> {
        let other = self.vault.as_deref().map(|vault| Some(vault).filter(|_| !self.is_on));
        std::iter::once(self.current()).chain(other)
    }
}

#[derive(Clone)]
pub struct Shelves {
    pub root: PathBuf,
    pub sealing: Sealing,
}

impl Shelves {
    pub fn new(root: &Path, sealing: Sealing) -> Self {
        Self { root: root.to_owned(), sealing }
    }

    /// All folders exist from the start, so that placing an object never has to sync a parent.
    pub(super) fn prepare(&self) -> io::Result<()> {
        self.folders().try_for_each(fs::create_dir_all)?;
        [BLOBS, CHUNKS, ""].iter().try_for_each(|name| sync_folder(&self.root.join(name)))
    }

    pub(super) fn folders(&self) -> impl Iterator<Item = PathBuf> {
        let of_kind =
            |kind| (0..=u8::MAX).map(move |prefix| self.root.join(format!("{kind}/{prefix:02x}")));
        of_kind(BLOBS).chain(of_kind(CHUNKS))
    }

    /// In the order of [`Sealing::forms`].
    pub(super) fn places(&self, object: &Object) -> impl Iterator<Item = Place<'_>> {
        self.sealing.forms().map(|vault| self.place(object, vault))
    }

    pub(super) fn place<'a>(&self, object: &Object, vault: Option<&'a Vault>) -> Place<'a> {
        Place { path: self.root.join(name_of(object, vault)), vault }
    }

    /// Appends a piece to an empty `buffer`, or fails if it is not as it should be.
    pub(super) fn read_piece(&self, piece: &PieceAt, buffer: &mut Vec<u8>) -> io::Result<()> {
        piece.read_from(&StoredFile::open_any(self.places(&piece.object))?, buffer)
    }

    pub(super) fn has(&self, object: &Object) -> io::Result<bool> {
        self.places(object).try_fold(false, |found, place| Ok(found || place.path.try_exists()?))
    }

    pub fn files(&self) -> impl Iterator<Item = PathBuf> + use<> {
        let entries = [BLOBS, CHUNKS].map(|kind| walkdir::WalkDir::new(self.root.join(kind)));
        let entries = entries.into_iter().flatten().flatten();
        entries.filter(|entry| entry.file_type().is_file()).map(walkdir::DirEntry::into_path)
    }

    /// The encrypted ones if new files are plain, and the other way round.
    pub fn files_in_other_form(&self) -> impl Iterator<Item = PathBuf> {
        self.files()
            .filter(|path| path.extension().is_some_and(|end| end == SUFFIX) != self.sealing.is_on)
    }

    pub(super) fn probe(&self) -> io::Result<()> {
        [BLOBS, CHUNKS].iter().try_for_each(|kind| fs::read_dir(self.root.join(kind)).map(drop))
    }

    /// On a full disk it waits for another start, and the folder's lock does until then.
    pub(super) fn make_lock_file(&self) {
        let _ =
            File::options().create(true).append(true).mode(0o600).open(self.root.join(SWEEP_LOCK));
    }

    fn locks(&self, is_exclusive: bool) -> io::Result<Vec<File>> {
        let file = File::options().read(true).write(is_exclusive).open(self.root.join(SWEEP_LOCK));
        Ok(std::iter::once(File::open(self.root.join(BLOBS))?).chain(file).collect())
    }

    /// Keeps any gateway from removing objects, until what this returns is dropped.
    pub fn hold(&self) -> io::Result<Vec<File>> {
        let locks = self.locks(false)?;
        locks.iter().try_for_each(File::lock_shared).map(|()| locks)
    }

    /// The right to remove objects, unless someone has a [`Self::hold`].
    pub(super) fn claim(&self) -> io::Result<Option<Vec<File>>> {
        let locks = self.locks(true)?;
        match locks.iter().try_for_each(File::try_lock) {
            Ok(()) => Ok(Some(locks)),
            Err(fs::TryLockError::WouldBlock) => Ok(None),
            Err(fs::TryLockError::Error(error)) => Err(error),
        }
    }
}

/// Its path below a data folder, a backup or a bucket's prefix.
pub(super) fn name_of(object: &Object, vault: Option<&Vault>) -> String {
    let (kind, plain) = match object {
        Object::Blob(id) => (BLOBS, id.to_string()),
        Object::Chunk(digest) => (CHUNKS, digest.to_string()),
    };
    let name = vault.map_or(plain, |vault| format!("{}.{SUFFIX}", vault.name(object)));
    format!("{kind}/{}/{name}", &name[..2])
}

/// A piece, and where in which object it is.
#[derive(Clone, Copy)]
pub struct PieceAt {
    pub object: Object,
    pub offset: u64,
    pub length: usize,
    pub digest: PieceDigest,
}

impl PieceAt {
    pub fn of(content: &Content, index: usize) -> Self {
        let (object, offset) = content.locate(index);
        Self {
            object,
            offset,
            length: content.pieces().len_of(index),
            digest: content.digests[index],
        }
    }

    /// Each object of some content, once, with its pieces.
    pub fn by_object(content: &Content) -> Vec<(Object, Vec<Self>)> {
        let mut objects = indexmap::IndexMap::<_, Vec<_>>::new();
        if content.size == 0 {
            objects.insert(Object::Blob(content.id), Vec::new());
        }
        for piece in (0..content.digests.len()).map(|index| Self::of(content, index)) {
            let pieces = objects.entry(piece.object).or_default();
            if pieces.is_empty() || piece.offset > 0 {
                pieces.push(piece);
            }
        }
        objects.into_iter().collect()
    }

    pub fn read_from(&self, file: &StoredFile, buffer: &mut Vec<u8>) -> io::Result<()> {
        file.read_at(self.offset, self.length, buffer)?;
        self.check(buffer)
    }

    pub fn check(&self, bytes: &[u8]) -> io::Result<()> {
        if PieceDigest::of(bytes) != self.digest {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "its checksum is wrong"));
        }
        Ok(())
    }
}
