//! The two handles to the database, [`Catalog`] and [`Transaction`], and the summary of what a
//! commit changed. The handles' methods are in the other files of this module, grouped by table.

use std::{
    path::PathBuf,
    sync::{Arc, OnceLock, Weak},
};

use tokio::sync::watch;

use super::{
    group_commit::{GroupCommitter, WriteConnection},
    sql::DbPool,
};
use crate::content::{ContentId, InfoHash, SigningKeyId};

/// The database of everything but the content's bytes, on SQLite or PostgreSQL. Its methods read;
/// to write, begin a [`Transaction`]. Clones share the same connections.
#[derive(Clone)]
pub struct Catalog {
    pub(super) readers: DbPool,
    /// Transactions begin on this pool. On PostgreSQL, a single statement that runs here directly
    /// does not wait for the write lock. Do that only for rows that no transaction relies on, such
    /// as the expiry time of a lease.
    pub(super) writer: DbPool,
    pub(super) groups: GroupCommitter,
    /// The files to check before each write. Only a SQLite catalog from [`Catalog::open`] has them.
    pub(super) files: Option<Arc<SqliteFileIdentity>>,
    pub(super) job_changes: watch::Sender<()>,
    pub(super) observer: ObserverSlot,
    /// This gateway's random id among the gateways that share the catalog. None outside a cluster.
    pub(super) member: Option<i64>,
    /// Whether changes to files and collections enqueue replicate jobs.
    pub(super) replicates: bool,
}

impl Catalog {
    pub(super) fn new(readers: DbPool, writer: DbPool) -> Self {
        Self {
            readers,
            writer,
            groups: GroupCommitter::default(),
            job_changes: watch::Sender::default(),
            observer: ObserverSlot::default(),
            files: None,
            member: None,
            replicates: false,
        }
    }
}

/// The identity of the files that SQLite has open, to detect that one was deleted or replaced.
/// SQLite would go on writing to the unlinked file, and those writes would be lost when it closes.
pub struct SqliteFileIdentity {
    /// The paths of the database and its write-ahead log, each with the inode that it had when
    /// opened.
    pub(super) inodes: [(PathBuf, Option<u64>); 2],
    /// Set once an emergency copy of the database has been attempted.
    pub(super) rescued: tokio::sync::OnceCell<()>,
}

/// A write transaction on the catalog. Only one at a time can write, among all gateways. Dropping
/// it without a commit rolls it back.
pub struct Transaction {
    pub(super) sql: WriteConnection,
    pub(super) changes: CommitChanges,
    pub(super) job_changes: watch::Sender<()>,
    pub(super) observer: ObserverSlot,
    pub(super) member: Option<i64>,
    pub(super) replicates: bool,
}

/// Does the work that must follow every commit. The store implements this, so that no caller of
/// [`Transaction::commit`] can forget to evict a cached row or to remove unused bytes.
#[async_trait::async_trait]
pub trait CommitObserver: Send + Sync {
    /// Evicts the cached rows that the changes make stale. This is also called after a commit that
    /// returned an error, because the database may have committed and only its reply was lost.
    fn invalidate(&self, changes: &CommitChanges);

    /// Tells subscribers about the changes of a commit that has succeeded.
    fn notify(&self, changes: &CommitChanges);

    /// Removes the objects that a commit has left unused.
    async fn sweep(&self);
}

/// The reference is weak because the observer holds clones of the catalog. The slot is empty while
/// no store is open, as during a backup.
pub(super) type ObserverSlot = Arc<OnceLock<Weak<dyn CommitObserver>>>;

/// What a transaction changed, so that caches can be invalidated and unneeded objects swept.
#[derive(Clone, Default, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(default)]
pub struct CommitChanges {
    /// The contents whose rows were written or removed.
    pub contents: Vec<ContentId>,
    /// The torrents that were removed, or for which a file, collection or other holder was added,
    /// changed or removed.
    pub torrents: Vec<InfoHash>,
    /// Whether a file or a collection was written, removed, uploaded again or read. Each of those
    /// can change when content expires.
    pub owned_items: bool,
    /// Whether some blob or chunk became an orphan candidate, so that the sweep should run.
    #[serde(rename = "loosened")]
    pub orphan_candidates: bool,
    /// The channels that have a new manifest.
    pub channels: Vec<SigningKeyId>,
    /// Whether a ban or a single user's quota has changed.
    pub policy: bool,
    /// Whether something has been taken down.
    pub takedown: bool,
    /// Whether a job was enqueued or has ended.
    pub(super) jobs: bool,
}
