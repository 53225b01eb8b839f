//! The catalog in a file.

use std::{ffi::c_int, path::Path, time::Duration};

use sqlx::{
    SqliteConnection,
    sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous},
};

use super::{
    Catalog, Error, Result, migrator,
    sql::{self, Pool},
};

/// In order. A released migration never changes: its checksum is in users' catalogs.
const MIGRATIONS: [(&str, &str); 9] = [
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
    ("bucket", include_str!("../../migrations/sqlite/0008_bucket.sql")),
    ("replicas", include_str!("../../migrations/sqlite/0009_replicas.sql")),
];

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
        migrator(&MIGRATIONS).run(&writer).await?;
        let readers = pool(4).connect_with(options.read_only(true)).await?;
        Ok(Self::new(Pool::Sqlite(readers), Pool::Sqlite(writer)))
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
            _ => Ok(Self::new(Pool::Sqlite(readers.clone()), Pool::Sqlite(readers))),
        }
    }

    /// Writes the catalog as it is at one moment into an empty file.
    pub async fn copy_to(&self, path: &Path) -> Result<()> {
        // SQLite takes a relative name that starts with `file:` for a URI.
        let path = std::path::absolute(path).map_err(sqlx::Error::Io)?;
        sql::query("VACUUM INTO CAST($1 AS TEXT)")
            .bind(path.as_os_str().as_encoded_bytes())
            .execute(&self.readers)
            .await?;
        Ok(())
    }

    /// What SQLite finds wrong with its own file.
    pub async fn faults(&self) -> Result<Vec<String>> {
        let Pool::Sqlite(_) = self.readers else { return Ok(Vec::new()) };
        let found: Vec<String> =
            sql::query_scalar("PRAGMA quick_check(10)").fetch_all(&self.readers).await?;
        Ok(found.into_iter().filter(|line| line != "ok").collect())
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
