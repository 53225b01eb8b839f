//! The table of routes.

use utoipa_axum::routes;

use super::{
    api, blossom, compression, gateway::Routes, metrics, origin, pages, report, stream, torrents,
    tracker, zip,
};

/// Each handler names its own path and method, so the OpenAPI document has the same ones.
pub fn routes() -> Routes {
    let compressed = Routes::new()
        .routes(routes!(blossom::list))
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
