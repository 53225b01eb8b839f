//! Parts: content that an owner has uploaded for a collection that has not been created yet. A part
//! holds the content, and counts against the owner's quota, until then.

use super::{Catalog, Result, Transaction, columns::SqlU64, sql};
use crate::content::{ContentId, Owner, Timestamp};

impl Catalog {
    pub async fn size_of_parts(&self, owner: Owner) -> Result<u64> {
        let query = sql::query_scalar(
            "SELECT CAST(COALESCE(SUM(size), 0) AS BIGINT) FROM parts JOIN contents ON id = content_id WHERE owner = $1",
        );
        Ok(query.bind(owner).fetch_one(&self.readers).await.map(|SqlU64(size)| size)?)
    }

    pub async fn parts(&self, owner: Owner) -> Result<Vec<ContentId>> {
        let query = sql::query_scalar("SELECT content_id FROM parts WHERE owner = $1").bind(owner);
        Ok(query.fetch_all(&self.readers).await?)
    }

    pub async fn anonymous_part_owners(&self) -> Result<Vec<Owner>> {
        let query = sql::query_scalar("SELECT DISTINCT owner FROM parts WHERE length(owner) = 16");
        Ok(query.fetch_all(&self.readers).await?)
    }

    /// The owners who have parts but have added none since `time`. An owner who has an unfinished
    /// resumable upload for a folder is not idle.
    pub async fn idle_part_owners(&self, time: Timestamp) -> Result<Vec<Owner>> {
        let query =
            sql::query_scalar("SELECT owner FROM parts GROUP BY owner HAVING MAX(added_at) < $1 AND NOT EXISTS (
                 SELECT 1 FROM uploads WHERE holder = parts.owner AND content_id IS NULL AND folder IS NOT NULL)");
        Ok(query.bind(time).fetch_all(&self.readers).await?)
    }
}

impl Transaction {
    /// Records a part, or updates the time of an existing one. Returns whether the part is new. No
    /// part is made for content that the owner already has in a file or a collection.
    pub async fn put_part(&mut self, owner: Owner, id: ContentId, now: Timestamp) -> Result<bool> {
        let touch =
            sql::query("UPDATE parts SET added_at = $3 WHERE owner = $1 AND content_id = $2");
        if touch.bind(owner).bind(id).bind(now).execute(&mut self.sql).await? > 0 {
            return Ok(false);
        }
        if self.owner_has_hold(owner, id).await? {
            return Ok(false);
        }
        let insert =
            sql::query("INSERT INTO parts (owner, content_id, added_at) VALUES ($1, $2, $3)");
        insert.bind(owner).bind(id).bind(now).execute(&mut self.sql).await?;
        Ok(true)
    }

    /// Removes a part, and its content if that has no other hold. Returns false if there was no
    /// such part.
    pub async fn remove_part(&mut self, owner: Owner, id: ContentId) -> Result<bool> {
        let is_removed = self.take_over_part(owner, id).await?;
        if is_removed {
            self.release_content(id).await?;
        }
        Ok(is_removed)
    }

    /// Removes a part but not its content, so the caller must give the content another hold in this
    /// transaction. Returns false if there was no such part.
    pub async fn take_over_part(&mut self, owner: Owner, id: ContentId) -> Result<bool> {
        let delete = sql::query_scalar(
            "DELETE FROM parts WHERE owner = $1 AND content_id = $2 RETURNING (SELECT size FROM contents WHERE id = $2)",
        );
        let removed = delete.bind(owner).bind(id).fetch_optional(&mut self.sql).await?;
        let Some(SqlU64(size)) = removed else { return Ok(false) };
        self.refund(owner, size).await?;
        Ok(true)
    }
}
