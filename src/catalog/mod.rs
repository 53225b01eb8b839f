//! Rows: every SQL statement is in this module. A commit is on disk when it returns.
//!
//! Reads are methods of [`Catalog`] and run side by side. Writes are methods of [`Transaction`], of
//! which there is one at a time, so what a transaction has read stays true until it commits.

mod accounts;
mod channels;
mod collections;
mod columns;
mod contents;
mod discovered;
mod events;
mod feed;
mod files;
mod group;
mod holdings;
mod imports;
mod jobs;
mod loose;
mod media;
mod moderation;
mod notes;
mod origins;
mod outbox;
mod page;
mod parts;
mod reports;
mod search;
mod sessions;
#[cfg(test)]
mod tests;
mod torrents;
mod totals;
mod uploads;

use std::{ffi::c_int, path::Path, sync::Arc, time::Duration};

pub use accounts::Account;
pub use collections::Collection;
pub use events::{ANNOUNCE_JOB, StoredEvent, Subject};
pub use files::File;
pub use holdings::Holding;
pub use imports::Import;
pub use jobs::{JobStatus, Lease, Outcome, QueuedJob};
pub use media::{MediaInfo, Rendition};
pub use moderation::{Block, LogEntry, Removed};
pub use origins::OriginEntry;
pub use outbox::{Backlog, Delivery, Parcel};
pub use page::{Page, Position, Scope};
pub use reports::Report;
use sqlx::{
    SqlSafeStr, Sqlite, SqliteConnection, SqlitePool,
    migrate::{MigrateError, Migration, MigrationType, Migrator},
    sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous},
};

use tokio::sync::watch;
pub use totals::Totals;
pub use uploads::{Progress, Upload};

use self::group::{Groups, Writer};
use crate::content::{ContentId, InfoHash};

/// In order. A released migration never changes: its checksum is in users' catalogs.
const MIGRATIONS: [(&str, &str); 7] = [
    ("content", include_str!("../../migrations/sqlite/0001_content.sql")),
    ("jobs and media", include_str!("../../migrations/sqlite/0002_jobs_and_media.sql")),
    ("discovery", include_str!("../../migrations/sqlite/0003_discovery.sql")),
    ("web", include_str!("../../migrations/sqlite/0004_web.sql")),
    (
        "moderation and retention",
        include_str!("../../migrations/sqlite/0005_moderation_and_retention.sql"),
    ),
    ("scale", include_str!("../../migrations/sqlite/0006_scale.sql")),
    ("imports and origins", include_str!("../../migrations/sqlite/0007_imports_and_origins.sql")),
];

/// A member of a group holds a copy of each page that it changes, and each piece can change one.
const MAX_GROUPED_PIECES: usize = 16;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("the disk that holds the catalog is full")]
    DiskFull,
    #[error("the catalog was written by a newer Seedhead (migration {0}); upgrade to open it")]
    Newer(i64),
    #[error("the catalog cannot be migrated: {0}")]
    Migration(Arc<MigrateError>),
    #[error("the catalog's rows for torrent {0} are damaged")]
    DamagedTorrent(InfoHash),
    #[error("the catalog failed: {0}")]
    Sql(Arc<sqlx::Error>),
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        const SQLITE_FULL: &str = "13";
        const SQLITE_IOERR_SHMSIZE: &str = "4874";
        match error.as_database_error().and_then(|error| error.code()).as_deref() {
            Some(SQLITE_FULL | SQLITE_IOERR_SHMSIZE) => Self::DiskFull,
            _ => Self::Sql(error.into()),
        }
    }
}

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone)]
pub struct Catalog {
    readers: SqlitePool,
    writer: SqlitePool,
    groups: Groups,
    job_changes: watch::Sender<()>,
}

