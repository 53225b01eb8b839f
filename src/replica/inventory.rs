//! The result of searching the replica servers: the current manifests, and the records of the
//! index.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::{
    format::{ShardScheme, UnlockedDataKey},
    manifest::{ContentManifest, ManifestSubject, ReplicaManifest},
};
use crate::{
    catalog::{ReplicaBlob, ReplicaIndexRecord, ReplicaIndexValue},
    content::{ContentId, FileOrTorrentHash},
};

/// The manifests and index records that a search found on the replica servers. A restore works from
/// this.
#[derive(Default)]
pub struct ReplicaInventory {
    /// The newest authentic manifest of each content and folder that has not been deleted.
    pub(super) newest: HashMap<FileOrTorrentHash, FoundManifest>,
    /// The newest record for each record key, across all the indexes that were read.
    pub(super) records: HashMap<Vec<u8>, ReplicaIndexRecord>,
    /// The content and folders whose manifest the index names but no server sent, each with the
    /// reason.
    pub(super) missing: Vec<(FileOrTorrentHash, String)>,
    /// The index's version and blobs, if the whole index was read.
    pub(super) index: Option<(u64, Vec<ReplicaBlob>)>,
    /// The version and the wrapped data key of each encrypted index root.
    index_data_keys: Vec<(u64, String)>,
    /// Whether an index root or a pointer to a root was found, even if nothing that it links to
    /// was.
    pub(super) has_seen_index: bool,
    pub warnings: Vec<String>,
    /// Whether no server was given up on as unavailable.
    pub all_servers_answered: bool,
    /// Why the search may have missed some files, or `None` if it is known to be complete.
    pub incomplete_reason: Option<String>,
    /// How many possible manifests could not be fetched or read, for each reason.
    pub unreadable: BTreeMap<String, usize>,
}

/// The newest manifest found for one content or folder, plus what older manifests say about its
/// shards.
pub(super) struct FoundManifest {
    pub manifest: ReplicaManifest,
    data_key: Option<UnlockedDataKey>,
    /// The copies of the manifest itself, and the blobs that only older manifests name.
    blobs: Vec<ReplicaBlob>,
    /// The other shard schemes that older manifests use, for example from before encryption was
    /// turned on.
    earlier: Vec<(ShardScheme, Option<UnlockedDataKey>)>,
}

/// No replica server sent a blob. The text joins the errors of all the servers, without hashes.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct BlobUnavailable(pub String);

impl ReplicaInventory {
    pub(super) fn add_records(
        &mut self,
        records: Vec<ReplicaIndexRecord>,
        root: Option<(u64, UnlockedDataKey)>,
    ) {
        self.index_data_keys.extend(root.map(|(version, data_key)| (version, data_key.wrapped)));
        for record in records {
            let known = self.records.entry(record.fact.key()).or_insert_with(|| record.clone());
            if record.version > known.version {
                *known = record;
            }
        }
    }

    /// Drops each manifest that is older than its index record, because it may list a file or a
    /// visibility that the owner has since withdrawn. If the record names a newer manifest, that
    /// manifest is reported as missing, and its fetch error is moved out of `faults`.
    pub(super) fn apply_records(&mut self, faults: &mut BTreeMap<ContentId, BlobUnavailable>) {
        for record in self.records.values() {
            let (ReplicaIndexValue::Manifest { subject, .. }
            | ReplicaIndexValue::Deleted { subject }) = record.fact
            else {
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
            if let ReplicaIndexValue::Manifest { sha256, .. } = record.fact {
                let cause = faults
                    .remove(&sha256)
                    .map_or_else(|| "it cannot be read".into(), |fault| fault.to_string());
                self.missing.push((subject, format!("no server sent its manifest ({cause})")));
            }
        }
    }

    pub(super) fn add(&mut self, mut entry: FoundManifest) {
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
            entry.blobs.extend(more.map(|blob| ReplicaBlob { is_live: false, ..blob }));
            for (scheme, data_key) in older.schemes() {
                if entry.schemes().all(|(known, _)| known != scheme) {
                    entry.earlier.push((scheme.clone(), data_key.cloned()));
                }
            }
        }
        self.newest.insert(entry.manifest.target(), entry);
    }

    pub fn is_empty(&self) -> bool {
        self.newest.is_empty() && self.records.is_empty() && !self.has_seen_index
    }

    /// Returns the wrapped data key of the newest encrypted manifest or index root, as the text of
    /// a keyring file.
    pub fn keyring(&self) -> Option<String> {
        let encrypted = self
            .newest
            .values()
            .filter_map(|entry| Some((entry.manifest.version, &entry.data_key.as_ref()?.wrapped)));
        encrypted
            .chain(self.index_data_keys.iter().map(|(version, wrapped)| (*version, wrapped)))
            .max()
            .map(|(_, wrapped)| wrapped.replace(' ', "\n") + "\n")
    }

    pub(super) fn content(&self, id: ContentId) -> Option<(&FoundManifest, &ContentManifest)> {
        let entry = self.newest.get(&FileOrTorrentHash::Content(id))?;
        match &entry.manifest.subject {
            ManifestSubject::Content(content) => Some((entry, content)),
            ManifestSubject::Folder(_) => None,
        }
    }
}

impl FoundManifest {
    pub fn new(
        manifest: ReplicaManifest,
        data_key: Option<UnlockedDataKey>,
        copies: Vec<ReplicaBlob>,
    ) -> Self {
        Self { manifest, data_key, blobs: copies, earlier: Vec::new() }
    }
    /// Returns every shard scheme that this content may be stored in, the newest manifest's first.
    pub fn schemes(&self) -> impl Iterator<Item = (&ShardScheme, Option<&UnlockedDataKey>)> {
        let own = match &self.manifest.subject {
            ManifestSubject::Content(content) => Some((&content.coding, self.data_key.as_ref())),
            ManifestSubject::Folder(_) => None,
        };
        own.into_iter()
            .chain(self.earlier.iter().map(|(scheme, data_key)| (scheme, data_key.as_ref())))
    }

    pub fn all_blobs(&self) -> Vec<ReplicaBlob> {
        let mut blobs = self.blobs.clone();
        if let ManifestSubject::Content(content) = &self.manifest.subject {
            blobs.extend((0..content.stripes.len()).flat_map(|stripe| content.shards(stripe)));
        }
        blobs
    }
}
