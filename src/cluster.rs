//! This gateway among those that share its catalog: who else is alive, and whether it holds the lease
//! on the periodic work. A gateway that is alone always does.

use std::{sync::Arc, time::Duration};

use parking_lot::RwLock;
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use crate::{
    catalog::{self, Catalog, Member, Terms},
    config::{Config, PublicUrl, Role},
};

/// A gateway that has not been heard of for this long is dead, and its lease is free.
pub const TERM: Duration = Duration::from_secs(10);
/// A leader whose beats fail has stopped after two time-outs and a pause, well within the term.
const BEAT_EVERY: Duration = Duration::from_secs(1);
const BEAT_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Cluster {
    catalog: Catalog,
    role: Role,
    terms: Terms,
    leads: watch::Sender<bool>,
    others: RwLock<Arc<[Member]>>,
}

impl Cluster {
    pub fn new(catalog: Catalog, config: &Config) -> Arc<Self> {
        let terms = Terms {
            works: config.role != Role::Server,
            encrypts: config.encryption.enabled,
            replica_servers: config.replicas.servers.iter().map(PublicUrl::origin).collect(),
        };
        let leads = watch::Sender::new(!catalog.is_shared());
        Arc::new(Self { catalog, role: config.role, terms, leads, others: RwLock::default() })
    }

    pub fn leads(&self) -> bool {
        *self.leads.borrow()
    }

    /// The other live gateways, as of the last time that the database answered.
    pub fn others(&self) -> Arc<[Member]> {
        Arc::clone(&self.others.read())
    }

    /// Faults in the settings of all the gateways together.
    pub fn issues(&self) -> impl Iterator<Item = &'static str> {
        let (ours, others) = (&self.terms, self.others());
        let any = |is: &dyn Fn(&Terms) -> bool| others.iter().flat_map(|it| &it.terms).any(is);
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

    /// Starts `work` whenever this gateway gets the lease, and drops it when it loses it.
    pub async fn while_leading<F: Future<Output = ()>>(self: Arc<Self>, work: impl Fn() -> F) {
        let mut leads = self.leads.subscribe();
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

    pub async fn beat(&self, us: Member) {
        let us = Member { terms: Some(self.terms.clone()), ..us };
        let beating = async {
            self.catalog.stay(&us, TERM).await?;
            *self.others.write() = self.catalog.other_gateways().await?.into();
            catalog::Result::Ok(self.role != Role::Worker && self.catalog.lead(TERM).await?)
        };
        let leads = matches!(timeout(BEAT_TIMEOUT, beating).await, Ok(Ok(true)));
        if leads != self.leads() {
            tracing::info!(
                "this gateway {} the periodic work",
                if leads { "does" } else { "no longer does" }
            );
            self.leads.send_replace(leads);
        }
    }

    pub async fn keep_beating(self: Arc<Self>, us: impl Fn() -> Member) {
        loop {
            sleep(BEAT_EVERY).await;
            self.beat(us()).await;
        }
    }
}
