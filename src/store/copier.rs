//! Copies objects from a data folder or a bucket into a backup, and back into a data folder.
//! Encrypted ones stay encrypted. Each is verified before it takes its name. Everything here blocks.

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
    Bucket, Shelves,
    disk::sync_folder,
    read::is_damage,
    shelves::PieceAt,
    stored_file::{self, Place, StoredFile, is_missing},
    vault::SALT,
};
use crate::content::{Content, Object};

/// A damaged copy gets a time that no source has, so that it is tried again.
const DAMAGED: SystemTime = SystemTime::UNIX_EPOCH;

pub struct Copier {
    from: Shelves,
    /// Where the objects are, if not on the shelves of `from`.
    bucket: Option<Bucket>,
    to: Shelves,
    /// Short hashes of the paths in `to` that are needed.
    needed: Mutex<HashSet<u128>>,
    /// Whether a copy that looks up to date is read all the same.
    distrusts: bool,
    /// `to` has another keyring, under which there may be good copies that cannot be seen from here.
    pub has_other_keys: bool,
    copied_bytes: AtomicU64,
}

/// What has become of one object in the source.
enum Fetched {
    Missing,
    /// `to` has a good copy at this path.
    Good(PathBuf),
    /// A copy that does not verify, and the path that it would have.
    Damaged(NamedTempFile, PathBuf),
}

