//! The two handles to the database, and the summary of a commit. The other files of this module add
//! their methods, a table or two per file.

use std::{path::PathBuf, sync::Arc};

use tokio::sync::watch;

use super::{
    group_commit::{GroupCommitter, WriteConnection},
    sql::DbPool,
};
use crate::content::{ContentId, InfoHash, SigningKeyId};

#[derive(Clone)]
pub struct Catalog {
    pub(super) readers: DbPool,
    /// A statement that runs here waits for no transaction of PostgreSQL's. That is only for rows on
    /// which none relies, such as the end of a lease.
    pub(super) writer: DbPool,
    pub(super) groups: GroupCommitter,
    /// Of a SQLite catalog that a gateway has open.
    pub(super) files: Option<Arc<OpenSqliteFiles>>,
    pub(super) job_changes: watch::Sender<()>,
    /// Our number among the gateways that share the catalog.
    pub(super) member: Option<i64>,
    pub(super) replicates: bool,
}

impl Catalog {
    pub(super) fn new(readers: DbPool, writer: DbPool) -> Self {
        Self {
            readers,
            writer,
            groups: GroupCommitter::default(),
            job_changes: watch::Sender::default(),
            files: None,
            member: None,
            replicates: false,
        }
    }
}

/// SQLite goes on writing to a file that has been unlinked, and all of that is lost when it closes.
pub struct OpenSqliteFiles {
    /// The database and its log, each with its inode.
    pub(super) inodes: [(PathBuf, Option<u64>); 2],
    pub(super) rescued: tokio::sync::OnceCell<()>,
}

pub struct Transaction {
    pub(super) sql: WriteConnection,
    pub(super) changes: Changes,
    pub(super) job_changes: watch::Sender<()>,
    pub(super) member: Option<i64>,
    pub(super) replicates: bool,
}

/// What a transaction did that copies in memory and files on disk must follow.
#[derive(Clone, Default, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(default)]
#[must_use]
pub struct Changes {
    /// Written or removed.
    pub contents: Vec<ContentId>,
    /// Removed, or with a holder that came, went or changed.
    pub torrents: Vec<InfoHash>,
    /// Whether some blob or chunk may have lost its last use.
    pub loosened: bool,
    /// Those with a new manifest.
    pub channels: Vec<SigningKeyId>,
    /// Whether a ban, or a key's own quota, has changed.
    pub policy: bool,
    /// Whether something has been taken down.
    pub takedown: bool,
    /// Whether one was enqueued or has ended.
    pub(super) jobs: bool,
}
