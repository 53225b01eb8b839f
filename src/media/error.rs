//! The errors of image and video processing, and which of them make a job fail permanently.

use std::io;

use crate::{catalog, jobs::JobFailure, store};

/// Why an image or a video could not be processed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The file is not of a type that the gateway processes.
    #[error("{0}")]
    Unsupported(String),
    /// The file is of a supported type, but is damaged or cannot be converted. The message is for
    /// its uploader.
    #[error("{0}")]
    Unusable(String),
    #[error("{0}")]
    TooLarge(String),
    #[error("ffmpeg is not installed on this gateway, so it cannot work on video")]
    NoFfmpeg,
    #[error("{0}")]
    Interrupted(&'static str),
    #[error(transparent)]
    Store(#[from] store::Error),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Store(error.into())
    }
}

impl From<catalog::Error> for Error {
    fn from(error: catalog::Error) -> Self {
        Self::Store(error.into())
    }
}

impl From<Error> for JobFailure {
    fn from(error: Error) -> Self {
        match error {
            Error::Unsupported(_)
            | Error::Unusable(_)
            | Error::TooLarge(_)
            | Error::Store(store::Error::Damaged { .. }) => Self::Permanent(error.to_string()),
            Error::NoFfmpeg | Error::Interrupted(_) => Self::Transient(error.to_string()),
            Error::Store(error) => error.into(),
        }
    }
}

/// The result of processing an image or a video.
pub type Result<T> = std::result::Result<T, Error>;
