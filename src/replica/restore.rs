//! Restores the catalog and the store from the manifests and shards on the replica servers.
//! Existing files are kept, so a restore can be run again, for example after a server has come
//! back.

use std::{collections::HashSet, io, sync::Arc};

use futures_util::stream;

use super::{
    inventory::{FoundManifest, ReplicaInventory},
    manifest::{
        ContentManifest, FolderManifest, ManifestCollectionEntry, ManifestFileEntry,
        ManifestOwnership, ManifestSubject, ReplicaManifest,
    },
    report::{RestoreError, RestoreFailure, RestoreReport},
    retrieve::{RetrievalStats, StripeRetriever, TooFewShards},
    service::{ReplicaService, ReplicaState},
};
use crate::{
    catalog::{Collection, FileRecord, ReplicaBlob, ReplicaIndexValue, Transaction},
    content::{
        FileName, FileOrTorrentHash, Owner, PieceGeometry, RelativePath, Timestamp, Visibility,
    },
    media::MediaService,
    store::{self, IngestTransaction, StagedUpload, StagingChunkingMode, Store},
    torrent::Torrent,
};

/// The result of restoring one content or folder. An inner error is reported and the restore goes
/// on. An outer error, from the store, ends the whole restore.
type RestoreOutcome<T = ()> = store::Result<Result<T, RestoreError>>;

/// One restore from replicas in progress. `advance` is called with the size of each rebuilt stripe.
struct RestoreRun<'a, P> {
    replicas: &'a ReplicaService,
    store: &'a Arc<Store>,
    media: &'a MediaService,
    found: &'a ReplicaInventory,
    advance: P,
}

impl ReplicaService {
    /// Restores everything in `found` that has not been withdrawn. `progress` is called with the
    /// bytes fetched so far and the total.
    pub async fn restore(
        &self,
        found: &ReplicaInventory,
        store: &Arc<Store>,
        media: &MediaService,
        progress: impl Fn(u64, u64),
    ) -> store::Result<RestoreReport> {
        self.import_index(found).await?;
        let failed = self.reconcile(found).await?;
        let mut restored = RestoreReport { failed, ..RestoreReport::default() };
        for (hash, reason) in &found.missing {
            if !self.is_withdrawn(*hash, None).await? && self.wanted(*hash, None).await?.is_none() {
                restored.failed.push(RestoreFailure {
                    hash: *hash,
                    name: None,
                    reason: reason.clone(),
                });
            }
        }
        let mut contents = Vec::new();
        let mut folders = Vec::new();
        for (&target, entry) in &found.newest {
            if self.is_withdrawn(target, Some(entry.manifest.version)).await? {
                continue;
            }
            match &entry.manifest.subject {
                ManifestSubject::Content(content) => contents.push((entry, content)),
                ManifestSubject::Folder(folder) => folders.push((entry, folder)),
            }
        }
        let total = contents.iter().map(|(_, content)| content.size).sum();
        let done = std::cell::Cell::new(0);
        let advance = |bytes| progress(done.replace(done.get() + bytes) + bytes, total);
        let restore = RestoreRun { replicas: self, store, media, found, advance };

        // Content that is only in folders is restored with the first folder that contains it.
        let in_folders: HashSet<_> = folders
            .iter()
            .flat_map(|(_, folder)| &folder.torrent.files)
            .map(|(_, id, _)| id)
            .collect();
        let orphans = contents.extract_if(.., |(_, content)| content.files.is_empty());
        for (entry, _) in orphans.filter(|(_, it)| !in_folders.contains(&it.sha256)) {
            // If the whole index was read, the missing folder was either deleted or is reported
            // separately.
            if found.index.is_none() {
                let reason = RestoreError::FolderManifestMissing.to_string();
                restored.failed.push(RestoreFailure {
                    hash: entry.manifest.target(),
                    name: None,
                    reason,
                });
            }
        }
        contents.sort_by_key(|(_, content)| content.files[0].hold.uploaded);
        for (entry, content) in contents {
            match restore.content(entry, content, None).await? {
                Ok(()) => restored.files += content.files.len(),
                Err(reason) => restored.failed.push(RestoreFailure {
                    hash: entry.manifest.target(),
                    name: Some(content.files[0].hold.name.clone()),
                    reason: reason.to_string(),
                }),
            }
        }
        for (entry, folder) in folders {
            match restore.folder(entry, folder).await? {
                Ok(()) => restored.folders += folder.holders.len(),
                Err(reason) => restored.failed.push(RestoreFailure {
                    hash: entry.manifest.target(),
                    name: folder.holders.first().map(|it| it.hold.name.clone()),
                    reason: reason.to_string(),
                }),
            }
        }
        // The catalog's record of which blobs the servers hold is out of date, so audit them.
        self.request_audit().await?;
        Ok(RestoreReport { bytes: done.get(), ..restored })
    }

