//! Routes: each turns a request into a call on the library, and its result into a response.

mod api;
mod auth;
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
mod range;
mod server;
mod socket;
mod stream;
mod torrents;
mod tracker;
mod traffic;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    Router,
    http::request::Parts,
    response::{IntoResponse, Response},
    routing::{get, put},
};
pub use server::serve;
use tokio::sync::Semaphore;

use self::{auth::Site, error::Result, traffic::Traffic};
use crate::{
    announce::Discovery,
    config::Config,
    health::{Health, Running},
    library::Library,
    swarm::Swarm,
    torrent::Links,
};

/// All that a handler can reach.
pub struct Gateway {
    library: Arc<Library>,
    swarm: Arc<Swarm>,
    discovery: Arc<Discovery>,
    health: Health,
    traffic: Traffic,
    links: Links,
    site: Site,
    config: Config,
    pubkey: nostr::PublicKey,
    /// Turns to hold a collection's list of files in memory.
    collecting: Semaphore,
    /// WebSockets stay open, so they may not take all of the connections.
    websockets: Arc<Semaphore>,
    early_viewers: stream::EarlyViewers,
}

type State = axum::extract::State<Arc<Gateway>>;

impl Gateway {
    pub fn new(
        running: Running,
        links: Links,
        config: Config,
        pubkey: nostr::PublicKey,
    ) -> anyhow::Result<Self> {
        Ok(Self {
            health: Health::new(running.clone())?,
            site: Site::new(&links.base, running.http.ip()),
            library: running.library,
            swarm: running.swarm,
            discovery: running.discovery,
            traffic: Traffic::new(Instant::now()),
            collecting: Semaphore::new(4),
            websockets: Arc::new(Semaphore::new(config.http.max_connections.div_ceil(2))),
            early_viewers: stream::EarlyViewers::default(),
            links,
            pubkey,
            config,
        })
    }

    fn idle_timeout(&self) -> Duration {
        self.config.http.idle_timeout
    }
}

fn routes(gateway: Arc<Gateway>) -> Router {
    Router::new()
        .route("/", get(home))
        .route("/{blob}", get(blossom::get).delete(blossom::delete))
        .route("/upload", put(blossom::upload).head(blossom::preflight))
        .route("/media", put(blossom::upload_media).head(blossom::preflight_media))
        .route("/stream/{blob}", get(stream::stream))
        .route("/list/{pubkey}", get(blossom::list))
        .route("/torrent/{file}", get(torrents::metainfo))
        .route("/webseed/{infohash}/{*path}", get(torrents::webseed))
        .route("/announce", get(tracker::announce))
        .route("/scrape", get(tracker::scrape))
        .merge(api::routes())
        .with_state(gateway)
}

async fn home(gateway: State, request: Parts) -> Result<Response> {
    if tracker::wants_websocket(&request) {
        return tracker::websocket(gateway, request).await;
    }
    let base = &gateway.links.base;
    let text = format!(
        "This is a Seedhead gateway.\n\n\
         From a terminal:   seedhead add FILE --server {base}\n\
         From a Nostr app:  add {base} as a Blossom server\n"
    );
    Ok(text.into_response())
}
