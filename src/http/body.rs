//! Request bodies, which end with an error if the client goes quiet or all but.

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

pub fn frames(gateway: &Gateway, body: Body) -> impl Stream<Item = io::Result<Bytes>> + use<> {
    let (idle, limits) = (gateway.config.http.idle_timeout, &gateway.config.limits);
    let rate = if limits.enabled { u128::from(limits.min_upload_rate.0) } else { 0 };
    let enough = (rate * idle.as_millis() / 1000).max(1);
    // Only the time that we spend waiting for the client counts against it.
    stream::unfold(
        (body.into_data_stream(), Duration::ZERO, 0),
        move |(mut frames, mut waited, mut got)| async move {
            let started = Instant::now();
            let frame = match tokio::time::timeout(idle.saturating_sub(waited), frames.next()).await
            {
                Ok(frame) => {
                    frame?.map_err(|_| io::Error::other("the body ended early or is malformed"))
                }
                Err(_) if got == 0 => Err(io::Error::new(
                    io::ErrorKind::TimedOut,
                    format!("nothing came for {idle:?}"),
                )),
                Err(_) => Err(io::Error::new(
                    io::ErrorKind::TimedOut,
                    format!("it came slower than {rate} bytes a second"),
                )),
            };
            (waited, got) =
                (waited + started.elapsed(), got + frame.as_ref().map_or(0, Bytes::len) as u128);
            Some((
                frame,
                if got >= enough { (frames, Duration::ZERO, 0) } else { (frames, waited, got) },
            ))
        },
    )
}

/// For a body that is held in memory. It gets one more second for each this many bytes that have come.
const SLOWEST_RATE: u64 = 4000;

/// Holds the body in memory, so it may be slow, but may not trickle for ever.
pub async fn whole(gateway: &Gateway, body: Body, limit: usize) -> Result<Vec<u8>> {
    let start = tokio::time::Instant::now() + 5 * gateway.config.http.idle_timeout;
    let mut frames = pin!(frames(gateway, body));
    let mut bytes = Vec::new();
    loop {
        let received = bytes.len() as u64;
        let deadline = start + Duration::from_millis(received * 1000 / SLOWEST_RATE);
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

pub fn json<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    serde_json::from_slice(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes))
        .map_err(|error| ApiError::bad_request(format!("in the JSON body, {error}")))
}
