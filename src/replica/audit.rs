//! The periodic audit. It checks that each server still has every blob that it should hold, and
//! enqueues the replicate job of each replica that lacks something. It also downloads one random
//! stripe of each replica, because a server can claim to have a blob that is damaged.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use futures_util::{StreamExt, future::join_all, stream};
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use super::{
    format::{MAX_MANIFEST_SIZE, UnlockedDataKey},
    hosts::ReplicaHost,
    manifest::ManifestSubject,
    placement,
    retrieve::{fetch_shard, is_loss},
    service::{ReplicaService, ReplicaState, SERVERS_WITHOUT_LIST_KEY, UNAVAILABLE_SERVERS_KEY},
};
use crate::{
    catalog::{
        JobPayload, REPLICA_INDEX_HASH, ReplicaBlob, ReplicaIndexValue, ReplicatePayload, Result,
    },
    content::{ContentId, FileOrTorrentHash, Timestamp},
    fetch::FetchError,
};

const AUDIT_PROGRESS_KEY: &str = "replica audit";
const AUDIT_REQUEST_KEY: &str = "replica audit asked for";
const POLL_INTERVAL: Duration = Duration::from_secs(3);
const CONCURRENT_CHECKS: usize = 8;
const AUDITS_PER_CHECKPOINT: usize = 100;
const RETRY_FAILED_INTERVAL: Duration = Duration::from_secs(3600);
const ERROR_RETRY_DELAY: Duration = Duration::from_secs(30);

/// The state of the current or last audit of replicas, persisted so that an audit resumes after a
/// restart.
#[derive(Default, Serialize, Deserialize)]
struct ReplicaAuditProgress {
    /// A hash of the replica settings, the data key and the latest audit request when the audit
    /// ran. If any of these has changed since, a new audit is due immediately.
    settings: Option<ContentId>,
    finished_at: Option<Timestamp>,
    /// The value of `settings` for the last audit that finished.
    finished_with: Option<ContentId>,
    /// The hash of the last content or folder that the unfinished audit has checked.
    after: Option<String>,
}

impl ReplicaService {
    /// Runs each audit when it is due, and retries failed replicate jobs every hour. Never returns.
    pub async fn keep_auditing(self: Arc<Self>) {
        let auditing = async {
            loop {
                if let Err(error) = self.audit_when_due().await {
                    tracing::warn!("the audit of replicas has paused: {error}");
                    sleep(ERROR_RETRY_DELAY).await;
                }
            }
        };
        let retrying = async {
            loop {
                if let Ok(mut tx) = self.catalog.begin().await
                    && tx.put_failed_last(ReplicatePayload::KIND).await.is_ok()
                    && tx.retry_failed(ReplicatePayload::KIND).await.is_ok()
                {
                    let _ = tx.commit().await;
                }
                sleep(RETRY_FAILED_INTERVAL).await;
            }
        };
        tokio::join!(auditing, retrying);
    }

    /// Requests an audit. It starts within seconds, on whichever gateway leads the cluster.
    pub async fn request_audit(&self) -> Result<()> {
        self.catalog.save_persisted_value(AUDIT_REQUEST_KEY, &rand::random::<u64>()).await
    }

    async fn settings_hash(&self) -> Result<ContentId> {
        let wrapped = self.data_key().await?.map(|data_key| data_key.wrapped);
        let asked: Option<u64> = self.catalog.persisted_value(AUDIT_REQUEST_KEY).await?;
        Ok(ContentId::of(format!("{:?} {wrapped:?} {asked:?}", self.settings).as_bytes()))
    }

    /// Whether no audit has finished since the settings or the key changed, or an audit was
    /// requested.
    pub(super) async fn is_audit_pending(&self) -> Result<bool> {
        let last: ReplicaAuditProgress =
            self.catalog.persisted_value(AUDIT_PROGRESS_KEY).await?.unwrap_or_default();
        Ok(last.finished_with != Some(self.settings_hash().await?))
    }

