//! Opens a catalog that is a SQLite file, and stops writing if that file is deleted or replaced
//! while it is open.

use std::{ffi::c_int, fs, os::unix::fs::MetadataExt, path::Path, sync::Arc, time::Duration};

use sqlx::{
    SqliteConnection,
    sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous},
};

use super::{
    Catalog, Error, Result,
    handles::SqliteFileIdentity,
    migrations::{SQLITE_MIGRATIONS, migrator},
    sql::{self, DbPool},
};

/// The name of the emergency copy that is written if the catalog's file is deleted while it is
/// open.
pub const RESCUED_CATALOG: &str = "catalog.rescued.sqlite";

fn inode(path: &Path) -> Option<u64> {
    fs::metadata(path).ok().map(|file| file.ino())
}

impl Catalog {
    /// Opens or creates a catalog's file, and applies new migrations.
    pub async fn open(path: &Path) -> Result<Self> {
        let options = SqliteConnectOptions::new()
            .filename(path)
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full)
            .pragma("journal_size_limit", (64 << 20).to_string())
            // Keep SQLite's temporary files in memory. They would otherwise need a temporary folder
            // with free space.
            .pragma("temp_store", "memory");
        let pool = |size| {
            SqlitePoolOptions::new()
                .max_connections(size)
                .acquire_timeout(Duration::from_secs(120))
                .test_before_acquire(false)
                .idle_timeout(None)
                .max_lifetime(None)
                .after_connect(|connection, _| Box::pin(keep_query_plans(connection)))
        };
        let writer = pool(1).connect_with(options.clone()).await?;
        migrator(SQLITE_MIGRATIONS).run(&writer).await?;
        let readers = pool(4).connect_with(options.read_only(true)).await?;
        let inodes = [
            path.to_owned(),
            path.with_file_name(format!("{}-wal", path.file_name().unwrap_or_default().display())),
        ];
        let files = SqliteFileIdentity {
            inodes: inodes.map(|path| (path.clone(), inode(&path))),
            rescued: Default::default(),
        };
        Ok(Self {
            files: Some(Arc::new(files)),
            ..Self::new(DbPool::Sqlite(readers), DbPool::Sqlite(writer))
        })
    }

    /// Fails if the files that SQLite has open have been deleted or replaced. The first time, it
    /// also saves their contents as [`RESCUED_CATALOG`].
    pub async fn check_files(&self) -> Result<()> {
        let Some(files) = &self.files else { return Ok(()) };
        if files.inodes.iter().all(|(path, opened)| inode(path) == *opened) {
            return Ok(());
        }
        let rescuing = || async {
            tracing::error!("{}", Error::FileLost);
            if let Err(error) =
                self.rescue(&files.inodes[0].0.with_file_name(RESCUED_CATALOG)).await
            {
                tracing::error!("cannot write {RESCUED_CATALOG}: {error}");
            }
        };
        files.rescued.get_or_init(rescuing).await;
        Err(Error::FileLost)
    }

    async fn rescue(&self, to: &Path) -> Result<()> {
        let mut options = fs::File::options();
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let file =
            options.write(true).create(true).truncate(true).open(to).map_err(sqlx::Error::Io)?;
        vacuum_into(to, &self.writer).await?;
        Ok(file.sync_all().map_err(sqlx::Error::Io)?)
    }

    /// Opens a backup's catalog read-only, without migrating it.
    pub async fn open_to_read(path: &Path) -> Result<Self> {
        Self::open_without_migrating(SqliteConnectOptions::new().filename(path).read_only(true))
            .await
    }

    /// Opens a catalog that a running gateway may also have open, without migrating it. Writes may
    /// fail, because the file may be read-only.
    pub async fn open_beside_gateway(path: &Path) -> Result<Self> {
        Self::open_without_migrating(
            SqliteConnectOptions::new().filename(path).busy_timeout(Duration::from_secs(60)),
        )
        .await
    }

    async fn open_without_migrating(options: SqliteConnectOptions) -> Result<Self> {
        let readers = SqlitePoolOptions::new().max_connections(1).connect_with(options).await?;
        let version = sqlx::query_scalar("SELECT MAX(version) FROM _sqlx_migrations");
        match version.fetch_one(&readers).await? {
            newer if newer > SQLITE_MIGRATIONS.len().try_into().unwrap_or(i64::MAX) => {
                Err(Error::NewerSchema(newer))
            }
            _ => Ok(Self::new(DbPool::Sqlite(readers.clone()), DbPool::Sqlite(readers))),
        }
    }

    /// The damage that SQLite's integrity check finds in the file. Always empty on PostgreSQL.
    pub async fn integrity_errors(&self) -> Result<Vec<String>> {
        let DbPool::Sqlite(_) = self.readers else { return Ok(Vec::new()) };
        let found: Vec<String> =
            sql::query_scalar("PRAGMA quick_check(10)").fetch_all(&self.readers).await?;
        Ok(found.into_iter().filter(|line| line != "ok").collect())
    }
}

/// Writes a consistent copy of the catalog to an empty file.
pub(super) async fn vacuum_into(path: &Path, pool: &DbPool) -> Result<()> {
    // Make the path absolute, because SQLite treats a name that starts with `file:` as a URI.
    let path = std::path::absolute(path).map_err(sqlx::Error::Io)?;
    let vacuum =
        sql::query("VACUUM INTO CAST($1 AS TEXT)").bind(path.as_os_str().as_encoded_bytes());
    Ok(vacuum.execute(pool).await.map(drop)?)
}

/// Creates the schema in an empty file. The file gets no write-ahead log, so it can be renamed by
/// itself.
pub(super) async fn create(path: &Path) -> Result<Catalog> {
    let options = SqliteConnectOptions::new().filename(path).foreign_keys(false);
    let pool = SqlitePoolOptions::new().max_connections(1).connect_with(options).await?;
    migrator(SQLITE_MIGRATIONS).run(&pool).await?;
    Ok(Catalog::new(DbPool::Sqlite(pool.clone()), DbPool::Sqlite(pool)))
}

/// Turns on SQLite's query planner stability guarantee. Without it, SQLite parses and plans most of
/// our prepared statements again whenever their parameters change.
#[expect(unsafe_code, reason = "neither a pragma nor sqlx has this setting")]
async fn keep_query_plans(connection: &mut SqliteConnection) -> sqlx::Result<()> {
    use libsqlite3_sys::{SQLITE_DBCONFIG_ENABLE_QPSG, sqlite3_db_config};
    let mut locked = connection.lock_handle().await?;
    let handle = locked.as_raw_handle().as_ptr();
    let no_answer = std::ptr::null_mut::<c_int>();
    // SAFETY: the lock keeps the connection open and ours, and this option takes an int and an int*.
    unsafe { sqlite3_db_config(handle, SQLITE_DBCONFIG_ENABLE_QPSG, 1 as c_int, no_answer) };
    Ok(())
}
