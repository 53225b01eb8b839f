//! The state that all parts of replication share: the servers, the keys and the caches.

use std::{
    collections::{BTreeSet, HashSet},
    sync::{Arc, atomic::AtomicBool},
    time::{Duration, Instant},
};

use bytes::Bytes;
use moka::future::Cache;
use nostr::{Keys, PublicKey};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{
    coding::ErasureCoding,
    format::{ReplicaMacKey, ShardScheme, UnlockedDataKey},
    hosts::ReplicaHosts,
    placement,
};
use crate::{
    catalog::{self, Catalog, ReplicaBlob, Transaction},
    config::{self, Config},
    content::{ContentId, FileOrTorrentHash},
    store::{DataKey, StoreEncryption, keyring},
};

/// The catalog key that lists the servers that did not answer at the last audit.
pub(super) const UNAVAILABLE_SERVERS_KEY: &str = "replica servers away";
/// The catalog key that lists the servers that refused to list their blobs at the last audit.
pub(super) const SERVERS_WITHOUT_LIST_KEY: &str = "replica servers with no list";

/// The number of shards on each server, and the fewest servers that any replica can lose.
pub(super) type ReplicaTotals = (Vec<(String, u64)>, Option<i64>);

/// The entry point to replication. It holds the servers, keys and caches that the replicate job,
/// the audit, repairs and restores share.
pub struct ReplicaService {
    pub(super) catalog: Catalog,
    pub(super) settings: config::ReplicasConfig,
    pub(super) admins: HashSet<PublicKey>,
    pub(super) hosts: ReplicaHosts,
    pub(super) seal: ReplicaMacKey,
    /// The store's data key, if it has one. New shards are encrypted with it only if encryption is
    /// on.
    pub(super) cipher_key: Option<Arc<DataKey>>,
    /// The text of the store's keyring when the gateway started.
    keyring: Option<String>,
    encrypts: bool,
    /// Recently rebuilt stripes, cached because their other pieces are likely to be read next.
    pub(super) stripes: Cache<(ContentId, usize), Bytes>,
    /// The most recent store report and retrieve report, in that order, of any file.
    pub(super) reports: Mutex<[serde_json::Value; 2]>,
    /// The cached totals for the health report, with the time at which they expire.
    pub(super) totals: Mutex<Option<(Instant, ReplicaTotals)>>,
    /// Whether this process has checked that the servers have no newer index than the catalog's.
    pub(super) has_compared_index: AtomicBool,
}

/// A replica's shard scheme and manifest version, which the catalog stores beside the replica's
/// blobs.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct ReplicaState {
    pub scheme: ShardScheme,
    /// The version of the replica's latest manifest.
    pub version: u64,
}

impl ReplicaService {
    /// Returns `None` if no replica servers are configured. `keyring` is the text of the store's
    /// keyring, if it has one.
    pub fn new(
        config: &Config,
        keys: &Keys,
        catalog: Catalog,
        encryption: &StoreEncryption,
        keyring: Option<String>,
    ) -> Option<Arc<Self>> {
        let stripes = Cache::builder().max_capacity(64 << 20).time_to_live(Duration::from_secs(10));
        let replicas = || Self {
            catalog,
            settings: config.replicas.clone(),
            admins: config.admins.iter().copied().chain([keys.public_key()]).collect(),
            hosts: ReplicaHosts::new(config, keys),
            seal: ReplicaMacKey::new(keys),
            cipher_key: encryption.data_key.clone(),
            keyring,
            encrypts: encryption.encrypts_new_files,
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

    /// Returns the key that new shards and manifests are encrypted with, or `None` if encryption is
    /// off.
    pub(super) fn cipher_key(&self) -> Option<&Arc<DataKey>> {
        self.cipher_key.as_ref().filter(|_| self.encrypts)
    }

    /// Returns the data key for sealing manifests, or `None` if encryption is off. With a shared
    /// catalog the wrapped key is read each time, because the master key can be rotated while
    /// gateways run.
    pub(super) async fn data_key(&self) -> catalog::Result<Option<UnlockedDataKey>> {
        let Some(cipher_key) = self.cipher_key().cloned() else { return Ok(None) };
        let noted = match self.catalog.is_shared() {
            true => self.catalog.persisted_value::<String>(keyring::CATALOG_KEY).await?,
            false => None,
        };
        let lines = noted.as_ref().or(self.keyring.as_ref());
        let wrapped = lines.map(|lines| Vec::from_iter(lines.split_whitespace()).join(" "));
        Ok(wrapped.map(|wrapped| UnlockedDataKey { cipher_key, wrapped }))
    }

    pub(super) fn new_scheme(&self, size: u64) -> ShardScheme {
        let config::ReplicasConfig { data_shards, parity_shards, .. } = self.settings;
        ShardScheme {
            coding: ErasureCoding { data_shards, parity_shards }.for_size(size),
            nonce: rand::random::<[u8; 32]>().into(),
            key: self.cipher_key().map(|cipher_key| cipher_key.id()),
        }
    }

    /// Returns how many servers must have the index, so that it survives the loss of as many
    /// servers as the shards do.
    pub(super) fn copies_needed(&self) -> usize {
        (self.settings.parity_shards + 1).min(self.hosts.all().len())
    }

    /// Whether the scheme matches the current encryption setting. It does not if encryption has
    /// been turned on or off since the shards were made.
    pub(super) fn is_current(&self, scheme: &ShardScheme) -> bool {
        scheme.key == self.cipher_key().map(|cipher_key| cipher_key.id())
    }

    pub(super) async fn unavailable(&self) -> catalog::Result<BTreeSet<String>> {
        Ok(self.catalog.persisted_value(UNAVAILABLE_SERVERS_KEY).await?.unwrap_or_default())
    }

    /// Records in the catalog how many shards each server holds, and how many servers the replica
    /// can lose.
    pub(super) async fn save_redundancy(
        &self,
        tx: &mut Transaction,
        target: FileOrTorrentHash,
        blobs: &[ReplicaBlob],
        stripes: usize,
        coding: ErasureCoding,
    ) -> catalog::Result<()> {
        let unavailable = self.unavailable().await?;
        let summary =
            placement::redundancy(blobs, stripes, coding, |server| unavailable.contains(server));
        tx.save_replica_health(target, &summary.holders, Some(summary.can_lose)).await
    }

    pub(super) async fn report(
        &self,
        target: FileOrTorrentHash,
        is_store: bool,
        report: serde_json::Value,
    ) {
        if let Err(error) = self.catalog.save_replica_report(target, is_store, &report).await {
            tracing::debug!("cannot save a report: {error}");
        }
        self.reports.lock()[usize::from(!is_store)] = report;
    }
}