    async fn audit_when_due(&self) -> Result<()> {
        let settings = Some(self.settings_hash().await?);
        let last: ReplicaAuditProgress =
            self.catalog.persisted_value(AUDIT_PROGRESS_KEY).await?.unwrap_or_default();
        let is_regular = last.settings == settings;
        let finished_at = last.finished_at;
        let finished_with = last.finished_with.filter(|_| is_regular);
        let mut after = last.after.filter(|_| is_regular).and_then(|hash| hash.parse().ok());
        if let Some(time) = finished_at.filter(|_| is_regular && after.is_none()) {
            let since = Duration::from_secs(Timestamp::now().0.saturating_sub(time.0));
            let left = self.settings.audit_interval.saturating_sub(since);
            if !left.is_zero() {
                sleep(left.min(POLL_INTERVAL)).await;
                return Ok(());
            }
        }

        let before = self.unavailable().await?;
        let mut unavailable = BTreeSet::new();
        let answers = join_all(self.hosts.all().iter().map(is_reachable)).await;
        unavailable.extend(
            self.hosts
                .all()
                .iter()
                .zip(answers)
                .filter(|(_, answers)| !answers)
                .map(|(host, _)| host.name.clone()),
        );
        self.catalog.save_persisted_value(UNAVAILABLE_SERVERS_KEY, &unavailable).await?;
        let present = self.hosts.all().iter().filter(|host| !unavailable.contains(&host.name));
        let refusals = join_all(present.map(|host| async {
            let refuses =
                host.client.list_page(1, None).await.is_err_and(|fault| !fault.is_transient());
            refuses.then_some(&host.name)
        }));
        let refusals = Vec::from_iter(refusals.await.into_iter().flatten());
        self.catalog.save_persisted_value(SERVERS_WITHOUT_LIST_KEY, &refusals).await?;
        // Give up on a server's blobs only if it was unavailable at two scheduled audits in a row.
        // An audit that resumes after a restart does not count as a second one. Nor does an audit
        // at which most servers are unavailable, because the fault is then probably on this side.
        let counts =
            is_regular && after.is_none() && 2 * unavailable.len() <= self.hosts.all().len();
        let given_up = if counts { &unavailable & &before } else { BTreeSet::new() };

        self.audit_index(&unavailable, &given_up).await?;
        let mut count = 0;
        while let Some(target) = self.catalog.replica_subject_after(after).await? {
            if target != *REPLICA_INDEX_HASH {
                self.audit(target, &unavailable, &given_up).await?;
            }
            after = Some(target);
            count += 1;
            if count % AUDITS_PER_CHECKPOINT == 0 {
                let after = Some(target.to_string());
                let progress = ReplicaAuditProgress { settings, finished_at, finished_with, after };
                self.catalog.save_persisted_value(AUDIT_PROGRESS_KEY, &progress).await?;
            }
        }
        let finished_at = Some(Timestamp::now());
        let progress =
            ReplicaAuditProgress { settings, finished_at, finished_with: settings, after: None };
        self.catalog.save_persisted_value(AUDIT_PROGRESS_KEY, &progress).await
    }

    /// Marks the index's lost blobs in the catalog, and enqueues the index job, which works out
    /// what to send again.
    async fn audit_index(
        &self,
        unavailable: &BTreeSet<String>,
        given_up: &BTreeSet<String>,
    ) -> Result<()> {
        let before = self.catalog.replica_blobs(*REPLICA_INDEX_HASH).await?;
        let checking =
            stream::iter(before.clone()).map(|blob| self.check(blob, 0, unavailable, given_up));
        let blobs: Vec<_> = checking.buffered(CONCURRENT_CHECKS).collect().await;
        let mut tx = self.catalog.begin().await?;
        if self
            .catalog
            .job_status(&ReplicatePayload(*REPLICA_INDEX_HASH))
            .await?
            .is_some_and(|job| job.state == "running")
            || self.catalog.replica_blobs(*REPLICA_INDEX_HASH).await? != before
        {
            return Ok(());
        }
        for blob in blobs.iter().filter(|blob| !blob.is_live) {
            tx.put_replica_blob(*REPLICA_INDEX_HASH, blob).await?;
        }
        tx.enqueue_index().await?;
        tx.commit().await
    }

