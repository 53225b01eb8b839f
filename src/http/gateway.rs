//! The state that all handlers share. It has the library, but neither the store nor the catalog.

use std::{
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use axum::http::{HeaderMap, header};
use tokio::sync::Semaphore;
use utoipa_axum::router::OpenApiRouter;

use super::{
    auth::{OneTimeTokenStorage, OneTimeTokens, PendingSignIns, RemoteSignIns, SiteOrigin},
    error::{ApiError, Result},
    traffic::TrafficStats,
};
use crate::{
    announce::NostrAndFeedTasks,
    cluster::Cluster,
    config::Config,
    health::HealthChecker,
    library::Library,
    limits::{PerIpLimiter, RateLimiters},
    swarm::BitTorrentServices,
    torrent::GatewayLinks,
};

/// How many ZIPs of large folders may be sent at once.
pub const MAX_LARGE_ZIPS: usize = 64;
/// How long `/stream` remembers that it sent a player to the original video.
const EARLY_VIEWER_LIFETIME: Duration = Duration::from_secs(12 * 3600);

/// The running parts of the application that the HTTP server is built on.
pub struct GatewayServices {
    pub library: Arc<Library>,
    pub swarm: Arc<BitTorrentServices>,
    pub discovery: Arc<NostrAndFeedTasks>,
    pub cluster: Arc<Cluster>,
    pub health: Arc<HealthChecker>,
    pub limits: Arc<RateLimiters>,
    pub links: GatewayLinks,
    /// The gateway's own Nostr public key.
    pub pubkey: nostr::PublicKey,
    /// The address that the HTTP listener is bound to.
    pub address: SocketAddr,
    /// Where the one-time tokens are stored.
    pub tickets: OneTimeTokenStorage,
}

/// The services and the shared state that handlers can use.
pub struct Gateway {
    pub(super) library: Arc<Library>,
    pub(super) swarm: Arc<BitTorrentServices>,
    pub(super) discovery: Arc<NostrAndFeedTasks>,
    pub(super) cluster: Arc<Cluster>,
    pub(super) health: Arc<HealthChecker>,
    pub(super) limits: Arc<RateLimiters>,
    /// Limits the concurrent uploads from each IP address.
    pub(super) uploads_per_ip: PerIpLimiter,
    pub(super) traffic: TrafficStats,
    pub(super) links: GatewayLinks,
    /// The same as `links` but without the scheme and host, for the URLs that a page loads or links
    /// to.
    pub(super) relative_links: GatewayLinks,
    pub(super) site: SiteOrigin,
    pub(super) config: Config,
    pub(super) pubkey: nostr::PublicKey,
    /// Limits how many requests hold a long list of files in memory at once.
    pub(super) file_list_permits: Semaphore,
    /// Limits how many torrents of collections are built at once.
    pub(super) torrent_build_permits: Semaphore,
    /// Limits the WebSockets, which stay open and could otherwise use up all of the connections.
    pub(super) websocket_permits: Arc<Semaphore>,
    /// The players that `/stream` has redirected to an original video. The key is a hash of the
    /// video's id, the client's IP address and the User-Agent.
    pub(super) early_viewers: OneTimeTokens<()>,
    pub(super) sign_in: PendingSignIns,
    pub(super) remote_sign_ins: RemoteSignIns,
    /// Limits how many ZIPs of large folders are sent at once.
    pub(super) large_zip_permits: Arc<Semaphore>,
    /// Limits how many ZIPs of large folders are sent to each IP address at once.
    pub(super) large_zips_per_ip: PerIpLimiter,
}

pub type Routes = OpenApiRouter<Arc<Gateway>>;

pub type GatewayState = axum::extract::State<Arc<Gateway>>;

impl Gateway {
    pub fn new(parts: GatewayServices, config: Config) -> Self {
        let GatewayServices {
            library,
            swarm,
            discovery,
            cluster,
            health,
            limits,
            links,
            pubkey,
            address,
            tickets,
        } = parts;
        Self {
            health,
            limits,
            uploads_per_ip: PerIpLimiter::default(),
            large_zips_per_ip: PerIpLimiter::default(),
            site: SiteOrigin::new(&links.base, address.ip()),
            library,
            swarm,
            discovery,
            cluster,
            traffic: TrafficStats::new(Instant::now()),
            file_list_permits: Semaphore::new(4),
            torrent_build_permits: Semaphore::new(4),
            websocket_permits: Arc::new(Semaphore::new(config.http.max_connections.div_ceil(2))),
            early_viewers: OneTimeTokens::new("early viewer", EARLY_VIEWER_LIFETIME, &tickets),
            sign_in: PendingSignIns::new(pubkey, &links.base, &tickets),
            remote_sign_ins: RemoteSignIns::new(&tickets),
            large_zip_permits: Arc::new(Semaphore::new(MAX_LARGE_ZIPS)),
            relative_links: GatewayLinks { base: String::new(), ..links.clone() },
            links,
            pubkey,
            config,
        }
    }

    /// Whether the request comes from the gateway's own health check.
    pub(super) fn is_probe(&self, headers: &HeaderMap) -> bool {
        headers.get(header::USER_AGENT).is_some_and(|agent| self.health.is_probe(agent.as_bytes()))
    }

    /// Counts a request against the rate limit of the key that made it.
    pub(super) fn admit_key(&self, key: nostr::PublicKey) -> Result<()> {
        self.limits.admit_key(key).map_err(|wait| ApiError::rate_limited("this key", wait))
    }
}
