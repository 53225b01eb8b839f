//! Compresses pages, assets and JSON for clients that accept it.
//!
//! The routes that serve stored content do not have this layer. Their bytes must match their hash,
//! their length and their ranges, and torrent clients give up on a web seed that compresses.

use axum::http::{Extensions, HeaderMap, StatusCode, Version, header};
use tower_http::compression::{
    CompressionLayer, CompressionLevel, Predicate, predicate::SizeAbove,
};

/// Below this many bytes, a response fits into one packet either way.
const MIN_SIZE: u16 = 1000;

/// The media types that are compressed. The line-by-line JSON of long admin operations is not among
/// them, so that each line is sent at once.
const COMPRESSED_TYPES: [&str; 6] = [
    "application/json",
    "application/rss+xml",
    "image/svg+xml",
    "text/css",
    "text/html",
    "text/javascript",
];

pub fn layer() -> CompressionLayer<impl Predicate> {
    // Responses are compressed as they are sent, so speed matters more than the last few percent.
    let level = CompressionLevel::Precise(4);
    CompressionLayer::new()
        .quality(level)
        .compress_when(SizeAbove::new(MIN_SIZE).and(is_compressible))
}

/// Errors are not compressed, because `front` may still replace an error's body with an HTML page.
fn is_compressible(status: StatusCode, _: Version, headers: &HeaderMap, _: &Extensions) -> bool {
    let media_type = headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    let essence = media_type.and_then(|text| text.split(';').next());
    status.is_success() && essence.is_some_and(|essence| COMPRESSED_TYPES.contains(&essence))
}
