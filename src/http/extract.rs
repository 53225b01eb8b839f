//! Parses a request's path, query and headers into typed values. Each error says what is wrong.

use std::{fmt::Display, str::FromStr};

use axum::{
    extract::FromRequestParts,
    http::{HeaderMap, request::Parts},
};
use serde::{Deserialize, Deserializer, de::DeserializeOwned};

use super::error::{ApiError, Result};

/// The same as axum's `Path`, but an invalid parameter is rejected with an `ApiError`.
pub struct Path<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned + Send> FromRequestParts<S> for Path<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        match axum::extract::Path::from_request_parts(parts, state).await {
            Ok(path) => Ok(Self(path.0)),
            Err(rejection) => Err(ApiError::bad_request(rejection.body_text())),
        }
    }
}

/// The two parameters of `/route/{first}/{*rest}`, still percent-encoded.
pub fn raw_path(parts: &Parts) -> (&str, &str) {
    let mut names = parts.uri.path().splitn(4, '/').skip(2);
    (names.next().unwrap_or_default(), names.next().unwrap_or_default())
}

/// Parses the query. This is a function instead of an extractor, so that a handler can check the
/// request's signature first.
pub fn query<T: DeserializeOwned>(parts: &Parts) -> Result<T> {
    match axum::extract::Query::try_from_uri(&parts.uri) {
        Ok(query) => Ok(query.0),
        Err(rejection) => {
            let text = rejection.body_text();
            let cause = text.split_once(": ").map_or(text.as_str(), |(_, cause)| cause);
            Err(ApiError::bad_request(format!("in the query, {cause}")))
        }
    }
}

/// Reads an optional query parameter. An empty value counts as absent, because forms and scripts
/// send one when they have no value.
pub fn optional<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(
    deserializer: D,
) -> std::result::Result<Option<T>, D::Error> {
    match String::deserialize(deserializer)?.trim() {
        "" => Ok(None),
        text => text.parse().map(Some).map_err(serde::de::Error::custom),
    }
}

/// Reads an optional header. An empty header counts as absent.
pub fn header<T: FromStr<Err: Display>>(headers: &HeaderMap, name: &str) -> Result<Option<T>> {
    match headers
        .get(name)
        .map(|value| String::from_utf8_lossy(value.as_bytes()))
        .as_deref()
        .map(str::trim)
    {
        None | Some("") => Ok(None),
        Some(text) => text
            .parse()
            .map(Some)
            .map_err(|reason| ApiError::bad_request(format!("{name}: {reason}"))),
    }
}
