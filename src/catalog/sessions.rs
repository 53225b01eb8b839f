//! The sessions of signed-in browsers. Only the hash of each session's cookie is stored.

use super::{Catalog, Result, Transaction, columns::SqlU64, sql};
use crate::content::{ContentId, Owner, Timestamp};

impl Catalog {
    pub async fn session(&self, digest: ContentId, now: Timestamp) -> Result<Option<Owner>> {
        let query =
            sql::query_scalar("SELECT owner FROM sessions WHERE digest = $1 AND expires_at > $2");
        Ok(query.bind(digest).bind(now).fetch_optional(&self.readers).await?)
    }
}

impl Transaction {
    /// Stores a session. If the owner then has more than `limit` sessions, the oldest are deleted.
    pub async fn add_session(
        &mut self,
        digest: ContentId,
        owner: Owner,
        expires_at: Timestamp,
        limit: usize,
    ) -> Result<()> {
        let insert =
            sql::query("INSERT INTO sessions (digest, owner, expires_at) VALUES ($1, $2, $3)");
        insert.bind(digest).bind(owner).bind(expires_at).execute(&mut self.sql).await?;
        let trim = sql::query(
            "DELETE FROM sessions WHERE owner = $1 AND id <= (SELECT id FROM sessions WHERE owner = $1 ORDER BY id DESC LIMIT 1 OFFSET $2)",
        );
        trim.bind(owner).bind(SqlU64::from(limit)).execute(&mut self.sql).await?;
        Ok(())
    }

    pub async fn remove_session(&mut self, digest: ContentId) -> Result<()> {
        let delete = sql::query("DELETE FROM sessions WHERE digest = $1");
        delete.bind(digest).execute(&mut self.sql).await?;
        Ok(())
    }

    pub async fn expire_sessions(&mut self, now: Timestamp) -> Result<()> {
        let delete = sql::query("DELETE FROM sessions WHERE expires_at <= $1");
        delete.bind(now).execute(&mut self.sql).await?;
        Ok(())
    }
}
