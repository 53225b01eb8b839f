//! Request bodies, which end with an error if the client goes quiet.

use std::{io, pin::pin, time::Duration};

use axum::{body::Body, http::StatusCode};
use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};

use serde::de::DeserializeOwned;

use super::error::{ApiError, Result};
use crate::{config::Size, store};

pub fn frames(body: Body, idle: Duration) -> impl Stream<Item = io::Result<Bytes>> {
    stream::unfold(body.into_data_stream(), move |mut frames| async move {
        let frame = match tokio::time::timeout(idle, frames.next()).await {
            Ok(frame) => {
                frame?.map_err(|_| io::Error::other("the body ended early or is malformed"))
            }
            Err(_) => {
                Err(io::Error::new(io::ErrorKind::TimedOut, format!("nothing came for {idle:?}")))
            }
        };
        Some((frame, frames))
    })
}

/// Holds the body in memory, so it may not take for ever, however steadily it trickles.
pub async fn whole(body: Body, idle: Duration, limit: usize) -> Result<Vec<u8>> {
    let too_slow = || {
        ApiError::new(StatusCode::REQUEST_TIMEOUT, "cut_off", "the body took too long to arrive")
    };
    tokio::time::timeout(5 * idle, gather(body, idle, limit)).await.map_err(|_| too_slow())?
}

pub fn json<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    serde_json::from_slice(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes))
        .map_err(|error| ApiError::bad_request(format!("in the JSON body, {error}")))
}

async fn gather(body: Body, idle: Duration, limit: usize) -> Result<Vec<u8>> {
    let mut frames = pin!(frames(body, idle));
    let mut bytes = Vec::new();
    while let Some(frame) = frames.next().await {
        bytes.extend_from_slice(
            &frame.map_err(|cause| store::Error::CutOff { received: bytes.len() as u64, cause })?,
        );
        if bytes.len() > limit {
            let message = format!("this route takes a body of up to {}", Size(limit as u64));
            return Err(ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "too_large", message));
        }
    }
    Ok(bytes)
}
