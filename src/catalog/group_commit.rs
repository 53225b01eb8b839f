//! Transactions that share one commit, and so one sync of the disk.
//!
//! They take turns inside one real transaction, each after a savepoint of its own. Whoever opens
//! the group also puts its commit in the queue for a turn, so it holds those who were waiting by
//! then, and no one waits for company.

use std::{
    ops::{Deref, DerefMut},
    sync::Arc,
};

use tokio::sync::{Mutex, OwnedMappedMutexGuard, OwnedMutexGuard, oneshot};

use super::{
    Error, Result,
    sql::{self, DbTransaction, Executor},
};

#[derive(Clone, Default)]
pub struct GroupCommitter(Arc<Mutex<Option<CommitGroup>>>);

pub struct CommitGroup {
    sql: DbTransaction,
    members: Vec<oneshot::Sender<Result<()>>>,
    /// Whether what follows the last savepoint is not to be committed.
    has_unfinished_member: bool,
    /// On a full disk SQLite can undo the whole transaction. A later savepoint would begin a new
    /// one, so after a failure between members nothing more is tried.
    health: Result<()>,
}

/// The connection that a transaction writes on.
pub enum WriteConnection {
    Alone(DbTransaction),
    Grouped(OwnedMappedMutexGuard<Option<CommitGroup>, CommitGroup>),
}

impl GroupCommitter {
    pub async fn join(
        &self,
        begin: impl Future<Output = Result<DbTransaction>>,
    ) -> Result<WriteConnection> {
        let mut open = Arc::clone(&self.0).lock_owned().await;
        let group = match open.take() {
            Some(group) => group,
            None => {
                let sql = begin.await?;
                tokio::spawn(self.clone().commit());
                CommitGroup {
                    sql,
                    members: Vec::new(),
                    has_unfinished_member: false,
                    health: Ok(()),
                }
            }
        };
        let mut group = OwnedMutexGuard::map(open, |open| open.insert(group));
        group.roll_back_unfinished_member().await?;
        group.run("SAVEPOINT member").await?;
        group.has_unfinished_member = true;
        Ok(WriteConnection::Grouped(group))
    }

    /// In a task of its own, so that no member's going away can leave the others in doubt.
    async fn commit(self) {
        let mut open = self.0.lock().await;
        let Some(mut group) = open.take() else { return };
        let outcome = match group.roll_back_unfinished_member().await {
            Ok(()) => group.sql.commit().await.map_err(Error::from),
            failure => failure,
        };
        for member in group.members {
            let _ = member.send(outcome.clone());
        }
    }
}

impl CommitGroup {
    /// Fails if a member's error has undone everything, because the savepoint is then gone too.
    async fn roll_back_unfinished_member(&mut self) -> Result<()> {
        if self.has_unfinished_member {
            self.run("ROLLBACK TO member").await?;
            self.has_unfinished_member = false;
        }
        self.health.clone()
    }

    async fn run(&mut self, statement: &'static str) -> Result<()> {
        self.health.clone()?;
        // It stays so if the caller goes away before the outcome is known.
        self.health = Err(sqlx::Error::WorkerCrashed.into());
        let outcome = sql::query(statement).execute(&mut self.sql).await;
        self.health = outcome.map(drop).map_err(Error::from);
        self.health.clone()
    }
}

impl WriteConnection {
    pub async fn commit(self) -> Result<()> {
        match self {
            Self::Alone(sql) => Ok(sql.commit().await?),
            Self::Grouped(mut group) => {
                let (member, outcome) = oneshot::channel();
                group.members.push(member);
                group.has_unfinished_member = false;
                drop(group);
                outcome.await.map_err(|_| sqlx::Error::WorkerCrashed)?
            }
        }
    }
}

impl Deref for WriteConnection {
    type Target = DbTransaction;

    fn deref(&self) -> &DbTransaction {
        match self {
            Self::Alone(sql) => sql,
            Self::Grouped(group) => &group.sql,
        }
    }
}

impl DerefMut for WriteConnection {
    fn deref_mut(&mut self) -> &mut DbTransaction {
        match self {
            Self::Alone(sql) => sql,
            Self::Grouped(group) => &mut group.sql,
        }
    }
}

impl<'a> From<&'a mut WriteConnection> for Executor<'a> {
    fn from(writer: &'a mut WriteConnection) -> Self {
        Self::InTransaction(writer)
    }
}
