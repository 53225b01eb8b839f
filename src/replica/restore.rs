//! Fills a catalog and a store from the manifests and shards that the servers hold. What is there already
//! stays, so it can be run again, as when a server has come back.

use std::{collections::HashSet, io, sync::Arc};

use futures_util::stream;
use serde::Serialize;

use super::{
    Replicas, State,
    found::{Entry, Found},
    manifest::{Coded, Folder, HeldFile, HeldFolder, Hold, Manifest, Subject},
    retrieve::{Retrieval, Tally},
};
use crate::{
    catalog::{Collection, Fact, File, ReplicaBlob, Transaction},
    content::{FileName, Owner, Pieces, RelativePath, Target, Timestamp, Visibility},
    media::Media,
    store::{self, Form, Staged, Store},
    torrent::Torrent,
};

#[derive(Default, Serialize)]
pub struct Restored {
    pub files: usize,
    pub folders: usize,
    pub bytes: u64,
    pub failed: Vec<Failed>,
}

#[derive(Serialize)]
pub struct Failed {
    pub hash: Target,
    pub name: Option<FileName>,
    pub reason: String,
}

/// Why one thing cannot be restored. An error of the store's ends the whole restore.
type Outcome<T = ()> = store::Result<Result<T, String>>;

struct Restore<'a, P> {
    replicas: &'a Replicas,
    store: &'a Arc<Store>,
    media: &'a Media,
    found: &'a Found,
    advance: P,
}

impl Replicas {
    /// `progress` gets the bytes done and the total.
    pub async fn restore(
        &self,
        found: &Found,
        store: &Arc<Store>,
        media: &Media,
        progress: impl Fn(u64, u64),
    ) -> store::Result<Restored> {
        self.import_index(found, store).await?;
        let failed = self.reconcile(found, store).await?;
        let mut restored = Restored { failed, ..Restored::default() };
        for (hash, reason) in &found.missing {
            if !self.is_withdrawn(*hash, None).await? && self.wanted(*hash, None).await?.is_none() {
                restored.failed.push(Failed { hash: *hash, name: None, reason: reason.clone() });
            }
        }
        let mut contents = Vec::new();
        let mut folders = Vec::new();
        for (&target, entry) in &found.newest {
            if self.is_withdrawn(target, Some(entry.manifest.version)).await? {
                continue;
            }
            match &entry.manifest.subject {
                Subject::Content(content) => contents.push((entry, content)),
                Subject::Folder(folder) => folders.push((entry, folder)),
            }
        }
        let (total, done) =
            (contents.iter().map(|(_, content)| content.size).sum(), std::cell::Cell::new(0));
        let advance = |bytes| progress(done.replace(done.get() + bytes) + bytes, total);
        let restore = Restore { replicas: self, store, media, found, advance };

        // Content that is only in folders comes with the first of them.
        let in_folders: HashSet<_> = folders
            .iter()
            .flat_map(|(_, folder)| &folder.torrent.files)
            .map(|(_, id, _)| id)
            .collect();
        let orphans = contents.extract_if(.., |(_, content)| content.files.is_empty());
        for (entry, _) in orphans.filter(|(_, it)| !in_folders.contains(&it.sha256)) {
            // With a whole index, a folder that is not here was deleted, or is reported by itself.
            if found.index.is_none() {
                let reason = "it is in a folder whose manifest is missing".into();
                restored.failed.push(Failed { hash: entry.manifest.target(), name: None, reason });
            }
        }
        contents.sort_by_key(|(_, content)| content.files[0].hold.uploaded);
        for (entry, content) in contents {
            match restore.content(entry, content, None).await? {
                Ok(()) => restored.files += content.files.len(),
                Err(reason) => restored.failed.push(Failed {
                    hash: entry.manifest.target(),
                    name: Some(content.files[0].hold.name.clone()),
                    reason,
                }),
            }
        }
        for (entry, folder) in folders {
            match restore.folder(entry, folder).await? {
                Ok(()) => restored.folders += folder.holders.len(),
                Err(reason) => restored.failed.push(Failed {
                    hash: entry.manifest.target(),
                    name: folder.holders.first().map(|it| it.hold.name.clone()),
                    reason,
                }),
            }
        }
        // What was known of the servers is out of date.
        self.ask_for_audit().await?;
        Ok(Restored { bytes: done.get(), ..restored })
    }

