//! The job that brings one replica up to date with the catalog. It uploads the shards, then the
//! manifest, and only then deletes the blobs that are no longer needed. So the servers hold a valid
//! manifest at every moment.

use std::{collections::HashSet, sync::Arc};

use futures_util::future::join_all;

use super::{
    format::{MAX_MANIFEST_SIZE, MEDIA_TYPE},
    manifest::ManifestSubject,
    run::{ReplicationRun, Result},
    sending::ShardUploader,
    service::{ReplicaService, ReplicaState},
};
use crate::{
    catalog::{
        REPLICA_INDEX_HASH, ReplicaBlob, ReplicaIndexRecord, ReplicaIndexValue, ReplicatePayload,
    },
    content::{ContentId, FileOrTorrentHash, Timestamp},
    jobs::{JobAttempt, JobFailure, JobHandler},
    store::{self, Store},
};

/// The job that creates, updates or deletes the replica of one content or folder, or publishes the
/// replica index.
pub struct ReplicateJob {
    pub replicas: Arc<ReplicaService>,
    pub store: Arc<Store>,
}

impl JobHandler for ReplicateJob {
    type Payload = ReplicatePayload;

    async fn run(
        &self,
        ReplicatePayload(target): ReplicatePayload,
        attempt: &JobAttempt,
    ) -> Result<()> {
        let run = ReplicationRun { replicas: &self.replicas, target, lease: &attempt.lease };
        if target == *REPLICA_INDEX_HASH {
            return run.publish_index().await;
        }
        let catalog = &self.replicas.catalog;
        let before: Option<ReplicaState> =
            catalog.replica(target).await?.map(|replica| replica.state()).transpose()?;
        let Some(subject) =
            self.replicas.wanted(target, before.as_ref().map(|state| &state.scheme)).await?
        else {
            return if let Some(state) = before { run.remove(&state).await } else { Ok(()) };
        };

        if let (ManifestSubject::Content(content), Some(before)) = (&subject, &before)
            && content.coding != before.scheme
        {
            self.repair_local_copy(content.sha256).await?;
        }
        let mut state = run.prepare(&subject, before).await?;
        let mut uploader = ShardUploader::new(&run);
        let stored = async {
            if let ManifestSubject::Content(content) = &subject {
                uploader.shards(&self.store, content, attempt).await?;
            }
            run.publish(&subject, &mut state, &mut uploader).await
        };
        let stored = stored.await;
        let shortfall = uploader.finish().await;
        stored?;
        // Keep the old blobs until the new replica is complete, because the file may depend on
        // them.
        shortfall.map_or(Ok(()), |shortfall| Err(JobFailure::Transient(shortfall)))?;
        run.delete_discarded_blobs().await.map(drop)
    }
}

impl ReplicateJob {
    /// Repairs any damaged local pieces of content whose shards are about to be replaced, while the
    /// old shards can still serve as the repair source.
    async fn repair_local_copy(&self, id: ContentId) -> store::Result<()> {
        let content = self.store.lookup().content(id).await?.ok_or(store::Error::Gone)?;
        for index in 0..content.digests.len() {
            if self.store.integrity().is_damaged(&content, index).await?
                && !self.store.repairer().repair(id, &[index], None).await?
            {
                return Err(store::Error::Damaged { id, index });
            }
        }
        Ok(())
    }
}

