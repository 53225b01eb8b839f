//! The job that uploads the current replica index to every server. A server's old index is deleted
//! only after that server has the whole new index.

use std::{collections::HashSet, sync::atomic::Ordering::Relaxed, time::Duration};

use bytes::Bytes;
use futures_util::future::try_join_all;

use super::{
    document::{PublishedReplicaIndex, ReplicaIndexDocument},
    pointer::ReplicaIndexPointers,
};
use crate::{
    catalog::{JobAttemptOutcome, REPLICA_INDEX_HASH, ReplicaBlob},
    content::{ContentId, Timestamp},
    jobs::JobFailure,
    replica::{
        format::{MEDIA_TYPE, UnlockedDataKey},
        hosts::ReplicaHost,
        run::{ReplicationRun, Result},
    },
};

/// How long the index keeps the record of a deletion. It must outlast the return of a server that
/// was removed from the settings, or was restored from a backup, and so still has the deleted file.
const TOMBSTONE_LIFETIME: Duration = Duration::from_secs(365 * 86_400);

/// The progress of uploading the replica index to one server.
struct ReplicaIndexUpload<'a> {
    host: &'a ReplicaHost,
    held: HashSet<ContentId>,
    /// The blobs that make up the new index on this server. Its other index blobs are outdated.
    wanted: HashSet<ContentId>,
    has_failed: bool,
}

/// Returns how many pages an index with this many records has. Zero means that the root holds the
/// records.
fn page_count(records: u64) -> usize {
    match records {
        0..=1000 => 0,
        1001..=50_000 => 16,
        _ => 256,
    }
}

