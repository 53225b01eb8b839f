//! Finds the gateway's index and manifests on the replica servers, using only the gateway's keys.
//!
//! The servers' blob lists and pointers lead to index roots, roots lead to pages, and index records
//! lead to manifests. Every other manifest in the lists is read too, because it may be newer than
//! the index, or date from before there was an index.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use futures_util::{StreamExt, future::join_all, stream};
use nostr::Keys;
use tokio::time::timeout;

use super::{
    format::{MAX_MANIFEST_SIZE, ReplicaDocumentError, ReplicaMacKey},
    hosts::{BACKOFF, ReplicaHost, ReplicaHosts, without_hashes},
    index::{
        ReplicaIndexDocument,
        pointer::{IndexPointerSlot, ReplicaIndexPointers},
    },
    inventory::{BlobUnavailable, FoundManifest, ReplicaInventory},
    manifest::{ManifestSubject, ReplicaManifest},
};
use crate::{
    catalog::{ReplicaBlob, ReplicaIndexValue},
    config::{Config, MasterKey},
    content::ContentId,
    store::keyring,
};

const CONCURRENT_FETCHES: usize = 8;
const LIST_TIMEOUT: Duration = Duration::from_secs(1800);

/// The blobs and index pointers that one replica server reports.
struct ReplicaServerListing<'a> {
    host: &'a ReplicaHost,
    /// The size of each listed blob.
    blobs: HashMap<ContentId, u64>,
    /// Whether the list is complete. If it is not, the server may also have blobs that are not
    /// listed.
    is_complete: bool,
    /// The slot number and root hash of each index pointer.
    pointers: Vec<(u32, ContentId)>,
    fault: Option<String>,
}

/// A search of the replica servers for manifests and indexes: the keys to open them, and each
/// server's listing.
struct ReplicaInventorySearch<'a> {
    hosts: &'a ReplicaHosts,
    seal: &'a ReplicaMacKey,
    master: Option<&'a MasterKey>,
    retry_for: Duration,
    listings: Vec<ReplicaServerListing<'a>>,
}

/// The index roots and pages that a search of the replica servers has read so far.
#[derive(Default)]
struct FoundReplicaIndexes {
    /// The version and the page hashes of each root.
    roots: Vec<(u64, Vec<ContentId>)>,
    root_ids: Vec<ContentId>,
    /// The hashes of all roots and pages that were read.
    read: HashSet<ContentId>,
}

impl ReplicaInventory {
    pub async fn search_servers(config: &Config, keys: &Keys, master: Option<&MasterKey>) -> Self {
        let hosts = ReplicaHosts::new(config, keys);
        let seal = ReplicaMacKey::new(keys);
        let listings =
            join_all(hosts.all().iter().map(|host| ReplicaServerListing::of(host, &seal))).await;
        let search = ReplicaInventorySearch {
            hosts: &hosts,
            seal: &seal,
            master,
            retry_for: config.replicas.retry_for,
            listings,
        };
        let mut found = Self::default();
        let mut indexes = FoundReplicaIndexes::default();

        let listed = search.listings.iter().flat_map(|listing| &listing.blobs);
        let listed = listed
            .filter(|(_, size)| **size % 2 == 1 && **size <= MAX_MANIFEST_SIZE.0)
            .map(|(id, _)| *id);
        let roots =
            search.listings.iter().flat_map(|listing| &listing.pointers).map(|(_, root)| *root);
        let mut wanted: HashSet<_> = listed.chain(roots).collect();
        let mut tried = HashSet::new();
        let mut faults = BTreeMap::new();
        while !wanted.is_empty() {
            tried.extend(wanted.iter().copied());
            let mut fetched = stream::iter(wanted)
                .map(async |id| (id, search.fetch(id).await))
                .buffer_unordered(CONCURRENT_FETCHES);
            while let Some((id, bytes)) = fetched.next().await {
                match bytes {
                    Ok(bytes) => search.read(id, &bytes, &mut found, &mut indexes),
                    Err(fault) => drop(faults.insert(id, fault)),
                }
            }
            // Fetch manifests only after all pages are read, because a page may hold a newer
            // record.
            wanted = indexes
                .roots
                .iter()
                .flat_map(|(_, pages)| pages)
                .filter(|id| !tried.contains(id))
                .copied()
                .collect();
            if wanted.is_empty() {
                let manifests = found.records.values().filter_map(|record| match record.fact {
                    ReplicaIndexValue::Manifest { sha256, .. } => Some(sha256),
                    _ => None,
                });
                wanted = manifests.filter(|id| !tried.contains(id)).collect();
            }
        }
        found.apply_records(&mut faults);
        search.conclude(&mut found, &indexes, &faults, config.replicas.parity_shards);
        found
    }
}

