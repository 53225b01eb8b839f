//! Keeps a `mainline` node in the network, and remembers other nodes for the next start.

use std::{
    io,
    net::{SocketAddr, SocketAddrV4},
    path::PathBuf,
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use mainline::async_dht::AsyncDht;
use parking_lot::Mutex;
use tokio::{
    sync::watch,
    task::spawn_blocking,
    time::{sleep, timeout},
};

use crate::{config::Config, content::address::is_public};

const RESOLVE_TIMEOUT: Duration = Duration::from_secs(3);
/// The crate resolves names only once, so a node that stays alone for this long is made anew.
const PATIENCE: Duration = Duration::from_secs(60);
const SAVE_INTERVAL: Duration = Duration::from_secs(60);
const MAX_REMEMBERED: usize = 200;

pub struct Node {
    pub address: SocketAddrV4,
    bootstrap: Vec<String>,
    file: PathBuf,
    /// Some while it knows other nodes.
    pub joined: watch::Sender<Option<AsyncDht>>,
    known: Mutex<Vec<String>>,
    trouble: Mutex<Option<String>>,
}

impl Node {
    pub fn new(config: &Config, address: SocketAddrV4) -> Self {
        Self {
            address,
            bootstrap: config.dht.bootstrap.iter().map(|node| node.0.clone()).collect(),
            file: config.data_dir.join("dht-nodes"),
            joined: watch::Sender::new(None),
            known: Mutex::default(),
            trouble: Mutex::default(),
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
        let unanswered =
            || (self.count() == 0).then(|| format!("no DHT node has answered; {advice}"));
        self.trouble.lock().clone().or_else(unanswered)
    }

    pub async fn stay_joined(&self) {
        loop {
            match self.build().await {
                Ok(node) => {
                    *self.trouble.lock() = None;
                    self.watch(node).await;
                    // The old node's thread must notice that it was dropped, and free the port.
                    sleep(Duration::from_secs(1)).await;
                }
                Err(error) => {
                    *self.trouble.lock() =
                        Some(format!("the DHT node cannot start on {}: {error}", self.address));
                    sleep(PATIENCE / 6).await;
                }
            }
        }
    }

    async fn build(&self) -> io::Result<AsyncDht> {
        let resolve = async |host: &String| {
            timeout(RESOLVE_TIMEOUT, tokio::net::lookup_host(host.clone())).await
        };
        let resolved = join_all(self.bootstrap.iter().map(resolve)).await;
        let mut nodes: Vec<SocketAddr> =
            resolved.into_iter().flatten().flatten().flatten().collect();
        let remembered = tokio::fs::read_to_string(&self.file).await.unwrap_or_default();
        nodes.extend(
            remembered
                .lines()
                .take(MAX_REMEMBERED)
                .filter_map(|line| line.parse::<SocketAddr>().ok()),
        );
        let address = self.address;
        // Giving a list, even an empty one, is what keeps the crate from its own public defaults.
        let build = move || {
            mainline::Dht::builder()
                .bootstrap(&nodes)
                .bind_address(*address.ip())
                .port(address.port())
                .build()
        };
        Ok(spawn_blocking(build).await??.as_async())
    }

    /// Returns when the node has been alone for too long.
    async fn watch(&self, node: AsyncDht) {
        let (mut in_company, mut saved) = (Instant::now(), None::<(Instant, usize)>);
        while in_company.elapsed() < PATIENCE {
            // The crate panics if its thread has died, which must end only this node.
            let asked = node.clone();
            let Ok(known) = tokio::spawn(async move { asked.to_bootstrap().await }).await else {
                break;
            };
            let count = known.len();
            *self.known.lock() = known;
            self.joined.send_replace((count > 0).then(|| node.clone()));
            if count > 0 {
                in_company = Instant::now();
                if saved
                    .is_none_or(|(at, before)| at.elapsed() > SAVE_INTERVAL || count >= 2 * before)
                {
                    self.save().await;
                    saved = Some((in_company, count));
                }
            }
            sleep(Duration::from_millis(if count > 0 { 1000 } else { 200 })).await;
        }
        self.known.lock().clear();
        self.joined.send_replace(None);
    }

    /// The file is only a hint, so it is not synced, and a damaged one is read as far as it makes sense.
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
