//! Streams a JSON array in batches, so that a long array takes no more memory than a short one. If
//! reading a batch fails, the response is cut short, and the client gets invalid JSON.

use axum::{
    BoxError,
    body::Body,
    http::header,
    response::{IntoResponse, Response},
};
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use serde::Serialize;

/// The number of items to read and send at a time.
pub const BATCH: usize = 100;

/// Responds with an array of the items in `batches`.
pub fn array<T: Serialize, E: Into<BoxError> + Send + 'static>(
    batches: impl Stream<Item = Result<Vec<T>, E>> + Send + 'static,
) -> Response {
    respond(String::new(), batches, "")
}

/// Responds with `object`, but takes the items of its `files` array from `batches`. The other keys
/// come first, in alphabetical order.
pub fn object_with_files<T: Serialize, E: Into<BoxError> + Send + 'static>(
    object: &impl Serialize,
    batches: impl Stream<Item = Result<Vec<T>, E>> + Send + 'static,
) -> Response {
    let object = serde_json::json!(object);
    let mut before = String::from("{");
    for (key, value) in object.as_object().into_iter().flatten().filter(|(key, _)| *key != "files")
    {
        before += &format!("\"{key}\":{value},");
    }
    respond(before + "\"files\":", batches, "}")
}

/// `before` and `after` are the JSON text around the array.
fn respond<T: Serialize, E: Into<BoxError> + Send + 'static>(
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
