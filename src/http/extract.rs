//! Typed parts of a request, whose refusals say what is wrong.

use std::{fmt::Display, str::FromStr};

use axum::{
    extract::FromRequestParts,
    http::{HeaderMap, request::Parts},
};
use serde::{Deserialize, Deserializer, de::DeserializeOwned};

use super::error::{ApiError, Result};

pub struct Path<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned + Send> FromRequestParts<S> for Path<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        match axum::extract::Path::from_request_parts(parts, state).await {
            Ok(path) => Ok(Self(path.0)),
            Err(refusal) => Err(ApiError::bad_request(refusal.body_text())),
        }
    }
}

/// The two parameters of `/route/{first}/{*rest}`, still percent-encoded.
pub fn raw_path(parts: &Parts) -> (&str, &str) {
    let mut names = parts.uri.path().splitn(4, '/').skip(2);
    (names.next().unwrap_or_default(), names.next().unwrap_or_default())
}

/// Called by handlers, so that they can check the signature first.
pub fn query<T: DeserializeOwned>(parts: &Parts) -> Result<T> {
    match axum::extract::Query::try_from_uri(&parts.uri) {
        Ok(query) => Ok(query.0),
        Err(refusal) => {
            let text = refusal.body_text();
            let cause = text.split_once(": ").map_or(text.as_str(), |(_, cause)| cause);
            Err(ApiError::bad_request(format!("in the query, {cause}")))
        }
    }
}

/// Reads an optional query parameter. Forms and scripts send an empty one to mean none.
pub fn optional<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(
    from: D,
) -> std::result::Result<Option<T>, D::Error> {
    match String::deserialize(from)?.trim() {
        "" => Ok(None),
        text => text.parse().map(Some).map_err(serde::de::Error::custom),
    }
}

/// Reads an optional header. An empty one counts as none.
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