impl<'a> ReplicaServerListing<'a> {
    async fn of(host: &'a ReplicaHost, seal: &ReplicaMacKey) -> Self {
        let mut listing = Self {
            host,
            blobs: HashMap::new(),
            is_complete: false,
            pointers: Vec::new(),
            fault: None,
        };
        match timeout(LIST_TIMEOUT, host.retrying(async || host.client.list().await)).await {
            Ok(Ok(list)) => {
                listing.blobs.extend(list.blobs.iter().map(|blob| (blob.sha256, blob.size)));
                listing.is_complete = list.is_complete;
            }
            Ok(Err(fault)) => listing.fault = Some(fault.to_string()),
            Err(_) => listing.fault = Some("it took too long".into()),
        }
        if !host.is_given_up() {
            let pointers = ReplicaIndexPointers { seal, server: &host.client };
            listing.pointers =
                host.retrying(async || pointers.read_all().await).await.unwrap_or_default();
        }
        listing
    }

    /// Whether the server may have an index root that neither its list nor its pointers revealed.
    fn may_have_unseen_root(&self, indexes: &FoundReplicaIndexes) -> bool {
        let has_shown_one = !self.pointers.is_empty()
            || indexes.root_ids.iter().any(|id| self.blobs.contains_key(id));
        self.host.is_given_up() || !(self.is_complete || has_shown_one)
    }

    fn may_have(&self, id: ContentId) -> bool {
        !self.is_complete || self.blobs.contains_key(&id)
    }
}

