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
    sql::{self, On, Open},
};

#[derive(Clone, Default)]
pub struct Groups(Arc<Mutex<Option<Group>>>);

pub struct Group {
    sql: Open,
    members: Vec<oneshot::Sender<Result<()>>>,
    /// Whether what follows the last savepoint is not to be committed.
    has_draft: bool,
    /// On a full disk SQLite can undo the whole transaction. A later savepoint would begin a new
    /// one, so after a failure between members nothing more is tried.
    health: Result<()>,
}

/// The connection that a transaction writes on.
pub enum Writer {
    Alone(Open),
    Grouped(OwnedMappedMutexGuard<Option<Group>, Group>),
}

impl Groups {
    pub async fn join(&self, begin: impl Future<Output = Result<Open>>) -> Result<Writer> {
        let mut open = Arc::clone(&self.0).lock_owned().await;
        let group = match open.take() {
            Some(group) => group,
            None => {
                let sql = begin.await?;
                tokio::spawn(self.clone().commit());
                Group { sql, members: Vec::new(), has_draft: false, health: Ok(()) }
            }
        };
        let mut group = OwnedMutexGuard::map(open, |open| open.insert(group));
        group.drop_draft().await?;
        group.run("SAVEPOINT member").await?;
        group.has_draft = true;
        Ok(Writer::Grouped(group))
    }

    /// In a task of its own, so that no member's going away can leave the others in doubt.
    async fn commit(self) {
        let mut open = self.0.lock().await;
        let Some(mut group) = open.take() else { return };
        let outcome = match group.drop_draft().await {
            Ok(()) => group.sql.commit().await.map_err(Error::from),
            failure => failure,
        };
        for member in group.members {
            let _ = member.send(outcome.clone());
        }
    }
}

impl Group {
    /// Fails if a member's error has undone everything, because the savepoint is then gone too.
    async fn drop_draft(&mut self) -> Result<()> {
        if self.has_draft {
            self.run("ROLLBACK TO member").await?;
            self.has_draft = false;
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

impl Writer {
    pub async fn commit(self) -> Result<()> {
        match self {
            Self::Alone(sql) => Ok(sql.commit().await?),
            Self::Grouped(mut group) => {
                let (member, outcome) = oneshot::channel();
                group.members.push(member);
                group.has_draft = false;
                drop(group);
                outcome.await.map_err(|_| sqlx::Error::WorkerCrashed)?
            }
        }
    }
}

impl Deref for Writer {
    type Target = Open;

    fn deref(&self) -> &Open {
        match self {
            Self::Alone(sql) => sql,
            Self::Grouped(group) => &group.sql,
        }
    }
}

impl DerefMut for Writer {
    fn deref_mut(&mut self) -> &mut Open {
        match self {
            Self::Alone(sql) => sql,
            Self::Grouped(group) => &mut group.sql,
        }
    }
}

impl<'a> From<&'a mut Writer> for On<'a> {
    fn from(writer: &'a mut Writer) -> Self {
        Self::Open(writer)
    }
}
