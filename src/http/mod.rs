//! Routes: each turns a request into a call on the library, and its result into a response.

mod api;
mod auth;
mod blossom;
mod body;
mod conditions;
mod descriptor;
mod download;
mod error;
mod extract;
mod front;
mod range;
mod server;
mod socket;
mod torrents;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use axum::{
    Router,
    routing::{get, put},
};
pub use server::serve;
use tokio::sync::Semaphore;

use self::auth::Site;
use crate::{config::Config, health::Health, library::Library, torrent::Links};

/// All that a handler can reach.
pub struct Gateway {
    library: Arc<Library>,
    health: Arc<Health>,
    links: Links,
    site: Site,
    config: Config,
    pubkey: nostr::PublicKey,
    /// Turns to hold a collection's list of files in memory.
    collecting: Semaphore,
}

type State = axum::extract::State<Arc<Gateway>>;

impl Gateway {
    pub fn new(
        library: Arc<Library>,
        health: Arc<Health>,
        links: Links,
        config: Config,
        pubkey: nostr::PublicKey,
        address: SocketAddr,
    ) -> Self {
        let site = Site::new(&links.base, address.ip());
        Self { library, health, links, site, config, pubkey, collecting: Semaphore::new(4) }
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
        .route("/list/{pubkey}", get(blossom::list))
        .route("/torrent/{file}", get(torrents::metainfo))
        .route("/webseed/{infohash}/{*path}", get(torrents::webseed))
        .merge(api::routes())
        .with_state(gateway)
}

async fn home(gateway: State) -> String {
    let base = &gateway.links.base;
    format!(
        "This is a Seedhead gateway.\n\n\
         From a terminal:   seedhead add FILE --server {base}\n\
         From a Nostr app:  add {base} as a Blossom server\n"
    )
}
