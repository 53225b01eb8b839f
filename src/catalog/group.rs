//! Transactions that share one commit, and so one sync of the disk.
//!
//! They take turns inside one real transaction, each after a savepoint of its own. Whoever opens
//! the group also puts its commit in the queue for a turn, so it holds those who were waiting by
//! then, and no one waits for company.

use std::{
    ops::{Deref, DerefMut},
    sync::Arc,
};

use sqlx::{Sqlite, SqliteConnection};
use tokio::sync::{Mutex, OwnedMappedMutexGuard, OwnedMutexGuard, oneshot};

use super::{Error, Result};

type Sql = sqlx::Transaction<'static, Sqlite>;

#[derive(Clone, Default)]
pub struct Groups(Arc<Mutex<Option<Group>>>);

pub struct Group {
    sql: Sql,
    members: Vec<oneshot::Sender<Result<()>>>,
    /// Whether what follows the last savepoint is not to be committed.
    has_draft: bool,
}

/// The connection that a transaction writes on.
pub enum Writer {
    Alone(Sql),
    Grouped(OwnedMappedMutexGuard<Option<Group>, Group>),
}

impl Groups {
    pub async fn join(&self, begin: impl Future<Output = Result<Sql>>) -> Result<Writer> {
        let mut open = Arc::clone(&self.0).lock_owned().await;
        let group = match open.take() {
            Some(group) => group,
            None => {
                let sql = begin.await?;
                tokio::spawn(self.clone().commit());
                Group { sql, members: Vec::new(), has_draft: false }
            }
        };
        let mut group = OwnedMutexGuard::map(open, |open| open.insert(group));
        group.drop_draft().await?;
        sqlx::query("SAVEPOINT member").execute(&mut *group.sql).await?;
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
    /// On a full disk SQLite may have undone the whole transaction. The savepoint is then gone, this
    /// keeps failing, and so does the commit.
    async fn drop_draft(&mut self) -> Result<()> {
        if self.has_draft {
            sqlx::query("ROLLBACK TO member").execute(&mut *self.sql).await?;
            self.has_draft = false;
        }
        Ok(())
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
    type Target = SqliteConnection;

    fn deref(&self) -> &SqliteConnection {
        match self {
            Self::Alone(sql) => sql,
            Self::Grouped(group) => &group.sql,
        }
    }
}

impl DerefMut for Writer {
    fn deref_mut(&mut self) -> &mut SqliteConnection {
        match self {
            Self::Alone(sql) => sql,
            Self::Grouped(group) => &mut group.sql,
        }
    }
}
