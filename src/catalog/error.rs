//! The ways in which the catalog can fail, and how a database driver's errors map to them.

use std::{io, sync::Arc};

use sqlx::{migrate::MigrateError, postgres::PgDatabaseError};

use crate::content::InfoHash;

/// Why a read or a write of the catalog failed.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("the disk that holds the catalog is full")]
    DiskFull,
    /// The PostgreSQL server cannot be reached or cannot serve for now. Retrying later may work.
    #[error("the gateway cannot reach its database ({0}); try again soon")]
    Unavailable(String),
    #[error(
        "the catalog's file was removed or replaced while the gateway ran, so nothing more is stored; stop the gateway, and put back catalog.rescued.sqlite or a backup"
    )]
    FileLost,
    #[error("the copy of the catalog's table {0} differs from the original")]
    BadCopy(&'static str),
    #[error("the catalog was written by a newer Seedhead (migration {0}); upgrade to open it")]
    NewerSchema(i64),
    #[error("the catalog cannot be migrated: {0}")]
    Migration(Arc<MigrateError>),
    #[error("the catalog's rows for torrent {0} are damaged")]
    DamagedTorrent(InfoHash),
    #[error("the catalog failed: {}", plain_message(.0))]
    Sql(Arc<sqlx::Error>),
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        const SQLITE_FULL: &str = "13";
        const SQLITE_IOERR_SHMSIZE: &str = "4874";
        match error.as_database_error().and_then(|error| error.code()).as_deref() {
            Some(SQLITE_FULL | SQLITE_IOERR_SHMSIZE) => Self::DiskFull,
            _ if is_unavailable(&error) => Self::Unavailable(unavailable_reason(&error)),
            _ => Self::Sql(error.into()),
        }
    }
}

impl From<MigrateError> for Error {
    fn from(error: MigrateError) -> Self {
        match error {
            MigrateError::VersionMissing(version) => Self::NewerSchema(version),
            MigrateError::Execute(error) | MigrateError::ExecuteMigration(error, _) => error.into(),
            error => Self::Migration(error.into()),
        }
    }
}

pub type Result<T> = std::result::Result<T, Error>;

/// Whether the error comes from the database server or the network, and not from the statement.
fn is_unavailable(error: &sqlx::Error) -> bool {
    // PostgreSQL's error codes for: a failed connection, exhausted resources, a shutdown, a
    // read-only standby, and a transaction that was idle for too long.
    const CLASSES: [&str; 5] = ["08", "53", "57", "25006", "25P03"];
    match error {
        sqlx::Error::Io(_)
        | sqlx::Error::Tls(_)
        | sqlx::Error::Protocol(_)
        | sqlx::Error::PoolTimedOut => true,
        sqlx::Error::Database(error) => error
            .try_downcast_ref::<PgDatabaseError>()
            .is_some_and(|error| CLASSES.iter().any(|class| error.code().starts_with(class))),
        _ => false,
    }
}

/// The error's message. For PostgreSQL, sqlx adds a line number in the server's source code. That
/// is left out, because users would take it for a line of their settings file.
fn plain_message(error: &sqlx::Error) -> String {
    let postgres =
        error.as_database_error().and_then(|it| it.try_downcast_ref::<PgDatabaseError>());
    postgres.map_or_else(|| error.to_string(), |error| error.message().into())
}

/// A short explanation of why the database is unavailable, for [`Error::Unavailable`].
pub fn unavailable_reason(error: &sqlx::Error) -> String {
    match error {
        sqlx::Error::Io(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
            "it hung up".into()
        }
        sqlx::Error::Io(error) => error.to_string(),
        sqlx::Error::Database(error) => error.message().into(),
        error => error.to_string(),
    }
}
