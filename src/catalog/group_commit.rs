//! Group commit: several small transactions share one database commit, and so one sync of the disk.
//!
//! The members of a group run one after another inside one database transaction, each after its own
//! savepoint. The first member also spawns the task that commits, and that task queues for the same
//! lock as the members. So a group contains whoever was already waiting, and no member is delayed
//! in the hope that more will come.

use std::{
    ops::{Deref, DerefMut},
    sync::Arc,
};

use tokio::sync::{Mutex, OwnedMappedMutexGuard, OwnedMutexGuard, oneshot};

use super::{
    Error, Result,
    sql::{self, DbTransaction, Executor},
};

/// Lets transactions join the group that will share the next commit, and starts a group if there is
/// none.
#[derive(Clone, Default)]
pub struct GroupCommitter(Arc<Mutex<Option<CommitGroup>>>);

/// One open database transaction, with the members that are waiting for it to be committed.
pub struct CommitGroup {
    sql: DbTransaction,
    members: Vec<oneshot::Sender<Result<()>>>,
    /// Whether the latest member has not asked to commit. If so, its writes must be rolled back.
    has_unfinished_member: bool,
    /// The first failure of a savepoint or a rollback. After one, every later step fails too. On a
    /// full disk SQLite can roll back the whole transaction, and a later savepoint would begin a
    /// new one that lacks the earlier members' writes.
    health: Result<()>,
}

/// The connection that a transaction writes on: its own database transaction, or one that it shares
/// with a commit group.
pub enum WriteConnection {
    Alone(DbTransaction),
    Grouped(OwnedMappedMutexGuard<Option<CommitGroup>, CommitGroup>),
}

impl GroupCommitter {
    /// Waits until no other member is writing, then sets a savepoint for a new member. `begin` is
    /// awaited only if no group is open.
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

    /// Commits the group and tells each member the result. This runs in a separate task, so that a
    /// member that is cancelled cannot leave the others without an answer.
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
    /// Rolls back to the last savepoint if its member was dropped without committing. Fails if that
    /// member's error rolled back the whole transaction, because the savepoint is then gone too.
    async fn roll_back_unfinished_member(&mut self) -> Result<()> {
        if self.has_unfinished_member {
            self.run("ROLLBACK TO member").await?;
            self.has_unfinished_member = false;
        }
        self.health.clone()
    }

    async fn run(&mut self, statement: &'static str) -> Result<()> {
        self.health.clone()?;
        // Assume a failure until the statement returns, in case this future is dropped before then.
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
