//! Sends an HTTP request with a timeout on inactivity instead of on total time, so that a large
//! body can be uploaded over a slow link.

use std::{convert::Infallible, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use reqwest::{Body, RequestBuilder, Response, header::CONTENT_LENGTH};
use tokio::time::{Instant, timeout_at};

/// The body is sent in slices of this size. The timeout restarts whenever the connection accepts a
/// slice.
const SLICE_SIZE: usize = 32 << 10;
/// Sockets and proxies can buffer this many bytes of the body, and the sender cannot see those
/// buffers drain. So the timeout is extended by the time that the buffered bytes would take at
/// `SLOWEST_RATE`.
const MAX_BUFFERED: usize = 8 << 20;
/// The slowest link to allow for, in bytes per second.
const SLOWEST_RATE: f64 = 16_000.0;

/// Sends the request and waits for the response headers. Returns `None` if the request made no
/// progress for `idle_timeout`.
pub async fn send(
    mut request: RequestBuilder,
    body: Option<Vec<Bytes>>,
    idle_timeout: Duration,
) -> Option<reqwest::Result<Response>> {
    let deadline = Arc::new(Mutex::new(Instant::now() + idle_timeout));
    if let Some(parts) = body {
        let length: usize = parts.iter().map(Bytes::len).sum();
        let slices = parts.into_iter().flat_map(|part| {
            let starts = (0..part.len()).step_by(SLICE_SIZE);
            starts.map(move |start| part.slice(start..part.len().min(start + SLICE_SIZE)))
        });
        let deadline = Arc::clone(&deadline);
        let mut sent = 0;
        let slices = stream::iter(slices).map(move |slice| {
            sent += slice.len();
            let draining = Duration::from_secs_f64(sent.min(MAX_BUFFERED) as f64 / SLOWEST_RATE);
            *deadline.lock() = Instant::now() + idle_timeout + draining;
            Ok::<_, Infallible>(slice)
        });
        request = request.header(CONTENT_LENGTH, length).body(Body::wrap_stream(slices));
    }
    let mut sending = std::pin::pin!(request.send());
    loop {
        let until = *deadline.lock();
        match timeout_at(until, &mut sending).await {
            Ok(outcome) => return Some(outcome),
            Err(_) if *deadline.lock() == until => return None,
            Err(_) => {}
        }
    }
}
