//! The change log, from which the gateways of a cluster learn of each other's commits. Each commit
//! that makes something in a cache stale adds a numbered row. So a gateway that was disconnected
//! can tell exactly which changes it has missed.

use super::{Catalog, CommitChanges, Result, Transaction, columns::SqlU64, sql};

/// A commit that changes more contents and torrents than this is logged without the list, and
/// readers clear their whole caches.
const MAX_LISTED_CHANGES: usize = 2000;
/// Rows are deleted from the log once this many newer ones exist.
const MAX_LOG_ROWS: i64 = 10_000;
/// A gateway that is this many rows behind clears its caches, which costs less than catching up.
const MAX_ROWS_TO_CATCH_UP: usize = 1000;

/// One entry of the change log: what a commit by this gateway or by another one changed.
pub enum ChangeLogEntry {
    FromThisGateway(CommitChanges),
    FromOtherGateway(CommitChanges),
    /// The details are not available, so anything may have changed.
    Missed,
}

impl ChangeLogEntry {
    /// Whether a ban or a single user's quota may have changed.
    pub fn may_change_policy(&self) -> bool {
        match self {
            Self::FromThisGateway(changes) | Self::FromOtherGateway(changes) => changes.policy,
            Self::Missed => true,
        }
    }
}

impl Catalog {
    /// Reads the change log after the row numbered `last`, and advances `last`. Wakes this
    /// gateway's workers if another gateway may have changed the job queue.
    pub async fn read_change_log(&self, last: &mut Option<i64>) -> Result<Vec<ChangeLogEntry>> {
        let query = sql::query_as(
            "SELECT seq, author, changes FROM news WHERE seq >= $1 ORDER BY seq LIMIT $2",
        );
        let rows: Vec<(i64, i64, Option<String>)> = query
            .bind(*last)
            .bind(SqlU64::from(MAX_ROWS_TO_CATCH_UP))
            .fetch_all(&self.readers)
            .await?;
        if rows.first().is_none_or(|(seq, ..)| Some(*seq) != *last)
            || rows.len() == MAX_ROWS_TO_CATCH_UP
        {
            *last = sql::query_scalar("SELECT MAX(seq) FROM news").fetch_one(&self.readers).await?;
            self.job_changes.send_replace(());
            return Ok(vec![ChangeLogEntry::Missed]);
        }
        let mut entries = Vec::new();
        for (seq, author, json) in rows.into_iter().skip(1) {
            let changes = json.and_then(|json| serde_json::from_str::<CommitChanges>(&json).ok());
            let is_ours = Some(author) == self.member;
            if !is_ours && changes.as_ref().is_none_or(|changes| changes.jobs) {
                self.job_changes.send_replace(());
            }
            entries.push(changes.map_or(
                ChangeLogEntry::Missed,
                if is_ours {
                    ChangeLogEntry::FromThisGateway
                } else {
                    ChangeLogEntry::FromOtherGateway
                },
            ));
            *last = Some(seq);
        }
        Ok(entries)
    }

    pub(super) async fn trim_change_log(&self) -> Result<()> {
        let delete = sql::query("DELETE FROM news WHERE seq < (SELECT MAX(seq) FROM news) - $1");
        Ok(delete.bind(MAX_LOG_ROWS).execute(&self.writer).await.map(drop)?)
    }
}

impl Transaction {
    /// Adds this transaction's changes to the log, if the catalog is shared. Only one transaction
    /// writes at a time, so the rows are numbered in the order of the commits.
    pub(super) async fn append_to_change_log(&mut self) -> Result<()> {
        let Some(author) = self.member.filter(|_| self.changes != CommitChanges::default()) else {
            return Ok(());
        };
        let is_short =
            self.changes.contents.len() + self.changes.torrents.len() <= MAX_LISTED_CHANGES;
        let json = is_short.then(|| serde_json::json!(self.changes).to_string());
        let insert = sql::query(
            "INSERT INTO news (seq, author, changes) SELECT MAX(seq) + 1, $1, $2 FROM news",
        );
        Ok(insert.bind(author).bind(json).execute(&mut self.sql).await.map(drop)?)
    }
}
