//! The steps that the job for a replica and the job for the index share: recording blobs in the
//! catalog while the job's lease is held, and deleting the blobs that are no longer needed.

use std::{collections::HashSet, time::Duration};

use futures_util::future::join_all;
use tokio::time::timeout;

use super::{retrieve::SLOW_SERVER_TIMEOUT, service::ReplicaService};
use crate::{
    catalog::{self, JobLease, REPLICA_INDEX_HASH, ReplicaBlob, Transaction},
    content::FileOrTorrentHash,
    jobs::JobFailure,
    store,
};

const CONCURRENT_DELETES: usize = 16;

/// The result of a step of the replicate job. The failure says whether the job is retried.
pub(super) type Result<T> = std::result::Result<T, JobFailure>;

impl From<catalog::Error> for JobFailure {
    fn from(error: catalog::Error) -> Self {
        store::Error::from(error).into()
    }
}

/// One attempt at the replicate job for one target. It writes to the catalog only while it holds
/// the job's lease.
pub(super) struct ReplicationRun<'a> {
    pub replicas: &'a ReplicaService,
    pub target: FileOrTorrentHash,
    pub lease: &'a JobLease,
}

impl ReplicationRun<'_> {
    /// Begins a transaction, or fails if the job's lease is lost. A change to the file revokes the
    /// lease, because what this run has read is then out of date.
    pub async fn begin(&self) -> Result<Transaction> {
        let mut tx = self.replicas.catalog.begin().await?;
        if tx.holds_lease(self.lease).await? { Ok(tx) } else { Err(store::Error::Gone.into()) }
    }

    /// Records in the catalog whether each of these blobs is live on its server, or discarded.
    pub async fn record_blobs(&self, blobs: impl IntoIterator<Item = ReplicaBlob>) -> Result<()> {
        let blobs: Vec<_> = blobs.into_iter().collect();
        if !blobs.is_empty() {
            let mut tx = self.begin().await?;
            for blob in &blobs {
                tx.put_replica_blob(self.target, blob).await?;
            }
            tx.commit().await?;
        }
        Ok(())
    }

    /// Deletes from the servers every blob that the catalog marks as discarded. Manifests go first,
    /// so that a restore never finds a manifest whose shards are half deleted.
    ///
    /// Returns the servers that failed to delete; their blobs stay in the catalog. A server that is
    /// no longer in the settings is not contacted.
    pub async fn delete_discarded_blobs(&self) -> Result<HashSet<String>> {
        let mut discarded = self.replicas.catalog.replica_blobs(self.target).await?;
        let mut failed = HashSet::new();
        discarded.retain(|blob| !blob.is_live);
        discarded.sort_by_key(|blob| blob.stripe_and_index.is_some());
        for batch in discarded.chunks(CONCURRENT_DELETES) {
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
            tx.commit().await?;
        }
        Ok(failed)
    }

    /// Deletes one blob from its server. Returns whether the catalog may now forget the blob.
    async fn delete(&self, blob: &ReplicaBlob) -> bool {
        let Some(host) = self.replicas.hosts.named(&blob.server) else { return true };
        // Try a suspended server too, because it may be suspended for being full. Use a short
        // timeout, so that a dead server does not stall the queue.
        let limit = if host.is_suspended() { SLOW_SERVER_TIMEOUT } else { Duration::MAX };
        let deleted = timeout(limit, host.client.delete(blob.sha256)).await;
        match deleted {
            Ok(Ok(())) => true,
            // A server that refuses deletes may still accept uploads, so this does not count as a
            // failure of the server. An old index blob is forgotten anyway, because otherwise every
            // new index would add to the deletes that are retried.
            Ok(Err(fault)) if !fault.is_transient() || fault.is_not_implemented() => {
                self.target == *REPLICA_INDEX_HASH
            }
            Ok(Err(fault)) => {
                host.record_result(Some(&fault));
                false
            }
            Err(_timed_out) => false,
        }
    }
}
