//! Maps the errors of all other modules to HTTP responses. This is the only place that does so.

use std::time::Duration;

use axum::{
    Json,
    http::{HeaderName, HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use percent_encoding::{CONTROLS, utf8_percent_encode};

use crate::{api::ErrorBody, catalog, fetch::FetchError, library, media, store};

/// The header in which Blossom clients look for an error's message.
pub const X_REASON: HeaderName = HeaderName::from_static("x-reason");
/// Messages are cut to this length. A message may quote the client's input, and proxies reject long
/// headers.
const MAX_MESSAGE_BYTES: usize = 400;

pub type Result<T> = std::result::Result<T, ApiError>;

/// An HTTP error reply: a status, a stable code for programs, and a message for people.
#[derive(Debug, PartialEq)]
pub struct ApiError {
    pub status: StatusCode,
    code: &'static str,
    pub message: String,
    /// The value of the `Retry-After` header, in seconds.
    retry_after: Option<u64>,
}

impl ApiError {
    pub fn new(status: StatusCode, code: &'static str, message: impl Into<String>) -> Self {
        let mut message = message.into();
        message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
        Self { status, code, message, retry_after: None }
    }

    pub fn bad_request(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "bad_request", message)
    }

    pub fn unauthorized(message: impl Into<String>) -> Self {
        Self::new(StatusCode::UNAUTHORIZED, "unauthorized", message)
    }

    /// The reply to a caller who has exceeded a request rate. `who` names the caller in the
    /// message.
    pub fn rate_limited(who: &str, wait: Duration) -> Self {
        let seconds = wait.as_secs() + 1;
        let message = format!("{who} has made too many requests; try again in {seconds} s");
        Self::new(StatusCode::TOO_MANY_REQUESTS, "rate_limited", message).retry_after(seconds)
    }

    pub fn retry_after(self, seconds: u64) -> Self {
        Self { retry_after: Some(seconds), ..self }
    }

    pub fn with_status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    pub fn bad_gateway(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_GATEWAY, "bad_gateway", message)
    }

    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", message)
    }

    pub fn not_found(message: impl Into<String>) -> Self {
        Self::new(StatusCode::NOT_FOUND, "not_found", message)
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let reason = utf8_percent_encode(&self.message, CONTROLS).to_string();
        let body = Json(ErrorBody { error: self.code, message: self.message });
        let headers = [(X_REASON, reason.as_str()), (header::CACHE_CONTROL, "no-store")];
        let mut response = (self.status, headers, body).into_response();
        response
            .headers_mut()
            .extend(self.retry_after.map(|seconds| (header::RETRY_AFTER, seconds.into())));
        if self.status == StatusCode::UNAUTHORIZED {
            response
                .headers_mut()
                .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Nostr"));
        }
        response
    }
}

impl From<library::Error> for ApiError {
    fn from(error: library::Error) -> Self {
        use library::Error as E;
        let (status, code) = match error {
            E::Store(error) => return error.into(),
            E::Media(error) => return error.into(),
            E::NotAllowed => (StatusCode::FORBIDDEN, "forbidden"),
            E::Banned => (StatusCode::FORBIDDEN, "banned"),
            E::Blocked(_) => (StatusCode::FORBIDDEN, "blocked"),
            E::WrongType { .. } => (StatusCode::UNSUPPORTED_MEDIA_TYPE, "unsupported"),
            E::TooLarge(_) => (StatusCode::PAYLOAD_TOO_LARGE, "too_large"),
            E::OverQuota { .. } => (StatusCode::TOO_MANY_REQUESTS, "over_quota"),
            E::WrongHash { .. } => (StatusCode::CONFLICT, "wrong_hash"),
            E::NotAuthorized(_) => (StatusCode::UNAUTHORIZED, "unauthorized"),
            E::WrongOffset { .. } => (StatusCode::CONFLICT, "wrong_offset"),
            E::PastTheEnd(_) => (StatusCode::PAYLOAD_TOO_LARGE, "too_large"),
            E::OverBudget { .. } => (StatusCode::TOO_MANY_REQUESTS, "over_quota"),
            E::WrongSource { .. } => (StatusCode::CONFLICT, "wrong_hash"),
            E::Fetch(FetchError::PrivateAddress(_)) => (StatusCode::FORBIDDEN, "private_address"),
            E::Fetch(fault) => return Self::bad_gateway(fault.to_string()),
            E::TooManyUploads(_) | E::TooManyImports(_) | E::TooManyReports => {
                (StatusCode::TOO_MANY_REQUESTS, "too_many")
            }
            E::NoSuchFile
            | E::NoSuchCollection
            | E::NoSuchUpload
            | E::NoSuchImport
            | E::Unknown(_) => (StatusCode::NOT_FOUND, "not_found"),
            E::MissingContent(_) => (StatusCode::CONFLICT, "missing_content"),
            E::Finished => (StatusCode::CONFLICT, "finished"),
            E::InfohashTaken => (StatusCode::CONFLICT, "infohash_taken"),
            E::Invalid(_) => (StatusCode::BAD_REQUEST, "bad_request"),
        };
        Self::new(status, code, error.to_string())
    }
}

impl From<media::Error> for ApiError {
    fn from(error: media::Error) -> Self {
        use media::Error as E;
        let (status, code) = match error {
            E::Store(error) => return error.into(),
            E::Unsupported(_) => (StatusCode::UNSUPPORTED_MEDIA_TYPE, "unsupported"),
            E::Unusable(_) => (StatusCode::UNPROCESSABLE_ENTITY, "unusable"),
            E::TooLarge(_) => (StatusCode::PAYLOAD_TOO_LARGE, "too_large"),
            E::NoFfmpeg | E::Interrupted(_) => (StatusCode::SERVICE_UNAVAILABLE, "unavailable"),
        };
        Self::new(status, code, error.to_string())
    }
}

impl From<store::Error> for ApiError {
    fn from(error: store::Error) -> Self {
        use store::Error as E;
        let (status, code) = match &error {
            E::DiskFull | E::Catalog(catalog::Error::DiskFull) => {
                (StatusCode::INSUFFICIENT_STORAGE, "disk_full")
            }
            E::OverQuota(_) => (StatusCode::INSUFFICIENT_STORAGE, "store_full"),
            E::OverLimit => (StatusCode::PAYLOAD_TOO_LARGE, "too_large"),
            E::CutOff { cause, .. } | E::Paused { cause, .. }
                if cause.kind() == std::io::ErrorKind::TimedOut =>
            {
                (StatusCode::REQUEST_TIMEOUT, "cut_off")
            }
            E::CutOff { .. } | E::Paused { .. } => (StatusCode::BAD_REQUEST, "cut_off"),
            E::Gone => (StatusCode::NOT_FOUND, "not_found"),
            E::Damaged { .. } | E::TooFewShards { .. } => {
                (StatusCode::INTERNAL_SERVER_ERROR, "damaged")
            }
            E::Busy
            | E::BucketUnavailable(_)
            | E::Catalog(catalog::Error::Unavailable(_) | catalog::Error::FileLost) => {
                return Self::unavailable(error.to_string()).retry_after(5);
            }
            E::Disk(_) | E::Catalog(_) => (StatusCode::INTERNAL_SERVER_ERROR, "internal"),
        };

        Self::new(status, code, error.to_string())
    }
}

impl From<catalog::Error> for ApiError {
    fn from(error: catalog::Error) -> Self {
        store::Error::from(error).into()
    }
}
