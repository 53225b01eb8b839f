//! Applies the rate, concurrency and bandwidth limits to HTTP: delays or rejects requests, and
//! slows down response bodies.

use std::{net::IpAddr, sync::Arc, time::Duration};

use axum::{
    body::Body,
    http::{Method, Request, request::Parts},
};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::time::{Instant, sleep, sleep_until};

use super::{
    Gateway, auth,
    client_address::ClientAddress,
    error::{ApiError, Result},
};
use crate::limits::PerIpPermit;

/// The longest that a torrent client's request is delayed for exceeding the rate limit. The request
/// is then served anyway. Torrent clients tolerate this delay, but abandon a web seed permanently
/// after one rejection.
const MAX_WEB_SEED_DELAY: Duration = Duration::from_secs(8);

/// How long an upload waits for one of its IP address's upload permits.
const MAX_UPLOAD_WAIT: Duration = Duration::from_secs(600);

const UPLOAD_ROUTES: [&str; 6] =
    ["/upload", "/media", "/mirror", "/api/imports", "/api/uploads/", "/api/collections/parts/"];

/// Applies the limits of the client's IP address to a request. For an upload, returns a permit that
/// the caller must hold until the response is ready.
pub async fn admit<B>(
    gateway: &Gateway,
    request: &Request<B>,
    client: IpAddr,
) -> Result<Option<PerIpPermit>> {
    if let Err(wait) = gateway.limits.admit_address(client) {
        match ["/webseed/", "/torrent/"].iter().any(|route| request.uri().path().starts_with(route))
        {
            _ if gateway.is_probe(request.headers()) => {}
            true => Box::pin(wait_for_rate_limit(gateway, client, wait)).await,
            false => return Err(ApiError::rate_limited("this address", wait)),
        }
    }
    let limits = &gateway.config.limits;
    let is_upload = matches!(*request.method(), Method::PUT | Method::PATCH | Method::POST)
        && UPLOAD_ROUTES.iter().any(|route| request.uri().path().starts_with(route));
    if !(limits.enabled && is_upload) {
        return Ok(None);
    }
    let caller = Some(auth::claimed_caller(request.headers()));
    let waiting = gateway.uploads_per_ip.acquire(client, caller, limits.uploads_per_address);
    Box::pin(tokio::time::timeout(MAX_UPLOAD_WAIT, waiting)).await.map(Some).map_err(|_| {
        let message = "this address has too many uploads open (limits.uploads_per_address)";
        ApiError::unavailable(message).retry_after(60)
    })
}

async fn wait_for_rate_limit(gateway: &Gateway, client: IpAddr, mut wait: Duration) {
    let waiting = async {
        loop {
            sleep(wait.max(Duration::from_millis(20))).await;
            match gateway.limits.admit_address(client) {
                Ok(()) => return,
                Err(next_wait) => wait = next_wait,
            }
        }
    };
    let _ = tokio::time::timeout(MAX_WEB_SEED_DELAY, waiting).await;
}

/// Slows a body of content down to the bandwidth limits. Pages and API responses are not limited,
/// so they stay fast during large downloads.
pub fn limit_bandwidth(gateway: &Gateway, request: &Parts, body: Body) -> Body {
    let Some(bandwidth) = &gateway.limits.bandwidth else { return body };
    let client = ClientAddress::of(request).ip;
    let state = (body.into_data_stream(), Bytes::new(), Arc::clone(bandwidth));
    Body::from_stream(stream::unfold(state, move |(mut frames, mut rest, bandwidth)| async move {
        if rest.is_empty() {
            match frames.next().await? {
                Ok(frame) => rest = frame,
                Err(error) => return Some((Err(error), (frames, rest, bandwidth))),
            }
        }
        let slice = rest.split_to(rest.len().min(bandwidth.reservation_size()));
        sleep_until(bandwidth.reserve_transfer(client, slice.len(), Instant::now())).await;
        Some((Ok(slice), (frames, rest, bandwidth)))
    }))
}
