//! The periodic tasks of a running gateway. All of them run under the supervisor, so a task that
//! dies shows in the health report.

use std::{sync::Arc, time::Duration};

use futures_util::TryFutureExt;
use tokio::{sync::mpsc, time::sleep};
use url::Url;

use super::addresses::database_address;
use crate::{
    backoff::Backoff,
    catalog::{self, ChangeLogEntry, ClusterMember},
    config::{ClusterRole, Config, connectable_address},
    content::{Owner, Timestamp},
    health::{self, HealthChecker, RunningServices},
    library::{self, ExpiryEvent, Library, keep_mirroring},
    limits::RateLimiters,
    store,
    supervisor::{FirstRunTiming, Supervisor},
};

const HOUSEKEEPING_INTERVAL: Duration = Duration::from_secs(600);
const NAME_INDEX_INTERVAL: Duration = Duration::from_secs(5);
const CHANGE_LOG_INTERVAL: Duration = Duration::from_millis(250);
const CLUSTER_CLEANUP_INTERVAL: Duration = Duration::from_secs(30);
const SAVE_READ_TIMES_INTERVAL: Duration = Duration::from_secs(60);

/// The services that the gateway's periodic tasks work on.
pub struct BackgroundTasks {
    pub config: Config,
    pub running: RunningServices,
    pub library: Arc<Library>,
    /// The gateway's own key, which owns what `[[mirrors]]` imports.
    pub gateway_owner: Owner,
}

impl BackgroundTasks {
    /// Starts the tasks that every gateway runs, and those of the leader while this gateway leads.
    /// A gateway that is not in a cluster always leads.
    pub async fn start(
        self,
        tasks: &Supervisor,
        health: Arc<HealthChecker>,
        limits: Arc<RateLimiters>,
    ) -> anyhow::Result<()> {
        let local_url: Url =
            format!("http://{}", connectable_address(self.running.http)).parse()?;
        let this = Arc::new(self);
        let library = Arc::clone(&this.library);
        tasks.spawn_periodic(
            "read times",
            FirstRunTiming::AfterInterval,
            SAVE_READ_TIMES_INTERVAL,
            move || {
                let library = Arc::clone(&library);
                async move { save_read_times(&library).await }
            },
        );
        tasks.spawn_periodic(
            "rate limit eviction",
            FirstRunTiming::AfterInterval,
            RateLimiters::EVICTION_INTERVAL,
            move || {
                limits.evict_idle_clients();
                std::future::ready(())
            },
        );
        tasks.spawn_finite("health alerts", health::run_alerts(health, this.config.health.clone()));
        tasks.spawn_finite("store review", Arc::clone(&this).review_store());
        let sweeper = Arc::clone(this.running.storage.store.sweeper());
        tasks.spawn("sweep retries", sweeper.keep_retrying_sweeps());
        if this.config.is_shared() {
            this.start_cluster_tasks(tasks).await;
        }
        let cluster = Arc::clone(&this.running.cluster);
        let parent = tasks.clone();
        tasks.spawn(
            "leader tasks",
            cluster.while_leading(move || {
                let leader_tasks = parent.child();
                this.start_leader_tasks(&leader_tasks, local_url.clone());
                leader_tasks.run_until_dropped()
            }),
        );
        Ok(())
    }

    async fn start_cluster_tasks(self: &Arc<Self>, tasks: &Supervisor) {
        let RunningServices { swarm, cluster, .. } = self.running.clone();
        let neighbour = database_address(&self.config).await;
        let is_worker = self.config.role == ClusterRole::Worker;
        let membership = move || {
            if is_worker { ClusterMember::default() } else { swarm.cluster_member(neighbour) }
        };
        cluster.send_heartbeat(membership()).await;
        tasks.spawn("cluster heartbeat", cluster.run_heartbeats(membership));
        tasks.spawn("change log", Arc::clone(self).follow_change_log());
        let this = Arc::clone(self);
        tasks.spawn_periodic(
            "cluster cleanup",
            FirstRunTiming::Immediately,
            CLUSTER_CLEANUP_INTERVAL,
            move || Arc::clone(&this).clean_up_cluster(),
        );
    }

    fn start_leader_tasks(self: &Arc<Self>, tasks: &Supervisor, local_url: Url) {
        tasks.spawn("housekeeping", Arc::clone(self).remove_expired());
        // The first run waits for one interval, which leaves time to see what a new rule would do.
        let this = Arc::clone(self);
        tasks.spawn_periodic(
            "retention",
            FirstRunTiming::AfterInterval,
            self.config.retention.interval,
            move || Arc::clone(&this).apply_retention(),
        );
        let this = Arc::clone(self);
        tasks.spawn_periodic(
            "name index",
            FirstRunTiming::Immediately,
            NAME_INDEX_INTERVAL,
            move || Arc::clone(&this).index_names(),
        );
        let imports = Arc::clone(self.library.imports());
        let announced = self.running.discovery.announcement_stored();
        tasks.spawn_finite(
            "mirrors",
            keep_mirroring(imports, self.config.clone(), self.gateway_owner, announced, local_url),
        );
        if let Some(replicas) = self.running.storage.replicas.clone() {
            tasks.spawn("replica audit", replicas.keep_auditing());
        }
        if self.config.storage.scrub {
            tasks.spawn("scrub", Arc::clone(self).scrub());
        }
    }

