//! Connecting to the catalog and closing it, and beginning and committing transactions.

use url::Url;

use super::{
    Catalog, Changes, Result, Transaction,
    group_commit::WriteConnection,
    postgres::PostgresServer,
    sql::{DbPool, DbTransaction},
};

/// A member of a group holds a copy of each page that it changes, and each piece can change one.
const MAX_GROUPED_PIECES: usize = 16;

impl Catalog {
    /// Opens a catalog on a PostgreSQL server, and migrates it.
    pub async fn connect(url: &Url) -> Result<Self> {
        let server = PostgresServer::connect(url).await?;
        Ok(Self::new(DbPool::Postgres(server.clone()), DbPool::Postgres(server)))
    }

    /// Dropping the transaction undoes it.
    pub async fn begin(&self) -> Result<Transaction> {
        Ok(self.transaction(WriteConnection::Alone(self.begin_sql().await?)))
    }

    /// For an upload of this many pieces, which may share its commit with others. What those have
    /// written is not yet seen by the methods of [`Catalog`], so it must read only through its own.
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
        // This is the last chance to save a catalog whose files were removed. It logs what it finds.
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
    pub fn changes(&self) -> Changes {
        self.changes.clone()
    }

    pub async fn commit(mut self) -> Result<Changes> {
        self.append_to_change_log().await?;
        self.sql.commit().await?;
        if self.changes.jobs {
            self.job_changes.send_replace(());
        }
        Ok(self.changes)
    }
}
