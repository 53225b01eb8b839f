//! Matches the paths in web-seed requests to the files of an imported torrent. Each client
//! sanitises awkward file names in its own way before building the URL, but all clients keep the
//! letters and digits, so those are compared when no path matches exactly.

use std::{
    collections::HashMap,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
};

use super::info::InfoDict;

/// What a web-seed path refers to: a file, by its index in the torrent, or a pad file of the given
/// size.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WebSeedTarget {
    File(usize),
    Padding(u64),
}

/// An index from web-seed paths to an imported torrent's files. The keys are hashes of the paths,
/// which take much less memory than the paths would.
#[derive(Debug, Default)]
pub struct WebSeedPaths {
    exact: HashMap<u64, WebSeedTarget>,
    /// Keyed by a path's letters and digits only. The value is None if different files share the
    /// same key.
    by_letters: HashMap<u64, Option<WebSeedTarget>>,
}

fn hash(path: &[u8]) -> u64 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(path)
}

fn letters(path: &[u8]) -> u64 {
    hash(String::from_utf8_lossy(path).replace(|c: char| !c.is_alphanumeric(), "").as_bytes())
}

impl WebSeedPaths {
    pub fn of(info: &InfoDict) -> Self {
        let pads = info.pads.iter().map(|(path, size)| (path, WebSeedTarget::Padding(*size)));
        let files =
            info.files.iter().enumerate().map(|(at, it)| (&it.web_path, WebSeedTarget::File(at)));
        let mut all = Self::default();
        for (path, target) in pads.chain(files) {
            all.exact.insert(hash(path), target);
            let known = all.by_letters.entry(letters(path)).or_insert(Some(target));
            known.take_if(|known| *known != target);
        }
        all
    }

    pub fn find(&self, path: &[u8]) -> Option<WebSeedTarget> {
        self.exact.get(&hash(path)).copied().or_else(|| *self.by_letters.get(&letters(path))?)
    }

    pub fn weight(&self) -> usize {
        96 * self.exact.len()
    }
}
