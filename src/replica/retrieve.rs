//! Downloads shards and rebuilds stripes, from the first valid shards that arrive.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream::FuturesUnordered};
use serde_json::json;
use tokio::time::timeout;

use super::{
    blocking::compute,
    coding::MAX_SHARD_SIZE,
    format::{SHARD_HEADER_SIZE, ShardScheme},
    hosts::{BACKOFF, ReplicaHost, ReplicaRequestLog},
    service::{ReplicaService, ReplicaState},
};
use crate::{
    catalog::{ReplicaBlob, ReplicatePayload},
    config::ByteCount,
    content::{ContentId, FileOrTorrentHash, PieceGeometry},
    fetch::{self, FetchError},
    store::{self, DataKey, RepairSource},
};

/// A server that takes longer than this is considered slow. When no shard has arrived for this
/// long, one more shard is requested.
pub(super) const SLOW_SERVER_TIMEOUT: Duration = Duration::from_secs(2);

/// Downloads and decodes any number of stripes of one content.
pub(super) struct StripeRetriever<'a> {
    pub replicas: &'a ReplicaService,
    pub scheme: &'a ShardScheme,
    pub cipher_key: Option<Arc<DataKey>>,
    pub stats: RetrievalStats,
}

/// The requests, timings and lost shards that were recorded while downloading stripes.
#[derive(Default)]
pub(super) struct RetrievalStats {
    calls: ReplicaRequestLog,
    fetch_time: Duration,
    decode_time: Duration,
    /// The shards that a server no longer has, or sent damaged.
    pub lost: Vec<ReplicaBlob>,
    /// Whether a server failed with a transient error, so that a retry may succeed.
    may_recover: bool,
}

/// A stripe could not be rebuilt, because too few usable shards were downloaded.
#[derive(Debug, thiserror::Error)]
#[error("only {found} usable shards were found")]
pub(super) struct TooFewShards {
    pub found: usize,
}

/// Whether the error means that the server has lost the blob: it responded, but not with the blob.
pub(super) fn is_loss(fault: &FetchError) -> bool {
    // A Seedhead gateway responds with 500 when a blob is damaged.
    fault.is_not_found()
        || matches!(fault, FetchError::Refused(_))
        || matches!(fault, FetchError::Status(_, status, _) if matches!(status.as_u16(), 401..=403 | 451 | 500))
}

pub(super) async fn fetch_shard(host: &ReplicaHost, id: ContentId) -> fetch::Result<Bytes> {
    host.client.get(id, ByteCount((SHARD_HEADER_SIZE + MAX_SHARD_SIZE) as u64)).await
}

impl StripeRetriever<'_> {
    /// Like [`Self::stripe`], but retries while servers are briefly unavailable.
    pub async fn stripe_with_retries(
        &mut self,
        index: usize,
        length: usize,
        shards: &[ReplicaBlob],
    ) -> Result<Bytes, TooFewShards> {
        let mut retries = BACKOFF.retries(self.replicas.settings.retry_for);
        loop {
            self.stats.may_recover = false;
            let stripe = self.stripe(index, length, shards.to_vec()).await;
            if stripe.is_ok() || !self.stats.may_recover || !retries.wait().await {
                return stripe;
            }
        }
    }

    /// Downloads enough of `shards` to rebuild stripe number `index`, and decodes it.
    pub async fn stripe(
        &mut self,
        index: usize,
        length: usize,
        shards: Vec<ReplicaBlob>,
    ) -> Result<Bytes, TooFewShards> {
        let started = Instant::now();
        let blobs = self.fetch_enough_shards(shards).await;
        self.stats.fetch_time += started.elapsed();
        let found = blobs.len();
        let started = Instant::now();
        if found < self.scheme.coding.data_shards {
            return Err(TooFewShards { found });
        }
        let scheme = self.scheme.clone();
        let cipher_key = self.cipher_key.clone();
        let decoded =
            compute(move || scheme.stripe(cipher_key.as_deref(), index, length, &blobs)).await;
        self.stats.decode_time += started.elapsed();
        decoded.ok().flatten().map(Bytes::from).ok_or(TooFewShards { found: 0 })
    }

    /// Downloads shards until there are enough to decode, or none is left to try. Data shards are
    /// preferred, because they need no decoding. Shards marked as discarded are tried last, in case
    /// the server has them after all.
    async fn fetch_enough_shards(&mut self, shards: Vec<ReplicaBlob>) -> Vec<(usize, Bytes)> {
        let hosts = &self.replicas.hosts;
        let mut untried: Vec<_> = shards
            .into_iter()
            .filter_map(|blob| Some((hosts.named(&blob.server)?, blob)))
            .collect();
        untried.sort_by_key(|(host, blob)| {
            (!blob.is_live, host.is_suspended(), host.last_error().is_some(), blob.stripe_and_index)
        });
        let needed = self.scheme.coding.data_shards;
        let mut untried = untried.into_iter().enumerate();
        let mut pending = FuturesUnordered::new();
        let mut asked = HashMap::new();
        let mut found = BTreeMap::new();
        let mut is_slow = false;
        let mut last_to_arrive = 0;
        while found.len() < needed {
            if (found.len() + pending.len() < needed || std::mem::take(&mut is_slow))
                && let Some((key, (host, blob))) = untried.next()
            {
                pending.push(
                    fetch_shard(host, blob.sha256).map(move |outcome| (key, outcome)).boxed(),
                );
                asked.insert(key, (host, blob, Instant::now()));
                continue;
            }
            let (key, outcome) = match timeout(SLOW_SERVER_TIMEOUT, pending.next()).await {
                Ok(Some(answer)) => answer,
                Ok(None) => break,
                Err(_) => {
                    is_slow = true;
                    continue;
                }
            };
            let Some((host, blob, started)) = asked.remove(&key) else { continue };
            self.stats.calls.record(host, started, outcome.as_ref().err());
            self.stats.may_recover |=
                outcome.as_ref().is_err_and(|fault| host.may_recover_from(fault));
            match outcome {
                Ok(bytes) => {
                    let place = blob
                        .stripe_and_index
                        .filter(|place| self.scheme.matches_blob(*place, &bytes));
                    found.extend(place.map(|(_, number)| (number, bytes)));
                    last_to_arrive = last_to_arrive.max(key);
                }
                // A shard that is not marked as live may still be uploading, so its absence is no
                // loss.
                Err(fault) if blob.is_live && is_loss(&fault) => {
                    self.stats.lost.push(ReplicaBlob { is_live: false, ..blob });
                }
                Err(_) => {}
            }
        }
        // Count a pending request as too slow only if a later request overtook it. If the gateway's
        // own connection is slow, the last requests are late through no fault of their servers.
        asked.retain(|key, (.., started)| {
            *key < last_to_arrive && started.elapsed() >= SLOW_SERVER_TIMEOUT
        });
        for (host, _, started) in asked.into_values() {
            self.stats.calls.record(
                host,
                started,
                Some(&FetchError::Unavailable("it was too slow, and others were asked".into())),
            );
        }
        found.into_iter().collect()
    }
}

