//! The job that gives every server the present index. A server's old index is deleted only when it has
//! all of the new one.

use std::{collections::HashSet, time::Duration};

use bytes::Bytes;
use futures_util::future::{join_all, try_join_all};

use super::{
    Index, IndexState,
    pointer::{SLOTS, Slot},
};
use crate::{
    catalog::{INDEX, Outcome, ReplicaBlob},
    content::{ContentId, Timestamp},
    jobs::Failure,
    replica::{
        format::{Lock, MEDIA_TYPE},
        hosts::Host,
        job::{Result, Run},
    },
};

/// Long enough for a server that was off the list, or was itself restored from a backup, to come back.
const KEEP_TOMBSTONES: Duration = Duration::from_secs(365 * 86_400);
/// The root counts as listed if it is among this many of the blobs that a server lists first.
const FIRST_LISTED: usize = 100;

/// One server's part in a run.
struct Destination<'a> {
    host: &'a Host,
    held: HashSet<ContentId>,
    /// The blobs of the new index that it has.
    wanted: HashSet<ContentId>,
    has_failed: bool,
}

/// Zero if the root itself has the records.
fn page_count(records: u64) -> usize {
    match records {
        0..=1000 => 0,
        1001..=50_000 => 16,
        _ => 256,
    }
}

impl Run<'_> {
    pub(in crate::replica) async fn publish_index(&self) -> Result<()> {
        let catalog = &self.replicas.catalog;
        let before = catalog.replica(*INDEX).await?.map(|replica| replica.state()).transpose()?;
        let before: IndexState = before.unwrap_or_default();
        let mut tx = self.begin().await?;
        tx.record_policy().await?;
        tx.forget_tombstones(Timestamp::now().minus(KEEP_TOMBSTONES)).await?;
        tx.put_replica(*INDEX, &before).await?;
        let _ = tx.commit().await?;
        let unpublished = catalog.unpublished_records().await?;
        let count = catalog.count_index_records().await?;
        if count == 0 && before.root.is_none() {
            return self.finish_index().await;
        }

        let blobs = catalog.replica_blobs(*INDEX).await?;
        let destination = |host| Destination::new(host, &blobs);
        let mut destinations: Vec<_> = self.replicas.hosts.all().iter().map(destination).collect();
        let changed = unpublished.iter().map(|(key, _)| key[0]).collect();
        let state =
            self.send_index(&before, page_count(count), &changed, &mut destinations).await?;
        let needed = self.replicas.copies_needed();
        if let Some(root) = state.root {
            self.point_to(root, needed, &mut destinations).await?;
        }

        destinations.retain(|destination| !destination.has_failed);
        let trouble = self.replicas.hosts.all().iter().find_map(Host::trouble).unwrap_or_default();
        if destinations.is_empty() {
            return Err(Failure::Passing(format!("no server took the index: {trouble}")));
        }
        let is_outdated =
            |blob: &ReplicaBlob| match destinations.iter().find(|it| it.host.name == blob.server) {
                Some(destination) => !destination.wanted.contains(&blob.sha256),
                None => self.replicas.hosts.named(&blob.server).is_none(),
            };
        let mut tx = self.begin().await?;
        tx.put_replica(*INDEX, &state).await?;
        for blob in blobs.into_iter().filter(is_outdated) {
            tx.put_replica_blob(*INDEX, &ReplicaBlob { is_held: false, ..blob }).await?;
        }
        for record in &unpublished {
            tx.mark_published(record).await?;
        }
        let _ = tx.commit().await?;
        self.delete_unheld().await?;
        if destinations.len() < needed {
            return Err(Failure::Passing(format!(
                "only {} server(s) took the index: {trouble}",
                destinations.len()
            )));
        }
        self.finish_index().await
    }

    /// Ends the job in the transaction that looks for newer records, so that none can slip in between.
    async fn finish_index(&self) -> Result<()> {
        let mut tx = self.begin().await?;
        tx.end_attempt(self.lease, Outcome::Done).await?;
        if tx.has_unpublished_records().await? {
            tx.enqueue_index().await?;
        }
        Ok(tx.commit().await.map(drop)?)
    }

    /// `changed` has the first byte of each key whose record is new.
    async fn send_index(
        &self,
        before: &IndexState,
        page_count: usize,
        changed: &HashSet<u8>,
        destinations: &mut [Destination<'_>],
    ) -> Result<IndexState> {
        let lock = self.replicas.lock().await?;
        let keyring = lock.as_ref().map(Lock::fingerprint);
        let can_reuse = before.keyring == keyring && before.pages.len() == page_count;
        let close = |index: &Index| self.replicas.seal.close(index, lock.as_ref());
        let mut root = Index { version: Some(before.version), ..Index::default() };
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
            let blob = close(&Index { records, ..Index::default() });
            root.pages.push(self.send_to_all(blob, destinations).await?);
        }
        let mut version = before.version;
        if Some(ContentId::of(&close(&root))) != before.root {
            version = Timestamp::now().0.max(version + 1);
            root.version = Some(version);
        }
        let id = self.send_to_all(close(&root), destinations).await?;
        Ok(IndexState { version, root: Some(id), pages: root.pages, keyring })
    }

    async fn send_to_all(
        &self,
        blob: Bytes,
        destinations: &mut [Destination<'_>],
    ) -> Result<ContentId> {
        let blobs = [blob];
        try_join_all(destinations.iter_mut().map(|destination| destination.send(self, &blobs)))
            .await?;
        Ok(ContentId::of(&blobs[0]))
    }

    /// Makes sure that a restore can find the root on `needed` servers: in their lists, or by a pointer.
    async fn point_to(
        &self,
        root: ContentId,
        needed: usize,
        destinations: &mut [Destination<'_>],
    ) -> Result<()> {
        let is_listed =
            join_all(destinations.iter().map(|destination| destination.lists(root))).await;
        let mut missing =
            needed.saturating_sub(is_listed.iter().filter(|is_listed| **is_listed).count());
        for (destination, is_listed) in destinations.iter_mut().zip(is_listed) {
            if missing > 0 && !is_listed && !destination.has_failed {
                destination.write_pointer(self, root).await?;
                missing -= usize::from(!destination.has_failed);
            }
        }
        Ok(())
    }
}

impl<'a> Destination<'a> {
    fn new(host: &'a Host, blobs: &[ReplicaBlob]) -> Self {
        let held = blobs.iter().filter(|blob| blob.is_held && blob.server == host.name);
        let held = held.map(|blob| blob.sha256).collect();
        Self { host, held, wanted: HashSet::new(), has_failed: host.is_set_aside() }
    }

    /// Each blob is listed in the catalog before it is sent.
    async fn send(&mut self, run: &Run<'_>, blobs: &[Bytes]) -> Result<()> {
        let mut lacking: Vec<_> = blobs.iter().map(|bytes| (ContentId::of(bytes), bytes)).collect();
        self.wanted.extend(lacking.iter().map(|(id, _)| *id));
        lacking.retain(|(id, _)| !self.has_failed && !self.held.contains(id));
        let host = self.host;
        let row = |sha256, is_held| ReplicaBlob {
            server: host.name.clone(),
            sha256,
            place: None,
            is_held,
        };
        run.note(lacking.iter().map(|(id, _)| row(*id, false)).collect::<Vec<_>>()).await?;
        let mut taken = Vec::new();
        for (id, bytes) in lacking {
            let outcome = host.client.put(id, bytes.clone(), MEDIA_TYPE).await;
            host.note(outcome.as_ref().err());
            if outcome.is_err() {
                self.has_failed = true;
                break;
            }
            taken.push(row(id, true));
        }
        run.note(taken).await
    }

    async fn lists(&self, root: ContentId) -> bool {
        !self.has_failed
            && self
                .host
                .client
                .page(FIRST_LISTED, None)
                .await
                .is_ok_and(|page| page.iter().any(|blob| blob.sha256 == root))
    }

    /// Uses the slot that points to `root` already, or else one that is empty.
    async fn write_pointer(&mut self, run: &Run<'_>, root: ContentId) -> Result<()> {
        let rows = run.replicas.catalog.replica_blobs(*INDEX).await?;
        let ours: HashSet<_> =
            rows.iter().filter(|row| row.server == self.host.name).map(|row| row.sha256).collect();
        let slots: Vec<_> = SLOTS.map(|number| Slot { seal: &run.replicas.seal, number }).collect();
        for slot in &slots {
            let blobs = slot.blobs(root);
            if blobs.iter().all(|blob| ours.contains(&ContentId::of(blob))) {
                return self.send(run, &blobs).await;
            }
        }
        for slot in &slots {
            if !slot.has_any_of(&ours)
                && matches!(slot.is_in_use(&self.host.client).await, Ok(false))
            {
                return self.send(run, &slot.blobs(root)).await;
            }
        }
        self.has_failed = true;
        Ok(())
    }
}
