//! Keeps a DHT node of the `mainline` crate connected to the network, and saves the addresses of
//! other nodes to bootstrap from after a restart.

use std::{
    io,
    net::{SocketAddr, SocketAddrV4},
    path::PathBuf,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, future::join_all};
use indexmap::IndexSet;
use mainline::async_dht::AsyncDht;
use parking_lot::Mutex;
use rand::seq::IteratorRandom;
use tokio::{
    sync::watch,
    task::spawn_blocking,
    time::{sleep, timeout},
};

use crate::{
    config::Config,
    content::{InfoHash, address::is_public},
};

pub const LOOKUP_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_FOUND: usize = 200;
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(3);
/// A node that reaches no other node for this long is rebuilt, because the `mainline` crate
/// resolves the bootstrap host names only once.
const ISOLATION_TIMEOUT: Duration = Duration::from_secs(60);

const MAX_REMEMBERED: usize = 200;
/// How many saved nodes are added to the bootstrap list. The list must stay short: beyond about
/// twenty entries, the `mainline` crate queries all of them in every lookup.
const REMEMBERED_PER_START: usize = 12;
/// How often to check that other nodes still answer. The routing table keeps dead nodes for 15
/// minutes, so only a real query reveals an outage.
const PROBE_INTERVAL: Duration = Duration::from_secs(15);

/// The gateway's long-running DHT node, which is rebuilt whenever it loses contact with the
/// network.
pub struct DhtNode {
    pub address: SocketAddrV4,
    bootstrap: Vec<String>,
    file: PathBuf,
    /// The running node while other nodes answer it, and None otherwise.
    pub joined: watch::Sender<Option<AsyncDht>>,
    known: Mutex<Vec<String>>,
    start_error: Mutex<Option<String>>,
}

impl DhtNode {
    pub fn new(config: &Config, address: SocketAddrV4) -> Self {
        Self {
            address,
            bootstrap: config.dht.bootstrap.iter().map(|node| node.0.clone()).collect(),
            file: config.data_dir.join("dht-nodes"),
            joined: watch::Sender::new(None),
            known: Mutex::default(),
            start_error: Mutex::default(),
        }
    }

    pub fn count(&self) -> usize {
        self.known.lock().len()
    }

    pub fn is_on_public_network(&self) -> bool {
        self.known
            .lock()
            .iter()
            .any(|node| node.parse().is_ok_and(|node: SocketAddr| is_public(node.ip())))
    }

    pub fn issue(&self) -> Option<String> {
        let advice = if self.address.ip().is_loopback() {
            "dht.listen is a loopback address, so only nodes on this machine can"
        } else {
            "check dht.bootstrap, and that UDP is allowed out"
        };
        let unanswered = || (self.count() == 0).then(|| format!("no DHT node answers; {advice}"));
        self.start_error.lock().clone().or_else(unanswered)
    }

    pub async fn stay_joined(&self) {
        loop {
            match self.build().await {
                Ok(node) => {
                    *self.start_error.lock() = None;
                    self.watch(node).await;
                    // Give the old node's thread time to notice that it was dropped and to release
                    // the port.
                    sleep(Duration::from_secs(1)).await;
                }
                Err(error) => {
                    *self.start_error.lock() =
                        Some(format!("the DHT node cannot start on {}: {error}", self.address));
                    sleep(ISOLATION_TIMEOUT / 6).await;
                }
            }
        }
    }

    async fn build(&self) -> io::Result<AsyncDht> {
        let mut nodes = resolve(&self.bootstrap).await;
        let remembered = tokio::fs::read_to_string(&self.file).await.unwrap_or_default();
        let remembered = remembered.lines().filter_map(|line| line.parse::<SocketAddr>().ok());
        nodes.extend(remembered.choose_multiple(&mut rand::rng(), REMEMBERED_PER_START));
        start(self.address, nodes).await
    }