impl Copier {
    pub fn new(
        from: Shelves,
        bucket: Option<Bucket>,
        to: Shelves,
        distrusts: bool,
    ) -> io::Result<Self> {
        to.prepare()?;
        // What a copy that was cut off has left.
        let is_partial = |path: &PathBuf| {
            path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b".tmp"))
        };
        to.files().filter(is_partial).try_for_each(fs::remove_file)?;
        Ok(Self {
            from,
            bucket,
            to,
            needed: Mutex::default(),
            distrusts,
            has_other_keys: false,
            copied_bytes: AtomicU64::default(),
        })
    }

    /// How many contents are worth copying at once. Each request to a bucket is a round trip.
    pub fn parallelism(&self) -> usize {
        if self.bucket.is_some() { 8 } else { 1 }
    }

    pub fn copied_bytes(&self) -> u64 {
        self.copied_bytes.load(Relaxed)
    }

    /// Returns whether `to` now has all of the content. `done` gets the size of each object.
    pub fn copy(&self, content: &Content, done: impl Fn(u64)) -> io::Result<bool> {
        let mut is_whole = true;
        for (object, pieces) in PieceAt::by_object(content) {
            let (path, is_good) = self.copy_object(&object, &pieces)?;
            self.needed.lock().extend(path.as_deref().map(short));
            is_whole &= is_good;
            done(pieces.iter().map(|piece| piece.length as u64).sum());
        }
        Ok(is_whole)
    }

    fn fetch_from_disk(&self, object: &Object, pieces: &[PieceAt]) -> io::Result<Fetched> {
        // A running gateway may move it from the one form to the other between two looks.
        let found = self.from.places(object).chain(self.from.places(object)).find_map(|place| {
            let file = File::open(&place.path).map(|file| (file, place.vault));
            (!file.as_ref().is_err_and(is_missing)).then_some(file)
        });
        let Some((mut source, vault)) = found.transpose()? else { return Ok(Fetched::Missing) };
        let place = self.to.place(object, vault);
        let stamp = stamp_of(&source.metadata()?)?;
        if self.is_up_to_date(&place, pieces, |copy| copy == stamp)? {
            return Ok(Fetched::Good(place.path));
        }
        self.write(place, pieces, stamp.1, |mut copy| io::copy(&mut source, &mut copy).map(drop))
    }

    /// An object's name follows from its bytes, so a good copy of the right size is up to date.
    fn fetch_from_bucket(
        &self,
        bucket: &Bucket,
        object: &Object,
        pieces: &[PieceAt],
    ) -> io::Result<Fetched> {
        let runtime = tokio::runtime::Handle::current();
        for place in self.to.places(object) {
            let vault = place.vault;
            let size = pieces.iter().map(|piece| piece.length as u64).sum::<u64>()
                + vault.map_or(0, |_| SALT as u64);
            if self
                .is_up_to_date(&place, pieces, |(length, time)| length == size && time != DAMAGED)?
            {
                return Ok(Fetched::Good(place.path));
            }
            match self.write(place, pieces, SystemTime::now(), |copy| {
                runtime.block_on(bucket.download(object, vault, size, copy))
            })? {
                Fetched::Missing => {}
                fetched => return Ok(fetched),
            }
        }
        Ok(Fetched::Missing)
    }

    fn is_up_to_date(
        &self,
        copy: &Place,
        pieces: &[PieceAt],
        has_stamp: impl FnOnce((u64, SystemTime)) -> bool,
    ) -> io::Result<bool> {
        Ok(fs::metadata(&copy.path).and_then(|file| stamp_of(&file)).is_ok_and(has_stamp)
            && (!self.distrusts || verifies(copy, pieces)?))
    }

    fn write(
        &self,
        Place { path, vault }: Place,
        pieces: &[PieceAt],
        modified: SystemTime,
        fill: impl FnOnce(&File) -> io::Result<()>,
    ) -> io::Result<Fetched> {
        let copy = NamedTempFile::new_in(path.parent().unwrap_or(&path))?;
        match fill(copy.as_file()) {
            Err(error) if is_missing(&error) => return Ok(Fetched::Missing),
            Err(error) if is_damage(&error) => {}
            filled => filled?,
        }
        self.copied_bytes.fetch_add(copy.as_file().metadata()?.len(), Relaxed);
        let is_good = verifies(&Place { path: copy.path().to_owned(), vault }, pieces)?;
        copy.as_file().set_modified(if is_good { modified } else { DAMAGED })?;
        copy.as_file().sync_all()?;
        if !is_good {
            return Ok(Fetched::Damaged(copy, path));
        }
        copy.persist(&path)?;
        Ok(Fetched::Good(path))
    }

    fn copy_object(
        &self,
        object: &Object,
        pieces: &[PieceAt],
    ) -> io::Result<(Option<PathBuf>, bool)> {
        let fetched = match &self.bucket {
            Some(bucket) => self.fetch_from_bucket(bucket, object, pieces)?,
            None => self.fetch_from_disk(object, pieces)?,
        };
        let doubtful = match fetched {
            Fetched::Good(path) => return Ok((Some(path), true)),
            Fetched::Damaged(copy, path) => Some((copy, path)),
            Fetched::Missing => None,
        };
        for earlier in self.to.places(object) {
            if verifies(&earlier, pieces)? {
                return Ok((Some(earlier.path), true));
            }
        }
        // The good pieces of a damaged blob are worth keeping, and an earlier copy may have others.
        if let Some(earlier) = self.to.places(object).find(|earlier| earlier.path.exists()) {
            return Ok((Some(earlier.path), false));
        }
        let Some((copy, path)) = doubtful.filter(|_| !self.has_other_keys) else {
            return Ok((None, pieces.is_empty()));
        };
        copy.persist(&path)?;
        Ok((Some(path), false))
    }

    pub fn sync(&self) -> io::Result<()> {
        self.to.folders().try_for_each(|folder| sync_folder(&folder))
    }

    /// Removes from `to` whatever was not asked for.
    pub fn prune(&self) -> io::Result<()> {
        let needed = self.needed.lock();
        let mut unneeded = self.to.files().filter(|path| !needed.contains(&short(path)));
        unneeded.try_for_each(|path| stored_file::remove(&path).map(drop))
    }
}

fn stamp_of(file: &fs::Metadata) -> io::Result<(u64, SystemTime)> {
    Ok((file.len(), file.modified()?))
}

fn verifies(place: &Place, pieces: &[PieceAt]) -> io::Result<bool> {
    let read = StoredFile::open(&place.path, place.vault).and_then(|file| {
        pieces.iter().try_for_each(|piece| piece.read_from(&file, &mut Vec::new()))
    });
    match read {
        Err(error) if is_damage(&error) => Ok(false),
        read => read.map(|()| true),
    }
}

fn short(path: &Path) -> u128 {
    let mut bytes = [0; 16];
    blake3::Hasher::new()
        .update(path.as_os_str().as_encoded_bytes())
        .finalize_xof()
        .fill(&mut bytes);
    u128::from_le_bytes(bytes)
}
