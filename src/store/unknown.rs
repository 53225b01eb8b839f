//! Finds objects that the catalog does not know. An upload lists its objects before it places them, so
//! there are none unless the catalog has gone back in time: it lost its log, or an older copy was put
//! back. They are reported, and never removed.

use std::io;

use super::{Bucket, Result, Shelves, Store, shelves::name_of, stored_file::SUFFIX, sweep::BATCH};
use crate::catalog::Catalog;

/// The objects of a store, wherever they are.
#[derive(Clone, Copy)]
pub struct Objects<'a> {
    pub shelves: &'a Shelves,
    pub bucket: Option<&'a Bucket>,
}

pub fn describe_unknown(count: usize) -> String {
    format!(
        "the store has {count} object(s) that the catalog does not know, so the catalog may have lost recent changes"
    )
}

/// Keeps a name in 8 bytes. The names are hashes already.
fn short(name: &str) -> Option<u64> {
    let (kind, file) =
        name.split_once('/').and_then(|(kind, rest)| Some((kind, rest.split_once('/')?.1)))?;
    let hash = file.strip_suffix(SUFFIX).and_then(|rest| rest.strip_suffix('.')).unwrap_or(file);
    let is_object = ["blobs", "chunks"].contains(&kind)
        && hash.len() == 64
        && hash.bytes().all(|byte| byte.is_ascii_hexdigit());
    is_object.then(|| u64::from_str_radix(&hash[..16], 16).ok())?
}

impl Objects<'_> {
    /// Their paths below the data folder or the bucket's prefix. Gateways may be at work meanwhile.
    pub async fn unknown_to(self, catalog: &Catalog) -> Result<Vec<String>> {
        let mut suspects = self.list(short).await?;
        suspects.sort_unstable();
        suspects.dedup();
        self.drop_known(catalog, &mut suspects).await?;
        if suspects.is_empty() {
            return Ok(Vec::new());
        }
        // One that was deleted since it was listed is gone by now, and one that came back is known.
        let listed = suspects.clone();
        let is_among = |all: &[u64], name: &str| {
            short(name).is_some_and(|name| all.binary_search(&name).is_ok())
        };
        let mut names =
            self.list(move |name| is_among(&listed, name).then(|| name.to_owned())).await?;
        self.drop_known(catalog, &mut suspects).await?;
        names.retain(|name| is_among(&suspects, name));
        names.sort();
        Ok(names)
    }

    async fn list<T: Send + 'static>(
        self,
        pick: impl Fn(&str) -> Option<T> + Send + 'static,
    ) -> io::Result<Vec<T>> {
        if let Some(bucket) = self.bucket {
            let mut picked = Vec::new();
            let into = &mut picked;
            return bucket.list(move |name| into.extend(pick(name))).await.map(|()| picked);
        }
        let root = self.shelves.root.clone();
        let files = self.shelves.files();
        let listing = move || {
            files.filter_map(|path| pick(path.strip_prefix(&root).ok()?.to_str()?)).collect()
        };
        Ok(tokio::task::spawn_blocking(listing).await?)
    }

    async fn drop_known(self, catalog: &Catalog, sorted: &mut Vec<u64>) -> Result<()> {
        let mut is_known = vec![false; sorted.len()];
        let mark = |object| {
            let names =
                self.shelves.sealing.forms().filter_map(|vault| short(&name_of(&object, vault)));
            names
                .filter_map(|name| sorted.binary_search(&name).ok())
                .for_each(|index| is_known[index] = true);
        };
        catalog.each_known_object(mark).await?;
        let mut is_known = is_known.into_iter();
        sorted.retain(|_| is_known.next() == Some(false));
        Ok(())
    }
}

impl Store {
    /// Health reports their number from then on.
    pub async fn find_unknown(&self) -> Result<Vec<String>> {
        let names = Objects { shelves: self.shelves(), bucket: self.bucket.as_ref() }
            .unknown_to(&self.catalog)
            .await?;
        *self.unknown.lock() = names.len();
        Ok(names)
    }

    pub fn unknown_count(&self) -> usize {
        *self.unknown.lock()
    }

    /// Call this before the store is used. No sweep removes what is loose now until it has been reviewed.
    pub async fn note_leftovers(&self) -> Result<()> {
        let mut after = None;
        loop {
            let loose = self.catalog.loose_objects(after, 40 * BATCH).await?;
            let Some((last, _)) = loose.last() else { return Ok(()) };
            after = Some(*last);
            self.sweeping.unreviewed.lock().extend(loose.into_iter().map(|(object, _)| object));
        }
    }

    /// What was loose at the start is a crash's leftovers, and is swept. But a catalog that has gone back in
    /// time may have lost the commit that recorded it, and then it is kept like the other unknown objects.
    pub async fn review_leftovers(&self) -> Result<()> {
        let has_gone_back = !self.find_unknown().await?.is_empty();
        let leftovers = self.sweeping.unreviewed.lock().clone();
        if has_gone_back && !leftovers.is_empty() {
            let mut tx = self.catalog.begin().await?;
            for object in &leftovers {
                tx.strike_off_loose(object).await?;
            }
            self.apply(tx).await?;
            self.find_unknown().await?;
        }
        self.sweeping.unreviewed.lock().clear();
        if !leftovers.is_empty() {
            self.sweep().await;
        }
        Ok(())
    }
}