    /// Audits the replica of one content or folder, unless its job is queued or running.
    async fn audit(
        &self,
        target: FileOrTorrentHash,
        unavailable: &BTreeSet<String>,
        given_up: &BTreeSet<String>,
    ) -> Result<()> {
        let job = ReplicatePayload(target);
        let is_busy = async || {
            Result::Ok(
                self.catalog.job_status(&job).await?.is_some_and(|job| job.state != "failed"),
            )
        };
        if is_busy().await? {
            return Ok(());
        }
        let replica = self.catalog.replica(target).await?;
        let state: Option<ReplicaState> =
            replica.as_ref().map(|replica| replica.state()).transpose()?;
        let wanted = self.wanted(target, state.as_ref().map(|state| &state.scheme)).await?;
        let (subject, state) = match (wanted, state) {
            (None, None) => return Ok(()),
            (Some(subject), Some(state)) => (subject, state),
            _ => {
                let mut tx = self.catalog.begin().await?;
                tx.enqueue(&job).await?;
                return tx.commit().await;
            }
        };

        let before = self.catalog.replica_blobs(target).await?;
        let sample = rand::random_range(0..subject.stripe_count().max(1));
        let checking = stream::iter(before.clone())
            .map(|blob| self.check(blob, sample, unavailable, given_up));
        let blobs: Vec<_> = checking.buffered(CONCURRENT_CHECKS).collect().await;
        let stripes = subject.stripe_count();
        let coding = state.scheme.coding;
        let can_lose =
            placement::redundancy(&blobs, stripes, coding, |server| unavailable.contains(server))
                .can_lose;
        let record = self.catalog.manifest_record(target).await?;
        let is_indexed = record.is_some_and(|it| {
            it.version == state.version && matches!(it.fact, ReplicaIndexValue::Manifest { .. })
        });
        let needs_work = !is_indexed
            || self.needs_work(&subject, &state, &blobs, unavailable, self.data_key().await?);
        if !needs_work
            && blobs == before
            && replica.and_then(|replica| replica.can_lose) == Some(can_lose)
        {
            return Ok(());
        }

        let mut tx = self.catalog.begin().await?;
        // Discard the results if a job has started or run during the checks, which makes them
        // stale.
        if is_busy().await? || self.catalog.replica_blobs(target).await? != before {
            return Ok(());
        }
        for (blob, _) in blobs.iter().zip(&before).filter(|(now, before)| now != before) {
            tx.put_replica_blob(target, blob).await?;
        }
        self.save_redundancy(&mut tx, target, &blobs, stripes, coding).await?;
        if needs_work {
            tx.enqueue(&job).await?;
        }
        tx.commit().await
    }

    /// Checks a blob on its server, and returns its row with `is_live` updated. Manifests and the
    /// shards of stripe `sample` are downloaded. For other shards, only their presence is checked.
    async fn check(
        &self,
        blob: ReplicaBlob,
        sample: usize,
        unavailable: &BTreeSet<String>,
        given_up: &BTreeSet<String>,
    ) -> ReplicaBlob {
        let is_lost = match self
            .hosts
            .named(&blob.server)
            .filter(|_| blob.is_live && !given_up.contains(&blob.server))
        {
            None => true,
            Some(host) if unavailable.contains(&host.name) || host.is_suspended() => false,
            Some(host) => {
                let outcome = match blob.stripe_and_index {
                    None => host.client.get(blob.sha256, MAX_MANIFEST_SIZE).await.map(drop),
                    Some((stripe, _)) if stripe == sample => {
                        fetch_shard(host, blob.sha256).await.map(drop)
                    }
                    Some(_) => host.client.check_exists(blob.sha256).await,
                };
                let is_lost = outcome.as_ref().is_err_and(is_loss);
                host.record_result(outcome.as_ref().err().filter(|_| !is_lost));
                is_lost
            }
        };
        ReplicaBlob { is_live: !is_lost, ..blob }
    }

    /// Whether running the replicate job now would improve the replica.
    fn needs_work(
        &self,
        subject: &ManifestSubject,
        state: &ReplicaState,
        blobs: &[ReplicaBlob],
        unavailable: &BTreeSet<String>,
        data_key: Option<UnlockedDataKey>,
    ) -> bool {
        let open: Vec<_> = self
            .hosts
            .all()
            .iter()
            .map(|host| host.name.as_str())
            .filter(|name| !unavailable.contains(*name))
            .collect();
        let manifest =
            ContentId::of(&self.seal.seal(&subject.manifest(state, blobs), data_key.as_ref()));
        let has_manifest = |name: &&str| {
            blobs.iter().any(|blob| blob.is_live && blob.sha256 == manifest && blob.server == *name)
        };
        let can_be_better = |shards: &Vec<Option<&ReplicaBlob>>| {
            let holders: Vec<_> =
                shards.iter().map(|blob| Some(blob.as_ref()?.server.as_str())).collect();
            !placement::plan(state.scheme.coding, &holders, &open, |_, _| false).is_empty()
        };
        !open.iter().all(has_manifest)
            || blobs.iter().any(|blob| !blob.is_live && !unavailable.contains(&blob.server))
            || placement::by_stripe(blobs, subject.stripe_count(), state.scheme.coding)
                .iter()
                .any(can_be_better)
    }
}

/// Probes a server by asking for a blob that does not exist. Any response counts as reachable,
/// except a transient error such as a proxy's report that the server is down.
async fn is_reachable(host: &ReplicaHost) -> bool {
    let fault =
        host.client.check_exists([0; 32].into()).await.err().filter(FetchError::is_transient);
    host.record_result(fault.as_ref());
    fault.is_none()
}
