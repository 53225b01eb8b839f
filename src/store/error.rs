//! The ways in which the store fails, and how I/O errors map to them.

use std::io;

use crate::{catalog, config::ByteCount, content::ContentId};

/// Why a store operation failed. Clients see these messages.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "the gateway's disk is full, or down to storage.min_free; its operator must free some space"
    )]
    DiskFull,
    #[error(
        "the gateway is full: it stores up to {0} in all (storage.quota); its operator must make room"
    )]
    OverQuota(ByteCount),
    #[error(
        "the gateway is receiving as many uploads as it can (uploads.max_concurrent); try again soon"
    )]
    Busy,
    #[error("the upload is larger than the limit")]
    OverLimit,
    #[error("the upload was cut off after {received} bytes ({cause}); send it again")]
    CutOff { received: u64, cause: io::Error },
    #[error("the upload stopped at {received} bytes ({cause}); go on from there")]
    Paused { received: u64, cause: io::Error },
    #[error("this content has been removed")]
    Gone,
    #[error(
        "piece {index} of {id} is damaged in the gateway's store; uploading the file again repairs it"
    )]
    Damaged { id: ContentId, index: usize },
    #[error(
        "piece {index} of {id} is damaged in the gateway's store, and of its shards on other servers {found} were found and {needed} are needed"
    )]
    TooFewShards { id: ContentId, index: usize, found: usize, needed: usize },
    #[error("the gateway's disk failed: {0}")]
    Disk(io::Error),
    #[error("the gateway cannot use its object store ({0}); try again soon")]
    BucketUnavailable(String),
    #[error(transparent)]
    Catalog(#[from] catalog::Error),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::DiskFull,
            _ => error
                .downcast()
                .map_or_else(Self::Disk, |BucketError(reason)| Self::BucketUnavailable(reason)),
        }
    }
}

impl Error {
    /// Whether the bucket or the database is unavailable, so that a retry may succeed later.
    pub fn is_unavailable(&self) -> bool {
        matches!(
            self,
            Self::BucketUnavailable(_)
                | Self::Catalog(catalog::Error::Unavailable(_) | catalog::Error::FileLost)
        )
    }
}

pub type Result<T> = std::result::Result<T, Error>;

/// Why a request to the S3 bucket failed, in text that is safe to show to any client. It travels
/// inside an `io::Error`, and becomes [`Error::BucketUnavailable`].
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BucketError(pub String);

/// Whether a failed read means that the stored bytes are missing or corrupt. Other failures, such
/// as running out of file descriptors, are transient.
pub fn is_damage(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::InvalidData | io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof
    ) || error.raw_os_error() == Some(rustix::io::Errno::IO.raw_os_error())
}
