//! What a user can do, and whether they may. Every change is one transaction, and runs to its end
//! even if the client that asked for it goes away.

mod care;
mod collections;
mod duplicates;
mod files;
mod imports;
mod media;
mod mirror;
mod moderation;
mod origins;
mod policy;
mod quotas;
mod resumable;
mod retention;
mod sessions;
mod upload;

use std::{io, sync::Arc};

pub use care::Check;
pub use collections::NewCollection;
pub use duplicates::IfHeld;
pub use files::Edit;
pub use imports::{Importer, Mirroring, NewImport, Pick, keep_mirroring};
pub use moderation::Admin;
pub use origins::{Answer, Arrival, OriginRequest, Origins, Version, max_age_of_request};
pub use policy::Policy;
pub use resumable::More;
pub use retention::{Expiry, Retention};
pub use sessions::SESSION_LIFETIME;

pub use upload::Offer;

use crate::{
    catalog::{self, Catalog, Transaction},
    config::Size,
    content::{ContentId, MediaType, Target},
    fetch::{Fault, Fetcher},
    media::Media,
    replica::Replicas,
    store::{self, Store},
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
    Blocked(Target),
    #[error("this gateway does not take {found}, only {allowed} (uploads.types)")]
    WrongType { found: MediaType, allowed: String },
    #[error("too many reports are waiting for the gateway's admins; try again later")]
    TooManyReports,
    #[error("{0}")]
    Unknown(&'static str),
    #[error("the upload is too large: this gateway takes files of up to {0} (uploads.max_size)")]
    TooLarge(Size),
    #[error(
        "this would exceed your quota of {quota}, of which {used} is used; remove some files, or cancel unfinished uploads"
    )]
    OverQuota { quota: Size, used: Size },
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
    OverBudget { budget: Size, used: Size },
    #[error("what was fetched has the SHA-256 {actual}, not {wanted}")]
    WrongSource { wanted: ContentId, actual: ContentId },
    #[error(transparent)]
    Fetch(Fault),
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

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Disk(error) => Self::Store(io::Error::new(error.kind(), error).into()),
            fault => Self::Fetch(fault),
        }
    }
}

pub type Result<T> = std::result::Result<T, Error>;

/// What cancelling does to an upload or an import that turns out to have finished.
#[derive(Clone, Copy, Default, PartialEq, serde::Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum IfFinished {
    /// Its record is removed. What it has made stays.
    #[default]
    Forget,
    /// Nothing is changed, and the caller is told.
    Refuse,
}

/// Something that was just stored, and whether the gateway lacked it before.
pub struct Added<T> {
    pub item: T,
    pub is_new: bool,
}

pub struct Library {
    pub store: Arc<Store>,
    pub catalog: Catalog,
    pub policy: Policy,
    pub media: Arc<Media>,
    pub retention: Retention,
    pub fetcher: Fetcher,
    pub origins: Origins,
    pub replicas: Option<Arc<Replicas>>,
}

impl Library {
    /// See [`Store::change`].
    async fn change<T, F>(self: &Arc<Self>, change: impl FnOnce(Arc<Self>) -> F) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        self.store.change(change(Arc::clone(self))).await
    }

    /// Begins a change that frees space, and so must work on a full disk.
    async fn begin_removal(&self) -> Result<Transaction> {
        self.store.adjust_reserve().await;
        Ok(self.catalog.begin().await?)
    }

    async fn commit(&self, tx: Transaction) -> Result<()> {
        Ok(self.store.commit(tx, None).await?)
    }
}
