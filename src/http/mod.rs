//! Routes: each turns a request into a call on the library, and its result into a response.

mod api;
mod auth;
mod bad_head;
mod blossom;
mod body;
mod client_address;
mod conditions;
mod descriptor;
mod download;
mod error;
mod extract;
mod front;
mod json_stream;
mod log;
mod metrics;
mod openapi;
mod origin;
mod pages;
mod qr;
mod range;
mod report;
mod server;
mod socket;
mod stream;
mod throttle;
mod torrents;
mod tracker;
mod traffic;
mod zip;

use std::{sync::Arc, time::Instant};

use axum::http::{HeaderMap, header};
pub use server::serve;
use tokio::sync::Semaphore;
use utoipa_axum::{router::OpenApiRouter, routes};

use self::{
    auth::{SignIn, Site},
    traffic::Traffic,
};
use crate::{
    announce::Discovery,
    catalog::Catalog,
    cluster::Cluster,
    config::Config,
    health::{Health, Running},
    library::Library,
    limits::{Crowd, Limits},
    swarm::Swarm,
    torrent::Links,
};

/// All that a handler can reach.
pub struct Gateway {
    library: Arc<Library>,
    swarm: Arc<Swarm>,
    discovery: Arc<Discovery>,
    cluster: Arc<Cluster>,
    health: Arc<Health>,
    limits: Arc<Limits>,
    /// Who is sending a body.
    uploaders: Crowd,
    traffic: Traffic,
    links: Links,
    /// The same without the host, for what a page loads or links to.
    relative_links: Links,
    site: Site,
    config: Config,
    pubkey: nostr::PublicKey,
    /// Turns to hold a long list of files in memory.
    listing: Semaphore,
    /// Turns to make a collection's torrent.
    collecting: Semaphore,
    /// WebSockets stay open, so they may not take all of the connections.
    websockets: Arc<Semaphore>,
    early_viewers: stream::EarlyViewers,
    sign_in: SignIn,
    remote_sign_ins: api::RemoteSignIns,
    /// Turns to send the ZIP of a large folder.
    zipping: Arc<Semaphore>,
    zippers: Crowd,
}

type Routes = OpenApiRouter<Arc<Gateway>>;
type State = axum::extract::State<Arc<Gateway>>;

impl Gateway {
    pub fn new(
        running: Running,
        health: Arc<Health>,
        limits: Arc<Limits>,
        links: Links,
        config: Config,
        pubkey: nostr::PublicKey,
    ) -> Self {
        let shared = Some(running.library.catalog.clone()).filter(Catalog::is_shared);
        Self {
            health,
            limits,
            uploaders: Crowd::default(),
            zippers: Crowd::default(),
            site: Site::new(&links.base, running.http.ip()),
            library: running.library,
            swarm: running.swarm,
            discovery: running.discovery,
            cluster: running.cluster,
            traffic: Traffic::new(Instant::now()),
            listing: Semaphore::new(4),
            collecting: Semaphore::new(4),
            websockets: Arc::new(Semaphore::new(config.http.max_connections.div_ceil(2))),
            early_viewers: stream::EarlyViewers::new(shared.clone()),
            sign_in: SignIn::new(pubkey, &links.base, shared.clone()),
            remote_sign_ins: api::RemoteSignIns::new(shared),
            zipping: Arc::new(Semaphore::new(zip::AT_ONCE)),
            relative_links: Links { base: String::new(), ..links.clone() },
            links,
            pubkey,
            config,
        }
    }

    fn is_probe(&self, headers: &HeaderMap) -> bool {
        headers.get(header::USER_AGENT).is_some_and(|agent| self.health.is_probe(agent.as_bytes()))
    }

    fn admit_key(&self, key: nostr::PublicKey) -> error::Result<()> {
        self.limits.admit_key(key).map_err(|wait| error::ApiError::too_fast("this key", wait))
    }
}

/// Each handler names its own path and method, so the OpenAPI document has the same ones.
fn routes() -> Routes {
    Routes::new()
        .routes(routes!(blossom::get, blossom::delete))
        .routes(routes!(blossom::upload, blossom::preflight))
        .routes(routes!(blossom::upload_media, blossom::preflight_media))
        .routes(routes!(blossom::mirror))
        .routes(routes!(blossom::list))
        .routes(routes!(report::report))
        .routes(routes!(stream::stream))
        .routes(routes!(torrents::metainfo))
        .routes(routes!(torrents::webseed))
        .routes(routes!(origin::get))
        .routes(routes!(origin::index))
        .routes(routes!(origin::redirect_to_index))
        .routes(routes!(zip::download))
        .routes(routes!(tracker::announce))
        .routes(routes!(tracker::scrape))
        .routes(routes!(metrics::metrics))
        .merge(api::routes())
        .merge(pages::routes())
}