    /// Whether it has been taken down, or this catalog has deleted it since the manifest of that version.
    async fn is_withdrawn(&self, target: Target, version: Option<u64>) -> store::Result<bool> {
        let record = self.catalog.manifest_record(target).await?;
        let has_tombstone = record.is_some_and(|it| {
            matches!(it.fact, Fact::Deleted { .. }) && Some(it.version) > version
        });
        let awaits_deletion = self.catalog.replica(target).await?.is_some()
            && self.wanted(target, None).await?.is_none();
        Ok(has_tombstone || awaits_deletion || self.catalog.is_blocked(target).await?)
    }
}

impl<P: Fn(u64)> Restore<'_, P> {
    /// With its files, and as a part of `keeper`'s until its folder is whole.
    async fn content(&self, entry: &Entry, coded: &Coded, keeper: Option<Owner>) -> Outcome {
        let (store, catalog, id) = (self.store, &self.replicas.catalog, coded.sha256);
        if catalog.is_blocked(Target::Content(id)).await? {
            return Ok(Err("it has been taken down".into()));
        }
        let (mut placed, mut fetched, mut tally) = (None, None, Tally::default());
        if store.content(id).await?.is_none() {
            let mut reason = None;
            for (scheme, lock) in entry.schemes() {
                let (replicas, vault) = (self.replicas, lock.map(|lock| Arc::clone(&lock.vault)));
                let mut retrieval = Retrieval { replicas, scheme, vault, tally };
                let outcome = self.fetch(entry, coded, &mut retrieval).await?;
                tally = retrieval.tally;
                fetched = outcome.map_err(|first| reason.get_or_insert(first)).ok();
                if fetched.is_some() {
                    break;
                }
            }
            let Some(staged) = &mut fetched else { return Ok(Err(reason.unwrap_or_default())) };
            placed = Some(store.place(staged).await?);
        }

        let mut tx = catalog.begin().await?;
        let sha1 = match &fetched {
            Some(staged) => {
                let content = staged.content(coded.media_type.clone());
                tx.put_content(&content, &staged.hashes).await?;
                self.media.enqueue(&mut tx, &content, &staged.head).await?;
                staged.hashes.sha1.clone()
            }
            None => catalog.sha1_pieces(id).await?,
        };
        for held in &coded.files {
            put_file(&mut tx, coded, held, &sha1).await?;
        }
        if let Some(keeper) = keeper
            && tx.put_part(keeper, id, Timestamp::now()).await?
        {
            tx.charge(keeper, coded.size).await?;
        }
        // Without a holder that a rule picks, the job would delete the shards.
        if !coded.files.is_empty() {
            self.adopt(&mut tx, entry, &tally.lost).await?;
        }
        store.commit(tx, placed).await?;
        if fetched.is_some() {
            self.replicas.report(Target::Content(id), false, tally.report()).await;
        }
        Ok(Ok(()))
    }

    async fn fetch(
        &self,
        entry: &Entry,
        coded: &Coded,
        retrieval: &mut Retrieval<'_>,
    ) -> Outcome<Staged> {
        let coding = retrieval.scheme.coding;
        let (spans, needed) = (Pieces::new(coded.size, coding.stripe_length()), coding.data_shards);
        // With those that only older manifests name.
        let mut shards = vec![Vec::new(); spans.count()];
        for blob in entry.all_blobs() {
            let stripe = blob.place.and_then(|(stripe, _)| shards.get_mut(stripe));
            stripe.into_iter().for_each(|stripe| stripe.push(blob.clone()));
        }
        let body = stream::unfold((retrieval, 0), async |(retrieval, index)| {
            (index < spans.count()).then_some(())?;
            let stripe =
                retrieval.stripe_with_retries(index, spans.len_of(index), &shards[index]).await;
            let few = |found| {
                io::Error::other(format!(
                    "of the shards of stripe {index}, {found} were found and {needed} are needed"
                ))
            };
            let stripe = stripe.inspect(|bytes| (self.advance)(bytes.len() as u64)).map_err(few);
            Some((stripe, (retrieval, index + 1)))
        });
        Ok(match self.store.stage(body, Some(coded.size), coded.size, Form::ToStore).await {
            Err(store::Error::CutOff { cause, .. }) => Err(cause.to_string()),
            Ok(staged) if staged.id != coded.sha256 => Err("its shards rebuild other bytes".into()),
            staged => Ok(staged?),
        })
    }

    /// If one of its files is lost, the others become files by themselves.
    async fn folder(&self, entry: &Entry, folder: &Folder) -> Outcome {
        let (catalog, Folder { infohash, torrent: layout, holders }) =
            (&self.replicas.catalog, folder);
        let Some(first) = holders.first() else { return Ok(Ok(())) };
        let (keeper, mut seen, mut whole, mut faults) =
            (first.hold.owner, HashSet::new(), Vec::new(), Vec::new());
        for ((_, id, _), path) in
            layout.files.iter().zip(&first.paths).filter(|((_, id, _), _)| seen.insert(*id))
        {
            let Some((entry, coded)) = self.found.content(*id) else {
                faults.push(format!("{} has no manifest", path.as_str()));
                continue;
            };
            match self.content(entry, coded, Some(keeper)).await? {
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
            for held in holders {
                put_collection(&mut tx, torrent, &held.hold, &held.paths).await?;
            }
            self.adopt(&mut tx, entry, &[]).await?;
        }
        for (entry, coded, path) in whole {
            let name = path.as_str().rsplit('/').next().and_then(|name| name.parse().ok());
            let name =
                name.unwrap_or_else(|| FileName::for_nameless(coded.sha256, &coded.media_type));
            let has_none =
                |hold: &&Hold| coded.files.iter().all(|file| file.hold.owner != hold.owner);
            for hold in holders.iter().map(|held| &held.hold).filter(has_none) {
                let hold =
                    Hold { name: name.clone(), visibility: Visibility::Unlisted, ..hold.clone() };
                if torrent.is_none() {
                    let alone = HeldFile {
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
                    // An earlier run has made it, when the folder was not whole.
                    tx.remove_file(hold.owner, coded.sha256).await?;
                }
            }
            tx.take_over_part(keeper, coded.sha256).await?;
            let is_picked = |held: &HeldFolder| {
                self.replicas.picks(Some(&coded.media_type), held.hold.owner, Visibility::Unlisted)
            };
            // Or the job would delete the manifest, which a later restore of the folder needs.
            if torrent.is_some() || holders.iter().any(is_picked) {
                self.adopt(&mut tx, entry, &[]).await?;
            }
        }
        self.store.commit(tx, None).await?;
        Ok(torrent.map(drop).ok_or_else(|| {
            format!("{} of its files cannot be restored, so the others are now files by themselves ({})", faults.len(), faults.first().map_or("", String::as_str))
        }))
    }

    /// Records what the servers hold as this catalog's replica, unless its own is as new.
    async fn adopt(
        &self,
        tx: &mut Transaction,
        entry: &Entry,
        lost: &[ReplicaBlob],
    ) -> store::Result<()> {
        let (Manifest { version, subject, .. }, target) =
            (&entry.manifest, entry.manifest.target());
        if self.replicas.manifest_version(target).await? >= *version {
            return Ok(());
        }
        tx.give_up_replica_blobs(target).await?;
        let scheme = match subject {
            Subject::Content(content) => content.coding.clone(),
            Subject::Folder(_) => self.replicas.new_scheme(0),
        };
        tx.put_replica(target, &State { scheme, version: *version }).await?;
        for blob in entry.all_blobs().iter().chain(lost) {
            tx.put_replica_blob(target, blob).await?;
        }
        Ok(tx.rereplicate(target).await?)
    }
}

/// A file that its owner has already stays as it is.
async fn put_file(
    tx: &mut Transaction,
    coded: &Coded,
    held: &HeldFile,
    sha1: &[u8],
) -> store::Result<()> {
    let (Hold { owner, name, visibility, uploaded }, &Coded { sha256: id, size, .. }) =
        (held.hold.clone(), coded);
    if tx.file(owner, id).await?.is_some() {
        return Ok(());
    }
    let described = |infohash| coded.torrents.get(&infohash)?.torrent(infohash, sha1);
    let current = held
        .infohash
        .and_then(described)
        .or_else(|| (size > 0).then(|| Torrent::of_file(&name, id, size, sha1)));
    let earlier: Vec<_> = held.torrents.iter().copied().filter_map(described).collect();
    for torrent in current.iter().chain(&earlier) {
        tx.put_torrent(torrent).await?;
    }
    let (media_type, torrent) = (held.media_type.clone(), current.map(|torrent| torrent.summary));
    tx.put_file(&File {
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
        tx.lend_hold(id, Some(owner), torrent.summary.infohash).await?;
    }
    Ok(tx.charge(owner, size).await.map(drop)?)
}

async fn put_collection(
    tx: &mut Transaction,
    torrent: &Torrent,
    hold: &Hold,
    paths: &[RelativePath],
) -> store::Result<()> {
    let (Hold { owner, name, visibility, uploaded }, torrent) =
        (hold.clone(), torrent.summary.clone());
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