    /// Removes the objects that a crash left behind, while the gateway is already serving. Objects
    /// that the catalog does not know are not removed. They are counted again every hour, until the
    /// operator has dealt with them.
    async fn review_store(self: Arc<Self>) {
        let audit = self.running.storage.store.audit();
        let mut retries =
            Backoff::doubling(Duration::from_secs(1), HOUSEKEEPING_INTERVAL).retries(Duration::MAX);
        while let Err(error) = audit.review_leftovers().await {
            tracing::warn!("cannot compare the store with the catalog yet: {error}");
            retries.wait().await;
        }
        while audit.unknown_count() > 0 {
            tracing::error!(
                "{}; `seedhead check` names them",
                store::describe_unknown(audit.unknown_count())
            );
            sleep(6 * HOUSEKEEPING_INTERVAL).await;
            let _ = audit.find_unknown().await;
        }
    }

    /// Removes unused objects, and the uploads, parts, imports, sessions and reports that have expired.
    async fn remove_expired(self: Arc<Self>) {
        let library = &self.library;
        loop {
            self.running.storage.store.sweeper().sweep().await;
            let now = Timestamp::now();
            let outcomes = [
                library.resumable_uploads().expire_uploads(now).await,
                library.collections().expire_parts(now).await,
                library.imports().expire_imports(now).await,
                library.imports().sweep_spools().await,
                library.origin_cache().evict_over_budget().await,
                library.sessions().expire_sessions(now).await,
                library.moderation().expire_reports(now).await,
            ];
            for error in outcomes.into_iter().filter_map(Result::err) {
                tracing::warn!("cannot remove what has expired: {error}");
            }
            // The interval is read each time, because a reload can change `uploads.expiry`.
            sleep(HOUSEKEEPING_INTERVAL.min(library.policy().uploads().expiry)).await;
        }
    }

    /// Does the cleanup that the leader cannot do for this gateway: each gateway has its own spool
    /// files, and only it knows which entries of the origin cache it has served.
    async fn clean_up_cluster(self: Arc<Self>) {
        let cleanup = async {
            self.library.imports().sweep_spools().await?;
            self.library.origin_cache().save_last_used().await?;
            if self.running.cluster.is_leader() {
                self.running
                    .storage
                    .catalog
                    .expire_cluster_rows(self.config.tracker.max_peers)
                    .await?;
            }
            library::Result::Ok(())
        };
        if let Err(error) = cleanup.await {
            tracing::debug!("cannot remove what has expired: {error}");
        }
    }

    /// Reads the cluster's change log, and evicts what other gateways' commits have made stale.
    async fn follow_change_log(self: Arc<Self>) {
        let storage = &self.running.storage;
        let mut applied = None;
        loop {
            let mut position = applied;
            let applying = async {
                let entries = storage.catalog.read_change_log(&mut position).await?;
                entries
                    .iter()
                    .for_each(|entry| storage.store.invalidator().apply_change_log_entry(entry));
                if entries.iter().any(ChangeLogEntry::may_change_policy) {
                    self.library.policy().load(&storage.catalog).await?;
                }
                for entry in &entries {
                    self.running.discovery.channels.apply_changes(entry).await?;
                }
                catalog::Result::Ok(())
            };
            match applying.await {
                Ok(()) => applied = position,
                Err(error) => tracing::debug!("cannot hear of other gateways' changes: {error}"),
            }
            sleep(CHANGE_LOG_INTERVAL).await;
        }
    }

    /// Removes the files and folders that the retention rules say have expired, and logs the count.
    async fn apply_retention(self: Arc<Self>) {
        let (sender, mut expired) = mpsc::channel(16);
        let counting = async {
            let mut count = 0;
            while let Some(ExpiryEvent::Expired(_)) = expired.recv().await {
                count += 1;
            }
            count
        };
        match tokio::join!(self.library.retention().expire(false, sender), counting) {
            (Err(error), _) => tracing::warn!("cannot apply the retention rules: {error}"),
            (_, 0) => {}
            (_, count) if self.config.retention.dry_run => {
                tracing::info!(
                    "retention would remove {count} file(s) and folder(s); `seedhead expire --dry-run` lists them"
                );
            }
            (_, count) => tracing::info!("retention has removed {count} file(s) and folder(s)"),
        }
    }

    /// Adds the names of new files to the search index.
    async fn index_names(self: Arc<Self>) {
        let catalog = &self.running.storage.catalog;
        if let Err(error) = catalog.refold_names().and_then(|()| catalog.index_names()).await {
            tracing::warn!("cannot index new names, so searches may be slow: {error}");
            sleep(HOUSEKEEPING_INTERVAL).await;
        }
    }

    /// Runs the scrub, and starts it again after an error.
    async fn scrub(self: Arc<Self>) {
        while let Err(error) = self.library.integrity().keep_scrubbing(&self.config.storage).await {
            tracing::warn!("the scrub has paused: {error}");
            sleep(HOUSEKEEPING_INTERVAL).await;
        }
    }
}

/// Records in the catalog which content has been read, for the retention rules that use `max_idle`.
pub async fn save_read_times(library: &Library) {
    if let Err(error) = library.retention().save_reads().await {
        tracing::warn!("cannot note which files were read: {error}");
    }
}
