//! The JSON API. Signed routes take NIP-98.

mod collections;
mod discover;
mod files;
mod monitoring;
mod node;
mod paging;
mod transcoding;

use std::sync::Arc;

use axum::{
    Router,
    http::{HeaderValue, header},
    middleware::map_response,
    response::Response,
    routing::{delete, get, post, put},
};

use super::Gateway;

/// Enough for any body but a collection's.
const SMALL_BODY: usize = 64_000;

pub fn routes() -> Router<Arc<Gateway>> {
    Router::new()
        .route("/api/files", get(files::search))
        .route("/api/files/{sha256}", get(files::details))
        .route("/api/users/me", get(node::me))
        .route("/api/users/me/files", get(files::mine))
        .route(
            "/api/users/me/files/{sha256}",
            get(files::my_details).patch(files::edit).delete(files::remove),
        )
        .route("/api/users/me/files/{sha256}/transcoding-status", get(transcoding::status))
        .route("/api/users/me/files/{sha256}/transcode", post(transcoding::again))
        .route("/api/users/me/collections", get(collections::mine))
        .route("/api/collections", get(collections::search).post(collections::create))
        .route("/api/collections/parts", delete(collections::discard_parts))
        .route("/api/collections/parts/{sha256}", put(collections::upload_part))
        .route(
            "/api/collections/{infohash}",
            get(collections::details).patch(collections::edit).delete(collections::remove),
        )
        .route("/api/discover", get(discover::discover))
        .route("/api/node", get(node::node))
        .route("/api/health", get(monitoring::health))
        .route("/api/webseed/health", get(monitoring::webseed_health))
        .route("/api/stats", get(monitoring::stats))
        .route("/api/p2p/stats", get(monitoring::p2p_stats))
        .route("/api/diagnostics", get(monitoring::diagnostics))
        .route_layer(map_response(uncached))
}

async fn uncached(mut response: Response) -> Response {
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}
