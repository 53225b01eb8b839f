//! Copies objects between a data folder and a backup, as they are: encrypted ones stay encrypted.
//! Each is verified before it takes its name. Everything here blocks.

use std::{
    collections::HashSet,
    fs::{self, File},
    io,
    path::{Path, PathBuf},
    time::SystemTime,
};

use super::{
    Shelves,
    disk::sync_folder,
    keyring,
    read::is_damage,
    shelves::PieceAt,
    stored_file::{self, Place, StoredFile, is_missing},
};
use crate::content::{Content, Object};

pub struct Copier {
    from: Shelves,
    to: Shelves,
    /// Short hashes of the paths in `to` that are needed.
    needed: HashSet<u128>,
    /// Whether a copy that looks up to date is read all the same.
    distrusts: bool,
    /// `to` has another keyring, under which there may be good copies that cannot be seen from here.
    pub has_other_keys: bool,
    pub copied_bytes: u64,
}

impl Copier {
    pub fn new(from: Shelves, to: Shelves, distrusts: bool) -> io::Result<Self> {
        to.prepare()?;
        // What a copy that was cut off has left.
        let is_partial = |path: &PathBuf| {
            path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b".tmp"))
        };
        to.files().filter(is_partial).try_for_each(fs::remove_file)?;
        let [ours, theirs] = [&from, &to].map(|side| fs::read(side.root.join(keyring::FILE)).ok());
        let has_other_keys = theirs.is_some() && theirs != ours;
        Ok(Self { from, to, needed: HashSet::new(), distrusts, has_other_keys, copied_bytes: 0 })
    }

    /// Returns whether `to` now has all of the content. `done` gets the size of each object.
    pub fn copy(&mut self, content: &Content, done: impl Fn(u64)) -> io::Result<bool> {
        let mut is_whole = true;
        for (object, pieces) in PieceAt::by_object(content) {
            let (path, is_good) = self.copy_object(&object, &pieces)?;
            self.needed.extend(path.as_deref().map(short));
            is_whole &= is_good;
            done(pieces.iter().map(|piece| piece.length as u64).sum());
        }
        Ok(is_whole)
    }

    fn copy_object(
        &mut self,
        object: &Object,
        pieces: &[PieceAt],
    ) -> io::Result<(Option<PathBuf>, bool)> {
        // A running gateway may move it from the one form to the other between two looks.
        let found = self.from.places(object).chain(self.from.places(object)).find_map(|place| {
            let file = File::open(&place.path).map(|file| (file, place.vault));
            (!file.as_ref().is_err_and(is_missing)).then_some(file)
        });
        let mut doubtful = None;
        if let Some((mut source, vault)) = found.transpose()? {
            let (path, stamp) = (self.to.place(object, vault).path, stamp_of(&source.metadata()?)?);
            if fs::metadata(&path).and_then(|copy| stamp_of(&copy)).is_ok_and(|copy| copy == stamp)
                && (!self.distrusts || verifies(&Place { path: path.clone(), vault }, pieces)?)
            {
                return Ok((Some(path), true));
            }
            let mut copy = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(&path))?;
            match io::copy(&mut source, copy.as_file_mut()) {
                Err(error) if is_damage(&error) => {}
                copied => self.copied_bytes += copied?,
            }
            let is_good = verifies(&Place { path: copy.path().to_owned(), vault }, pieces)?;
            // A damaged copy gets a time that no source has, so that it is tried again.
            copy.as_file().set_modified(if is_good { stamp.1 } else { SystemTime::UNIX_EPOCH })?;
            copy.as_file().sync_all()?;
            if is_good {
                return copy.persist(&path).map(|_| (Some(path), true)).map_err(Into::into);
            }
            doubtful = Some((copy, path));
        }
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
    pub fn prune(self) -> io::Result<()> {
        let mut unneeded = self.to.files().filter(|path| !self.needed.contains(&short(path)));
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