impl ReplicaInventorySearch<'_> {
    /// Fetches a blob from the first server that sends it. Healthy servers are tried first, and
    /// among them those that list the blob.
    async fn fetch(&self, id: ContentId) -> Result<Bytes, BlobUnavailable> {
        let mut retries = BACKOFF.retries(self.retry_for);
        loop {
            let mut listings: Vec<_> = self.listings.iter().collect();
            listings
                .sort_by_key(|it| (it.host.last_error().is_some(), !it.blobs.contains_key(&id)));
            let mut faults = Vec::new();
            let mut may_recover = false;
            for ReplicaServerListing { host, .. } in listings {
                if host.is_given_up() {
                    faults.push(format!("{} keeps failing", host.name));
                    continue;
                }
                let outcome = host.client.get(id, MAX_MANIFEST_SIZE).await;
                host.record_result(outcome.as_ref().err().filter(|fault| !fault.is_not_found()));
                match outcome {
                    Ok(bytes) => return Ok(bytes),
                    Err(fault) => {
                        may_recover |= host.may_recover_from(&fault);
                        faults.push(fault.to_string());
                    }
                }
            }
            if !may_recover || !retries.wait().await {
                return Err(BlobUnavailable(without_hashes(&faults.join("; "))));
            }
        }
    }

    /// Returns a catalog row for each server that may have the blob. A later audit finds out which
    /// servers really do.
    fn copies(&self, sha256: ContentId) -> Vec<ReplicaBlob> {
        let holders = self.listings.iter().filter(|listing| listing.may_have(sha256));
        holders
            .map(|it| ReplicaBlob {
                server: it.host.name.clone(),
                sha256,
                stripe_and_index: None,
                is_live: true,
            })
            .collect()
    }

    fn read(
        &self,
        id: ContentId,
        bytes: &[u8],
        found: &mut ReplicaInventory,
        indexes: &mut FoundReplicaIndexes,
    ) {
        let unlock = |wrapped: &str| keyring::unwrap(wrapped, self.master?).map(Arc::new);
        let outcome = match self.seal.open::<ReplicaManifest>(bytes, unlock) {
            Ok((mut manifest, data_key)) => {
                self.rename_servers(&mut manifest);
                found.add(FoundManifest::new(manifest, data_key, self.copies(id)));
                Ok(())
            }
            Err(ReplicaDocumentError::WrongType) => {
                self.seal.open::<ReplicaIndexDocument>(bytes, unlock).map(|(index, data_key)| {
                    indexes.read.insert(id);
                    indexes.root_ids.extend(index.version.map(|_| id));
                    indexes.roots.extend(index.version.map(|version| (version, index.pages)));
                    found.add_records(index.records, index.version.zip(data_key));
                })
            }
            Err(refusal) => Err(refusal),
        };
        match outcome {
            Ok(()) | Err(ReplicaDocumentError::WrongType) => {}
            Err(forged @ ReplicaDocumentError::Forged) => {
                let servers: Vec<_> = self.copies(id).into_iter().map(|copy| copy.server).collect();
                found
                    .warnings
                    .push(format!("refused the manifest {id} on {}: {forged}", servers.join(", ")));
            }
            Err(refusal) => *found.unreadable.entry(refusal.to_string()).or_default() += 1,
        }
    }

    /// Reassigns each shard on an unknown server to a configured server that lists the shard,
    /// because a server's URL may have changed since the manifest was written.
    fn rename_servers(&self, manifest: &mut ReplicaManifest) {
        let ManifestSubject::Content(content) = &mut manifest.subject else { return };
        for shard in content
            .stripes
            .iter_mut()
            .flatten()
            .filter(|shard| self.hosts.named(&shard.server).is_none())
        {
            if let Some(listing) =
                self.listings.iter().find(|it| it.blobs.contains_key(&shard.sha256))
            {
                shard.server.clone_from(&listing.host.name);
            }
        }
    }

    /// Decides whether the search is known to be complete, and records that in `found`. `faults`
    /// holds the error for each blob that no server sent.
    fn conclude(
        &self,
        found: &mut ReplicaInventory,
        indexes: &FoundReplicaIndexes,
        faults: &BTreeMap<ContentId, BlobUnavailable>,
        can_lose: usize,
    ) {
        let unlisted = self.listings.iter().filter_map(|it| {
            Some(format!("{} gave no list: {}", it.host.name, it.fault.as_ref()?))
        });
        found.warnings.splice(..0, unlisted);
        let unavailable = self.hosts.all().iter().filter(|host| host.is_given_up()).count();
        found.all_servers_answered = unavailable == 0;
        let silent = self.listings.iter().filter(|it| it.may_have_unseen_root(indexes)).count();
        let newest = indexes.roots.iter().max_by_key(|(version, _)| *version);
        let pointed_to: HashSet<_> =
            self.listings.iter().flat_map(|it| &it.pointers).map(|(_, root)| *root).collect();
        found.has_seen_index = newest.is_some() || !pointed_to.is_empty();
        found.incomplete_reason = match newest {
            Some((_, pages)) if !pages.iter().all(|page| indexes.read.contains(page)) => {
                Some("no server sent all pages of the index".into())
            }
            None if found.has_seen_index
                || found.newest.values().any(|entry| entry.manifest.is_indexed) =>
            {
                Some("no server has the index".into())
            }
            None if !self.listings.iter().any(|listing| listing.is_complete) => {
                Some("these replicas are from a release that wrote no index, and no server pages through its whole list".into())
            }
            _ if unavailable > can_lose => Some(format!("{unavailable} servers are away, and they may have a newer index")),
            Some(_) if silent > can_lose => {
                Some(format!("{silent} servers have shown no index, and they may have a newer one"))
            }
            _ => None,
        };
        // Report unfetched blobs only if there is no index. An index names every manifest, so a
        // blob that it does not name is not needed.
        for (_, fault) in
            faults.iter().filter(|(id, _)| newest.is_none() && !pointed_to.contains(id))
        {
            *found.unreadable.entry(format!("no server sent it whole ({fault})")).or_default() += 1;
        }
        if let Some((version, _)) =
            newest.filter(|_| found.incomplete_reason.is_none() && found.unreadable.is_empty())
        {
            let mut blobs: Vec<_> = indexes.read.iter().flat_map(|id| self.copies(*id)).collect();
            for ReplicaServerListing { host, pointers, .. } in &self.listings {
                let pointers = pointers.iter().flat_map(|&(number, root)| {
                    IndexPointerSlot { seal: self.seal, number }.blobs(root)
                });
                blobs.extend(pointers.map(|blob| ReplicaBlob {
                    server: host.name.clone(),
                    sha256: ContentId::of(&blob),
                    stripe_and_index: None,
                    is_live: true,
                }));
            }
            found.index = Some((*version, blobs));
        }
    }
}
