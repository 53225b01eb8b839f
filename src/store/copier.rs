//! Copies objects from a data folder or a bucket into a backup, and from a backup into a data
//! folder. Encrypted objects stay encrypted. Each copy is verified before it is renamed to its
//! final name. Everything here blocks.

use std::{
    collections::HashSet,
    fs::{self, File},
    io,
    path::{Path, PathBuf},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::SystemTime,
};

use parking_lot::Mutex;
use tempfile::NamedTempFile;

use super::{
    bucket::Bucket,
    data_key::SALT_LENGTH,
    durable::sync_folder,
    error::is_damage,
    object_dir::ObjectDir,
    piece_location::PieceLocation,
    stored_file::{self, FileLocation, StoredFile, is_missing},
};
use crate::content::{Content, ObjectId};

/// The modification time that marks a copy as damaged. No source file has this time, so the next
/// run copies the object again.
const DAMAGED_MTIME: SystemTime = SystemTime::UNIX_EPOCH;

/// Where a backup or a restore reads objects from.
pub enum CopySource {
    Folder(ObjectDir),
    Bucket(Bucket),
}

/// Copies objects into a backup or a data folder, skipping those whose copy is up to date.
pub struct ObjectCopier {
    from: CopySource,
    to: ObjectDir,
    /// Hashes of the paths in `to` that the copied content needs. [`Self::prune`] removes all other
    /// files.
    needed: Mutex<HashSet<u128>>,
    /// Whether existing copies are read and verified even if their size and time are up to date.
    verifies_existing: bool,
    /// Whether `to` was written with another keyring. If so, it may hold good copies under names
    /// that the current data key cannot derive.
    pub has_other_keys: bool,
    copied_bytes: AtomicU64,
}

/// The result of copying one object from the source.
enum CopyOutcome {
    Missing,
    /// The destination has a good copy at this path.
    Good(PathBuf),
    /// The copy failed verification. Holds the temporary file, and the path that the copy would
    /// have been given.
    Damaged(NamedTempFile, PathBuf),
}

