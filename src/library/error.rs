//! The ways in which a library operation can fail. Each message is written for the user who asked.

use std::io;

use crate::{
    catalog,
    config::ByteCount,
    content::{ContentId, FileOrTorrentHash, MediaType},
    fetch::FetchError,
    store,
};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "this key may not upload here; the gateway's operator can add it to uploads.allow, or give it a quota"
    )]
    NotAllowed,
    #[error("this key is banned from this gateway")]
    Banned,
    #[error("{0} has been taken down, and may not be stored here")]
    Blocked(FileOrTorrentHash),
    #[error("this gateway does not take {found}, only {allowed} (uploads.types)")]
    WrongType { found: MediaType, allowed: String },
    #[error("too many reports are waiting for the gateway's admins; try again later")]
    TooManyReports,
    #[error("{0}")]
    Unknown(&'static str),
    #[error("the upload is too large: this gateway takes files of up to {0} (uploads.max_size)")]
    TooLarge(ByteCount),
    #[error(
        "this would exceed your quota of {quota}, of which {used} is used; remove some files, or cancel unfinished uploads"
    )]
    OverQuota { quota: ByteCount, used: ByteCount },
    #[error("the body's SHA-256 is {actual}, but {declared} was declared")]
    WrongHash { declared: ContentId, actual: ContentId },
    #[error("the token has no x tag for {0}, the SHA-256 of this upload")]
    NotAuthorized(ContentId),
    #[error("you have no file with this SHA-256")]
    NoSuchFile,
    #[error("you have no collection with this infohash; a single file goes by its SHA-256")]
    NoSuchCollection,
    #[error("you have no such upload; it may have expired or been cancelled, so start it again")]
    NoSuchUpload,
    #[error("the upload has {received} bytes, not {offset}; go on from there")]
    WrongOffset { offset: u64, received: u64 },
    #[error("the body goes past the upload's length of {0} bytes")]
    PastTheEnd(u64),
    #[error("you have {0} unfinished uploads, which is the limit; finish or cancel some")]
    TooManyUploads(u64),
    #[error("you have no such import; it may have expired or been cancelled")]
    NoSuchImport,
    #[error("it has finished already")]
    Finished,
    #[error("you have {0} imports under way, which is the limit; wait for some, or cancel them")]
    TooManyImports(usize),
    #[error("this would exceed the mirror's budget of {budget}, of which {used} is used")]
    OverBudget { budget: ByteCount, used: ByteCount },
    #[error("what was fetched has the SHA-256 {actual}, not {wanted}")]
    WrongSource { wanted: ContentId, actual: ContentId },
    #[error(transparent)]
    Fetch(FetchError),
    #[error("{0} is not stored here; upload it before the collection")]
    MissingContent(ContentId),
    #[error("different content already has this infohash (a SHA-1 collision); choose another name")]
    InfohashTaken,
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    Media(#[from] crate::media::Error),
    #[error(transparent)]
    Store(#[from] store::Error),
}

impl From<catalog::Error> for Error {
    fn from(error: catalog::Error) -> Self {
        Self::Store(error.into())
    }
}

impl From<FetchError> for Error {
    fn from(fault: FetchError) -> Self {
        match fault {
            FetchError::Disk(error) => Self::Store(io::Error::new(error.kind(), error).into()),
            fault => Self::Fetch(fault),
        }
    }
}

pub type Result<T> = std::result::Result<T, Error>;

/// Converts an upload's error to the matching error for bytes that the gateway has fetched, so that
/// the message describes a download instead of a request body.
pub(super) fn to_download_error(error: Error) -> Error {
    match error {
        Error::WrongHash { declared, actual } => Error::WrongSource { wanted: declared, actual },
        Error::Store(store::Error::CutOff { cause, .. }) => match cause.downcast::<FetchError>() {
            Ok(fault) => fault.into(),
            Err(cause) => store::Error::from(cause).into(),
        },
        other => other,
    }
}
