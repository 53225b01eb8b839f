//! Safety copies on other Blossom servers, as erasure-coded shards.
//!
//! One job brings what the servers hold of a content or a folder into line with the catalog, whatever
//! has changed, and the audit only finds out what is lost and queues that job. Nothing is deleted from a
//! server unless the catalog lists it, so a gateway that has lost its catalog harms no replica.

mod audit;
mod coding;
mod format;
mod found;
mod hosts;
mod index;
mod job;
mod manifest;
mod placement;
mod reconcile;
mod restore;
mod retrieve;
mod search;
mod sending;
mod status;
#[cfg(test)]
mod tests;
mod wanted;

use std::{
    collections::{BTreeSet, HashSet},
    sync::{Arc, atomic::AtomicBool},
    time::{Duration, Instant},
};

use bytes::Bytes;
pub use found::Found;
pub use job::Replicate;
use moka::future::Cache;
use nostr::{Keys, PublicKey};
use parking_lot::Mutex;
pub use restore::Restored;
use serde::{Deserialize, Serialize};
pub use status::Status;

use self::{
    coding::Coding,
    format::{Lock, Scheme, Seal},
    hosts::Hosts,
};
use crate::{
    catalog::{self, Catalog, ReplicaBlob, Transaction},
    config::{self, Config},
    content::{ContentId, Target},
    store::{Sealing, Vault, keyring},
};

/// The servers that did not answer at the last audit.
const AWAY_NOTE: &str = "replica servers away";
/// Those that then refused to list what they hold.
const NO_LIST_NOTE: &str = "replica servers with no list";

pub struct Replicas {
    catalog: Catalog,
    settings: config::Replicas,
    admins: HashSet<PublicKey>,
    hosts: Hosts,
    seal: Seal,
    /// If the store has a data key. It is used for new shards only if encryption is on.
    vault: Option<Arc<Vault>>,
    /// As it was at the start.
    keyring: Option<String>,
    encrypts: bool,
    /// Those that were rebuilt just now, since their other pieces are likely to be wanted next.
    stripes: Cache<(ContentId, usize), Bytes>,
    /// The last report of each kind, of any file.
    reports: Mutex<[serde_json::Value; 2]>,
    /// With the time until which they will do.
    totals: Mutex<Option<(Instant, status::Totals)>>,
    /// Whether this process has made sure that the servers have no newer index than the catalog's.
    has_compared_index: AtomicBool,
}

/// What the catalog keeps of a replica beside its blobs.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct State {
    scheme: Scheme,
    /// Of the manifest.
    version: u64,
}

impl Replicas {
    /// `keyring` is the text of the store's, if it has one.
    pub fn new(
        config: &Config,
        keys: &Keys,
        catalog: Catalog,
        sealing: &Sealing,
        keyring: Option<String>,
    ) -> Option<Arc<Self>> {
        let stripes = Cache::builder().max_capacity(64 << 20).time_to_live(Duration::from_secs(10));
        let replicas = || Self {
            catalog,
            settings: config.replicas.clone(),
            admins: config.admins.iter().copied().chain([keys.public_key()]).collect(),
            hosts: Hosts::new(config, keys),
            seal: Seal::new(keys),
            vault: sealing.vault.clone(),
            keyring,
            encrypts: sealing.is_on,
            stripes: stripes
                .eviction_policy(moka::policy::EvictionPolicy::lru())
                .weigher(|_, stripe: &Bytes| stripe.len().try_into().unwrap_or(u32::MAX))
                .build(),
            reports: Mutex::default(),
            totals: Mutex::default(),
            has_compared_index: AtomicBool::new(false),
        };
        (!config.replicas.servers.is_empty()).then(replicas).map(Arc::new)
    }

    /// What new shards and manifests are encrypted with.
    fn vault(&self) -> Option<&Arc<Vault>> {
        self.vault.as_ref().filter(|_| self.encrypts)
    }

    /// The key of a shared store can be changed while its gateways run.
    async fn lock(&self) -> catalog::Result<Option<Lock>> {
        let Some(vault) = self.vault().cloned() else { return Ok(None) };
        let noted = match self.catalog.is_shared() {
            true => self.catalog.note::<String>(keyring::NOTE).await?,
            false => None,
        };
        let lines = noted.as_ref().or(self.keyring.as_ref());
        let wrapped = lines.map(|lines| Vec::from_iter(lines.split_whitespace()).join(" "));
        Ok(wrapped.map(|wrapped| Lock { vault, wrapped }))
    }

    fn new_scheme(&self, size: u64) -> Scheme {
        let config::Replicas { data_shards, parity_shards, .. } = self.settings;
        Scheme {
            coding: Coding { data_shards, parity_shards }.for_size(size),
            nonce: rand::random::<[u8; 32]>().into(),
            key: self.vault().map(|vault| vault.id()),
        }
    }

    /// How many servers must have the index, so that it outlives as many lost servers as the shards do.
    fn copies_needed(&self) -> usize {
        (self.settings.parity_shards + 1).min(self.hosts.all().len())
    }

    /// If not, encryption has been turned on or off since.
    fn is_current(&self, scheme: &Scheme) -> bool {
        scheme.key == self.vault().map(|vault| vault.id())
    }

    async fn away(&self) -> catalog::Result<BTreeSet<String>> {
        Ok(self.catalog.note(AWAY_NOTE).await?.unwrap_or_default())
    }

    async fn sum_up(
        &self,
        tx: &mut Transaction,
        target: Target,
        blobs: &[ReplicaBlob],
        stripes: usize,
        coding: Coding,
    ) -> catalog::Result<()> {
        let away = self.away().await?;
        let summary = placement::sum_up(blobs, stripes, coding, |server| away.contains(server));
        tx.sum_up_replica(target, &summary.holders, Some(summary.can_lose)).await
    }

    async fn report(&self, target: Target, is_store: bool, report: serde_json::Value) {
        if let Err(error) = self.catalog.save_report(target, is_store, &report).await {
            tracing::debug!("cannot save a report: {error}");
        }
        self.reports.lock()[usize::from(!is_store)] = report;
    }
}

/// For coding, which keeps a core busy.
async fn compute<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> std::io::Result<T> {
    Ok(tokio::task::spawn_blocking(work).await?)
}