impl Catalog {
    pub async fn open(path: &Path) -> Result<Self> {
        let options = SqliteConnectOptions::new()
            .filename(path)
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full)
            .pragma("journal_size_limit", (64 << 20).to_string())
            // Statement journals would otherwise need a temporary folder with free space.
            .pragma("temp_store", "memory");
        let pool = |size| {
            SqlitePoolOptions::new()
                .max_connections(size)
                .acquire_timeout(Duration::from_secs(120))
                .test_before_acquire(false)
                .idle_timeout(None)
                .max_lifetime(None)
                .after_connect(|connection, _| Box::pin(plan_once(connection)))
        };
        let writer = pool(1).connect_with(options.clone()).await?;
        migrator().run(&writer).await.map_err(|error| match error {
            MigrateError::VersionMissing(version) => Error::Newer(version),
            MigrateError::Execute(error) | MigrateError::ExecuteMigration(error, _) => error.into(),
            error => Error::Migration(error.into()),
        })?;
        let readers = pool(4).connect_with(options.read_only(true)).await?;
        Ok(Self::new(readers, writer))
    }

    fn new(readers: SqlitePool, writer: SqlitePool) -> Self {
        Self { readers, writer, groups: Groups::default(), job_changes: watch::Sender::default() }
    }

    /// For a catalog that a gateway may be using, or a copy of one. It is not migrated.
    pub async fn open_to_read(path: &Path) -> Result<Self> {
        let options = SqliteConnectOptions::new().filename(path).read_only(true);
        let readers = SqlitePoolOptions::new().max_connections(1).connect_with(options).await?;
        let version = sqlx::query_scalar("SELECT MAX(version) FROM _sqlx_migrations");
        match version.fetch_one(&readers).await? {
            newer if newer > MIGRATIONS.len().try_into().unwrap_or(i64::MAX) => {
                Err(Error::Newer(newer))
            }
            _ => Ok(Self::new(readers.clone(), readers)),
        }
    }

    /// Writes the catalog as it is at one moment into an empty file.
    pub async fn copy_to(&self, path: &Path) -> Result<()> {
        // SQLite takes a relative name that starts with `file:` for a URI.
        let path = std::path::absolute(path).map_err(sqlx::Error::Io)?;
        sqlx::query("VACUUM INTO CAST($1 AS TEXT)")
            .bind(path.as_os_str().as_encoded_bytes())
            .execute(&self.readers)
            .await?;
        Ok(())
    }

    /// What SQLite finds wrong with its own file.
    pub async fn faults(&self) -> Result<Vec<String>> {
        let found: Vec<String> =
            sqlx::query_scalar("PRAGMA quick_check(10)").fetch_all(&self.readers).await?;
        Ok(found.into_iter().filter(|line| line != "ok").collect())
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

    async fn begin_sql(&self) -> Result<sqlx::Transaction<'static, Sqlite>> {
        Ok(self.writer.begin_with("BEGIN IMMEDIATE").await?)
    }

    fn transaction(&self, sql: Writer) -> Transaction {
        let job_changes = self.job_changes.clone();
        Transaction { sql, changes: Changes::default(), changes_jobs: false, job_changes }
    }

    pub async fn close(&self) {
        self.readers.close().await;
        self.writer.close().await;
    }
}

/// SQLite would otherwise parse and plan most of our statements anew whenever their values change.
#[expect(unsafe_code, reason = "neither a pragma nor sqlx has this setting")]
async fn plan_once(connection: &mut SqliteConnection) -> sqlx::Result<()> {
    use libsqlite3_sys::{SQLITE_DBCONFIG_ENABLE_QPSG, sqlite3_db_config};
    let mut locked = connection.lock_handle().await?;
    let (handle, no_answer) = (locked.as_raw_handle().as_ptr(), std::ptr::null_mut::<c_int>());
    // SAFETY: the lock keeps the connection open and ours, and this option takes an int and an int*.
    unsafe { sqlite3_db_config(handle, SQLITE_DBCONFIG_ENABLE_QPSG, 1 as c_int, no_answer) };
    Ok(())
}

fn migrator() -> Migrator {
    let migration = |(version, (name, sql)): (i64, (&'static str, &'static str))| {
        Migration::new(version, name.into(), MigrationType::Simple, sql.into_sql_str(), false)
    };
    Migrator::with_migrations((1..).zip(MIGRATIONS).map(migration).collect())
}

pub struct Transaction {
    sql: Writer,
    changes: Changes,
    changes_jobs: bool,
    job_changes: watch::Sender<()>,
}

/// What a transaction did that copies in memory and files on disk must follow.
#[derive(Default)]
#[must_use]
pub struct Changes {
    /// Written or removed.
    pub contents: Vec<ContentId>,
    /// Removed, or with a holder that came, went or changed.
    pub torrents: Vec<InfoHash>,
    /// Whether some blob or chunk may have lost its last use.
    pub loosened: bool,
}

impl Transaction {
    pub async fn commit(self) -> Result<Changes> {
        self.sql.commit().await?;
        if self.changes_jobs {
            self.job_changes.send_replace(());
        }
        Ok(self.changes)
    }
}
