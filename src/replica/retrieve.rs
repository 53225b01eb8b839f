//! Rebuilds a stripe from the first shards that arrive and are right.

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
    Replicas, State,
    coding::SHARD,
    compute,
    format::{SHARD_HEADER, Scheme},
    hosts::{BACKOFF, Calls, Host},
};
use crate::{
    catalog::{REPLICATE_JOB, ReplicaBlob, replicate_subject},
    config::Size,
    content::{ContentId, Pieces, Target, Timestamp},
    fetch::{self, Fault},
    store::{self, Spares, Vault},
};

/// When no shard has come for this long, one more server is asked.
pub(super) const PATIENCE: Duration = Duration::from_secs(2);

/// One retrieve, of any number of stripes.
pub(super) struct Retrieval<'a> {
    pub replicas: &'a Replicas,
    pub scheme: &'a Scheme,
    pub vault: Option<Arc<Vault>>,
    pub tally: Tally,
}

#[derive(Default)]
pub(super) struct Tally {
    calls: Calls,
    /// Fetching, and decoding.
    times: [Duration; 2],
    /// Those that a server says it lacks, or has wrong.
    pub lost: Vec<ReplicaBlob>,
    /// Whether a server has failed that may be back in a moment.
    may_recover: bool,
}

/// Whether a server has answered, and not with the blob.
pub(super) fn is_loss(fault: &Fault) -> bool {
    // A Seedhead answers 500 for a blob that is damaged.
    fault.is_not_found()
        || matches!(fault, Fault::Refused(_))
        || matches!(fault, Fault::Status(_, status, _) if matches!(status.as_u16(), 401..=403 | 451 | 500))
}

pub(super) async fn fetch_shard(host: &Host, id: ContentId) -> fetch::Result<Bytes> {
    host.client.get(id, Size((SHARD_HEADER + SHARD) as u64)).await
}

impl Retrieval<'_> {
    /// The same as [`Self::stripe`], but it waits for servers that are away for a moment.
    pub async fn stripe_with_retries(
        &mut self,
        index: usize,
        length: usize,
        shards: &[ReplicaBlob],
    ) -> Result<Bytes, usize> {
        let mut retries = BACKOFF.retries(self.replicas.settings.retry_for);
        loop {
            self.tally.may_recover = false;
            let stripe = self.stripe(index, length, shards.to_vec()).await;
            if stripe.is_ok() || !self.tally.may_recover || !retries.wait().await {
                return stripe;
            }
        }
    }

    /// Fails with how many shards were found.
    pub async fn stripe(
        &mut self,
        index: usize,
        length: usize,
        shards: Vec<ReplicaBlob>,
    ) -> Result<Bytes, usize> {
        let started = Instant::now();
        let blobs = self.gather(shards).await;
        self.tally.times[0] += started.elapsed();
        let (found, started) = (blobs.len(), Instant::now());
        if found < self.scheme.coding.data_shards {
            return Err(found);
        }
        let (scheme, vault) = (self.scheme.clone(), self.vault.clone());
        let decoded = compute(move || scheme.stripe(vault.as_deref(), index, length, &blobs)).await;
        self.tally.times[1] += started.elapsed();
        decoded.ok().flatten().map(Bytes::from).ok_or(0)
    }

    /// Data shards come first, since they need no decoding. Those that were given up come last: they may
    /// be there after all.
    async fn gather(&mut self, shards: Vec<ReplicaBlob>) -> Vec<(usize, Bytes)> {
        let hosts = &self.replicas.hosts;
        let mut untried: Vec<_> = shards
            .into_iter()
            .filter_map(|blob| Some((hosts.named(&blob.server)?, blob)))
            .collect();
        untried.sort_by_key(|(host, blob)| {
            (!blob.is_held, host.is_set_aside(), host.trouble().is_some(), blob.place)
        });
        let (needed, mut untried) =
            (self.scheme.coding.data_shards, untried.into_iter().enumerate());
        let (mut asking, mut asked, mut found) =
            (FuturesUnordered::new(), HashMap::new(), BTreeMap::new());
        let (mut is_slow, mut last_to_arrive) = (false, 0);
        while found.len() < needed {
            if (found.len() + asking.len() < needed || std::mem::take(&mut is_slow))
                && let Some((key, (host, blob))) = untried.next()
            {
                asking.push(
                    fetch_shard(host, blob.sha256).map(move |outcome| (key, outcome)).boxed(),
                );
                asked.insert(key, (host, blob, Instant::now()));
                continue;
            }
            let (key, outcome) = match timeout(PATIENCE, asking.next()).await {
                Ok(Some(answer)) => answer,
                Ok(None) => break,
                Err(_) => {
                    is_slow = true;
                    continue;
                }
            };
            let Some((host, blob, started)) = asked.remove(&key) else { continue };
            self.tally.calls.record(host, started, outcome.as_ref().err());
            self.tally.may_recover |=
                outcome.as_ref().is_err_and(|fault| host.may_recover_from(fault));
            match outcome {
                Ok(bytes) => {
                    let place = blob.place.filter(|place| self.scheme.has_made(*place, &bytes));
                    found.extend(place.map(|(_, number)| (number, bytes)));
                    last_to_arrive = last_to_arrive.max(key);
                }
                // One that is not held may be on its way there.
                Err(fault) if blob.is_held && is_loss(&fault) => {
                    self.tally.lost.push(ReplicaBlob { is_held: false, ..blob });
                }
                Err(_) => {}
            }
        }
        // On a slow line of our own, the last to be asked are late through no fault of theirs.
        asked.retain(|key, (.., started)| *key < last_to_arrive && started.elapsed() >= PATIENCE);
        for (host, _, started) in asked.into_values() {
            self.tally.calls.record(
                host,
                started,
                Some(&Fault::Unavailable("it was too slow, and others were asked".into())),
            );
        }
        found.into_iter().collect()
    }
}

