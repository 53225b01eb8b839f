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
    auth::{RemoteSignIns, SignIn, Site, TicketStorage, Tickets},
    error::{ApiError, Result},
    traffic::Traffic,
};
use crate::{
    announce::Discovery,
    cluster::Cluster,
    config::Config,
    health::Health,
    library::Library,
    limits::{Crowd, Limits},
    swarm::Swarm,
    torrent::Links,
};

/// How many ZIPs of large folders may be sent at once.
pub const MAX_LARGE_ZIPS: usize = 64;
/// How long `/stream` remembers that it sent a player to the original video.
const EARLY_VIEWER_LIFETIME: Duration = Duration::from_secs(12 * 3600);

/// The running parts of the application that the HTTP server is built on.
pub struct GatewayParts {
    pub library: Arc<Library>,
    pub swarm: Arc<Swarm>,
    pub discovery: Arc<Discovery>,
    pub cluster: Arc<Cluster>,
    pub health: Arc<Health>,
    pub limits: Arc<Limits>,
    pub links: Links,
    /// The gateway's own Nostr public key.
    pub pubkey: nostr::PublicKey,
    /// The address that the HTTP listener is bound to.
    pub address: SocketAddr,
    pub tickets: TicketStorage,
}

/// All that a handler can reach.
pub struct Gateway {
    pub(super) library: Arc<Library>,
    pub(super) swarm: Arc<Swarm>,
    pub(super) discovery: Arc<Discovery>,
    pub(super) cluster: Arc<Cluster>,
    pub(super) health: Arc<Health>,
    pub(super) limits: Arc<Limits>,
    /// Who is sending a body.
    pub(super) uploaders: Crowd,
    pub(super) traffic: Traffic,
    pub(super) links: Links,
    /// The same without the host, for what a page loads or links to.
    pub(super) relative_links: Links,
    pub(super) site: Site,
    pub(super) config: Config,
    pub(super) pubkey: nostr::PublicKey,
    /// Turns to hold a long list of files in memory.
    pub(super) listing: Semaphore,
    /// Turns to make a collection's torrent.
    pub(super) collecting: Semaphore,
    /// WebSockets stay open, so they may not take all of the connections.
    pub(super) websockets: Arc<Semaphore>,
    /// The players that `/stream` has sent to an original video, by a hash of the video, the
    /// address and the User-Agent.
    pub(super) early_viewers: Tickets<()>,
    pub(super) sign_in: SignIn,
    pub(super) remote_sign_ins: RemoteSignIns,
    /// Turns to send the ZIP of a large folder.
    pub(super) zipping: Arc<Semaphore>,
    pub(super) zippers: Crowd,
}

pub type Routes = OpenApiRouter<Arc<Gateway>>;

pub type State = axum::extract::State<Arc<Gateway>>;

impl Gateway {
    pub fn new(parts: GatewayParts, config: Config) -> Self {
        let GatewayParts {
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
            uploaders: Crowd::default(),
            zippers: Crowd::default(),
            site: Site::new(&links.base, address.ip()),
            library,
            swarm,
            discovery,
            cluster,
            traffic: Traffic::new(Instant::now()),
            listing: Semaphore::new(4),
            collecting: Semaphore::new(4),
            websockets: Arc::new(Semaphore::new(config.http.max_connections.div_ceil(2))),
            early_viewers: Tickets::new("early viewer", EARLY_VIEWER_LIFETIME, &tickets),
            sign_in: SignIn::new(pubkey, &links.base, &tickets),
            remote_sign_ins: RemoteSignIns::new(&tickets),
            zipping: Arc::new(Semaphore::new(MAX_LARGE_ZIPS)),
            relative_links: Links { base: String::new(), ..links.clone() },
            links,
            pubkey,
            config,
        }
    }

    pub(super) fn is_probe(&self, headers: &HeaderMap) -> bool {
        headers.get(header::USER_AGENT).is_some_and(|agent| self.health.is_probe(agent.as_bytes()))
    }

    pub(super) fn admit_key(&self, key: nostr::PublicKey) -> Result<()> {
        self.limits.admit_key(key).map_err(|wait| ApiError::too_fast("this key", wait))
    }
}
