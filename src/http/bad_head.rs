//! hyper itself answers a request whose head it cannot read, with a status and nothing else. It has no
//! hook for that, so its answer is recognised on its way to the socket, and replaced.

use axum::http::StatusCode;

/// hyper's answer is its status line and three short headers.
const MAX_BARE_ANSWER: usize = 160;

/// The answer to send in place of these bytes, if they are such an answer of hyper's.
pub fn explain(bytes: &[u8]) -> Option<String> {
    if bytes.len() > MAX_BARE_ANSWER || !bytes.ends_with(b"\r\n\r\n") {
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
