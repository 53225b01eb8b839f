//! The JSON API. Signed routes take NIP-98, or the session cookie of the pages.

mod admin;
mod collections;
mod discover;
mod files;
mod imports;
mod monitoring;
mod node;
mod paging;
mod remote_signer;
mod replicas;
mod session;
mod transcoding;
pub mod uploads;

use axum::{
    http::{HeaderValue, header},
    middleware::map_response,
    response::Response,
};
pub use paging::check_search;
pub use remote_signer::RemoteSignIns;
use utoipa_axum::routes;

use super::{Routes, openapi};

/// Enough for any body but a collection's.
pub const SMALL_BODY: usize = 64_000;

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
        .route_layer(map_response(async |response| uploads::versioned(response)));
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
        .routes(routes!(openapi::document))
        .route_layer(map_response(uncached))
}

async fn uncached(mut response: Response) -> Response {
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

#[derive(serde::Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
struct RemoveQuery {
    /// For an admin: if you have no such item, leave the unsigned uploads of it alone.
    #[serde(default)]
    #[param(required = false)]
    only_own: bool,
}

#[derive(serde::Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
struct CancelQuery {
    /// `refuse` answers 409 and changes nothing if it has finished. The default is `forget`.
    #[serde(default)]
    #[param(required = false, inline)]
    if_finished: crate::library::IfFinished,
}
