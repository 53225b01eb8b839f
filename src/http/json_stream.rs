//! A JSON array that is sent as it is read, so that a long one takes no more memory than a short one.

use axum::{
    BoxError,
    body::Body,
    http::header,
    response::{IntoResponse, Response},
};
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use serde::Serialize;

/// Items to read at a time.
pub const BATCH: usize = 100;

/// `before` and `after` are the JSON around the array. An error cuts the response short.
pub fn respond<T: Serialize, E: Into<BoxError> + Send + 'static>(
    before: String,
    batches: impl Stream<Item = Result<Vec<T>, E>> + Send + 'static,
    after: &str,
) -> Response {
    let mut separator = "";
    let items = batches.map_ok(move |batch| {
        let mut json = Vec::new();
        for item in batch {
            json.extend_from_slice(std::mem::replace(&mut separator, ",").as_bytes());
            serde_json::to_writer(&mut json, &item).expect("our replies are plain data");
        }
        json
    });
    let text = |text: String| stream::iter([Ok(text.into_bytes())]);
    let body = Body::from_stream(text(before + "[").chain(items).chain(text(format!("]{after}"))));
    ([(header::CONTENT_TYPE, "application/json"), (header::CACHE_CONTROL, "no-store")], body)
        .into_response()
}
