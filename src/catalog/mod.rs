//! Rows: every SQL statement is in this module. A commit is on disk when it returns.
//!
//! Reads are methods of [`Catalog`] and run side by side. Writes are methods of [`Transaction`], of
//! which there is one at a time among all gateways, so what a transaction has read stays true until
//! it commits. Statements suit both databases; `sqlite.rs` and `postgres.rs` have what does not.

mod accounts;
mod channels;
mod claims;
mod cluster;
mod collections;
mod columns;
mod contents;
mod discovered;
mod events;
mod feed;
mod files;
mod group;
mod holdings;
mod holds;
mod imports;
mod jobs;
mod loose;
mod media;
mod migrations;
mod moderation;
mod news;
mod notes;
mod origins;
mod outbox;
mod page;
mod parts;
mod postgres;
mod replica_index;
mod replicas;
mod reports;
mod search;
mod sessions;
mod snapshot;
mod sql;
mod sqlite;
mod swarms;
#[cfg(test)]
pub mod tests;
mod torrents;
mod totals;
mod transfer;
mod uploads;

use std::sync::Arc;

pub use accounts::Account;
pub use claims::{Claim, Purpose};
pub use cluster::{Member, Terms};
pub use collections::Collection;
pub use discovered::Discovered;
pub use events::{ANNOUNCE_JOB, StoredEvent, Subject};
pub use files::File;
pub use holdings::Holding;
pub use imports::Import;
pub use jobs::{JobStatus, Lease, Outcome, QueuedJob};
pub use media::{MediaInfo, Rendition};
pub use moderation::{Block, LogEntry, Removed};
pub use news::News;
pub use origins::OriginEntry;
pub use outbox::{Backlog, Delivery, Parcel, ParcelTurn};
pub use page::{Page, Position, Scope};
pub use replica_index::{Fact, INDEX, IndexRecord};
pub use replicas::{REPLICATE_JOB, ReplicaBlob, replicate_subject};
pub use reports::Report;
pub use sqlite::RESCUED_CATALOG;
use sqlx::migrate::MigrateError;
pub use swarms::SharedPeer;
use tokio::sync::watch;
pub use totals::Totals;
pub use uploads::{Progress, Upload};

use self::{
    group::{Groups, Writer},
    sql::{Open, Pool},
};
use crate::content::{ContentId, InfoHash, SigningKeyId};

/// A member of a group holds a copy of each page that it changes, and each piece can change one.
const MAX_GROUPED_PIECES: usize = 16;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("the disk that holds the catalog is full")]
    DiskFull,
    #[error("the gateway cannot reach its database ({0}); try again soon")]
    Away(String),
    #[error(
        "the catalog's file was removed or replaced while the gateway ran, so nothing more is stored; stop the gateway, and put back catalog.rescued.sqlite or a backup"
    )]
    FileLost,
    #[error("the copy of the catalog's table {0} differs from the original")]
    BadCopy(&'static str),
    #[error("the catalog was written by a newer Seedhead (migration {0}); upgrade to open it")]
    Newer(i64),
    #[error("the catalog cannot be migrated: {0}")]
    Migration(Arc<MigrateError>),
    #[error("the catalog's rows for torrent {0} are damaged")]
    DamagedTorrent(InfoHash),
    #[error("the catalog failed: {}", postgres::words(.0))]
    Sql(Arc<sqlx::Error>),
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        const SQLITE_FULL: &str = "13";
        const SQLITE_IOERR_SHMSIZE: &str = "4874";
        match error.as_database_error().and_then(|error| error.code()).as_deref() {
            Some(SQLITE_FULL | SQLITE_IOERR_SHMSIZE) => Self::DiskFull,
            _ if postgres::is_away(&error) => Self::Away(postgres::reason(&error)),
            _ => Self::Sql(error.into()),
        }
    }
}

impl From<MigrateError> for Error {
    fn from(error: MigrateError) -> Self {
        match error {
            MigrateError::VersionMissing(version) => Self::Newer(version),
            MigrateError::Execute(error) | MigrateError::ExecuteMigration(error, _) => error.into(),
            error => Self::Migration(error.into()),
        }
    }
}

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone)]
pub struct Catalog {
    readers: Pool,
    /// A statement that runs here waits for no transaction of PostgreSQL's. That is only for rows on
    /// which none relies, such as the end of a lease.
    writer: Pool,
    groups: Groups,
    /// Of a SQLite catalog that a gateway has open.
    files: Option<Arc<sqlite::OpenFiles>>,
    job_changes: watch::Sender<()>,
    /// Our number among the gateways that share the catalog.
    member: Option<i64>,
    replicates: bool,
}

impl Catalog {
    fn new(readers: Pool, writer: Pool) -> Self {
        let (groups, job_changes) = Default::default();
        Self { readers, writer, groups, job_changes, files: None, member: None, replicates: false }
    }

    /// Dropping the transaction undoes it.
    pub async fn begin(&self) -> Result<Transaction> {
        Ok(self.transaction(Writer::Alone(self.begin_sql().await?)))
    }

    /// For an upload of this many pieces, which may share its commit with others. What those have
    /// written is not yet seen by the methods of [`Catalog`], so it must read only through its own.
    pub async fn begin_upload(&self, pieces: usize) -> Result<Transaction> {
        if pieces > MAX_GROUPED_PIECES {
            return self.begin().await;
        }
        Ok(self.transaction(self.groups.join(self.begin_sql()).await?))
    }

    async fn begin_sql(&self) -> Result<Open> {
        self.check_files().await?;
        Ok(match &self.writer {
            Pool::Sqlite(pool) => Open::Sqlite(pool.begin_with("BEGIN IMMEDIATE").await?),
            Pool::Postgres(server) => server.begin().await?,
        })
    }

    fn transaction(&self, sql: Writer) -> Transaction {
        let job_changes = self.job_changes.clone();
        Transaction {
            sql,
            changes: Changes::default(),
            job_changes,
            member: self.member,
            replicates: self.replicates,
        }
    }

    pub async fn close(&self) {
        // This is the last chance to save a catalog whose files were removed. It logs what it finds.
        let _ = self.check_files().await;
        for pool in [&self.readers, &self.writer] {
            match pool {
                Pool::Sqlite(pool) => pool.close().await,
                Pool::Postgres(server) => server.close().await,
            }
        }
    }
}

pub struct Transaction {
    sql: Writer,
    changes: Changes,
    job_changes: watch::Sender<()>,
    member: Option<i64>,
    replicates: bool,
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
    jobs: bool,
}

impl Transaction {
    pub fn changes(&self) -> Changes {
        self.changes.clone()
    }

    pub async fn commit(mut self) -> Result<Changes> {
        self.spread_news().await?;
        self.sql.commit().await?;
        if self.changes.jobs {
            self.job_changes.send_replace(());
        }
        Ok(self.changes)
    }
}
