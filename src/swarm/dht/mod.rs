//! Announces public torrents on the mainline DHT, and passes the peers found there to the tracker.
//!
//! The announcer looks up or announces a stored torrent only right after checking that the torrent
//! is public, because even a lookup reveals the infohash to other nodes.

mod mutable;
mod node;
mod schedule;

use std::{
    net::{SocketAddr, SocketAddrV4},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use mainline::async_dht::AsyncDht;
pub use mutable::MutableItem;
pub use node::DhtLookupClient;
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, broadcast},
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use self::{
    mutable::ClosestNodes,
    node::{DhtNode, LOOKUP_TIMEOUT, look_up},
    schedule::AnnounceSchedule,
};
use super::{geo::GeoIpDatabase, seeder_address::SeederAddress, table::PeerTable};
use crate::{
    cluster::Cluster,
    config::Config,
    content::{InfoHash, SigningKeyId, Visibility, address::is_public},
    gate::{ReadGate, TorrentVisibilityOf, UncachedTorrentVisibilityOf},
    store,
};

const LOOKUPS_AT_ONCE: usize = 32;
/// The health check reports a problem after this many announces have failed in a row.
const FAILURES_TO_REPORT: u64 = 3;

/// The gateway's DHT service: runs a DHT node, announces public torrents and looks up peers.
pub struct Dht {
    node: DhtNode,
    gate: ReadGate,
    table: Arc<PeerTable>,
    seeder_address: Arc<SeederAddress>,
    geo: Option<Arc<GeoIpDatabase>>,
    lookups_per_minute: usize,
    schedule: Mutex<AnnounceSchedule>,
    has_work: Notify,
    announced: AtomicU64,
    is_over_budget: AtomicBool,
    failed: AtomicU64,
    failed_in_a_row: AtomicU64,
}

/// The DHT's counters, as the monitoring API reports them.
#[derive(Default, serde::Serialize)]
pub struct DhtStats {
    pub enabled: bool,
    pub nodes: usize,
    pub announces: u64,
    pub failed_announces: u64,
    pub queued: usize,
}

impl Dht {
    pub(super) fn new(
        config: &Config,
        address: SocketAddrV4,
        gate: &ReadGate,
        table: &Arc<PeerTable>,
        seeder_address: &Arc<SeederAddress>,
        geo: Option<Arc<GeoIpDatabase>>,
    ) -> Arc<Self> {
        Arc::new(Self {
            node: DhtNode::new(config, address),
            gate: gate.clone(),
            table: Arc::clone(table),
            seeder_address: Arc::clone(seeder_address),
            geo,
            lookups_per_minute: config.dht.lookups_per_minute,
            schedule: Mutex::default(),
            has_work: Notify::new(),
            announced: AtomicU64::default(),
            is_over_budget: AtomicBool::default(),
            failed: AtomicU64::default(),
            failed_in_a_row: AtomicU64::default(),
        })
    }

    /// Queues a torrent that a peer has asked about, so that it is announced before its regular
    /// round comes.
    pub(super) fn want(&self, infohash: InfoHash) {
        if self.schedule.lock().want(infohash, Instant::now()) {
            self.has_work.notify_one();
        }
    }

    pub(super) async fn run(self: Arc<Self>, cluster: Arc<Cluster>, stop: CancellationToken) {
        let announcing = cluster.while_leading(|| async {
            self.schedule.lock().start_over();
            tokio::join!(self.queue_published(self.gate.subscribe()), self.keep_announcing());
        });
        let work = async { tokio::join!(self.node.stay_joined(), announcing) };
        stop.run_until_cancelled(work).await;
        self.node.save().await;
    }

    /// Queues each torrent that becomes public for an early announce.
    async fn queue_published(&self, mut changes: broadcast::Receiver<InfoHash>) {
        loop {
            match changes.recv().await {
                Ok(infohash) => {
                    match self.gate.swarm_visibility(UncachedTorrentVisibilityOf(infohash)).await {
                        Ok(Some(Visibility::Public)) => self.schedule.lock().publish(infohash),
                        _ => continue,
                    }
                }
                Err(broadcast::error::RecvError::Lagged(_)) => {
                    self.schedule.lock().retry_round(Instant::now())
                }
                Err(broadcast::error::RecvError::Closed) => return,
            }
            self.has_work.notify_one();
        }
    }

    async fn is_public(&self, infohash: InfoHash) -> bool {
        matches!(
            self.gate.swarm_visibility(TorrentVisibilityOf(infohash)).await,
            Ok(Some(Visibility::Public))
        )
    }

    async fn keep_announcing(self: &Arc<Self>) {
        let pause = Duration::from_secs(60).div_f64(self.lookups_per_minute as f64);
        let mut joined = self.node.joined.subscribe();
        let mut lookups = JoinSet::new();
        // Start at a random infohash, so that frequent restarts do not always announce the same
        // torrents.
        let mut cursor = InfoHash::from(rand::random::<[u8; 20]>());
        loop {
            if joined.borrow().is_none() {
                self.schedule.lock().start_over();
            }
            let Ok(Some(node)) = joined.wait_for(Option::is_some).await.map(|node| node.clone())
            else {
                return;
            };
            if self.schedule.lock().needs_round(Instant::now()) {
                match self.next_round(&mut cursor).await {
                    Ok(torrents) => self.schedule.lock().start_round(torrents, Instant::now()),
                    Err(error) => tracing::debug!("cannot list the torrents to announce: {error}"),
                }
            }
            let next = self.schedule.lock().next(Instant::now());
            let Some(infohash) = next else {
                let _ = timeout(Duration::from_secs(1), self.has_work.notified()).await;
                continue;
            };
            if self.is_public(infohash).await {
                let this = Arc::clone(self);
                lookups.spawn(async move { this.announce(&node, infohash).await });
                while lookups.try_join_next().is_some() {}
                if lookups.len() >= LOOKUPS_AT_ONCE {
                    lookups.join_next().await;
                }
                sleep(pause).await;
            }
        }
    }

