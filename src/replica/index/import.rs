//! Takes the index that a restore has found into the catalog, before any file comes back.

use super::IndexState;
use crate::{
    catalog::{Fact, INDEX, Removed, Transaction},
    content::{Owner, Target},
    replica::{Found, Replicas},
    store::{self, Store},
};

impl Replicas {
    /// A record that the catalog has in a newer version stays as it is.
    pub(in crate::replica) async fn import_index(
        &self,
        found: &Found,
        store: &Store,
    ) -> store::Result<()> {
        let has_own_index = self.catalog.replica(*INDEX).await?.is_some();
        let mut tx = self.catalog.begin().await?;
        tx.record_policy().await?;
        for (key, record) in &found.records {
            if tx.index_record(key).await?.is_none_or(|own| own.version < record.version) {
                tx.put_index_record(record).await?;
                enforce(&mut tx, &record.fact).await?;
            }
        }
        // The next index replaces these blobs. Of an index that was read in part, they must stay.
        if let Some((version, blobs)) = found.index.as_ref().filter(|_| !has_own_index) {
            tx.put_replica(*INDEX, &IndexState { version: *version, ..IndexState::default() })
                .await?;
            for blob in blobs {
                tx.put_replica_blob(*INDEX, blob).await?;
            }
        }
        store.commit(tx, None).await
    }
}

async fn enforce(tx: &mut Transaction, fact: &Fact) -> store::Result<()> {
    match fact {
        Fact::Manifest { .. } | Fact::Deleted { .. } => {}
        Fact::Blocked { subject, cause, reason, created } => {
            // The catalog may be from a backup that is older than the takedown.
            match *subject {
                Target::Content(id) => tx.remove_everywhere(id, &mut Removed::default()).await?,
                Target::Torrent(infohash) => {
                    tx.remove_collections(infohash, &mut Removed::default()).await?
                }
            }
            tx.block(*subject, *cause, reason, *created).await?;
        }
        Fact::Unblocked { subject } => _ = tx.unblock(*subject).await?,
        Fact::Banned { pubkey, reason } => {
            _ = tx.set_ban(Owner::Key(*pubkey), Some(reason)).await?
        }
        Fact::Unbanned { pubkey } => _ = tx.set_ban(Owner::Key(*pubkey), None).await?,
    }
    Ok(())
}
