//! The routes under /api. A route that needs a user accepts a NIP-98 token, or the web app's
//! session cookie. No reply may be cached. The types of the requests and replies are in
//! `crate::api`.

mod admin;
mod collections;
mod discover;
mod files;
mod imports;
mod json;
mod monitoring;
mod node;
mod paging;
mod remote_signer;
mod replicas;
mod request;
mod session;
mod transcoding;
pub mod uploads;

use axum::{
    http::{HeaderValue, header},
    middleware::map_response,
};
pub use paging::check_search;
use tower_http::set_header::SetResponseHeaderLayer;
use utoipa_axum::routes;

use super::Routes;

pub fn routes() -> Routes {
    let tus = Routes::new()
        .routes(routes!(uploads::create, uploads::cancel_all))
        .routes(routes!(
            uploads::offset,
            uploads::append,
            uploads::cancel,
            uploads::overridden,
            uploads::details
        ))
        .route_layer(map_response(async |response| uploads::with_version_headers(response)));
    Routes::new()
        .routes(routes!(files::search))
        .routes(routes!(files::details))
        .routes(routes!(replicas::status))
        .routes(routes!(node::me))
        .routes(routes!(files::mine))
        .routes(routes!(files::my_details, files::edit, files::remove))
        .routes(routes!(transcoding::status))
        .routes(routes!(transcoding::again))
        .routes(routes!(collections::mine))
        .routes(routes!(collections::search, collections::create))
        .routes(routes!(collections::parts, collections::discard_parts))
        .routes(routes!(collections::upload_part))
        .routes(routes!(collections::details, collections::edit, collections::remove))
        .routes(routes!(imports::list, imports::start))
        .routes(routes!(imports::details, imports::restart, imports::remove))
        .routes(routes!(imports::contents))
        .merge(tus)
        .merge(admin::routes())
        .routes(routes!(session::start, session::end))
        .routes(routes!(session::challenge))
        .routes(routes!(session::link))
        .routes(routes!(remote_signer::start))
        .routes(routes!(remote_signer::status))
        .routes(routes!(discover::discover))
        .routes(routes!(node::node))
        .routes(routes!(monitoring::health))
        .routes(routes!(monitoring::webseed_health))
        .routes(routes!(monitoring::stats))
        .routes(routes!(monitoring::p2p_stats))
        .routes(routes!(monitoring::swarm))
        .routes(routes!(monitoring::diagnostics))
        .route_layer(SetResponseHeaderLayer::overriding(
            header::CACHE_CONTROL,
            HeaderValue::from_static("no-store"),
        ))
}