    /// Lists the torrents to announce in the next round: all public torrents, if the lookup budget
    /// allows. Otherwise the newest torrents get half of the budget in every round, and the other
    /// half rotates through all public torrents, starting after `cursor`.
    async fn next_round(&self, cursor: &mut InfoHash) -> store::Result<Vec<InfoHash>> {
        let budget = self.lookups_per_minute
            * crate::content::to_usize(schedule::ROUND_INTERVAL.as_secs() / 60);
        let mut round = self.gate.newest_public_torrents(budget + 1).await?;
        self.is_over_budget.store(round.len() > budget, Relaxed);
        if round.len() > budget {
            round.truncate(budget / 2);
            let rotating = self.gate.public_torrents_after(*cursor, budget - round.len()).await?;
            *cursor = rotating.last().copied().unwrap_or(*cursor);
            round.extend(rotating);
        }
        Ok(round)
    }

    pub fn is_joined(&self) -> bool {
        self.node.joined.borrow().is_some()
    }

    fn joined(&self) -> Option<AsyncDht> {
        self.node.joined.borrow().clone()
    }

    /// Announces a public torrent at once, without counting against the lookup budget. Returns
    /// whether any node accepted the announce.
    pub async fn announce_now(&self, infohash: InfoHash) -> bool {
        match self.joined() {
            Some(node) if self.is_public(infohash).await => self.announce(&node, infohash).await,
            _ => false,
        }
    }

    async fn announce(&self, node: &AsyncDht, infohash: InfoHash) -> bool {
        let attempt = async {
            // The lookup also collects the write tokens that the announce needs.
            let with_position =
                |peer: SocketAddr| (peer, self.geo.as_ref().and_then(|geo| geo.locate(peer.ip())));
            let peers: Vec<_> =
                self.find_peers(infohash).await.into_iter().map(with_position).collect();
            self.table.merge_dht(infohash, &peers, Instant::now());
            let id = mainline::Id::from(*infohash.as_bytes());
            if self.is_public(infohash).await {
                Some(node.announce_peer(id, Some(self.seeder_address.port())).await.is_ok())
            } else {
                None
            }
        };
        let Some(succeeded) = timeout(LOOKUP_TIMEOUT, attempt).await.unwrap_or(Some(false)) else {
            return false;
        };
        if succeeded {
            self.announced.fetch_add(1, Relaxed);
            self.failed_in_a_row.store(0, Relaxed);
        } else {
            self.failed.fetch_add(1, Relaxed);
            self.failed_in_a_row.fetch_add(1, Relaxed);
            self.schedule.lock().failed(infohash, Instant::now());
        }
        succeeded
    }

    /// Looks up a torrent's peers, leaving out our own seeder. A lookup reveals the infohash, so
    /// call this only for a public torrent or for a torrent that is not ours.
    pub async fn find_peers(&self, infohash: InfoHash) -> Vec<SocketAddr> {
        let Some(node) = self.joined() else { return Vec::new() };
        let found = look_up(&node, infohash).await;
        self.usable_addresses(found).filter(|&peer| !self.seeder_address.is_ours(peer)).collect()
    }

    /// Queries the nodes that are responsible for a key's mutable item (BEP-44). Returns None if no
    /// node answers.
    pub async fn closest_nodes(&self, key: SigningKeyId) -> Option<ClosestNodes> {
        let closest =
            timeout(LOOKUP_TIMEOUT, self.joined()?.find_node(mutable::target(key).into()))
                .await
                .ok()?;
        let nodes = self.usable_addresses(closest.iter().map(mainline::Node::address)).collect();
        ClosestNodes::ask(*self.node.address.ip(), key, nodes)
            .await
            .ok()
            .filter(ClosestNodes::has_answered)
    }

    /// Filters addresses learned from the DHT, where anyone can publish any address. On the public
    /// DHT, private addresses are dropped, so that no one can direct us or our clients at an
    /// internal network.
    fn usable_addresses(
        &self,
        found: impl IntoIterator<Item = SocketAddrV4>,
    ) -> impl Iterator<Item = SocketAddr> {
        let is_public_network = self.node.is_on_public_network();
        found.into_iter().map(SocketAddr::V4).filter(move |address| {
            address.port() != 0 && (is_public(address.ip()) || !is_public_network)
        })
    }

    pub fn issue(&self) -> Option<String> {
        let failures = self.failed_in_a_row.load(Relaxed);
        self.node.issue().or_else(|| {
            (failures >= FAILURES_TO_REPORT)
                .then(|| format!("the last {failures} DHT announces failed"))
        })
    }

    pub fn is_over_budget(&self) -> bool {
        self.is_over_budget.load(Relaxed)
    }

    pub fn stats(&self) -> DhtStats {
        DhtStats {
            enabled: true,
            nodes: self.node.count(),
            announces: self.announced.load(Relaxed),
            failed_announces: self.failed.load(Relaxed),
            queued: self.schedule.lock().queued(),
        }
    }
}
