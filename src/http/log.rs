//! Requests in the log. A hash or an id in a path is all that it takes to get at an unlisted file or
//! an upload, and a query can hold a token, so only the start of the one is logged and none of the other.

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
/// Enough of a hash to find it by, and too little to get at it.
const SHOWN: usize = 12;
const MAX_PATH: usize = 200;

/// They count from a random number, so no two runs share one, and stir it so as not to tell the traffic.
pub struct RequestIds(AtomicU64);

impl RequestIds {
    pub fn new() -> Self {
        Self(AtomicU64::new(rand::random()))
    }

    fn next(&self) -> HeaderValue {
        let (id, mut digits) = (self.0.fetch_add(0x9e37_79b9_7f4a_7c15, Relaxed), [0; 16]);
        let _ = hex::encode_to_slice(id.to_be_bytes(), &mut digits);
        HeaderValue::from_bytes(&digits).expect("hex digits are a valid header")
    }
}

pub struct Entry {
    id: HeaderValue,
    client: IpAddr,
    method: Method,
    uri: Uri,
}

impl Entry {
    /// A trusted proxy's id is kept, so that its log and ours can be read together.
    pub fn new<B>(
        ids: &RequestIds,
        request: &Request<B>,
        client: IpAddr,
        is_proxied: bool,
    ) -> Self {
        let is_plain = |id: &&HeaderValue| {
            (1..=64).contains(&id.len())
                && id.as_bytes().iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'-')
        };
        let given =
            is_proxied.then(|| request.headers().get(X_REQUEST_ID)).flatten().filter(is_plain);
        Self {
            id: given.cloned().unwrap_or_else(|| ids.next()),
            client,
            method: request.method().clone(),
            uri: request.uri().clone(),
        }
    }

    /// Gives the id to all that is logged on the way. A download has too little to tell to pay for that.
    pub fn span(&self) -> Span {
        if self.method.is_safe() {
            Span::none()
        } else {
            tracing::error_span!("request", request_id = self.id.to_str().ok())
        }
    }

    pub fn finish(self, response: &mut Response, took: Duration, logs_all: bool) {
        let status = response.status();
        // Health that is asked for every few seconds says nothing new by being bad.
        let has_failed = status.is_server_error() && !self.uri.path().ends_with("/health");
        if has_failed || logs_all {
            let text = |name| {
                response.headers().get(name).and_then(|value: &HeaderValue| value.to_str().ok())
            };
            let (request_id, method, path) =
                (self.id.to_str().ok(), self.method.as_str(), redacted(self.uri.path()));
            let (status, ms) = (status.as_u16(), took.as_micros() as f64 / 1000.0);
            let (path, client) =
                (path.as_str(), logs_all.then(|| tracing::field::display(self.client)));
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

/// What follows a hash can be a file's name, so it goes too.
fn redacted(path: &str) -> String {
    let is_hash = |run: &[u8]| run.iter().all(u8::is_ascii_hexdigit);
    let end = path.as_bytes().windows(32).position(is_hash).map_or(MAX_PATH, |start| start + SHOWN);
    let shown = &path[..path.floor_char_boundary(end.min(MAX_PATH))];
    if shown.len() < path.len() { format!("{shown}…") } else { shown.to_owned() }
}

#[cfg(test)]
proptest::proptest! {
    #![proptest_config(crate::proptest_config::config())]

    #[test]
    fn no_whole_hash_is_logged(before in "(/[g-zé]{0,9}){0,3}/", hash in "[0-9a-fA-F]{32,64}", after in "(/.{0,9})?") {
        proptest::prop_assert_eq!(redacted(&format!("{before}{hash}{after}")), format!("{before}{}…", &hash[..SHOWN]));
        proptest::prop_assert_eq!(&redacted(&before), &before);
    }
}