impl ReplicationRun<'_> {
    /// Records the replica's shard scheme. If the scheme has changed, all existing blobs are marked
    /// as discarded.
    async fn prepare(
        &self,
        subject: &ManifestSubject,
        before: Option<ReplicaState>,
    ) -> Result<ReplicaState> {
        let mut tx = self.begin().await?;
        let scheme = match subject {
            ManifestSubject::Content(content) => content.coding.clone(),
            ManifestSubject::Folder(folder) => {
                // A file is replicated if a rule selects its folder, so enqueue the files that have
                // no replica yet.
                for id in folder.torrent.files.iter().map(|(_, id, _)| *id).collect::<HashSet<_>>()
                {
                    if self
                        .replicas
                        .catalog
                        .replica(FileOrTorrentHash::Content(id))
                        .await?
                        .is_none_or(|it| it.can_lose.is_none())
                    {
                        tx.rereplicate(FileOrTorrentHash::Content(id)).await?;
                    }
                }
                before
                    .as_ref()
                    .map_or_else(|| self.replicas.new_scheme(0), |state| state.scheme.clone())
            }
        };
        let state =
            ReplicaState { scheme, version: before.as_ref().map_or(0, |state| state.version) };
        if before.as_ref() != Some(&state) {
            tx.mark_replica_blobs_for_deletion(self.target).await?;
            tx.put_replica(self.target, &state).await?;
        }
        tx.commit().await?;
        Ok(state)
    }

    /// Builds the manifest from the shards that are live now, and uploads it to every server that
    /// accepts it.
    async fn publish(
        &self,
        subject: &ManifestSubject,
        state: &mut ReplicaState,
        uploader: &mut ShardUploader<'_>,
    ) -> Result<()> {
        let ReplicaService { catalog, seal, hosts, .. } = self.replicas;
        let blobs = catalog.replica_blobs(self.target).await?;
        let data_key = self.replicas.data_key().await?;
        let seal_document = |state: &ReplicaState| {
            let blob = seal.seal(&subject.manifest(state, &blobs), data_key.as_ref());
            (ContentId::of(&blob), blob)
        };
        let manifests = || blobs.iter().filter(|blob| blob.stripe_and_index.is_none());
        let (mut id, mut bytes) = seal_document(state);
        let record = |state: &ReplicaState, sha256| ReplicaIndexRecord {
            version: state.version,
            fact: ReplicaIndexValue::Manifest { subject: self.target, sha256 },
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
            (id, bytes) = seal_document(state);
            let mut tx = self.begin().await?;
            tx.put_replica(self.target, state).await?;
            tx.commit().await?;
        }
        if bytes.len() as u64 > MAX_MANIFEST_SIZE.0 {
            return Err(JobFailure::Permanent(format!(
                "its manifest would be over {MAX_MANIFEST_SIZE}"
            )));
        }

        let has_it = |name: &str| {
            manifests().any(|blob| blob.is_live && blob.sha256 == id && blob.server == name)
        };
        let lacking: Vec<_> =
            hosts.all().iter().filter(|host| !has_it(&host.name) && !host.is_suspended()).collect();
        let copy = |server: &str, is_live| ReplicaBlob {
            server: server.into(),
            sha256: id,
            stripe_and_index: None,
            is_live,
        };
        self.record_blobs(lacking.iter().map(|host| copy(&host.name, false))).await?;
        let calls = &uploader.calls;
        let sent = join_all(
            lacking
                .iter()
                .map(|host| calls.send(host, host.client.put(id, bytes.clone(), MEDIA_TYPE))),
        )
        .await;
        let taken = lacking.iter().zip(&sent).filter(|(_, sent)| sent.is_ok());
        let taken: Vec<_> = taken.map(|(host, _)| copy(&host.name, true)).collect();
        uploader.manifests = taken.len();
        let copies = taken.len() + hosts.all().iter().filter(|host| has_it(&host.name)).count();
        let outdated = manifests().filter(|blob| {
            blob.is_live && (blob.sha256 != id || hosts.named(&blob.server).is_none())
        });
        let outdated = outdated
            .filter(|_| copies > 0)
            .map(|blob| ReplicaBlob { is_live: false, ..blob.clone() });
        self.record_blobs(taken.into_iter().chain(outdated)).await?;
        let last_error =
            || hosts.all().iter().find_map(|host| host.last_error()).unwrap_or_default();
        if copies == 0 {
            return Err(JobFailure::Transient(format!(
                "no server took its manifest: {}",
                last_error()
            )));
        }
        if copies <= state.scheme.coding.parity_shards.min(hosts.all().len() - 1) {
            uploader.mark_incomplete(format!(
                "only {copies} server(s) took its manifest: {}",
                last_error()
            ));
        }

        let blobs = catalog.replica_blobs(self.target).await?;
        let mut tx = self.begin().await?;
        if recorded != Some(record(state, id)) {
            tx.put_index_record(&record(state, id)).await?;
        }
        self.replicas
            .save_redundancy(
                &mut tx,
                self.target,
                &blobs,
                subject.stripe_count(),
                state.scheme.coding,
            )
            .await?;
        Ok(tx.commit().await?)
    }

    /// Deletes the replica. The deletion is recorded in the index first, so that a restore cannot
    /// bring the file back from a server that failed to delete it.
    async fn remove(&self, state: &ReplicaState) -> Result<()> {
        let tombstone = ReplicaIndexValue::Deleted { subject: self.target };
        let mut tx = self.begin().await?;
        tx.mark_replica_blobs_for_deletion(self.target).await?;
        tx.save_replica_health(self.target, &(), None).await?;
        if tx
            .index_record(&tombstone.key())
            .await?
            .is_none_or(|it| it.fact != tombstone || it.version <= state.version)
        {
            tx.record_fact(tombstone, state.version).await?;
            // Enqueue this job again behind the index job. The blobs are deleted in that second
            // run.
            tx.rereplicate(self.target).await?;
            return Ok(tx.commit().await?);
        }
        tx.commit().await?;
        if let Some(server) = self.delete_discarded_blobs().await?.into_iter().next() {
            return Err(JobFailure::Transient(format!("{server} has not deleted what it holds")));
        }
        let mut tx = self.begin().await?;
        tx.remove_replica_if_empty(self.target).await?;
        Ok(tx.commit().await?)
    }
}
