//! The job that brings one replica up to date with the catalog. It uploads the shards, then the
//! manifest, and only then deletes the blobs that are no longer needed. So the servers hold a valid
//! manifest at every moment.

use std::{collections::HashSet, sync::Arc, time::Duration};

use futures_util::future::join_all;
use tokio::time::timeout;

use super::{
    Replicas, State,
    format::{MAX_MANIFEST, MEDIA_TYPE},
    manifest::Subject,
    retrieve::PATIENCE,
    sending::Sending,
};
use crate::{
    catalog::{self, Fact, INDEX, IndexRecord, Lease, REPLICATE_JOB, ReplicaBlob, Transaction},
    content::{ContentId, Target, Timestamp},
    jobs::{Attempt, Failure, Job},
    store::{self, Store},
};

const DELETED_AT_ONCE: usize = 16;

/// The job that creates, updates or deletes the replica of one content or folder, or publishes the
/// replica index.
pub struct Replicate {
    pub replicas: Arc<Replicas>,
    pub store: Arc<Store>,
}

pub(super) type Result<T> = std::result::Result<T, Failure>;

impl From<catalog::Error> for Failure {
    fn from(error: catalog::Error) -> Self {
        store::Error::from(error).into()
    }
}

impl Job for Replicate {
    const KIND: &'static str = REPLICATE_JOB;

    fn target(subject: &[u8]) -> &[u8] {
        subject.get(1..).unwrap_or_default()
    }

    async fn run(&self, attempt: &Attempt) -> Result<()> {
        let target =
            Target::try_from(Self::target(&attempt.lease.subject)).map_err(Failure::Permanent)?;
        let run = Run { replicas: &self.replicas, target, lease: &attempt.lease };
        if target == *INDEX {
            return run.publish_index(&self.store).await;
        }
        let catalog = &self.replicas.catalog;
        let before: Option<State> =
            catalog.replica(target).await?.map(|replica| replica.state()).transpose()?;
        let Some(subject) =
            self.replicas.wanted(target, before.as_ref().map(|state| &state.scheme)).await?
        else {
            return if let Some(state) = before { run.remove(&state).await } else { Ok(()) };
        };

        if let (Subject::Content(content), Some(before)) = (&subject, &before)
            && content.coding != before.scheme
        {
            self.mend(content.sha256).await?;
        }
        let mut state = run.prepare(&subject, before).await?;
        let mut sending = Sending::new(&run);
        let stored = async {
            if let Subject::Content(content) = &subject {
                sending.shards(&self.store, content, attempt).await?;
            }
            run.publish(&subject, &mut state, &mut sending).await
        };
        let stored = stored.await;
        let shortfall = sending.finish().await;
        stored?;
        // Keep the old blobs until the new replica is complete, because the file may depend on
        // them.
        shortfall.map_or(Ok(()), |shortfall| Err(Failure::Passing(shortfall)))?;
        run.delete_unheld().await.map(drop)
    }
}

impl Replicate {
    /// Repairs any damaged local pieces of content whose shards are about to be replaced, while the
    /// old shards can still serve as the repair source.
    async fn mend(&self, id: ContentId) -> store::Result<()> {
        let content = self.store.content(id).await?.ok_or(store::Error::Gone)?;
        for index in 0..content.digests.len() {
            if self.store.is_damaged(&content, index).await?
                && !self.store.repair(id, &[index], None).await?
            {
                return Err(store::Error::Damaged { id, index });
            }
        }
        Ok(())
    }
}

/// One attempt at the replicate job for one target. It writes to the catalog only while it holds
/// the job's lease.
pub(super) struct Run<'a> {
    pub replicas: &'a Replicas,
    pub target: Target,
    pub lease: &'a Lease,
}

