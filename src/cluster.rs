//! Membership and leader election among the gateways that share one catalog.
//!
//! Each gateway writes a heartbeat to the catalog and reads which other gateways are alive. At most
//! one gateway, the leader, holds the lease that allows it to run the cluster-wide periodic tasks.
//! A gateway that does not share its catalog is always the leader.

use std::{sync::Arc, time::Duration};

use parking_lot::RwLock;
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use crate::{
    catalog::{self, Catalog, ClusterMember, ClusterMemberSettings},
    config::{ClusterRole, Config, PublicUrl},
};

/// A gateway that has sent no heartbeat for this long is considered dead. If it was the leader,
/// another gateway may take the lease.
pub const LEASE_DURATION: Duration = Duration::from_secs(10);
/// The pause between heartbeats. A leader that cannot reach the database steps down after at most
/// two heartbeat timeouts and one pause, which must be well before its lease expires.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(3);

/// This gateway's view of its cluster: the other live gateways, and whether this gateway is the
/// leader.
pub struct Cluster {
    catalog: Catalog,
    role: ClusterRole,
    settings: ClusterMemberSettings,
    leadership: watch::Sender<bool>,
    others: RwLock<Arc<[ClusterMember]>>,
}

impl Cluster {
    pub fn new(catalog: Catalog, config: &Config) -> Arc<Self> {
        let settings = ClusterMemberSettings {
            works: config.role != ClusterRole::Server,
            encrypts: config.encryption.enabled,
            replica_servers: config.replicas.servers.iter().map(PublicUrl::origin).collect(),
        };
        let leadership = watch::Sender::new(!catalog.is_shared());
        Arc::new(Self {
            catalog,
            role: config.role,
            settings,
            leadership,
            others: RwLock::default(),
        })
    }

    /// Whether this gateway currently holds the leader's lease.
    pub fn is_leader(&self) -> bool {
        *self.leadership.borrow()
    }

    /// The other live gateways, as of the last heartbeat that reached the database.
    pub fn others(&self) -> Arc<[ClusterMember]> {
        Arc::clone(&self.others.read())
    }

    /// Describes problems in the combined settings of all gateways, such as settings that must
    /// agree but differ.
    pub fn issues(&self) -> impl Iterator<Item = &'static str> {
        let ours = &self.settings;
        let others = self.others();
        let any = |is: &dyn Fn(&ClusterMemberSettings) -> bool| {
            others.iter().flat_map(|it| &it.settings).any(is)
        };
        let issues = [
            (
                !ours.works && !any(&|theirs| theirs.works),
                "no gateway converts, imports or replicates; start one whose cluster.role is not \"server\"",
            ),
            (
                any(&|theirs| theirs.encrypts != ours.encrypts),
                "the gateways differ in encryption.enabled, so some store uploads in plain",
            ),
            (
                any(&|theirs| theirs.replica_servers != ours.replica_servers),
                "the gateways differ in replicas.servers, so some files may have no safety copy",
            ),
        ];
        issues.into_iter().filter_map(|(is_so, issue)| is_so.then_some(issue))
    }

    /// Starts `work` each time this gateway becomes the leader, and cancels it by dropping it when
    /// the gateway loses the lease. Work that finishes is not restarted until the lease has been
    /// lost and won again.
    pub async fn while_leading<F: Future<Output = ()>>(self: Arc<Self>, work: impl Fn() -> F) {
        let mut leads = self.leadership.subscribe();
        while leads.wait_for(|leads| *leads).await.is_ok() {
            let working = async {
                work().await;
                std::future::pending::<()>().await;
            };
            tokio::select! {
                () = working => {}
                _ = leads.wait_for(|leads| !leads) => {}
            }
        }
    }

    /// Sends one heartbeat: records this gateway as alive, refreshes the list of other gateways,
    /// and tries to take or renew the leader's lease. If any step fails or times out, this gateway
    /// stops being the leader. A worker never becomes the leader.
    pub async fn send_heartbeat(&self, this_gateway: ClusterMember) {
        let this_gateway = ClusterMember { settings: Some(self.settings.clone()), ..this_gateway };
        let heartbeat = async {
            self.catalog.send_heartbeat(&this_gateway, LEASE_DURATION).await?;
            *self.others.write() = self.catalog.other_gateways().await?.into();
            catalog::Result::Ok(
                self.role != ClusterRole::Worker
                    && self.catalog.take_leader_lease(LEASE_DURATION).await?,
            )
        };
        let leads = matches!(timeout(HEARTBEAT_TIMEOUT, heartbeat).await, Ok(Ok(true)));
        if leads != self.is_leader() {
            tracing::info!(
                "this gateway {} the periodic work",
                if leads { "does" } else { "no longer does" }
            );
            self.leadership.send_replace(leads);
        }
    }

    /// Sends heartbeats forever. `this_gateway` returns the current details to publish.
    pub async fn run_heartbeats(self: Arc<Self>, this_gateway: impl Fn() -> ClusterMember) {
        loop {
            sleep(HEARTBEAT_INTERVAL).await;
            self.send_heartbeat(this_gateway()).await;
        }
    }
}
