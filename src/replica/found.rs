//! What a search of the servers has found: the manifests that count, and the records of the index.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::{
    format::{Lock, Scheme},
    manifest::{Coded, Manifest, Subject},
};
use crate::{
    catalog::{Fact, IndexRecord, ReplicaBlob},
    content::{ContentId, Target},
};

#[derive(Default)]
pub struct Found {
    /// The newest genuine manifest of each content and folder that has not been deleted.
    pub(super) newest: HashMap<Target, Entry>,
    /// The newest record of each key, in any index.
    pub(super) records: HashMap<Vec<u8>, IndexRecord>,
    /// What the index names and no server has sent, with the reason.
    pub(super) missing: Vec<(Target, String)>,
    /// The version and the blobs of the index, if all of it was read.
    pub(super) index: Option<(u64, Vec<ReplicaBlob>)>,
    /// The version and the wrapped data key of each encrypted root.
    index_keys: Vec<(u64, String)>,
    /// Whether a root or a pointer to one was found, even if nothing that it leads to was.
    pub(super) knows_of_an_index: bool,
    pub warnings: Vec<String>,
    pub has_every_answer: bool,
    /// Why there may be files that were not found, if there may.
    pub doubt: Option<String>,
    /// Genuine manifests that cannot be read, by the reason.
    pub unread: BTreeMap<String, usize>,
}

pub(super) struct Entry {
    pub manifest: Manifest,
    lock: Option<Lock>,
    /// Its own copies, and what only older manifests name.
    blobs: Vec<ReplicaBlob>,
    /// The other codings that older manifests have, as when encryption was being turned on.
    earlier: Vec<(Scheme, Option<Lock>)>,
}

impl Found {
    pub(super) fn add_records(&mut self, records: Vec<IndexRecord>, root: Option<(u64, Lock)>) {
        self.index_keys.extend(root.map(|(version, lock)| (version, lock.wrapped)));
        for record in records {
            let known = self.records.entry(record.fact.key()).or_insert_with(|| record.clone());
            if record.version > known.version {
                *known = record;
            }
        }
    }

    /// Drops the manifests that a record outdates: they may have a file or a visibility that its owner has
    /// since withdrawn. Takes from `faults` those that it reports.
    pub(super) fn apply_records(&mut self, faults: &mut BTreeMap<ContentId, String>) {
        for record in self.records.values() {
            let (Fact::Manifest { subject, .. } | Fact::Deleted { subject }) = record.fact else {
                continue;
            };
            if self
                .newest
                .get(&subject)
                .is_some_and(|entry| entry.manifest.version >= record.version)
            {
                continue;
            }
            self.newest.remove(&subject);
            if let Fact::Manifest { sha256, .. } = record.fact {
                let cause = faults.remove(&sha256).unwrap_or_else(|| "it cannot be read".into());
                self.missing.push((subject, format!("no server sent its manifest ({cause})")));
            }
        }
    }

    pub(super) fn add(&mut self, mut entry: Entry) {
        if let Some(mut older) = self.newest.remove(&entry.manifest.target()) {
            if older.manifest.version > entry.manifest.version {
                std::mem::swap(&mut older, &mut entry);
            }
            let known: HashSet<_> =
                entry.all_blobs().into_iter().map(|blob| (blob.sha256, blob.server)).collect();
            let more = older
                .all_blobs()
                .into_iter()
                .filter(|blob| !known.contains(&(blob.sha256, blob.server.clone())));
            entry.blobs.extend(more.map(|blob| ReplicaBlob { is_held: false, ..blob }));
            for (scheme, lock) in older.schemes() {
                if entry.schemes().all(|(known, _)| known != scheme) {
                    entry.earlier.push((scheme.clone(), lock.cloned()));
                }
            }
        }
        self.newest.insert(entry.manifest.target(), entry);
    }

    pub fn is_empty(&self) -> bool {
        self.newest.is_empty() && self.records.is_empty() && !self.knows_of_an_index
    }

    /// The wrapped data key that the newest encrypted manifest has.
    pub fn keyring(&self) -> Option<String> {
        let locked = self
            .newest
            .values()
            .filter_map(|entry| Some((entry.manifest.version, &entry.lock.as_ref()?.wrapped)));
        locked
            .chain(self.index_keys.iter().map(|(version, wrapped)| (*version, wrapped)))
            .max()
            .map(|(_, wrapped)| wrapped.replace(' ', "\n") + "\n")
    }

    pub(super) fn content(&self, id: ContentId) -> Option<(&Entry, &Coded)> {
        let entry = self.newest.get(&Target::Content(id))?;
        match &entry.manifest.subject {
            Subject::Content(content) => Some((entry, content)),
            Subject::Folder(_) => None,
        }
    }
}

impl Entry {
    pub fn new(manifest: Manifest, lock: Option<Lock>, copies: Vec<ReplicaBlob>) -> Self {
        Self { manifest, lock, blobs: copies, earlier: Vec::new() }
    }
    /// Its own comes first.
    pub fn schemes(&self) -> impl Iterator<Item = (&Scheme, Option<&Lock>)> {
        let own = match &self.manifest.subject {
            Subject::Content(content) => Some((&content.coding, self.lock.as_ref())),
            Subject::Folder(_) => None,
        };
        own.into_iter().chain(self.earlier.iter().map(|(scheme, lock)| (scheme, lock.as_ref())))
    }

    pub fn all_blobs(&self) -> Vec<ReplicaBlob> {
        let mut blobs = self.blobs.clone();
        if let Subject::Content(content) = &self.manifest.subject {
            blobs.extend((0..content.stripes.len()).flat_map(|stripe| content.shards(stripe)));
        }
        blobs
    }
}
