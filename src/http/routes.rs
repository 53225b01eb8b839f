//! The table of all routes, and the route that serves their OpenAPI document.

use std::sync::LazyLock;

use axum::{Json, http::header, response::IntoResponse};
use serde_json::Value;
use utoipa_axum::routes;

use super::{
    api, blossom, compression, gateway::Routes, metrics, openapi, origin, pages, report, stream,
    torrents, tracker, zip,
};

/// Builds the router. Each handler declares its path and method in its `#[utoipa::path]` attribute,
/// so the router and the OpenAPI document always agree.
pub fn routes() -> Routes {
    let compressed = Routes::new()
        .routes(routes!(blossom::list))
        .routes(routes!(document))
        .merge(api::routes())
        .merge(pages::routes())
        .route_layer(compression::layer());
    Routes::new()
        .routes(routes!(blossom::get, blossom::delete))
        .routes(routes!(blossom::upload, blossom::preflight))
        .routes(routes!(blossom::upload_media, blossom::preflight_media))
        .routes(routes!(blossom::mirror))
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
        .merge(compressed)
}

/// Returns this document.
#[utoipa::path(get, path = "/api/openapi.json", responses((status = OK, description = "OpenAPI 3.1", body = Object)))]
async fn document() -> impl IntoResponse {
    static DOCUMENT: LazyLock<Value> = LazyLock::new(|| openapi::complete(routes().into_openapi()));
    ([(header::CACHE_CONTROL, "no-store")], Json(&*DOCUMENT))
}
