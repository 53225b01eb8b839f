//! Reads request bodies. Reading fails if the client stops sending, or sends too slowly.

use std::{
    io,
    pin::pin,
    time::{Duration, Instant},
};

use axum::{body::Body, http::StatusCode};
use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};

use serde::de::DeserializeOwned;

use super::{
    Gateway,
    error::{ApiError, Result},
};
use crate::{config::ByteCount, store};

/// The size limit of a JSON body. It is enough for any body but a collection's list of files.
pub const MAX_SMALL_BODY_BYTES: usize = 64_000;

/// Streams a request body. The stream yields a timeout error if nothing arrives within
/// `http.idle_timeout`, or if the rate over that time is below `limits.min_upload_rate`.
pub fn frames(gateway: &Gateway, body: Body) -> impl Stream<Item = io::Result<Bytes>> + use<> {
    let idle_timeout = gateway.config.http.idle_timeout;
    let limits = &gateway.config.limits;
    let min_rate = if limits.enabled { u128::from(limits.min_upload_rate.0) } else { 0 };
    let min_bytes = (min_rate * idle_timeout.as_millis() / 1000).max(1);
    // Only time spent waiting for the client counts towards the timeout. The timeout restarts each
    // time that `min_bytes` have arrived.
    stream::unfold(
        (body.into_data_stream(), Duration::ZERO, 0_u128),
        move |(mut frames, mut waited, mut received)| async move {
            let started = Instant::now();
            let frame = match tokio::time::timeout(
                idle_timeout.saturating_sub(waited),
                frames.next(),
            )
            .await
            {
                Ok(frame) => {
                    frame?.map_err(|_| io::Error::other("the body ended early or is malformed"))
                }
                Err(_) if received == 0 => Err(io::Error::new(
                    io::ErrorKind::TimedOut,
                    format!("nothing came for {idle_timeout:?}"),
                )),
                Err(_) => Err(io::Error::new(
                    io::ErrorKind::TimedOut,
                    format!("it came slower than {min_rate} bytes a second"),
                )),
            };
            waited += started.elapsed();
            received += frame.as_ref().map_or(0, Bytes::len) as u128;
            Some((
                frame,
                if received >= min_bytes {
                    (frames, Duration::ZERO, 0)
                } else {
                    (frames, waited, received)
                },
            ))
        },
    )
}

/// The lowest average rate, in bytes per second, for a body that is read into memory. The deadline
/// is extended by one second each time that this many bytes arrive.
const MIN_BUFFERED_BODY_RATE: u64 = 4000;

/// Reads a body of up to `limit` bytes into memory. The whole body has a deadline, so that a very
/// slow client cannot occupy the memory indefinitely.
pub async fn read_all(gateway: &Gateway, body: Body, limit: usize) -> Result<Vec<u8>> {
    let start = tokio::time::Instant::now() + 5 * gateway.config.http.idle_timeout;
    let mut frames = pin!(frames(gateway, body));
    let mut bytes = Vec::new();
    loop {
        let received = bytes.len() as u64;
        let deadline = start + Duration::from_millis(received * 1000 / MIN_BUFFERED_BODY_RATE);
        let frame = tokio::time::timeout_at(deadline, frames.next()).await.map_err(|_| {
            ApiError::new(
                StatusCode::REQUEST_TIMEOUT,
                "cut_off",
                "the body took too long to arrive",
            )
        })?;
        let Some(frame) = frame else { return Ok(bytes) };
        bytes.extend_from_slice(&frame.map_err(|cause| store::Error::CutOff { received, cause })?);
        if bytes.len() > limit {
            let message = format!("this route takes a body of up to {}", ByteCount(limit as u64));
            return Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "too_large", message));
        }
    }
}

/// Parses a JSON body, ignoring a leading byte order mark.
pub fn json<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    serde_json::from_slice(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes))
        .map_err(|error| ApiError::bad_request(format!("in the JSON body, {error}")))
}
