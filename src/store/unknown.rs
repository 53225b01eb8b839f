//! Finds stored objects that the catalog does not know.
//!
//! An upload lists its objects in the catalog before it installs them. So unknown objects exist
//! only if the catalog has been rolled back: it lost its write-ahead log, or was replaced by an
//! older copy. Unknown objects are reported and never removed.

use std::{io, mem, sync::Arc};

use parking_lot::Mutex;

use super::{
    backend::{ObjectSource, SWEEP_BATCH},
    error::Result,
    object_dir::{StoreEncryption, object_path},
    stored_file::ENCRYPTED_EXTENSION,
    sweep::Sweeper,
};
use crate::catalog::Catalog;

/// Compares the stored objects with the catalog, and keeps the sweep from destroying data if the
/// catalog has lost recent changes.
pub struct UnknownObjectAudit {
    source: Arc<dyn ObjectSource>,
    catalog: Catalog,
    sweeper: Arc<Sweeper>,
    unknown_count: Mutex<usize>,
}

impl UnknownObjectAudit {
    pub(super) fn new(
        source: &Arc<dyn ObjectSource>,
        catalog: &Catalog,
        sweeper: &Arc<Sweeper>,
    ) -> Self {
        Self {
            source: Arc::clone(source),
            catalog: catalog.clone(),
            sweeper: Arc::clone(sweeper),
            unknown_count: Mutex::default(),
        }
    }

    /// Returns the paths of the unknown objects, and remembers their number for the health report.
    pub async fn find_unknown(&self) -> Result<Vec<String>> {
        let names = unknown_objects(&*self.source, &self.catalog).await?;
        *self.unknown_count.lock() = names.len();
        Ok(names)
    }

    /// How many objects the last [`Self::find_unknown`] found.
    pub fn unknown_count(&self) -> usize {
        *self.unknown_count.lock()
    }

    /// Protects the current orphan candidates from the sweep until [`Self::review_leftovers`] has
    /// run. Call this before the store is used.
    pub async fn protect_leftovers(&self) -> Result<()> {
        let mut after = None;
        loop {
            let candidates = self.catalog.orphan_candidates(after, 40 * SWEEP_BATCH).await?;
            let Some((last, _)) = candidates.last() else { return Ok(()) };
            after = Some(*last);
            self.sweeper.unreviewed.lock().extend(candidates.into_iter().map(|(object, _)| object));
        }
    }

    /// Decides what happens to the objects that were orphan candidates at start-up. Normally a
    /// crash left them, and they are swept. But if the catalog has been rolled back, it may have
    /// lost the commits that recorded them, so they are kept like the other unknown objects.
    pub async fn review_leftovers(&self) -> Result<()> {
        let is_rolled_back = !self.find_unknown().await?.is_empty();
        let leftovers = self.sweeper.unreviewed.lock().clone();
        if is_rolled_back && !leftovers.is_empty() {
            let mut tx = self.catalog.begin().await?;
            for object in &leftovers {
                tx.remove_orphan_candidate(object).await?;
            }
            tx.commit_without_sweep().await?;
            self.find_unknown().await?;
        }
        self.sweeper.unreviewed.lock().clear();
        if !leftovers.is_empty() {
            self.sweeper.sweep().await;
        }
        Ok(())
    }
}

/// The warning that tells the operator about `count` unknown objects.
pub fn describe_unknown(count: usize) -> String {
    format!(
        "the store has {count} object(s) that the catalog does not know, so the catalog may have lost recent changes"
    )
}

/// The paths of the objects in `source` that the catalog does not know, relative to the data folder
/// or the bucket's prefix. Gateways may keep running during the search.
pub async fn unknown_objects(source: &dyn ObjectSource, catalog: &Catalog) -> Result<Vec<String>> {
    let mut suspects = list(source, fingerprint).await?;
    suspects.sort_unstable();
    suspects.dedup();
    drop_known(catalog, source.encryption(), &mut suspects).await?;
    if suspects.is_empty() {
        return Ok(Vec::new());
    }
    // Check the suspects a second time. An object that was deleted after the first listing is now
    // missing from the store, and one that was uploaded again is now known to the catalog.
    let listed = suspects.clone();
    let is_among = |all: &[u64], name: &str| {
        fingerprint(name).is_some_and(|name| all.binary_search(&name).is_ok())
    };
    let mut names =
        list(source, move |name| is_among(&listed, name).then(|| name.to_owned())).await?;
    drop_known(catalog, source.encryption(), &mut suspects).await?;
    names.retain(|name| is_among(&suspects, name));
    names.sort();
    Ok(names)
}

/// Shortens an object's path to 8 bytes, to save memory. File names are hashes already, so their
/// first digits are enough. `None` if the path is not an object's.
fn fingerprint(name: &str) -> Option<u64> {
    let (kind, file) =
        name.split_once('/').and_then(|(kind, rest)| Some((kind, rest.split_once('/')?.1)))?;
    let hash = file
        .strip_suffix(ENCRYPTED_EXTENSION)
        .and_then(|rest| rest.strip_suffix('.'))
        .unwrap_or(file);
    let is_object = ["blobs", "chunks"].contains(&kind)
        && hash.len() == 64
        && hash.bytes().all(|byte| byte.is_ascii_hexdigit());
    is_object.then(|| u64::from_str_radix(&hash[..16], 16).ok())?
}

/// Collects what `pick` returns for the path of each object.
async fn list<T: Send + 'static>(
    source: &dyn ObjectSource,
    pick: impl Fn(&str) -> Option<T> + Send + 'static,
) -> io::Result<Vec<T>> {
    let picked = Arc::new(Mutex::new(Vec::new()));
    let into = Arc::clone(&picked);
    source.list(Box::new(move |name| into.lock().extend(pick(name)))).await?;
    Ok(mem::take(&mut *picked.lock()))
}

/// Removes from `sorted` the fingerprints of the objects that the catalog knows.
async fn drop_known(
    catalog: &Catalog,
    encryption: &StoreEncryption,
    sorted: &mut Vec<u64>,
) -> Result<()> {
    let mut is_known = vec![false; sorted.len()];
    let mark = |object| {
        let names =
            encryption.read_keys().filter_map(|key| fingerprint(&object_path(&object, key)));
        names
            .filter_map(|name| sorted.binary_search(&name).ok())
            .for_each(|index| is_known[index] = true);
    };
    catalog.each_known_object(mark).await?;
    let mut is_known = is_known.into_iter();
    sorted.retain(|_| is_known.next() == Some(false));
    Ok(())
}
