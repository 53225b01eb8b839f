//! One health probe per component. A probe returns the problems that it found, or `None` if its
//! component is left out of the report, for example because it is switched off.
//!
//! No probe reads a piece of content, so probing affects neither the piece cache nor the counts of
//! bytes sent.

use std::{io, net::SocketAddr, sync::Arc};

use anyhow::{Result, ensure};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpStream, UdpSocket},
};

use super::report::ScoredIssue;
use crate::{
    announce::{NostrAndFeedTasks, RelayStatus},
    catalog::{AnnouncePayload, JobPayload},
    cluster::Cluster,
    config::connectable_address,
    content::SecretToken,
    library::StorageServices,
    replica::ReplicaService,
    store,
    supervisor::Supervisor,
    swarm::{BitTorrentServices, tracker::udp::PROTOCOL_ID, wire},
    torrent::{GatewayLinks, Torrent},
};

/// Handles to the services of a running gateway, and the address of its HTTP listener.
#[derive(Clone)]
pub struct RunningServices {
    pub storage: StorageServices,
    pub swarm: Arc<BitTorrentServices>,
    pub discovery: Arc<NostrAndFeedTasks>,
    pub cluster: Arc<Cluster>,
    pub http: SocketAddr,
}

/// The checks that test each component of a running gateway.
pub struct HealthProbes {
    storage: StorageServices,
    swarm: Arc<BitTorrentServices>,
    discovery: Arc<NostrAndFeedTasks>,
    pub cluster: Arc<Cluster>,
    supervisor: Supervisor,
    client: reqwest::Client,
    /// The `User-Agent` of the HTTP probes. It contains a random secret, so that no client can pose
    /// as a probe.
    pub user_agent: String,
    /// Builds URLs that point directly at the local HTTP listener, bypassing the public URL.
    local: GatewayLinks,
}

/// Turns a failed check into an issue. Only the root cause is shown, because the outer errors quote
/// the request's URL, which contains an infohash.
fn issue(score: u32, what: &str, outcome: Result<()>) -> Option<ScoredIssue> {
    outcome.err().map(|error| (score, format!("{what}: {}", error.root_cause())))
}

/// The score for a storage or catalog error. While the database or S3 is unavailable, the gateway
/// still serves cached content, so the score stays above 0 and load balancers keep sending
/// requests.
fn score_of(error: &store::Error) -> u32 {
    if error.is_unavailable() { 25 } else { 0 }
}

impl HealthProbes {
    pub fn new(running: RunningServices, supervisor: Supervisor) -> Result<Self> {
        let RunningServices { storage, swarm, discovery, cluster, http } = running;
        let user_agent = format!("seedhead-probe/{}", SecretToken::generate());
        let client = reqwest::Client::builder()
            .user_agent(&user_agent)
            .no_proxy()
            .tls_certs_only([])
            .pool_max_idle_per_host(0)
            .build()?;
        let local = GatewayLinks {
            base: format!("http://{}", connectable_address(http)),
            trackers: Vec::new(),
            peer: None,
        };
        Ok(Self { storage, swarm, discovery, cluster, supervisor, client, user_agent, local })
    }

    pub async fn storage(&self) -> Vec<ScoredIssue> {
        let store = &self.storage.store;
        let outcome = match store.integrity().probe_reading().await {
            Ok(()) => store.capacity().probe_writing().await.map_err(|error| (50, error)),
            Err(error) => Err((score_of(&error), error)),
        };
        let unremoved = store.sweeper().fault().map(|fault| {
            (50, format!("deleted content has not been removed yet, which is retried: {fault}"))
        });
        let unknown = (store.audit().unknown_count() > 0).then(|| {
            (
                50,
                format!(
                    "{}; `seedhead check` names them",
                    store::describe_unknown(store.audit().unknown_count())
                ),
            )
        });
        outcome
            .err()
            .map(|(score, error)| (score, error.to_string()))
            .into_iter()
            .chain(unremoved)
            .chain(unknown)
            .collect()
    }

