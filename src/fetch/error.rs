//! The error type of downloads and outgoing connections.

use std::{io, sync::Arc};

/// Why a download or an outgoing connection failed. Messages name only the host and never the full
/// URL, which may contain a secret.
#[derive(Clone, Debug, thiserror::Error)]
pub enum FetchError {
    /// The address guard refused the named host.
    #[error("{0} is at a private address, which needs fetch.allow_private")]
    PrivateAddress(String),
    /// The server responded with an unwanted status. The fields are the host, the status, and a
    /// Blossom server's reason (empty if it gave none).
    #[error("{0} answered {1}{2}")]
    Status(String, reqwest::StatusCode, String),
    /// A permanent failure, such as wrong bytes or an invalid redirect. Retrying would not help.
    #[error("{0}")]
    Refused(String),
    /// A transient failure, such as a lost connection or a timeout.
    #[error("{0}")]
    Unavailable(String),
    /// The downloaded bytes could not be written or read locally.
    #[error("the download cannot be kept on disk: {0}")]
    Disk(Arc<io::Error>),
}

impl FetchError {
    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::Status(_, status, _) if matches!(status.as_u16(), 404 | 410))
    }

    /// Whether the failure is transient, so that a retry may succeed.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Status(_, status, _) => matches!(status.as_u16(), 408 | 429 | 500..),
            other => matches!(other, Self::Unavailable(_)),
        }
    }

    pub fn is_not_implemented(&self) -> bool {
        matches!(self, Self::Status(_, status, _) if status.as_u16() == 501)
    }
}

impl From<io::Error> for FetchError {
    fn from(error: io::Error) -> Self {
        Self::Disk(error.into())
    }
}

/// The result of a download or of an outgoing connection.
pub type Result<T> = std::result::Result<T, FetchError>;
