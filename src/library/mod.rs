//! What a user can do, and whether they may. Every change is one transaction, and runs to its end
//! even if the client that asked for it goes away.

mod collections;
mod files;
mod policy;
mod upload;

use std::sync::Arc;

pub use collections::MAX_FILES;
pub use policy::Policy;
use tokio_util::task::TaskTracker;
pub use upload::Offer;

use crate::{
    catalog::{self, Catalog, Transaction},
    config::Size,
    content::ContentId,
    store::{self, Placed, Store},
};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("this key may not upload here; the gateway's operator can add it to uploads.allow")]
    NotAllowed,
    #[error("the upload is too large: this gateway takes files of up to {0} (uploads.max_size)")]
    TooLarge(Size),
    #[error(
        "this would exceed your quota of {quota}, of which {used} is used; remove some files first"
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
    #[error("{0} is not stored here; upload it before the collection")]
    MissingContent(ContentId),
    #[error("different content already has this infohash (a SHA-1 collision); choose another name")]
    InfohashTaken,
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    Store(#[from] store::Error),
}

impl From<catalog::Error> for Error {
    fn from(error: catalog::Error) -> Self {
        Self::Store(error.into())
    }
}

pub type Result<T> = std::result::Result<T, Error>;

/// Something that was just stored, and whether the gateway lacked it before.
pub struct Added<T> {
    pub item: T,
    pub is_new: bool,
}

pub struct Library {
    pub store: Arc<Store>,
    pub catalog: Catalog,
    pub policy: Policy,
    changes: TaskTracker,
}

impl Library {
    pub fn new(store: Arc<Store>, catalog: Catalog, policy: Policy) -> Arc<Self> {
        Arc::new(Self { store, catalog, policy, changes: TaskTracker::new() })
    }

    /// Waits for the changes that are under way.
    pub async fn settle(&self) {
        self.changes.close();
        self.changes.wait().await;
    }

    /// Runs a change in a task of its own, so that dropping the request cannot stop it between a
    /// commit and what must follow the commit.
    async fn change<T, F>(self: &Arc<Self>, change: impl FnOnce(Arc<Self>) -> F) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let finished = self.changes.spawn(change(Arc::clone(self))).await;
        finished.map_err(|panic| store::Error::Disk(panic.into()))?
    }

    /// Runs a change that places objects, and removes them again if it fails.
    async fn placing<T, F>(self: &Arc<Self>, change: impl FnOnce(Arc<Self>) -> F) -> Result<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let change = change(Arc::clone(self));
        self.change(|library| async move {
            let outcome = change.await;
            if outcome.is_err() {
                library.store.sweep().await;
            }
            outcome
        })
        .await
    }

    /// Begins a change that frees space, and so must work on a full disk.
    async fn begin_removal(&self) -> Result<Transaction> {
        self.store.adjust_reserve().await;
        Ok(self.catalog.begin().await?)
    }

    /// Commits, and removes the bytes that this leaves unused.
    async fn commit(&self, tx: Transaction) -> Result<()> {
        self.commit_placed(tx, None).await
    }

    async fn commit_placed(
        &self,
        tx: Transaction,
        placed: impl Into<Option<Placed>>,
    ) -> Result<()> {
        let loosened = self.store.commit(tx).await?;
        drop(placed.into());
        if loosened {
            self.store.sweep().await;
        }
        Ok(())
    }
}
