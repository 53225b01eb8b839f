//! The job that brings one replica into line with the catalog: shards first, then the manifest, and last
//! the deleting of what neither needs. So at every moment the servers hold a manifest that is true.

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
        // Until the new is complete, the old may be what saves the file.
        shortfall.map_or(Ok(()), |shortfall| Err(Failure::Passing(shortfall)))?;
        run.delete_unheld().await.map(drop)
    }
}

impl Replicate {
    /// For content whose shards are about to be replaced, while they can still repair it.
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

pub(super) struct Run<'a> {
    pub replicas: &'a Replicas,
    pub target: Target,
    pub lease: &'a Lease,
}

impl Run<'_> {
    /// A change to the file takes the job away, and what this run has read is then out of date.
    pub async fn begin(&self) -> Result<Transaction> {
        let mut tx = self.replicas.catalog.begin().await?;
        if tx.holds_lease(self.lease).await? { Ok(tx) } else { Err(store::Error::Gone.into()) }
    }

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

    async fn prepare(&self, subject: &Subject, before: Option<State>) -> Result<State> {
        let mut tx = self.begin().await?;
        let scheme = match subject {
            Subject::Content(content) => content.coding.clone(),
            Subject::Folder(folder) => {
                // Whether a rule picks the folder decides for its files.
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

    /// Gives every server that will take it the manifest of the shards that are held now.
    async fn publish(
        &self,
        subject: &Subject,
        state: &mut State,
        sending: &mut Sending<'_>,
    ) -> Result<()> {
        let Replicas { catalog, seal, hosts, .. } = self.replicas;
        let (blobs, lock) =
            (catalog.replica_blobs(self.target).await?, self.replicas.lock().await?);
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
            // The clock keeps it above those of a gateway that was lost, and made this replica before.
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

        let (blobs, mut tx) = (catalog.replica_blobs(self.target).await?, self.begin().await?);
        if recorded != Some(record(state, id)) {
            tx.put_index_record(&record(state, id)).await?;
        }
        self.replicas
            .sum_up(&mut tx, self.target, &blobs, subject.stripe_count(), state.scheme.coding)
            .await?;
        Ok(tx.commit().await.map(drop)?)
    }

    /// The index gets its tombstone first, so that a server which fails to delete cannot bring the file back.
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
            // This job goes on behind that of the index.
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

    /// Manifests go first, so that a restore brings back nothing that is half gone. Returns the servers that
    /// have failed, whose blobs stay listed. One that is no longer set is not called.
    pub async fn delete_unheld(&self) -> Result<HashSet<String>> {
        let (mut unheld, mut failed) =
            (self.replicas.catalog.replica_blobs(self.target).await?, HashSet::new());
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

    async fn delete(&self, blob: &ReplicaBlob) -> bool {
        let Some(host) = self.replicas.hosts.named(&blob.server) else { return true };
        // A server that is set aside for being full needs its deletes most, and one that is dead must not hold up the queue.
        let patience = if host.is_set_aside() { PATIENCE } else { Duration::MAX };
        let deleted = timeout(patience, host.client.delete(blob.sha256)).await;
        match deleted {
            Ok(Ok(())) => true,
            // A server that refuses to delete may still take uploads, so this is not held against it.
            // An old index is forgotten then, since each new one would add to what is asked again.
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
