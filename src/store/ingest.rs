//! The one way in which new bytes become content. Uploads, imports, the origin cache, renditions,
//! the DHT feed and restores from replicas all use it.
//!
//! ```text
//! let staged = store.stager().stage(body, ...).await?;       // hashed and synced
//! let mut ingest = store.ingester().begin(staged, media_type).await?;
//! ingest.tx.put_part(owner, ingest.content.id, now).await?;  // any kind of hold
//! ingest.commit().await?;
//! ```

use std::sync::Arc;

use super::{
    capacity::StorageCapacity,
    commit::{InstalledUpload, UploadCommitter},
    error::Result,
    stage::StagedUpload,
    sweep::Sweeper,
};
use crate::{
    catalog::{Catalog, Transaction},
    content::{Content, MediaType},
};

/// Turns staged bytes into stored content.
pub struct Ingester {
    pub(super) catalog: Catalog,
    pub(super) committer: Arc<UploadCommitter>,
    pub(super) capacity: Arc<StorageCapacity>,
    pub(super) sweeper: Arc<Sweeper>,
}

/// Content whose bytes are durably stored, and whose row is in a transaction that is still open. The
/// caller adds a hold on the content to that transaction, and commits. Dropping an `IngestTransaction` rolls
/// the transaction back, and leaves the bytes to the next sweep.
pub struct IngestTransaction {
    /// This transaction may share its commit with other small ingests, whose writes are visible only
    /// through it. So read through this transaction, and not through the [`Catalog`].
    pub tx: Transaction,
    pub content: Content,
    /// False if the store had this content already.
    pub is_new: bool,
    /// The first bytes of the content, for detecting its file format.
    pub head: Vec<u8>,
    /// The SHA-1 of each piece, concatenated as in an info dictionary.
    pub sha1_pieces: Vec<u8>,
    installed: InstalledUpload,
    ingester: Arc<Ingester>,
}

impl Ingester {
    /// Moves the staged bytes into place, and begins the transaction that records them.
    pub async fn begin(
        self: &Arc<Self>,
        mut staged: StagedUpload,
        media_type: MediaType,
    ) -> Result<IngestTransaction> {
        let content = staged.content(media_type);
        let installed = self.committer.install(&mut staged).await?;
        let mut tx = self.catalog.begin_upload(content.digests.len()).await?;
        let is_new = tx.put_content(&content, &staged.hashes).await?;
        let StagedUpload { head, hashes, .. } = staged;
        Ok(IngestTransaction {
            tx,
            content,
            is_new,
            head,
            sha1_pieces: hashes.sha1,
            installed,
            ingester: Arc::clone(self),
        })
    }
}

impl IngestTransaction {
    /// Commits, unless the content is new and takes the store over `storage.quota`.
    pub async fn commit(mut self) -> Result<()> {
        if self.is_new {
            self.ingester.capacity.check_quota(&mut self.tx).await?;
        }
        self.commit_ignoring_quota().await
    }

    /// Commits content that a full store must accept too: its own feed, and what a restore brings back.
    pub async fn commit_ignoring_quota(self) -> Result<()> {
        self.ingester.committer.commit(self.tx, self.installed).await
    }

    /// Rolls the transaction back, and removes the bytes at once unless other content needs them.
    pub async fn abandon(self) {
        let Self { tx, installed, ingester, .. } = self;
        drop((tx, installed));
        ingester.sweeper.sweep().await;
    }
}