impl ReplicationRun<'_> {
    pub(in crate::replica) async fn publish_index(&self) -> Result<()> {
        let catalog = &self.replicas.catalog;
        let before = catalog
            .replica(*REPLICA_INDEX_HASH)
            .await?
            .map(|replica| replica.state())
            .transpose()?;
        let before: PublishedReplicaIndex = before.unwrap_or_default();
        self.replicas.import_newer_index(&before).await?;
        let mut tx = self.begin().await?;
        tx.record_policy().await?;
        tx.forget_tombstones(Timestamp::now().minus(TOMBSTONE_LIFETIME)).await?;
        tx.put_replica(*REPLICA_INDEX_HASH, &before).await?;
        tx.commit().await?;
        let unpublished = catalog.unpublished_records().await?;
        let count = catalog.count_index_records().await?;
        if count == 0 && before.root.is_none() {
            return self.finish_index().await;
        }

        let blobs = catalog.replica_blobs(*REPLICA_INDEX_HASH).await?;
        let destination = |host| ReplicaIndexUpload::new(host, &blobs);
        let mut destinations: Vec<_> = self.replicas.hosts.all().iter().map(destination).collect();
        let changed = unpublished.iter().map(|(key, _)| key[0]).collect();
        let state =
            self.send_index(&before, page_count(count), &changed, &mut destinations).await?;
        let needed = self.replicas.copies_needed();
        if let Some(root) = state.root {
            try_join_all(destinations.iter_mut().map(|it| it.point_to(self, root))).await?;
        }

        destinations.retain(|destination| !destination.has_failed);
        let trouble =
            self.replicas.hosts.all().iter().find_map(ReplicaHost::last_error).unwrap_or_default();
        if destinations.is_empty() {
            return Err(JobFailure::Transient(format!("no server took the index: {trouble}")));
        }
        let is_outdated =
            |blob: &ReplicaBlob| match destinations.iter().find(|it| it.host.name == blob.server) {
                Some(destination) => !destination.wanted.contains(&blob.sha256),
                None => self.replicas.hosts.named(&blob.server).is_none(),
            };
        let mut tx = self.begin().await?;
        tx.put_replica(*REPLICA_INDEX_HASH, &state).await?;
        for blob in blobs.into_iter().filter(is_outdated) {
            tx.put_replica_blob(*REPLICA_INDEX_HASH, &ReplicaBlob { is_live: false, ..blob })
                .await?;
        }
        for record in &unpublished {
            tx.mark_published(record).await?;
        }
        tx.commit().await?;
        self.delete_discarded_blobs().await?;
        if destinations.len() < needed {
            return Err(JobFailure::Transient(format!(
                "only {} server(s) took the index: {trouble}",
                destinations.len()
            )));
        }
        self.replicas.has_compared_index.store(true, Relaxed);
        self.finish_index().await
    }

    /// Completes the job, and enqueues it again if there are unpublished records. Both happen in
    /// one transaction, so that a record written in between cannot be missed.
    async fn finish_index(&self) -> Result<()> {
        let mut tx = self.begin().await?;
        tx.end_attempt(self.lease, JobAttemptOutcome::Done).await?;
        if tx.has_unpublished_records().await? {
            tx.enqueue_index().await?;
        }
        Ok(tx.commit().await?)
    }

    /// Uploads the changed pages and then the root. `changed` holds the first byte of the key of
    /// each new record, which decides the record's page.
    async fn send_index(
        &self,
        before: &PublishedReplicaIndex,
        page_count: usize,
        changed: &HashSet<u8>,
        destinations: &mut [ReplicaIndexUpload<'_>],
    ) -> Result<PublishedReplicaIndex> {
        let data_key = self.replicas.data_key().await?;
        let keyring = data_key.as_ref().map(UnlockedDataKey::fingerprint);
        let can_reuse = before.keyring == keyring && before.pages.len() == page_count;
        let seal_document =
            |index: &ReplicaIndexDocument| self.replicas.seal.seal(index, data_key.as_ref());
        let mut root = ReplicaIndexDocument {
            version: Some(before.version),
            ..ReplicaIndexDocument::default()
        };
        if page_count == 0 {
            root.records = self.replicas.catalog.index_records(0..=u8::MAX).await?;
        }
        for page in 0..page_count {
            let byte = |number: usize| u8::try_from(number).unwrap_or(u8::MAX);
            let width = 256 / page_count;
            let first_bytes = byte(page * width)..=byte((page + 1) * width - 1);
            let is_everywhere = |id: &ContentId| {
                destinations.iter().all(|it| it.has_failed || it.held.contains(id))
            };
            let is_unchanged = can_reuse && !changed.iter().any(|byte| first_bytes.contains(byte));
            if let Some(id) =
                before.pages.get(page).copied().filter(|id| is_unchanged && is_everywhere(id))
            {
                destinations.iter_mut().for_each(|destination| destination.wanted.extend([id]));
                root.pages.push(id);
                continue;
            }
            let records = self.replicas.catalog.index_records(first_bytes).await?;
            let blob =
                seal_document(&ReplicaIndexDocument { records, ..ReplicaIndexDocument::default() });
            root.pages.push(self.send_to_all(blob, destinations).await?);
        }
        let mut version = before.version;
        if Some(ContentId::of(&seal_document(&root))) != before.root {
            version = Timestamp::now().0.max(version + 1);
            root.version = Some(version);
        }
        let id = self.send_to_all(seal_document(&root), destinations).await?;
        Ok(PublishedReplicaIndex { version, root: Some(id), pages: root.pages, keyring })
    }

    async fn send_to_all(
        &self,
        blob: Bytes,
        destinations: &mut [ReplicaIndexUpload<'_>],
    ) -> Result<ContentId> {
        let blobs = [blob];
        try_join_all(destinations.iter_mut().map(|destination| destination.send(self, &blobs)))
            .await?;
        Ok(ContentId::of(&blobs[0]))
    }
}

impl<'a> ReplicaIndexUpload<'a> {
    fn new(host: &'a ReplicaHost, blobs: &[ReplicaBlob]) -> Self {
        let held = blobs.iter().filter(|blob| blob.is_live && blob.server == host.name);
        let held = held.map(|blob| blob.sha256).collect();
        Self { host, held, wanted: HashSet::new(), has_failed: host.is_suspended() }
    }

    /// Uploads the blobs that the server lacks. Each is recorded in the catalog before it is sent,
    /// so that a crash cannot leave an unknown blob on the server.
    async fn send(&mut self, run: &ReplicationRun<'_>, blobs: &[Bytes]) -> Result<()> {
        let mut lacking: Vec<_> = blobs.iter().map(|bytes| (ContentId::of(bytes), bytes)).collect();
        self.wanted.extend(lacking.iter().map(|(id, _)| *id));
        lacking.retain(|(id, _)| !self.has_failed && !self.held.contains(id));
        let host = self.host;
        let row = |sha256, is_live| ReplicaBlob {
            server: host.name.clone(),
            sha256,
            stripe_and_index: None,
            is_live,
        };
        run.record_blobs(lacking.iter().map(|(id, _)| row(*id, false)).collect::<Vec<_>>()).await?;
        let mut taken = Vec::new();
        for (id, bytes) in lacking {
            let outcome = host.client.put(id, bytes.clone(), MEDIA_TYPE).await;
            host.record_result(outcome.as_ref().err());
            if outcome.is_err() {
                self.has_failed = true;
                break;
            }
            taken.push(row(id, true));
        }
        run.record_blobs(taken).await
    }

    /// Writes a pointer to `root`, so that a restore can find the root on this server. Only a
    /// server that paginates its list of blobs needs no pointer: a capped list may show the root
    /// now, and omit it after more uploads.
    async fn point_to(&mut self, run: &ReplicationRun<'_>, root: ContentId) -> Result<()> {
        if self.has_failed || self.host.client.supports_pagination().await {
            return Ok(());
        }
        let rows = run.replicas.catalog.replica_blobs(*REPLICA_INDEX_HASH).await?;
        let recorded =
            rows.iter().filter(|row| row.server == self.host.name).map(|row| row.sha256).collect();
        let pointers = ReplicaIndexPointers { seal: &run.replicas.seal, server: &self.host.client };
        match pointers.slot_for(root, &recorded).await {
            Ok(slot) => self.send(run, &slot.blobs(root)).await?,
            Err(fault) => {
                self.host.record_result(Some(&fault));
                self.has_failed = true;
            }
        }
        Ok(())
    }
}
