//! Reports the state of replicas to users and to the health check. No report includes a manifest's
//! hash, because anyone with that hash could fetch the manifest and read the file names in it.

use std::time::Instant;

use serde::Serialize;
use serde_json::{Value, json};

use super::{
    coding::ErasureCoding,
    hosts::without_hashes,
    service::{ReplicaService, ReplicaState, ReplicaTotals, SERVERS_WITHOUT_LIST_KEY},
};
use crate::{
    catalog::{JobPayload, JobStatus, REPLICA_INDEX_HASH, ReplicatePayload, Result},
    content::{ContentId, FileOrTorrentHash},
};

/// A status lists the individual shards of at most this many stripes.
const LISTED_STRIPES: usize = 256;
/// The totals are cached for this many times as long as their query took. So the query uses at most
/// a twentieth of the catalog's time, however often health is requested.
const TOTALS_CACHE_FACTOR: u32 = 20;

/// The state of one content's replica, as the API and the share page show it.
#[derive(Default, Serialize)]
pub struct ReplicaStatus {
    pub status: String,
    pub progress: Option<i64>,
    pub error: Option<String>,
    #[serde(flatten)]
    coding: Option<ErasureCoding>,
    pub encrypted: bool,
    pub can_lose: Option<i64>,
    pub servers: Vec<ServerShardCount>,
    shards: Vec<Value>,
    pub store: Value,
    pub retrieve: Value,
}

/// How many shards of one content a replica server holds.
#[derive(Serialize)]
pub struct ServerShardCount {
    pub server: String,
    pub shards: u64,
}

impl ReplicaStatus {
    pub fn not_needed() -> Self {
        Self { status: "not_needed".into(), ..Self::default() }
    }
}

impl ReplicaService {
    pub async fn status(&self, id: ContentId) -> Result<ReplicaStatus> {
        let target = FileOrTorrentHash::Content(id);
        let job = self.catalog.job_status(&ReplicatePayload(target)).await?;
        let replica = self.catalog.replica(target).await?.filter(|_| target != *REPLICA_INDEX_HASH);
        let mut status = ReplicaStatus::not_needed();
        match (job, replica.as_ref().and_then(|replica| replica.can_lose)) {
            (Some(JobStatus { state, progress, error }), _) => {
                status.status = state;
                status.progress = progress;
                status.error = error.as_deref().map(without_hashes);
            }
            (None, Some(_)) if self.catalog.awaits_index(target).await? => {
                status.status = "running".into();
                status.progress = Some(99);
            }
            (None, Some(_)) => (status.status, status.progress) = ("done".into(), Some(100)),
            // The content was stored before replicas were configured, and the audit has not reached
            // it yet.
            (None, None) if self.wanted(target, None).await?.is_some() => {
                status.status = "queued".into()
            }
            (None, None) => return Ok(status),
        }
        let Some(replica) = replica else { return Ok(status) };
        let ReplicaState { scheme, .. } = replica.state()?;
        let holders = replica.holders.as_object().into_iter().flatten();
        let shard = |blob: &crate::catalog::ReplicaBlob| {
            let (stripe, number) = blob.stripe_and_index.unwrap_or_default();
            json!({ "stripe": stripe, "number": number, "sha256": blob.sha256, "server": blob.server })
        };
        Ok(ReplicaStatus {
            coding: Some(scheme.coding),
            encrypted: scheme.key.is_some(),
            can_lose: replica.can_lose,
            servers: holders
                .map(|(server, count)| ServerShardCount {
                    server: server.clone(),
                    shards: count.as_u64().unwrap_or(0),
                })
                .collect(),
            shards: self
                .catalog
                .shards(id, 0..LISTED_STRIPES)
                .await?
                .iter()
                .filter(|blob| blob.is_live)
                .map(shard)
                .collect(),
            store: replica.store,
            retrieve: replica.retrieve,
            ..status
        })
    }

    async fn totals(&self) -> Result<ReplicaTotals> {
        let started = Instant::now();
        if let Some((_, totals)) = self.totals.lock().clone().filter(|(until, _)| started < *until)
        {
            return Ok(totals);
        }
        let totals = self.catalog.replica_totals().await?;
        *self.totals.lock() =
            Some((started + TOTALS_CACHE_FACTOR * started.elapsed(), totals.clone()));
        Ok(totals)
    }

    /// Returns the current problems, each with the health score that it lowers replicas to, and the
    /// details as JSON.
    pub async fn health(&self) -> Result<(Vec<(u32, String)>, Value)> {
        let (counts, can_lose) = self.totals().await?;
        let unavailable = self.unavailable().await?;
        // Check the audit before counting jobs. The audit enqueues its jobs before it finishes, so
        // in this order pending work cannot be missed.
        let is_audit_pending = self.is_audit_pending().await?;
        let jobs = self.catalog.job_counts(ReplicatePayload::KIND).await?;
        let mut issues = Vec::new();
        let mut servers = Vec::new();
        for host in self.hosts.all() {
            let is_unavailable = unavailable.contains(&host.name);
            let trouble = host
                .last_error()
                .or(is_unavailable.then(|| "it did not answer at the last audit".into()));
            issues
                .extend(trouble.as_ref().map(|trouble| (75, format!("{}: {trouble}", host.name))));
            let shards = counts
                .iter()
                .find(|(server, _)| *server == host.name)
                .map_or(0, |(_, count)| *count);
            servers.push(json!({ "server": host.name, "shards": shards, "is_set_aside": host.is_suspended(), "trouble": trouble }));
        }
        let no_list: Vec<String> =
            self.catalog.persisted_value(SERVERS_WITHOUT_LIST_KEY).await?.unwrap_or_default();
        let cost = "so each change to the index may cost it 130 more requests";
        issues.extend(
            no_list
                .iter()
                .map(|server| (75, format!("{server} does not list what it holds, {cost}"))),
        );
        issues.extend(match can_lose {
            Some(..0) => {
                Some((0, "some files could not be rebuilt from the servers that are left".into()))
            }
            Some(0) => {
                Some((50, "some files could not be rebuilt if one more server were lost".into()))
            }
            _ => None,
        });
        issues.extend((jobs.failed > 0).then(|| {
            (
                50,
                format!(
                    "{} file(s) or folder(s) could not be copied or deleted; the admin page's jobs say why",
                    jobs.failed
                ),
            )
        }));
        let [store, retrieve] = self.reports.lock().clone();
        let waiting = jobs.queued + jobs.running + jobs.failed + u64::from(is_audit_pending);
        Ok((
            issues,
            json!({ "can_lose": can_lose, "servers": servers, "waiting": waiting, "store": store, "retrieve": retrieve }),
        ))
    }
}
