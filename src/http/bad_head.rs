//! Adds an explanation to the errors that hyper sends by itself.
//!
//! When hyper cannot parse a request's head, it responds with a status and no body. hyper has no
//! hook for changing that response, so the socket recognises the response as it is written, and
//! replaces it.

use axum::http::StatusCode;

/// The size limit of hyper's error response, which is only a status line and three short headers.
const MAX_HYPER_ERROR_BYTES: usize = 160;

/// If `bytes` are one of hyper's own error responses, returns the response to send instead.
pub fn replacement_response(bytes: &[u8]) -> Option<String> {
    if bytes.len() > MAX_HYPER_ERROR_BYTES || !bytes.ends_with(b"\r\n\r\n") {
        return None;
    }
    let status = StatusCode::from_bytes(bytes.strip_prefix(b"HTTP/1.1 ")?.get(..3)?).ok()?;
    let (code, message) = match status.as_u16() {
        400 => ("bad_request", "this is not a well-formed HTTP/1 request"),
        414 => ("too_large", "a URL has at most 64 KiB"),
        431 => ("too_large", "a request has at most 100 headers, of 128 KiB in all"),
        _ => return None,
    };
    let body = serde_json::json!({ "error": code, "message": message }).to_string();
    Some(format!(
        "HTTP/1.1 {status}\r\ncontent-type: application/json\r\ncontent-length: {}\r\nx-reason: {message}\r\n\
         access-control-allow-origin: *\r\naccess-control-expose-headers: X-Reason\r\n\
         cache-control: no-store\r\nconnection: close\r\n\r\n{body}",
        body.len()
    ))
}