    pub fn damage(&self) -> Option<ScoredIssue> {
        let count = self.storage.store.integrity().damage().contents().len();
        let remedy = "`seedhead check --repair` names them, and uploading a file again repairs it";
        (count > 0).then(|| (50, format!("damaged pieces in {count} stored file(s); {remedy}")))
    }

    pub async fn catalog(&self) -> Vec<ScoredIssue> {
        if let Err(error) = self.storage.catalog.check_files().await {
            return vec![(0, error.to_string())];
        }
        let error = self.storage.catalog.totals().await.err().map(store::Error::from);
        error.map(|error| (score_of(&error), error.to_string())).into_iter().collect()
    }

    pub async fn jobs(&self) -> Vec<ScoredIssue> {
        let queue = match self.storage.catalog.job_counts(AnnouncePayload::KIND).await {
            Ok(counts) => (counts.failed > 0).then(|| {
                (50, "announcements have failed and hold up the others; see the log".to_owned())
            }),
            Err(error) => Some((0, error.to_string())),
        };
        queue
            .into_iter()
            .chain(self.storage.media.issue().map(|issue| (50, issue.to_owned())))
            .chain(self.cluster.issues().map(|issue| (50, issue.to_owned())))
            .collect()
    }

    /// Reports each background task that has died. The `tasks` component is in the report only
    /// while there is such a task. The score stays above 0, because the other probes find out
    /// whether content can still be served.
    pub fn tasks(&self) -> Option<Vec<ScoredIssue>> {
        let dead = self.supervisor.dead_tasks();
        let describe = |name| {
            format!("the background task \"{name}\" has died; see the log, and restart the gateway")
        };
        (!dead.is_empty()).then(|| dead.into_iter().map(|name| (50, describe(name))).collect())
    }

    pub fn dht(&self) -> Option<Vec<ScoredIssue>> {
        let dht = self.swarm.dht.as_ref()?;
        let behind = "there are more public torrents than can be kept announced; raise dht.lookups_per_minute";
        Some(
            dht.issue()
                .map(|issue| (0, issue))
                .into_iter()
                .chain(dht.is_over_budget().then(|| (75, behind.to_owned())))
                .collect(),
        )
    }

    /// Reports each Nostr relay that has a problem. The score is the percentage of relays that have
    /// none.
    pub async fn relays(&self) -> Option<Vec<ScoredIssue>> {
        let relays = self.discovery.relays().await.ok().filter(|relays| !relays.is_empty())?;
        let describe = |RelayStatus { relay, is_connected, trouble, backlog }: &RelayStatus| match (
            trouble,
            &backlog.message,
        ) {
            (Some(trouble), _) => {
                Some(format!("{relay}: {trouble} ({} events wait)", backlog.waiting))
            }
            (None, Some(words)) if backlog.refused > 0 => {
                Some(format!("{relay} has refused {} event(s): {words}", backlog.refused))
            }
            (None, Some(words)) => {
                Some(format!("{relay} has put off {} event(s): {words}", backlog.waiting))
            }
            (None, None) => (!is_connected).then(|| format!("{relay} is not connected yet")),
        };
        let issues: Vec<String> = relays.iter().filter_map(describe).collect();
        let score = u32::try_from(100 * (relays.len() - issues.len()) / relays.len()).unwrap_or(0);
        Some(issues.into_iter().map(|issue| (score, issue)).collect())
    }

    pub fn replicas(&self) -> Option<&ReplicaService> {
        self.storage.replicas.as_deref()
    }

    pub fn feed(&self) -> Option<Vec<ScoredIssue>> {
        Some(self.discovery.feed_issue()?.map(|issue| (0, issue)).into_iter().collect())
    }

    pub fn follow(&self) -> Option<Vec<ScoredIssue>> {
        Some(self.discovery.follow_issues()?.into_iter().map(|issue| (50, issue)).collect())
    }

    async fn any_torrent(&self) -> store::Result<Option<Arc<Torrent>>> {
        match self.storage.catalog.any_torrent().await? {
            Some(infohash) => self.storage.store.lookup().torrent(infohash).await,
            None => Ok(None),
        }
    }