    /// Whether `target` must not be restored: it has been taken down, or this catalog has deleted
    /// it since the manifest of that `version` was written.
    async fn is_withdrawn(
        &self,
        target: FileOrTorrentHash,
        version: Option<u64>,
    ) -> store::Result<bool> {
        let record = self.catalog.manifest_record(target).await?;
        let has_tombstone = record.is_some_and(|it| {
            matches!(it.fact, ReplicaIndexValue::Deleted { .. }) && Some(it.version) > version
        });
        let awaits_deletion = self.catalog.replica(target).await?.is_some()
            && self.wanted(target, None).await?.is_none();
        Ok(has_tombstone || awaits_deletion || self.catalog.is_blocked(target).await?)
    }
}

impl<P: Fn(u64)> RestoreRun<'_, P> {
    /// Restores one content and its files. If the content is in a folder, `part_owner` holds it as
    /// a part until the folder is complete.
    async fn content(
        &self,
        entry: &FoundManifest,
        coded: &ContentManifest,
        part_owner: Option<Owner>,
    ) -> RestoreOutcome {
        let store = self.store;
        let catalog = &self.replicas.catalog;
        let id = coded.sha256;
        if catalog.is_blocked(FileOrTorrentHash::Content(id)).await? {
            return Ok(Err(RestoreError::TakenDown));
        }

        let mut fetched = None;
        let mut stats = RetrievalStats::default();
        if store.lookup().content(id).await?.is_none() {
            let mut reason = None;
            for (scheme, data_key) in entry.schemes() {
                let replicas = self.replicas;
                let cipher_key = data_key.map(|data_key| Arc::clone(&data_key.cipher_key));
                let mut retrieval = StripeRetriever { replicas, scheme, cipher_key, stats };
                let outcome = self.fetch(entry, coded, &mut retrieval).await?;
                stats = retrieval.stats;
                fetched = outcome.map_err(|first| reason.get_or_insert(first)).ok();
                if fetched.is_some() {
                    break;
                }
            }
            if fetched.is_none() {
                return Ok(Err(reason.expect("a content's manifest has at least one scheme")));
            }
        }

        let Some(staged) = fetched else {
            let mut tx = catalog.begin().await?;
            let sha1 = catalog.sha1_pieces(id).await?;
            self.add_holds(&mut tx, entry, coded, part_owner, &sha1, &stats).await?;
            tx.commit().await?;
            return Ok(Ok(()));
        };
        let mut ingest = store.ingester().begin(staged, coded.media_type.clone()).await?;
        let IngestTransaction { tx, content, head, sha1_pieces, .. } = &mut ingest;
        self.media.enqueue(tx, content, head).await?;
        self.add_holds(tx, entry, coded, part_owner, sha1_pieces, &stats).await?;
        ingest.commit_ignoring_quota().await?;
        self.replicas.report(FileOrTorrentHash::Content(id), false, stats.report()).await;
        Ok(Ok(()))
    }

    /// Records the files and the part that hold some restored content.
    async fn add_holds(
        &self,
        tx: &mut Transaction,
        entry: &FoundManifest,
        coded: &ContentManifest,
        part_owner: Option<Owner>,
        sha1: &[u8],
        stats: &RetrievalStats,
    ) -> store::Result<()> {
        for holder in &coded.files {
            put_file(tx, coded, holder, sha1).await?;
        }
        if let Some(part_owner) = part_owner
            && tx.put_part(part_owner, coded.sha256, Timestamp::now()).await?
        {
            tx.charge(part_owner, coded.size).await?;
        }
        // Adopt the replica only if a file holds the content. With no holder that a rule selects,
        // the replicate job would delete the shards.
        if !coded.files.is_empty() {
            self.adopt(tx, entry, &stats.lost).await?;
        }
        Ok(())
    }

    async fn fetch(
        &self,
        entry: &FoundManifest,
        coded: &ContentManifest,
        retrieval: &mut StripeRetriever<'_>,
    ) -> RestoreOutcome<StagedUpload> {
        let coding = retrieval.scheme.coding;
        let stripe_ranges = PieceGeometry::new(coded.size, coding.stripe_length());
        let needed = coding.data_shards;
        // Group the shards by stripe, including shards that only older manifests name.
        let mut shards = vec![Vec::new(); stripe_ranges.count()];
        for blob in entry.all_blobs() {
            let stripe = blob.stripe_and_index.and_then(|(stripe, _)| shards.get_mut(stripe));
            stripe.into_iter().for_each(|stripe| stripe.push(blob.clone()));
        }
        let body = stream::unfold((retrieval, 0), async |(retrieval, index)| {
            (index < stripe_ranges.count()).then_some(())?;
            let stripe = retrieval
                .stripe_with_retries(index, stripe_ranges.len_of(index), &shards[index])
                .await;
            let few = |TooFewShards { found }| {
                io::Error::other(format!(
                    "of the shards of stripe {index}, {found} were found and {needed} are needed"
                ))
            };
            let stripe = stripe.inspect(|bytes| (self.advance)(bytes.len() as u64)).map_err(few);
            Some((stripe, (retrieval, index + 1)))
        });
        Ok(
            match self
                .store
                .stager()
                .stage(body, Some(coded.size), coded.size, StagingChunkingMode::BySize)
                .await
            {
                Err(store::Error::CutOff { cause, .. }) => Err(RestoreError::Incomplete(cause)),
                Ok(staged) if staged.id != coded.sha256 => Err(RestoreError::HashMismatch),
                staged => Ok(staged?),
            },
        )
    }

    /// Restores a folder and its collections. If any of its files is lost, the others are restored
    /// as separate unlisted files.
    async fn folder(&self, entry: &FoundManifest, folder: &FolderManifest) -> RestoreOutcome {
        let catalog = &self.replicas.catalog;
        let FolderManifest { infohash, torrent: layout, holders } = folder;
        let Some(first) = holders.first() else { return Ok(Ok(())) };
        let part_owner = first.hold.owner;
        let mut seen = HashSet::new();
        let mut whole = Vec::new();
        let mut faults = Vec::new();
        for ((_, id, _), path) in
            layout.files.iter().zip(&first.paths).filter(|((_, id, _), _)| seen.insert(*id))
        {
            let Some((entry, coded)) = self.found.content(*id) else {
                faults.push(format!("{} has no manifest", path.as_str()));
                continue;
            };
            match self.content(entry, coded, Some(part_owner)).await? {
                Ok(()) => whole.push((entry, coded, path)),
                Err(reason) => faults.push(format!("{}: {reason}", path.as_str())),
            }
        }
        let torrent = layout
            .torrent(*infohash, &catalog.sha1_pieces(layout.files[0].1).await?)
            .filter(|_| faults.is_empty());

        let mut tx = catalog.begin().await?;
        if let Some(torrent) = &torrent {
            tx.put_torrent(torrent).await?;
            for holder in holders {
                put_collection(&mut tx, torrent, &holder.hold, &holder.paths).await?;
            }
            self.adopt(&mut tx, entry, &[]).await?;
        }
        for (entry, coded, path) in whole {
            let name = path.as_str().rsplit('/').next().and_then(|name| name.parse().ok());
            let name =
                name.unwrap_or_else(|| FileName::for_nameless(coded.sha256, &coded.media_type));
            let has_none = |hold: &&ManifestOwnership| {
                coded.files.iter().all(|file| file.hold.owner != hold.owner)
            };
            for hold in holders.iter().map(|holder| &holder.hold).filter(has_none) {
                let hold = ManifestOwnership {
                    name: name.clone(),
                    visibility: Visibility::Unlisted,
                    ..hold.clone()
                };
                if torrent.is_none() {
                    let alone = ManifestFileEntry {
                        hold,
                        media_type: coded.media_type.clone(),
                        infohash: None,
                        torrents: Vec::new(),
                    };
                    put_file(&mut tx, coded, &alone, &catalog.sha1_pieces(coded.sha256).await?)
                        .await?;
                } else if tx
                    .file(hold.owner, coded.sha256)
                    .await?
                    .is_some_and(|it| (it.name, it.uploaded_at) == (hold.name, hold.uploaded))
                {
                    // An earlier restore created this separate file, when the folder was
                    // incomplete.
                    tx.remove_file(hold.owner, coded.sha256).await?;
                }
            }
            tx.take_over_part(part_owner, coded.sha256).await?;
            let is_selected = |holder: &ManifestCollectionEntry| {
                self.replicas.is_selected(
                    Some(&coded.media_type),
                    holder.hold.owner,
                    Visibility::Unlisted,
                )
            };
            // Adopt the replica only if a rule still selects the content. Otherwise the replicate
            // job would delete the manifest, which a later restore of the folder needs.
            if torrent.is_some() || holders.iter().any(is_selected) {
                self.adopt(&mut tx, entry, &[]).await?;
            }
        }
        tx.commit().await?;
        Ok(torrent.map(drop).ok_or(RestoreError::FolderIncomplete(faults)))
    }

    /// Records the blobs on the servers as this catalog's replica, unless the catalog already has a
    /// replica of the same or a newer version.
    async fn adopt(
        &self,
        tx: &mut Transaction,
        entry: &FoundManifest,
        lost: &[ReplicaBlob],
    ) -> store::Result<()> {
        let ReplicaManifest { version, subject, .. } = &entry.manifest;
        let target = entry.manifest.target();
        if self.replicas.manifest_version(target).await? >= *version {
            return Ok(());
        }
        tx.mark_replica_blobs_for_deletion(target).await?;
        let scheme = match subject {
            ManifestSubject::Content(content) => content.coding.clone(),
            ManifestSubject::Folder(_) => self.replicas.new_scheme(0),
        };
        tx.put_replica(target, &ReplicaState { scheme, version: *version }).await?;
        for blob in entry.all_blobs().iter().chain(lost) {
            tx.put_replica_blob(target, blob).await?;
        }
        Ok(tx.rereplicate(target).await?)
    }
}

