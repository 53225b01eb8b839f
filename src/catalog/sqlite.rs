//! The catalog in a file.

use std::{ffi::c_int, fs, os::unix::fs::MetadataExt, path::Path, sync::Arc, time::Duration};

use sqlx::{
    SqliteConnection,
    sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous},
};

use super::{
    Catalog, Error, Result,
    handles::OpenSqliteFiles,
    migrations::{SQLITE_MIGRATIONS, migrator},
    sql::{self, DbPool},
};

pub const RESCUED_CATALOG: &str = "catalog.rescued.sqlite";

fn inode(path: &Path) -> Option<u64> {
    fs::metadata(path).ok().map(|file| file.ino())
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
                .after_connect(|connection, _| Box::pin(keep_query_plans(connection)))
        };
        let writer = pool(1).connect_with(options.clone()).await?;
        migrator(SQLITE_MIGRATIONS).run(&writer).await?;
        let readers = pool(4).connect_with(options.read_only(true)).await?;
        let inodes = [
            path.to_owned(),
            path.with_file_name(format!("{}-wal", path.file_name().unwrap_or_default().display())),
        ];
        let files = OpenSqliteFiles {
            inodes: inodes.map(|path| (path.clone(), inode(&path))),
            rescued: Default::default(),
        };
        Ok(Self {
            files: Some(Arc::new(files)),
            ..Self::new(DbPool::Sqlite(readers), DbPool::Sqlite(writer))
        })
    }

    /// Fails if the catalog's files are no longer the ones that it has open. The first time, it saves what
    /// those hold under another name.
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

    /// For a backup's catalog. It is not migrated.
    pub async fn open_to_read(path: &Path) -> Result<Self> {
        Self::open_without_migrating(SqliteConnectOptions::new().filename(path).read_only(true))
            .await
    }

    /// For a catalog that a gateway may be using. It is not migrated, and may turn out to be read-only.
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
                Err(Error::Newer(newer))
            }
            _ => Ok(Self::new(DbPool::Sqlite(readers.clone()), DbPool::Sqlite(readers))),
        }
    }

    /// What SQLite finds wrong with its own file.
    pub async fn faults(&self) -> Result<Vec<String>> {
        let DbPool::Sqlite(_) = self.readers else { return Ok(Vec::new()) };
        let found: Vec<String> =
            sql::query_scalar("PRAGMA quick_check(10)").fetch_all(&self.readers).await?;
        Ok(found.into_iter().filter(|line| line != "ok").collect())
    }
}

/// Writes the catalog as it is at one moment into an empty file.
pub(super) async fn vacuum_into(path: &Path, pool: &DbPool) -> Result<()> {
    // SQLite takes a relative name that starts with `file:` for a URI.
    let path = std::path::absolute(path).map_err(sqlx::Error::Io)?;
    let vacuum =
        sql::query("VACUUM INTO CAST($1 AS TEXT)").bind(path.as_os_str().as_encoded_bytes());
    Ok(vacuum.execute(pool).await.map(drop)?)
}

/// Gives an empty file the schema. It has no log beside it, so that it can be renamed.
pub(super) async fn create(path: &Path) -> Result<Catalog> {
    let options = SqliteConnectOptions::new().filename(path).foreign_keys(false);
    let pool = SqlitePoolOptions::new().max_connections(1).connect_with(options).await?;
    migrator(SQLITE_MIGRATIONS).run(&pool).await?;
    Ok(Catalog::new(DbPool::Sqlite(pool.clone()), DbPool::Sqlite(pool)))
}

/// SQLite would otherwise parse and plan most of our statements anew whenever their values change.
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
