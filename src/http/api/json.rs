//! Turns the reply types of `crate::api` into JSON responses.

use axum::{
    Json,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::json;

use crate::http::error::{ApiError, Result};

/// A JSON response whose keys are in alphabetical order at every level. axum's `Json` writes them
/// in the order of the struct's fields. Do not switch a route from one to the other, because
/// scripts may compare its replies as text.
pub struct SortedJson<T>(pub T);

impl<T: Serialize> IntoResponse for SortedJson<T> {
    fn into_response(self) -> Response {
        Json(json!(self.0)).into_response()
    }
}

/// Converts another module's value to the reply type that has the same JSON. This is for values
/// whose fields are private or untyped. A debug build panics if the two differ in any field, so the
/// tests notice when a field is added on only one side.
pub fn to_reply<T: Serialize + DeserializeOwned>(source: impl Serialize) -> Result<T> {
    let source = json!(source);
    let reply = T::deserialize(&source).map_err(|error| {
        let message = format!("cannot build the reply: {error}");
        ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, "internal", message)
    })?;
    debug_assert_eq!(json!(reply), source);
    Ok(reply)
}