    /// Probes the network regularly. Returns once no other node has answered for
    /// [`ISOLATION_TIMEOUT`].
    async fn watch(&self, node: AsyncDht) {
        let mut answered_at = Instant::now();
        while answered_at.elapsed() < ISOLATION_TIMEOUT {
            // Probe in a separate task: the `mainline` crate panics if its thread has died, and
            // that panic must only cause a rebuild of the node.
            let Ok(known) = tokio::spawn(answering_nodes(node.clone())).await else { break };
            let is_joined = !known.is_empty();
            self.set_known_nodes(known, is_joined.then(|| node.clone()));
            if is_joined {
                answered_at = Instant::now();
                self.save().await;
            }
            sleep(if is_joined { PROBE_INTERVAL } else { Duration::from_secs(1) }).await;
        }
        self.set_known_nodes(Vec::new(), None);
    }

    fn set_known_nodes(&self, known: Vec<String>, joined: Option<AsyncDht>) {
        *self.known.lock() = known;
        match (self.joined.send_replace(joined).is_some(), self.count()) {
            (false, count @ 1..) => tracing::info!("joined the DHT, and know {count} of its nodes"),
            (true, 0) => tracing::warn!("lost the DHT: no node answers"),
            _ => {}
        }
    }

    /// Saves the known nodes' addresses. The file is only a bootstrap hint, so it is not synced to
    /// disk, and lines that do not parse are skipped when it is read.
    pub async fn save(&self) {
        let lines: String =
            self.known.lock().iter().take(MAX_REMEMBERED).map(|node| format!("{node}\n")).collect();
        if !lines.is_empty()
            && let Err(error) = tokio::fs::write(&self.file, lines).await
        {
            tracing::debug!("cannot save the DHT's nodes: {error}");
        }
    }
}

async fn resolve(hosts: &[String]) -> Vec<SocketAddr> {
    let resolve =
        async |host: &String| timeout(RESOLVE_TIMEOUT, tokio::net::lookup_host(host.clone())).await;
    join_all(hosts.iter().map(resolve)).await.into_iter().flatten().flatten().flatten().collect()
}

async fn start(address: SocketAddrV4, nodes: Vec<SocketAddr>) -> io::Result<AsyncDht> {
    // Always pass a bootstrap list, even an empty one. Without a list, the `mainline` crate
    // contacts its default public routers.
    let build = move || {
        mainline::Dht::builder()
            .bootstrap(&nodes)
            .bind_address(*address.ip())
            .port(address.port())
            .build()
    };
    Ok(spawn_blocking(build).await??.as_async())
}

/// A short-lived DHT node for one CLI command. It looks up peers and announces nothing.
pub struct DhtLookupClient(AsyncDht);

impl DhtLookupClient {
    pub async fn join(bootstrap: &[String]) -> io::Result<Self> {
        let any = SocketAddrV4::new(std::net::Ipv4Addr::UNSPECIFIED, 0);
        start(any, resolve(bootstrap).await).await.map(Self)
    }

    pub async fn find_peers(&self, infohash: InfoHash) -> Vec<SocketAddr> {
        self.0.bootstrapped().await;
        look_up(&self.0, infohash).await.into_iter().map(Into::into).collect()
    }
}

/// Runs a lookup as a probe. Returns the addresses in the routing table, or an empty list if no
/// node answered.
async fn answering_nodes(node: AsyncDht) -> Vec<String> {
    let answered = timeout(ISOLATION_TIMEOUT, node.get_closest_nodes(mainline::Id::random())).await;
    if answered.is_ok_and(|nodes| !nodes.is_empty()) {
        node.to_bootstrap().await
    } else {
        Vec::new()
    }
}

/// Collects up to [`MAX_FOUND`] of a torrent's peers, for at most [`LOOKUP_TIMEOUT`].
pub async fn look_up(node: &AsyncDht, infohash: InfoHash) -> IndexSet<SocketAddrV4> {
    let mut batches = node.get_peers((*infohash.as_bytes()).into());
    let mut found = IndexSet::new();
    let gathering = async {
        while let Some(batch) = batches.next().await {
            found.extend(batch.into_iter().take(MAX_FOUND - found.len()));
        }
    };
    let _ = timeout(LOOKUP_TIMEOUT, gathering).await;
    found
}