impl Run<'_> {
    /// Begins a transaction, or fails if the job's lease is lost. A change to the file revokes the
    /// lease, because what this run has read is then out of date.
    pub async fn begin(&self) -> Result<Transaction> {
        let mut tx = self.replicas.catalog.begin().await?;
        if tx.holds_lease(self.lease).await? { Ok(tx) } else { Err(store::Error::Gone.into()) }
    }

    /// Records in the catalog whether each of these blobs is held by its server.
    pub async fn note(&self, blobs: impl IntoIterator<Item = ReplicaBlob>) -> Result<()> {
        let blobs: Vec<_> = blobs.into_iter().collect();
        if !blobs.is_empty() {
            let mut tx = self.begin().await?;
            for blob in &blobs {
                tx.put_replica_blob(self.target, blob).await?;
            }
            let _ = tx.commit().await?;
        }
        Ok(())
    }

    /// Records the replica's shard scheme. If the scheme has changed, all existing blobs are marked
    /// as not held.
    async fn prepare(&self, subject: &Subject, before: Option<State>) -> Result<State> {
        let mut tx = self.begin().await?;
        let scheme = match subject {
            Subject::Content(content) => content.coding.clone(),
            Subject::Folder(folder) => {
                // A file is replicated if a rule selects its folder, so enqueue the files that have
                // no replica yet.
                for id in folder.torrent.files.iter().map(|(_, id, _)| *id).collect::<HashSet<_>>()
                {
                    if self
                        .replicas
                        .catalog
                        .replica(Target::Content(id))
                        .await?
                        .is_none_or(|it| it.can_lose.is_none())
                    {
                        tx.rereplicate(Target::Content(id)).await?;
                    }
                }
                before
                    .as_ref()
                    .map_or_else(|| self.replicas.new_scheme(0), |state| state.scheme.clone())
            }
        };
        let state = State { scheme, version: before.as_ref().map_or(0, |state| state.version) };
        if before.as_ref() != Some(&state) {
            tx.give_up_replica_blobs(self.target).await?;
            tx.put_replica(self.target, &state).await?;
        }
        let _ = tx.commit().await?;
        Ok(state)
    }

    /// Builds the manifest from the shards that are held now, and uploads it to every server that
    /// accepts it.
    async fn publish(
        &self,
        subject: &Subject,
        state: &mut State,
        sending: &mut Sending<'_>,
    ) -> Result<()> {
        let Replicas { catalog, seal, hosts, .. } = self.replicas;
        let blobs = catalog.replica_blobs(self.target).await?;
        let lock = self.replicas.lock().await?;
        let close = |state: &State| {
            let blob = seal.close(&subject.manifest(state, &blobs), lock.as_ref());
            (ContentId::of(&blob), blob)
        };
        let manifests = || blobs.iter().filter(|blob| blob.place.is_none());
        let (mut id, mut bytes) = close(state);
        let record = |state: &State, sha256| IndexRecord {
            version: state.version,
            fact: Fact::Manifest { subject: self.target, sha256 },
        };
        let recorded = catalog.manifest_record(self.target).await?;
        let is_superseded = recorded
            .as_ref()
            .is_some_and(|it| it.version >= state.version && *it != record(state, id));
        if is_superseded || !manifests().any(|blob| blob.sha256 == id) {
            let last = recorded.as_ref().map_or(0, |it| it.version).max(state.version);
            // Use at least the current time, so that the version exceeds any written by an earlier
            // gateway that made this replica and then lost its catalog.
            state.version = (last + 1).max(Timestamp::now().0);
            (id, bytes) = close(state);
            let mut tx = self.begin().await?;
            tx.put_replica(self.target, state).await?;
            let _ = tx.commit().await?;
        }
        if bytes.len() as u64 > MAX_MANIFEST.0 {
            return Err(Failure::Permanent(format!("its manifest would be over {MAX_MANIFEST}")));
        }

        let has_it = |name: &str| {
            manifests().any(|blob| blob.is_held && blob.sha256 == id && blob.server == name)
        };
        let lacking: Vec<_> =
            hosts.all().iter().filter(|host| !has_it(&host.name) && !host.is_set_aside()).collect();
        let copy = |server: &str, is_held| ReplicaBlob {
            server: server.into(),
            sha256: id,
            place: None,
            is_held,
        };
        self.note(lacking.iter().map(|host| copy(&host.name, false))).await?;
        let calls = &sending.calls;
        let sent = join_all(
            lacking
                .iter()
                .map(|host| calls.make(host, host.client.put(id, bytes.clone(), MEDIA_TYPE))),
        )
        .await;
        let taken = lacking.iter().zip(&sent).filter(|(_, sent)| sent.is_ok());
        let taken: Vec<_> = taken.map(|(host, _)| copy(&host.name, true)).collect();
        sending.manifests = taken.len();
        let copies = taken.len() + hosts.all().iter().filter(|host| has_it(&host.name)).count();
        let outdated = manifests().filter(|blob| {
            blob.is_held && (blob.sha256 != id || hosts.named(&blob.server).is_none())
        });
        let outdated = outdated
            .filter(|_| copies > 0)
            .map(|blob| ReplicaBlob { is_held: false, ..blob.clone() });
        self.note(taken.into_iter().chain(outdated)).await?;
        let trouble = || hosts.all().iter().find_map(|host| host.trouble()).unwrap_or_default();
        if copies == 0 {
            return Err(Failure::Passing(format!("no server took its manifest: {}", trouble())));
        }
        if copies <= state.scheme.coding.parity_shards.min(hosts.all().len() - 1) {
            sending.fall_short(format!("only {copies} server(s) took its manifest: {}", trouble()));
        }

        let blobs = catalog.replica_blobs(self.target).await?;
        let mut tx = self.begin().await?;
        if recorded != Some(record(state, id)) {
            tx.put_index_record(&record(state, id)).await?;
        }
        self.replicas
            .sum_up(&mut tx, self.target, &blobs, subject.stripe_count(), state.scheme.coding)
            .await?;
        Ok(tx.commit().await.map(drop)?)
    }

    /// Deletes the replica. The deletion is recorded in the index first, so that a restore cannot
    /// bring the file back from a server that failed to delete it.
    async fn remove(&self, state: &State) -> Result<()> {
        let tombstone = Fact::Deleted { subject: self.target };
        let mut tx = self.begin().await?;
        tx.give_up_replica_blobs(self.target).await?;
        tx.sum_up_replica(self.target, &(), None).await?;
        if tx
            .index_record(&tombstone.key())
            .await?
            .is_none_or(|it| it.fact != tombstone || it.version <= state.version)
        {
            tx.record_fact(tombstone, state.version).await?;
            // Enqueue this job again behind the index job. The blobs are deleted in that second
            // run.
            tx.rereplicate(self.target).await?;
            return Ok(tx.commit().await.map(drop)?);
        }
        let _ = tx.commit().await?;
        if let Some(server) = self.delete_unheld().await?.into_iter().next() {
            return Err(Failure::Passing(format!("{server} has not deleted what it holds")));
        }
        let mut tx = self.begin().await?;
        tx.remove_replica_if_empty(self.target).await?;
        Ok(tx.commit().await.map(drop)?)
    }

    /// Deletes from the servers every blob that the catalog marks as not held. Manifests go first,
    /// so that a restore never finds a manifest whose shards are half deleted.
    ///
    /// Returns the servers that failed to delete; their blobs stay in the catalog. A server that is
    /// no longer in the settings is not contacted.
    pub async fn delete_unheld(&self) -> Result<HashSet<String>> {
        let mut unheld = self.replicas.catalog.replica_blobs(self.target).await?;
        let mut failed = HashSet::new();
        unheld.retain(|blob| !blob.is_held);
        unheld.sort_by_key(|blob| blob.place.is_some());
        for batch in unheld.chunks(DELETED_AT_ONCE) {
            let batch: Vec<_> =
                batch.iter().filter(|blob| !failed.contains(&blob.server)).collect();
            let deleted = join_all(batch.iter().map(|blob| self.delete(blob))).await;
            let mut tx = self.begin().await?;
            for (blob, is_gone) in batch.into_iter().zip(deleted) {
                if is_gone {
                    tx.remove_replica_blob(self.target, blob).await?;
                } else {
                    failed.insert(blob.server.clone());
                }
            }
            let _ = tx.commit().await?;
        }
        Ok(failed)
    }

    /// Deletes one blob from its server. Returns whether the catalog may now forget the blob.
    async fn delete(&self, blob: &ReplicaBlob) -> bool {
        let Some(host) = self.replicas.hosts.named(&blob.server) else { return true };
        // Try a suspended server too, because it may be suspended for being full. Use a short
        // timeout, so that a dead server does not stall the queue.
        let patience = if host.is_set_aside() { PATIENCE } else { Duration::MAX };
        let deleted = timeout(patience, host.client.delete(blob.sha256)).await;
        match deleted {
            Ok(Ok(())) => true,
            // A server that refuses deletes may still accept uploads, so this does not count as a
            // failure of the server. An old index blob is forgotten anyway, because otherwise every
            // new index would add to the deletes that are retried.
            Ok(Err(fault)) if !fault.is_passing() || fault.is_not_implemented() => {
                self.target == *INDEX
            }
            Ok(Err(fault)) => {
                host.note(Some(&fault));
                false
            }
            Err(_timed_out) => false,
        }
    }
}