/// Adds a file from a manifest to the catalog. If its owner already has the file, nothing changes.
async fn put_file(
    tx: &mut Transaction,
    coded: &ContentManifest,
    holder: &ManifestFileEntry,
    sha1: &[u8],
) -> store::Result<()> {
    let ManifestOwnership { owner, name, visibility, uploaded } = holder.hold.clone();
    let &ContentManifest { sha256: id, size, .. } = coded;
    if tx.file(owner, id).await?.is_some() {
        return Ok(());
    }
    let described = |infohash| coded.torrents.get(&infohash)?.torrent(infohash, sha1);
    let current = holder
        .infohash
        .and_then(described)
        .or_else(|| (size > 0).then(|| Torrent::of_file(&name, id, size, sha1)));
    let earlier: Vec<_> = holder.torrents.iter().copied().filter_map(described).collect();
    for torrent in current.iter().chain(&earlier) {
        tx.put_torrent(torrent).await?;
    }
    let media_type = holder.media_type.clone();
    let torrent = current.map(|torrent| torrent.summary);
    tx.put_file(&FileRecord {
        owner,
        content: id,
        size,
        name,
        media_type,
        visibility,
        uploaded_at: uploaded,
        torrent,
        media: None,
    })
    .await?;
    for torrent in earlier {
        tx.attach_torrent(id, Some(owner), torrent.summary.infohash).await?;
    }
    Ok(tx.charge(owner, size).await.map(drop)?)
}

async fn put_collection(
    tx: &mut Transaction,
    torrent: &Torrent,
    hold: &ManifestOwnership,
    paths: &[RelativePath],
) -> store::Result<()> {
    let ManifestOwnership { owner, name, visibility, uploaded } = hold.clone();
    let torrent = torrent.summary.clone();
    if tx.collection(owner, torrent.infohash).await?.is_none() {
        tx.charge(owner, torrent.size).await?;
        let collection = Collection {
            owner,
            name,
            visibility,
            file_count: paths.len() as u64,
            uploaded_at: uploaded,
            torrent,
        };
        tx.add_collection(&collection, paths).await?;
    }
    Ok(())
}