impl ObjectCopier {
    pub fn new(from: CopySource, to: ObjectDir, verifies_existing: bool) -> io::Result<Self> {
        to.prepare()?;
        // Remove the temporary files that an interrupted run has left.
        let is_partial = |path: &PathBuf| {
            path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b".tmp"))
        };
        to.files().filter(is_partial).try_for_each(fs::remove_file)?;
        Ok(Self {
            from,
            to,
            needed: Mutex::default(),
            verifies_existing,
            has_other_keys: false,
            copied_bytes: AtomicU64::default(),
        })
    }

    /// How many contents to copy at the same time. Only a bucket gains from more than one, because
    /// each request to it is a network round trip.
    pub fn parallelism(&self) -> usize {
        match self.from {
            CopySource::Folder(_) => 1,
            CopySource::Bucket(_) => 8,
        }
    }

    pub fn copied_bytes(&self) -> u64 {
        self.copied_bytes.load(Relaxed)
    }

    /// Copies the objects of some content, and calls `done` with the size of each. Returns whether
    /// the destination now has a good copy of all of them.
    pub fn copy(&self, content: &Content, done: impl Fn(u64)) -> io::Result<bool> {
        let mut is_whole = true;
        for (object, pieces) in PieceLocation::by_object(content) {
            let (path, is_good) = self.copy_object(&object, &pieces)?;
            self.needed.lock().extend(path.as_deref().map(path_hash));
            is_whole &= is_good;
            done(pieces.iter().map(|piece| piece.length as u64).sum());
        }
        Ok(is_whole)
    }

    fn copy_from_folder(
        &self,
        from: &ObjectDir,
        object: &ObjectId,
        pieces: &[PieceLocation],
    ) -> io::Result<CopyOutcome> {
        // Look twice. A running gateway may replace the plain copy with an encrypted one, or the
        // reverse, between the attempts to open the two.
        let found = from.locations(object).chain(from.locations(object)).find_map(|location| {
            let file = File::open(&location.path).map(|file| (file, location.data_key));
            (!file.as_ref().is_err_and(is_missing)).then_some(file)
        });
        let Some((mut source, data_key)) = found.transpose()? else {
            return Ok(CopyOutcome::Missing);
        };
        let location = self.to.location(object, data_key);
        let stamp = size_and_mtime(&source.metadata()?)?;
        if self.is_up_to_date(&location, pieces, |copy| copy == stamp)? {
            return Ok(CopyOutcome::Good(location.path));
        }
        self.write(location, pieces, stamp.1, |mut copy| io::copy(&mut source, &mut copy).map(drop))
    }

    /// An object's name is derived from its bytes, so an existing copy is up to date if it has the
    /// right size and is not marked as damaged.
    fn copy_from_bucket(
        &self,
        bucket: &Bucket,
        object: &ObjectId,
        pieces: &[PieceLocation],
    ) -> io::Result<CopyOutcome> {
        let runtime = tokio::runtime::Handle::current();
        for location in self.to.locations(object) {
            let data_key = location.data_key;
            let size = pieces.iter().map(|piece| piece.length as u64).sum::<u64>()
                + data_key.map_or(0, |_| SALT_LENGTH as u64);
            if self.is_up_to_date(&location, pieces, |(length, time)| {
                length == size && time != DAMAGED_MTIME
            })? {
                return Ok(CopyOutcome::Good(location.path));
            }
            match self.write(location, pieces, SystemTime::now(), |copy| {
                runtime.block_on(bucket.download(object, data_key, size, copy))
            })? {
                CopyOutcome::Missing => {}
                outcome => return Ok(outcome),
            }
        }
        Ok(CopyOutcome::Missing)
    }

    fn is_up_to_date(
        &self,
        copy: &FileLocation,
        pieces: &[PieceLocation],
        has_stamp: impl FnOnce((u64, SystemTime)) -> bool,
    ) -> io::Result<bool> {
        Ok(fs::metadata(&copy.path).and_then(|file| size_and_mtime(&file)).is_ok_and(has_stamp)
            && (!self.verifies_existing || is_intact(copy, pieces)?))
    }

    fn write(
        &self,
        FileLocation { path, data_key }: FileLocation,
        pieces: &[PieceLocation],
        modified: SystemTime,
        fill: impl FnOnce(&File) -> io::Result<()>,
    ) -> io::Result<CopyOutcome> {
        let copy = NamedTempFile::new_in(path.parent().unwrap_or(&path))?;
        match fill(copy.as_file()) {
            Err(error) if is_missing(&error) => return Ok(CopyOutcome::Missing),
            Err(error) if is_damage(&error) => {}
            filled => filled?,
        }
        self.copied_bytes.fetch_add(copy.as_file().metadata()?.len(), Relaxed);
        let is_good = is_intact(&FileLocation { path: copy.path().to_owned(), data_key }, pieces)?;
        copy.as_file().set_modified(if is_good { modified } else { DAMAGED_MTIME })?;
        copy.as_file().sync_all()?;
        if !is_good {
            return Ok(CopyOutcome::Damaged(copy, path));
        }
        copy.persist(&path)?;
        Ok(CopyOutcome::Good(path))
    }

    /// Returns the path of the object's copy in the destination, if there is one, and whether that
    /// copy is good.
    fn copy_object(
        &self,
        object: &ObjectId,
        pieces: &[PieceLocation],
    ) -> io::Result<(Option<PathBuf>, bool)> {
        let outcome = match &self.from {
            CopySource::Bucket(bucket) => self.copy_from_bucket(bucket, object, pieces)?,
            CopySource::Folder(from) => self.copy_from_folder(from, object, pieces)?,
        };
        let damaged_copy = match outcome {
            CopyOutcome::Good(path) => return Ok((Some(path), true)),
            CopyOutcome::Damaged(copy, path) => Some((copy, path)),
            CopyOutcome::Missing => None,
        };
        for earlier in self.to.locations(object) {
            if is_intact(&earlier, pieces)? {
                return Ok((Some(earlier.path), true));
            }
        }
        // No good copy exists, so keep a damaged one: the undamaged pieces of a blob are still
        // useful. Prefer an earlier copy, which may have pieces that the source has lost.
        if let Some(earlier) = self.to.locations(object).find(|earlier| earlier.path.exists()) {
            return Ok((Some(earlier.path), false));
        }
        let Some((copy, path)) = damaged_copy.filter(|_| !self.has_other_keys) else {
            return Ok((None, pieces.is_empty()));
        };
        copy.persist(&path)?;
        Ok((Some(path), false))
    }

    pub fn sync(&self) -> io::Result<()> {
        self.to.folders().try_for_each(|folder| sync_folder(&folder))
    }

    /// Removes every object from the destination that no call of [`Self::copy`] needed.
    pub fn prune(&self) -> io::Result<()> {
        let needed = self.needed.lock();
        let mut unneeded = self.to.files().filter(|path| !needed.contains(&path_hash(path)));
        unneeded.try_for_each(|path| stored_file::remove(&path).map(drop))
    }
}

fn size_and_mtime(file: &fs::Metadata) -> io::Result<(u64, SystemTime)> {
    Ok((file.len(), file.modified()?))
}

fn is_intact(location: &FileLocation, pieces: &[PieceLocation]) -> io::Result<bool> {
    let read = StoredFile::open(&location.path, location.data_key).and_then(|file| {
        pieces.iter().try_for_each(|piece| piece.read_from(&file, &mut Vec::new()))
    });
    match read {
        Err(error) if is_damage(&error) => Ok(false),
        read => read.map(|()| true),
    }
}

fn path_hash(path: &Path) -> u128 {
    let mut bytes = [0; 16];
    blake3::Hasher::new()
        .update(path.as_os_str().as_encoded_bytes())
        .finalize_xof()
        .fill(&mut bytes);
    u128::from_le_bytes(bytes)
}
