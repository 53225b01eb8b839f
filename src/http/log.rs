//! Logs requests without logging secrets. The hash or id in a path is enough to access an unlisted
//! file or an upload, so only its first digits are logged. The query is never logged, because it
//! can contain a token.

use std::{
    net::IpAddr,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use axum::{
    http::{HeaderName, HeaderValue, Method, Request, Uri, header},
    response::Response,
};
use tracing::Span;

use super::error::X_REASON;

const X_REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
/// This many digits are enough for an operator to identify a hash, but too few to download the
/// content.
const LOGGED_HASH_DIGITS: usize = 12;
const MAX_LOGGED_PATH_BYTES: usize = 200;

/// Generates request ids. The counter starts at a random number, so that ids do not repeat after a
/// restart. It advances by a large odd number instead of by one, so that the number of requests is
/// not obvious from the ids.
pub struct RequestIds(AtomicU64);

impl RequestIds {
    pub fn new() -> Self {
        Self(AtomicU64::new(rand::random()))
    }

    fn next(&self) -> HeaderValue {
        let id = self.0.fetch_add(0x9e37_79b9_7f4a_7c15, Relaxed);
        let mut digits = [0; 16];
        let _ = hex::encode_to_slice(id.to_be_bytes(), &mut digits);
        HeaderValue::from_bytes(&digits).expect("hex digits are a valid header")
    }
}

/// The details of a request that are logged once the response is ready.
pub struct AccessLogEntry {
    id: HeaderValue,
    client: IpAddr,
    method: Method,
    uri: Uri,
}

impl AccessLogEntry {
    /// Uses the `X-Request-Id` of a trusted proxy if there is one, so that the proxy's log can be
    /// matched with the gateway's.
    pub fn new<B>(
        ids: &RequestIds,
        request: &Request<B>,
        client: IpAddr,
        is_proxied: bool,
    ) -> Self {
        let is_valid = |id: &&HeaderValue| {
            (1..=64).contains(&id.len())
                && id.as_bytes().iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'-')
        };
        let proxy_id =
            is_proxied.then(|| request.headers().get(X_REQUEST_ID)).flatten().filter(is_valid);
        Self {
            id: proxy_id.cloned().unwrap_or_else(|| ids.next()),
            client,
            method: request.method().clone(),
            uri: request.uri().clone(),
        }
    }

    /// A span that adds the request id to everything that is logged while the request is handled.
    /// Requests that only read get no span, because they log too little to justify its cost.
    pub fn span(&self) -> Span {
        if self.method.is_safe() {
            Span::none()
        } else {
            tracing::error_span!("request", request_id = self.id.to_str().ok())
        }
    }

    /// Logs the request if it has failed or if `logs_all` is set, and adds the request id to the
    /// response.
    pub fn finish(self, response: &mut Response, latency: Duration, logs_all: bool) {
        let status = response.status();
        // Health routes are polled every few seconds, so logging their failures would only repeat
        // the same message.
        let has_failed = status.is_server_error() && !self.uri.path().ends_with("/health");
        if has_failed || logs_all {
            let text = |name| {
                response.headers().get(name).and_then(|value: &HeaderValue| value.to_str().ok())
            };
            let request_id = self.id.to_str().ok();
            let method = self.method.as_str();
            let path = redacted(self.uri.path());
            let status = status.as_u16();
            let ms = latency.as_micros() as f64 / 1000.0;
            let path = path.as_str();
            let client = logs_all.then(|| tracing::field::display(self.client));
            if has_failed {
                tracing::error!(
                    request_id,
                    client,
                    method,
                    path,
                    status,
                    ms,
                    reason = text(X_REASON),
                    "request failed"
                );
            } else {
                let bytes =
                    text(header::CONTENT_LENGTH).and_then(|length| length.parse::<u64>().ok());
                tracing::info!(request_id, client, method, path, status, ms, bytes, "request");
            }
        }
        response.headers_mut().insert(X_REQUEST_ID, self.id);
    }
}

/// Truncates a path after the first digits of a hash. The rest of the path is dropped too, because
/// it can contain a file's name.
fn redacted(path: &str) -> String {
    let is_hash = |run: &[u8]| run.iter().all(u8::is_ascii_hexdigit);
    let end = path
        .as_bytes()
        .windows(32)
        .position(is_hash)
        .map_or(MAX_LOGGED_PATH_BYTES, |start| start + LOGGED_HASH_DIGITS);
    let shown = &path[..path.floor_char_boundary(end.min(MAX_LOGGED_PATH_BYTES))];
    if shown.len() < path.len() { format!("{shown}…") } else { shown.to_owned() }
}

#[cfg(test)]
proptest::proptest! {
    #![proptest_config(crate::proptest_config::config())]

    #[test]
    fn no_whole_hash_is_logged(before in "(/[g-zé]{0,9}){0,3}/", hash in "[0-9a-fA-F]{32,64}", after in "(/.{0,9})?") {
        proptest::prop_assert_eq!(redacted(&format!("{before}{hash}{after}")), format!("{before}{}…", &hash[..LOGGED_HASH_DIGITS]));
        proptest::prop_assert_eq!(&redacted(&before), &before);
    }
}
