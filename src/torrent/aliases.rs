//! The paths under which clients ask a web seed for an imported torrent's files. Each client cleans
//! a name that it dislikes in its own way, but they all keep its letters and digits.

use std::{
    collections::HashMap,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
};

use super::Info;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Alias {
    File(usize),
    Padding(u64),
}

/// By the hash of each path, which is a fraction of its size.
#[derive(Debug, Default)]
pub struct Aliases {
    exact: HashMap<u64, Alias>,
    /// None where several paths have the same letters.
    by_letters: HashMap<u64, Option<Alias>>,
}

fn hash(path: &[u8]) -> u64 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(path)
}

fn letters(path: &[u8]) -> u64 {
    hash(String::from_utf8_lossy(path).replace(|c: char| !c.is_alphanumeric(), "").as_bytes())
}

impl Aliases {
    pub fn of(info: &Info) -> Self {
        let pads = info.pads.iter().map(|(path, size)| (path, Alias::Padding(*size)));
        let files = info.files.iter().enumerate().map(|(at, it)| (&it.web_path, Alias::File(at)));
        let mut all = Self::default();
        for (path, alias) in pads.chain(files) {
            all.exact.insert(hash(path), alias);
            let known = all.by_letters.entry(letters(path)).or_insert(Some(alias));
            known.take_if(|known| *known != alias);
        }
        all
    }

    pub fn find(&self, path: &[u8]) -> Option<Alias> {
        self.exact.get(&hash(path)).copied().or_else(|| *self.by_letters.get(&letters(path))?)
    }

    pub fn weight(&self) -> usize {
        96 * self.exact.len()
    }
}