impl RetrievalStats {
    /// Returns the retrieve report. `found_local` is always 0, because the gateway stores no shards
    /// itself.
    pub fn report(&self) -> serde_json::Value {
        let retrieve = self.fetch_time.as_millis();
        let decode = self.decode_time.as_millis();
        json!({ "found_local": 0, "retrieve_ms": retrieve, "decode_ms": decode, "calls_by_ip": self.calls.by_ip() })
    }
}

impl ReplicaService {
    /// Returns the repair source through which the store rebuilds a damaged piece from replicas.
    pub fn repair_source(self: &Arc<Self>) -> RepairSource {
        let replicas = Arc::clone(self);
        Box::new(move |id, index| Arc::clone(&replicas).rebuild_piece(id, index).boxed())
    }

    async fn rebuild_piece(
        self: Arc<Self>,
        id: ContentId,
        index: usize,
    ) -> store::Result<Option<Bytes>> {
        let target = FileOrTorrentHash::Content(id);
        let replica = self.catalog.replica(target).await?;
        let content = self.catalog.content(id).await?;
        let Some((replica, content)) = replica.zip(content) else { return Ok(None) };
        let ReplicaState { scheme, .. } = replica.state()?;
        let cipher_key =
            self.cipher_key.clone().filter(|cipher_key| scheme.key == Some(cipher_key.id()));
        if cipher_key.is_some() != scheme.key.is_some() {
            return Ok(None);
        }
        let needed = scheme.coding.data_shards;
        let stripes = PieceGeometry::new(content.size, scheme.coding.stripe_length());
        let (stripe, part) = stripes.first_part(&content.pieces().span(index));
        let shards = self.catalog.shards(id, stripe..stripe + 1).await?;
        let rebuilding = async {
            let mut retrieval = StripeRetriever {
                replicas: &self,
                scheme: &scheme,
                cipher_key,
                stats: RetrievalStats::default(),
            };
            let rebuilt = retrieval.stripe(stripe, stripes.len_of(stripe), shards).await;
            self.report(target, false, retrieval.stats.report()).await;
            // Mark shards as lost only if the stripe was rebuilt. With too few shards left, a
            // server's transient error must not make the catalog forget where a shard is.
            if rebuilt.is_ok()
                && let Err(error) = self.mark_lost(target, &retrieval.stats.lost).await
            {
                tracing::debug!("cannot note a lost shard: {error}");
            }
            rebuilt
        };
        match self.stripes.try_get_with((id, stripe), rebuilding).await {
            // Copy the piece, because a slice in the piece cache would keep the whole stripe in
            // memory.
            Ok(stripe) => Ok(Some(Bytes::copy_from_slice(&stripe[part]))),
            Err(error) => Err(store::Error::TooFewShards { id, index, found: error.found, needed }),
        }
    }

    /// Marks these shards as lost, and enqueues the job that uploads them again.
    async fn mark_lost(
        &self,
        target: FileOrTorrentHash,
        lost: &[ReplicaBlob],
    ) -> crate::catalog::Result<()> {
        if lost.is_empty() {
            return Ok(());
        }
        let mut tx = self.catalog.begin().await?;
        for blob in lost {
            tx.put_replica_blob(target, blob).await?;
        }
        tx.enqueue(&ReplicatePayload(target)).await?;
        tx.commit().await
    }
}