    pub async fn webseed(&self) -> Vec<ScoredIssue> {
        let torrent = self.any_torrent().await.ok().flatten();
        let bytes = async {
            if let Some(torrent) = &torrent {
                ensure!(
                    !self.storage.store.integrity().is_lost(torrent.files()[0].content).await?,
                    "it is not on the disk, or in the bucket"
                );
            }
            Ok(())
        };
        let probe = async {
            let url = match &torrent {
                Some(torrent) => self.local.download(&torrent.summary, &torrent.files()[0].path),
                None => format!("{}/webseed/none/none", self.local.base),
            };
            let status = self.client.head(url).send().await?.status();
            // 404 is fine: the gateway may have no torrent, or this torrent may just have been
            // deleted. 503 means that the database or S3 is unavailable, which the catalog and
            // storage probes report.
            ensure!(status.is_success() || status == 404 || status == 503, "it answered {status}");
            Ok(())
        };
        issue(0, "the web seed failed", probe.await)
            .into_iter()
            .chain(issue(50, "a stored file was checked", bytes.await))
            .collect()
    }

    pub async fn tracker(&self) -> Vec<ScoredIssue> {
        let http = async {
            let reply = self
                .client
                .get(format!("{}/scrape?info_hash={}", self.local.base, "0".repeat(20)))
                .send()
                .await?;
            ensure!(reply.bytes().await?.starts_with(b"d5:files"), "its answer is no scrape");
            Ok(())
        };
        let udp = async {
            let tracker = connectable_address(self.swarm.addresses.tracker);
            let socket = UdpSocket::bind((tracker.ip(), 0)).await?;
            socket.connect(tracker).await?;
            socket.send(&[PROTOCOL_ID.to_be_bytes(), [0; 8]].concat()).await?;
            ensure!(socket.recv(&mut [0; 32]).await? == 16, "its answer is no connection id");
            Ok(())
        };
        let (http, udp) = tokio::join!(http, udp);
        let table = self.swarm.tracker.stats().table;
        let full = (table.peers >= table.capacity)
            .then(|| (75, "the peer table is full; raise tracker.max_peers".to_owned()));
        [issue(0, "the HTTP tracker failed", http), issue(50, "the UDP tracker failed", udp), full]
            .into_iter()
            .flatten()
            .collect()
    }

    pub async fn seeder(&self) -> Vec<ScoredIssue> {
        let unreachable = self.swarm.reachability_issues().into_iter().map(|issue| (50, issue));
        if !self.swarm.seeder.has_room_for(connectable_address(self.swarm.addresses.seeder).ip()) {
            let cap = if self.swarm.seeder.stats().is_full {
                "max_connections"
            } else {
                "max_per_address"
            };
            return unreachable
                .chain([(50, format!("it is turning peers away; raise seeder.{cap}"))])
                .collect();
        }
        let probe = async {
            let mut stream =
                TcpStream::connect(connectable_address(self.swarm.addresses.seeder)).await?;
            let Ok(Some(infohash)) = self.storage.catalog.any_torrent().await else {
                return Ok(());
            };
            // Send the handshake without its peer id. The seeder then replies, but does not count
            // the probe as a downloader.
            let handshake_start =
                &wire::handshake(infohash, &[0; 20])[..wire::HANDSHAKE_PREFIX_LENGTH];
            stream.write_all(handshake_start).await?;
            let mut answer = [0; wire::HANDSHAKE_PREFIX_LENGTH];
            let answered = stream.read_exact(&mut answer).await.map(|_| answer == handshake_start);
            let is_gone = self.storage.store.lookup().torrent_visibility(infohash).await?.is_none();
            ensure!(
                is_gone || answered.map_err(|_| io::Error::other("it hung up"))?,
                "its handshake is wrong"
            );
            Ok(())
        };
        unreachable.chain(issue(0, "the seeder failed", probe.await)).collect()
    }
}