impl Tally {
    /// The gateway keeps no shards of its own, so none is ever found locally.
    pub fn report(&self) -> serde_json::Value {
        let [retrieve, decode] = self.times.map(|time| time.as_millis());
        json!({ "found_local": 0, "retrieve_ms": retrieve, "decode_ms": decode, "calls_by_ip": self.calls.by_ip() })
    }
}

impl Replicas {
    pub fn spares(self: &Arc<Self>) -> Spares {
        let replicas = Arc::clone(self);
        Box::new(move |id, index| Arc::clone(&replicas).piece(id, index).boxed())
    }

    async fn piece(self: Arc<Self>, id: ContentId, index: usize) -> store::Result<Option<Bytes>> {
        let target = Target::Content(id);
        let (Some(replica), Some(content)) =
            (self.catalog.replica(target).await?, self.catalog.content(id).await?)
        else {
            return Ok(None);
        };
        let State { scheme, .. } = replica.state()?;
        let vault = self.vault.clone().filter(|vault| scheme.key == Some(vault.id()));
        if vault.is_some() != scheme.key.is_some() {
            return Ok(None);
        }
        let (needed, stripes) =
            (scheme.coding.data_shards, Pieces::new(content.size, scheme.coding.stripe_length()));
        let (stripe, part) = stripes.first_part(&content.pieces().span(index));
        let shards = self.catalog.shards(id, stripe..stripe + 1).await?;
        let rebuilding = async {
            let mut retrieval =
                Retrieval { replicas: &self, scheme: &scheme, vault, tally: Tally::default() };
            let rebuilt = retrieval.stripe(stripe, stripes.len_of(stripe), shards).await;
            self.report(target, false, retrieval.tally.report()).await;
            // With too few, a server's passing fault must not cost us the knowledge of where a shard is.
            if rebuilt.is_ok()
                && let Err(error) = self.replace(target, &retrieval.tally.lost).await
            {
                tracing::debug!("cannot note a lost shard: {error}");
            }
            rebuilt
        };
        match self.stripes.try_get_with((id, stripe), rebuilding).await {
            // A copy, or the piece cache would keep the whole stripe alive.
            Ok(stripe) => Ok(Some(Bytes::copy_from_slice(&stripe[part]))),
            Err(found) => Err(store::Error::TooFewShards { id, index, found: *found, needed }),
        }
    }

    /// Notes that these are lost, and has them made again.
    async fn replace(&self, target: Target, lost: &[ReplicaBlob]) -> crate::catalog::Result<()> {
        if lost.is_empty() {
            return Ok(());
        }
        let mut tx = self.catalog.begin().await?;
        for blob in lost {
            tx.put_replica_blob(target, blob).await?;
        }
        tx.enqueue(REPLICATE_JOB, &replicate_subject(target), 0, Timestamp::now()).await?;
        tx.commit().await.map(drop)
    }
}
