//! The state that all components of the library share. This state is private to the library, so
//! that the HTTP handlers cannot reach the store or the catalog.

use std::sync::Arc;

use super::{
    error::{Error, Result},
    policy::UploadPolicy,
};
use crate::{
    catalog::{Catalog, Transaction},
    content::{ContentId, FileOrTorrentHash},
    gate::ReadGate,
    media::MediaService,
    store::Store,
};

/// The store, the catalog and the upload policy, which the components of the library share.
pub(super) struct LibraryContext {
    pub store: Arc<Store>,
    pub catalog: Catalog,
    pub gate: ReadGate,
    pub policy: UploadPolicy,
    pub media: Arc<MediaService>,
}

impl LibraryContext {
    /// Runs a change in a separate task, so that the change completes even if the client
    /// disconnects.
    pub async fn change<T: Send + 'static>(
        &self,
        change: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        self.store.committer().run_to_completion(change).await
    }

    /// Begins a transaction that frees space, and therefore must work on a full disk.
    pub async fn begin_removal(&self) -> Result<Transaction> {
        self.store.capacity().adjust_reserve().await;
        Ok(self.catalog.begin().await?)
    }

    /// Fails if an admin has taken this content down.
    pub async fn check_not_blocked(&self, id: ContentId) -> Result<()> {
        let target = FileOrTorrentHash::Content(id);
        if self.catalog.is_blocked(target).await? { Err(Error::Blocked(target)) } else { Ok(()) }
    }
}
