//! Connecting to the catalog and closing it, and beginning and committing transactions.

use std::sync::Arc;

use url::Url;

use super::{
    Catalog, CommitChanges, CommitObserver, Result, Transaction,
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
            changes: CommitChanges::default(),
            job_changes,
            observer: Arc::clone(&self.observer),
            member: self.member,
            replicates: self.replicates,
        }
    }

    /// Sets the observer of every commit through this catalog and its clones. It can be set once.
    pub fn observe_commits(&self, observer: &Arc<dyn CommitObserver>) {
        self.observer.get_or_init(|| Arc::downgrade(observer));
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
    /// Commits, evicts the cached rows that are now stale, and removes the objects that are now
    /// unused. The commit is on disk when this returns.
    pub async fn commit(self) -> Result<()> {
        let observer = self.observer();
        if self.commit_without_sweep().await?
            && let Some(observer) = observer
        {
            observer.sweep().await;
        }
        Ok(())
    }

    /// The same as [`Self::commit`], for the sweep itself and for code that holds the sweep off.
    /// Returns whether a sweep is due.
    pub async fn commit_without_sweep(mut self) -> Result<bool> {
        let observer = self.observer();
        self.append_to_change_log().await?;
        let committed = self.sql.commit().await;
        if let Some(observer) = &observer {
            observer.invalidate(&self.changes);
        }
        committed?;
        if self.changes.jobs {
            self.job_changes.send_replace(());
        }
        if let Some(observer) = &observer {
            observer.notify(&self.changes);
        }
        Ok(self.changes.orphan_candidates)
    }

    fn observer(&self) -> Option<Arc<dyn CommitObserver>> {
        self.observer.get()?.upgrade()
    }
}
