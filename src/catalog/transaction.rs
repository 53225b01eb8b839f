//! Connecting to the catalog and closing it, and beginning and committing transactions.

use url::Url;

use super::{
    Catalog, Changes, Result, Transaction,
    group_commit::WriteConnection,
    postgres::PostgresServer,
    sql::{DbPool, DbTransaction},
};

/// Uploads with more pieces than this commit alone. A savepoint keeps a copy in memory of each
/// database page that is changed after it, and each piece can change another page.
const MAX_GROUPED_PIECES: usize = 16;

impl Catalog {
    /// Opens a catalog on a PostgreSQL server, and migrates it.
    pub async fn connect(url: &Url) -> Result<Self> {
        let server = PostgresServer::connect(url).await?;
        Ok(Self::new(DbPool::Postgres(server.clone()), DbPool::Postgres(server)))
    }

    /// Begins a write transaction, waiting for any other to end. Dropping it without a commit rolls
    /// it back.
    pub async fn begin(&self) -> Result<Transaction> {
        Ok(self.transaction(WriteConnection::Alone(self.begin_sql().await?)))
    }

    /// Begins the transaction for an upload of this many pieces. A small upload may share its
    /// commit with others. The methods of [`Catalog`] do not yet see what those others have
    /// written, so the caller must read only through the transaction.
    pub async fn begin_upload(&self, pieces: usize) -> Result<Transaction> {
        if pieces > MAX_GROUPED_PIECES {
            return self.begin().await;
        }
        Ok(self.transaction(self.groups.join(self.begin_sql()).await?))
    }

    pub(super) async fn begin_sql(&self) -> Result<DbTransaction> {
        self.check_files().await?;
        Ok(self.writer.begin().await?)
    }

    fn transaction(&self, sql: WriteConnection) -> Transaction {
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
        // This is the last chance to save a catalog whose files were deleted. The check logs its
        // own failure.
        let _ = self.check_files().await;
        for pool in [&self.readers, &self.writer] {
            match pool {
                DbPool::Sqlite(pool) => pool.close().await,
                DbPool::Postgres(server) => server.close().await,
            }
        }
    }
}

impl Transaction {
    /// What the transaction has changed so far.
    pub fn changes(&self) -> Changes {
        self.changes.clone()
    }

    /// Commits to disk, wakes the job workers if the queue changed, and returns what was changed.
    pub async fn commit(mut self) -> Result<Changes> {
        self.append_to_change_log().await?;
        self.sql.commit().await?;
        if self.changes.jobs {
            self.job_changes.send_replace(());
        }
        Ok(self.changes)
    }
}
