//! Answers announces and scrapes for all three tracker protocols: checks that the torrent is
//! tracked, lists the gateways' own seeders, and consults the peer table.

use std::{
    net::{IpAddr, SocketAddr},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use ipnet::IpNet;
use tokio::sync::broadcast;

use crate::{
    cluster::Cluster,
    config::Config,
    content::{InfoHash, Visibility, address::is_public},
    gate::{ReadGate, TorrentVisibilityOf, UncachedTorrentVisibilityOf},
    swarm::{
        cluster_swarms::ClusterSwarms,
        dht::Dht,
        geo::GeoIpDatabase,
        peer_id::PeerId,
        rank::PeerLocation,
        seeder_address::SeederAddress,
        table::{
            AnnounceRequest, PeerContact, PeerTable, PeerTableStats, PeerTransport, SwarmCounts,
            TrackedPeer,
        },
    },
};

pub const MIN_INTERVAL: Duration = Duration::from_secs(30);
pub const DEFAULT_WANTED: usize = 50;
pub const MAX_WANTED: usize = 200;
/// The most infohashes answered in one scrape, which is as many as fit in a UDP packet.
pub const MAX_SCRAPED: usize = 74;

/// The `failure reason` text that the tracker sends to a client whose request it refuses.
pub type FailureReason = &'static str;

/// Answers announces and scrapes, independently of the protocol that they arrive in.
pub struct Tracker {
    gate: ReadGate,
    pub(super) table: Arc<PeerTable>,
    seeder_address: Arc<SeederAddress>,
    dht: Option<Arc<Dht>>,
    geo: Option<Arc<GeoIpDatabase>>,
    /// Set only when this gateway is part of a cluster.
    shared: Option<(Arc<ClusterSwarms>, Arc<Cluster>)>,
    open: bool,
    trusted: Vec<IpNet>,
    announces: [AtomicU64; 3],
}

/// The protocol that an announce arrived in, for the per-protocol counters.
#[derive(Clone, Copy)]
pub enum TrackerProtocol {
    Http,
    Udp,
    WebSocket,
}

/// The tracker's counters, as the monitoring API reports them.
#[derive(serde::Serialize)]
pub struct TrackerStats {
    #[serde(flatten)]
    pub table: PeerTableStats,
    announces: serde_json::Value,
}

impl Tracker {
    pub fn new(
        config: &Config,
        gate: &ReadGate,
        table: &Arc<PeerTable>,
        seeder_address: &Arc<SeederAddress>,
        dht: Option<Arc<Dht>>,
        geo: Option<Arc<GeoIpDatabase>>,
        shared: Option<(Arc<ClusterSwarms>, Arc<Cluster>)>,
    ) -> Arc<Self> {
        Arc::new(Self {
            gate: gate.clone(),
            table: Arc::clone(table),
            seeder_address: Arc::clone(seeder_address),
            dht,
            geo,
            shared,
            open: config.tracker.open,
            trusted: config.http.trusted_proxies.clone(),
            announces: Default::default(),
        })
    }

    /// Checks that we track this torrent. Returns the torrent's visibility if we store it, and None
    /// for an unknown torrent if the tracker is open. A closed tracker refuses unknown torrents.
    pub(super) async fn admit(
        &self,
        infohash: InfoHash,
    ) -> Result<Option<Visibility>, FailureReason> {
        match self.gate.swarm_visibility(TorrentVisibilityOf(infohash)).await {
            Ok(None) if !self.open => Err("this tracker has no such torrent"),
            Ok(visibility) => Ok(visibility),
            Err(error) => {
                tracing::debug!("the tracker cannot look up a torrent: {error}");
                Err("the tracker cannot read its catalog; try again later")
            }
        }
    }

    pub(super) fn record_announce(
        &self,
        protocol: TrackerProtocol,
        announce: AnnounceRequest,
        is_ours: bool,
        contact: PeerContact,
        ip: IpAddr,
        on_peer: impl FnMut(SocketAddr, &TrackedPeer),
    ) -> Result<SwarmCounts, FailureReason> {
        self.announces[protocol as usize].fetch_add(1, Relaxed);
        let location =
            PeerLocation { ip, position: self.geo.as_ref().and_then(|geo| geo.locate(ip)) };
        self.table.announce(announce, is_ours, contact, location, Instant::now(), on_peer)
    }

    /// Answers an HTTP or UDP announce. Calls `on_peer` for the gateways' own seeders first, and
    /// then for other peers.
    pub(super) async fn announce(
        &self,
        protocol: TrackerProtocol,
        mut announce: AnnounceRequest,
        address: SocketAddr,
        mut on_peer: impl FnMut(SocketAddr, &Option<PeerId>),
    ) -> Result<SwarmCounts, FailureReason> {
        let visibility = self.admit(announce.infohash).await?;
        if let Some(dht) = self.dht.as_ref().filter(|_| visibility == Some(Visibility::Public)) {
            dht.want(announce.infohash);
        }
        let mut ours = if visibility.is_some() {
            self.seeder_address.for_client(address.ip())
        } else {
            Vec::new()
        };
        announce.wanted = announce.wanted.min(MAX_WANTED).saturating_sub(ours.len());
        ours.iter().for_each(|&address| on_peer(address, &Some(self.seeder_address.peer_id)));
        let is_ours = visibility.is_some();
        let contact = PeerContact::Socket(address);
        let mut cluster_counts = None;
        if let Some((swarms, cluster)) = &self.shared {
            for gateway in cluster.others().iter().filter(|_| is_ours) {
                for &seeder in &gateway.addresses {
                    let is_of_use = is_public(seeder.ip()) || !is_public(address.ip());
                    if is_of_use && !ours.contains(&seeder) && ours.len() < MAX_WANTED {
                        on_peer(seeder, &Some(gateway.peer_id));
                        ours.push(seeder);
                    }
                }
            }
            cluster_counts =
                Box::pin(swarms.announce(&announce, address, PeerTransport::Socket, is_ours)).await;
        }
        let other = |address, peer: &TrackedPeer| {
            if !ours.contains(&address) {
                on_peer(address, &peer.id);
            }
        };
        let counts = self
            .record_announce(protocol, announce, is_ours, contact, address.ip(), other)?
            .or(cluster_counts);
        Ok(SwarmCounts {
            seeders: counts.seeders + if is_ours { self.seeders() } else { 0 },
            ..counts
        })
    }

    /// Returns one torrent's counts, or None if we do not track it. The client must name the
    /// torrent, so a scrape never reveals an infohash.
    pub(super) async fn scrape(
        &self,
        infohash: InfoHash,
        transport: PeerTransport,
    ) -> Option<SwarmCounts> {
        let is_held = self.admit(infohash).await.ok()?.is_some();
        let cluster_counts = match self.shared_swarms() {
            Some(swarms) => swarms.refresh(infohash, transport, is_held, None).await,
            None => None,
        };
        let mut counts = self.table.counts(infohash, transport).or(cluster_counts);
        counts.seeders +=
            if is_held && transport == PeerTransport::Socket { self.seeders() } else { 0 };
        Some(counts)
    }

    /// The counts for a torrent that we store, summed over the gateways' seeders, socket peers and
    /// WebRTC peers.
    pub fn swarm_counts(&self, infohash: InfoHash) -> SwarmCounts {
        let [socket, browser] = [PeerTransport::Socket, PeerTransport::WebRtc]
            .map(|transport| self.table.counts(infohash, transport));
        SwarmCounts {
            seeders: self.seeders() + socket.seeders + browser.seeders,
            leechers: socket.leechers + browser.leechers,
            completed: socket.completed + browser.completed,
        }
    }

    pub(super) fn shared_swarms(&self) -> Option<&Arc<ClusterSwarms>> {
        self.shared.as_ref().map(|(swarms, _)| swarms)
    }

    /// The number of gateway seeders: ours, plus one for each other gateway that runs a seeder.
    fn seeders(&self) -> u32 {
        let Some((_, cluster)) = &self.shared else { return 1 };
        1 + cluster
            .others()
            .iter()
            .map(|gateway| u32::from(!gateway.addresses.is_empty()))
            .sum::<u32>()
    }

    /// The IP address to record for a peer. An address that the announce claims is used only if the
    /// request comes from a trusted proxy.
    pub(super) fn peer_ip(&self, actual: IpAddr, claimed: Option<IpAddr>) -> IpAddr {
        let trusted = claimed.filter(|ip| {
            !ip.is_unspecified() && self.trusted.iter().any(|net| net.contains(&actual))
        });
        trusted.unwrap_or(actual).to_canonical()
    }

    /// On a closed tracker, removes a torrent's swarm when the torrent is deleted. If a burst of
    /// changes makes us miss a deletion, that swarm's peers expire in the normal way.
    pub async fn forget_removed(self: Arc<Self>, mut changes: broadcast::Receiver<InfoHash>) {
        while !self.open && !changes.is_closed() {
            if let Ok(infohash) = changes.recv().await
                && self.table.has(infohash)
                && matches!(
                    self.gate.swarm_visibility(UncachedTorrentVisibilityOf(infohash)).await,
                    Ok(None)
                )
            {
                self.table.remove(infohash);
            }
        }
    }

    pub fn stats(&self) -> TrackerStats {
        let [http, udp, websocket] = self.announces.each_ref().map(|count| count.load(Relaxed));
        TrackerStats {
            table: self.table.stats(),
            announces: serde_json::json!({ "http": http, "udp": udp, "websocket": websocket }),
        }
    }
}
