//! Imports an index from the replica servers into the catalog. This happens at the start of a
//! restore, before any file is restored, and when a gateway starts with a catalog that is older
//! than its replicas.

use std::{collections::HashSet, sync::atomic::Ordering::Relaxed};

use futures_util::future::join_all;

use super::{
    document::{PublishedReplicaIndex, ReplicaIndexDocument},
    pointer,
};
use crate::{
    catalog::{
        REPLICA_INDEX_HASH, ReplicaIndexRecord, ReplicaIndexValue, TakedownCounts, Transaction,
    },
    content::{ContentId, FileOrTorrentHash, Owner},
    replica::{
        format::MAX_MANIFEST_SIZE, hosts::ReplicaHost, inventory::ReplicaInventory,
        service::ReplicaService,
    },
    store::{self},
};

impl ReplicaService {
    pub(in crate::replica) async fn import_index(
        &self,
        found: &ReplicaInventory,
    ) -> store::Result<()> {
        let has_own_index = self.catalog.replica(*REPLICA_INDEX_HASH).await?.is_some();
        let mut tx = self.catalog.begin().await?;
        import_records(&mut tx, found.records.values()).await?;
        // Record the index's blobs, so that publishing the next index deletes them. An index that
        // was only partly read is not recorded, because its blobs must stay on the servers.
        if let Some((version, blobs)) = found.index.as_ref().filter(|_| !has_own_index) {
            tx.put_replica(
                *REPLICA_INDEX_HASH,
                &PublishedReplicaIndex { version: *version, ..PublishedReplicaIndex::default() },
            )
            .await?;
            for blob in blobs {
                tx.put_replica_blob(*REPLICA_INDEX_HASH, blob).await?;
            }
        }
        Ok(tx.commit().await?)
    }

    /// Imports the records of any newer index that a server's pointer leads to. Runs once after
    /// each start.
    ///
    /// Without this, a catalog from a backup would overwrite that pointer, and the files that the
    /// catalog does not know could no longer be found. A server that paginates its list of blobs
    /// needs no such care, because a restore reads every index root on it.
    pub(super) async fn import_newer_index(
        &self,
        own: &PublishedReplicaIndex,
    ) -> store::Result<()> {
        if self.has_compared_index.load(Relaxed) {
            return Ok(());
        }
        let hosts = self.hosts.all().iter().filter(|host| !host.is_suspended());
        let found = join_all(hosts.map(|host| self.other_roots(host, own))).await;
        if found.iter().all(Option::is_none) {
            return Ok(());
        }
        let roots: HashSet<_> = found.into_iter().flatten().flatten().collect();
        let mut records = Vec::new();
        for root in roots {
            let Some(root) = self.fetch_index(root).await else { continue };
            if root.version > Some(own.version) {
                records.extend(root.records);
                for page in root.pages {
                    records.extend(self.fetch_index(page).await.unwrap_or_default().records);
                }
            }
        }
        if !records.is_empty() {
            tracing::warn!(
                "the replicas are newer than the catalog; `seedhead restore --from-replicas` brings back what it lacks"
            );
        }
        let mut tx = self.catalog.begin().await?;
        import_records(&mut tx, &records).await?;
        // The gateway that wrote the newer index has deleted blobs that this catalog lists as live.
        tx.mark_replica_blobs_for_deletion(*REPLICA_INDEX_HASH).await?;
        Ok(tx.commit().await?)
    }

    /// Returns the index roots, other than the catalog's own, that the server's pointers lead to.
    /// Returns `None` if the server has received no index since the catalog's, or cannot be
    /// reached.
    async fn other_roots(
        &self,
        host: &ReplicaHost,
        own: &PublishedReplicaIndex,
    ) -> Option<Vec<ContentId>> {
        let pointers = pointer::ReplicaIndexPointers { seal: &self.seal, server: &host.client };
        if let Some(root) = own.root
            && host.client.check_exists(root).await.is_ok()
            && !pointers.has_leftovers().await.ok()?
        {
            return None;
        }
        let roots = pointers.read_all().await.ok()?.into_iter().map(|(_, root)| root);
        Some(roots.filter(|root| own.root != Some(*root)).collect())
    }

    /// Fetches an index root or page. Returns `None` if no server sends it, or if it is encrypted
    /// with another data key.
    async fn fetch_index(&self, id: ContentId) -> Option<ReplicaIndexDocument> {
        for host in self.hosts.all().iter().filter(|host| !host.is_suspended()) {
            if let Ok(blob) = host.client.get(id, MAX_MANIFEST_SIZE).await {
                return self
                    .seal
                    .open(&blob, |_| self.cipher_key.clone())
                    .ok()
                    .map(|(index, _)| index);
            }
        }
        None
    }
}

/// Stores index records in the catalog and applies them. A record is skipped if the catalog has the
/// same or a newer version of it.
async fn import_records(
    tx: &mut Transaction,
    records: impl IntoIterator<Item = &ReplicaIndexRecord>,
) -> store::Result<()> {
    tx.record_policy().await?;
    for record in records {
        let own = tx.index_record(&record.fact.key()).await?;
        if own.is_none_or(|own| own.version < record.version) {
            tx.put_index_record(record).await?;
            enforce(tx, &record.fact).await?;
        }
    }
    Ok(())
}

/// Applies the block or ban that an imported record states, or lifts it.
async fn enforce(tx: &mut Transaction, fact: &ReplicaIndexValue) -> store::Result<()> {
    match fact {
        ReplicaIndexValue::Manifest { .. } | ReplicaIndexValue::Deleted { .. } => {}
        ReplicaIndexValue::Blocked { subject, cause, reason, created } => {
            // Remove the blocked content, because the catalog may come from a backup made before
            // the takedown.
            match *subject {
                FileOrTorrentHash::Content(id) => {
                    tx.take_down_content(id, &mut TakedownCounts::default()).await?
                }
                FileOrTorrentHash::Torrent(infohash) => {
                    tx.remove_collections(infohash, &mut TakedownCounts::default()).await?
                }
            }
            tx.block(*subject, *cause, reason, *created).await?;
        }
        ReplicaIndexValue::Unblocked { subject } => _ = tx.unblock(*subject).await?,
        ReplicaIndexValue::Banned { pubkey, reason } => {
            _ = tx.set_ban(Owner::from(*pubkey), Some(reason)).await?
        }
        ReplicaIndexValue::Unbanned { pubkey } => {
            _ = tx.set_ban(Owner::from(*pubkey), None).await?
        }
    }
    Ok(())
}
