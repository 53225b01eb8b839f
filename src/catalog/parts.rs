//! Parts: content that an owner has uploaded for a collection that is not made yet.

use super::{Catalog, Result, Transaction, columns::Unsigned};
use crate::content::{ContentId, Owner, Timestamp};

impl Catalog {
    pub async fn has_part(&self, owner: Owner, id: ContentId) -> Result<bool> {
        let query = sqlx::query("SELECT 1 FROM parts WHERE owner = $1 AND content_id = $2")
            .bind(owner)
            .bind(id);
        Ok(query.fetch_optional(&self.readers).await?.is_some())
    }

    /// Owners who have parts and have added none since `time`.
    pub async fn idle_part_owners(&self, time: Timestamp) -> Result<Vec<Owner>> {
        let query =
            sqlx::query_scalar("SELECT owner FROM parts GROUP BY owner HAVING MAX(added_at) < $1");
        Ok(query.bind(time).fetch_all(&self.readers).await?)
    }
}

impl Transaction {
    /// Returns whether the part is new to this owner.
    pub async fn put_part(&mut self, owner: Owner, id: ContentId, now: Timestamp) -> Result<bool> {
        let touch =
            sqlx::query("UPDATE parts SET added_at = $3 WHERE owner = $1 AND content_id = $2");
        if touch.bind(owner).bind(id).bind(now).execute(&mut *self.sql).await?.rows_affected() > 0 {
            return Ok(false);
        }
        let insert =
            sqlx::query("INSERT INTO parts (owner, content_id, added_at) VALUES ($1, $2, $3)");
        insert.bind(owner).bind(id).bind(now).execute(&mut *self.sql).await?;
        Ok(true)
    }

    pub async fn parts(&mut self, owner: Owner) -> Result<Vec<ContentId>> {
        let query = sqlx::query_scalar("SELECT content_id FROM parts WHERE owner = $1").bind(owner);
        Ok(query.fetch_all(&mut *self.sql).await?)
    }

    /// Removes a part, if there is one, and its content if nothing else holds that.
    pub async fn remove_part(&mut self, owner: Owner, id: ContentId) -> Result<()> {
        let delete = sqlx::query_scalar(
            "DELETE FROM parts WHERE owner = $1 AND content_id = $2 RETURNING (SELECT size FROM contents WHERE id = $2)",
        );
        if let Some(Unsigned(size)) =
            delete.bind(owner).bind(id).fetch_optional(&mut *self.sql).await?
        {
            self.refund(owner, size).await?;
            self.release_content(id).await?;
        }
        Ok(())
    }
}
