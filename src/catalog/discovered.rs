//! What followed keys have announced and retracted, with a bound on each key's share.

use super::{
    Catalog, Page, Position, Result, Transaction, columns::Unsigned, name_folding::fold, sql,
};
use crate::content::{EventId, Owner, Timestamp};

pub struct Discovered<'a> {
    pub author: Owner,
    pub id: EventId,
    /// The hash of its address, if a later event can replace it.
    pub address: Option<EventId>,
    pub created_at: Timestamp,
    pub name: &'a str,
    pub json: &'a str,
}

impl Catalog {
    /// Each item as JSON.
    pub async fn discovered(&self, page: &Page) -> Result<Vec<(Position, (String,))>> {
        page.fetch("SELECT json, uploaded_at, id FROM discovered item", &self.readers).await
    }

    /// Whether this key's event is stored, or is known to be retracted.
    pub async fn knows_event(&self, author: Owner, id: EventId) -> Result<bool> {
        let query = sql::query_scalar(
            "SELECT EXISTS (SELECT 1 FROM discovered WHERE event_id = $2)
                 OR EXISTS (SELECT 1 FROM retractions WHERE owner = $1 AND event_id = $2)",
        );
        Ok(query.bind(author).bind(id).fetch_one(&self.readers).await?)
    }
}

impl Transaction {
    /// Beyond `limit`, the author's oldest go.
    pub async fn discover(&mut self, event: Discovered<'_>, limit: usize) -> Result<()> {
        let Discovered { author, id, address, created_at, name, json } = event;
        if let Some(address) = address {
            let older =
                sql::query("DELETE FROM discovered WHERE address = $1 AND uploaded_at <= $2");
            older.bind(address).bind(created_at).execute(&mut self.sql).await?;
        }
        let insert = sql::query(
            "INSERT INTO discovered (owner, event_id, uploaded_at, folded_name, json, address) SELECT $1, $2, $3, $4, $5, $6
             WHERE NOT EXISTS (SELECT 1 FROM retractions WHERE owner = $1 AND event_id = $2)
               AND NOT EXISTS (SELECT 1 FROM retractions WHERE owner = $1 AND event_id = $6 AND up_to >= $3)
               AND NOT EXISTS (SELECT 1 FROM discovered WHERE address = $6)
             ON CONFLICT DO NOTHING",
        );
        insert
            .bind(author)
            .bind(id)
            .bind(created_at)
            .bind(fold(name))
            .bind(json)
            .bind(address)
            .execute(&mut self.sql)
            .await?;
        let trim = sql::query(
            "DELETE FROM discovered WHERE id IN
                 (SELECT id FROM discovered WHERE owner = $1 ORDER BY uploaded_at DESC, id DESC LIMIT 1000 OFFSET $2)",
        );
        trim.bind(author).bind(Unsigned::from(limit)).execute(&mut self.sql).await?;
        Ok(())
    }

    /// Retracts the author's events at an address, up to a time.
    pub async fn retract_address(
        &mut self,
        author: Owner,
        address: EventId,
        up_to: Timestamp,
    ) -> Result<()> {
        for sql in [
            "DELETE FROM discovered WHERE owner = $1 AND address = $2 AND uploaded_at <= $3",
            "INSERT INTO retractions (owner, event_id, up_to) VALUES ($1, $2, $3)
             ON CONFLICT (owner, event_id) DO UPDATE SET up_to = $3 WHERE retractions.up_to < $3",
        ] {
            sql::query(sql).bind(author).bind(address).bind(up_to).execute(&mut self.sql).await?;
        }
        Ok(())
    }

    /// Only an author's own events are affected. Beyond `limit`, the oldest retractions are forgotten.
    pub async fn retract(&mut self, author: Owner, ids: &[EventId], limit: usize) -> Result<()> {
        for id in ids {
            for sql in [
                "DELETE FROM discovered WHERE owner = $1 AND event_id = $2",
                "INSERT INTO retractions (owner, event_id) VALUES ($1, $2) ON CONFLICT DO NOTHING",
            ] {
                sql::query(sql).bind(author).bind(id).execute(&mut self.sql).await?;
            }
        }
        let trim = sql::query(
            "DELETE FROM retractions WHERE owner = $1 AND id <= (SELECT id FROM retractions WHERE owner = $1 ORDER BY id DESC LIMIT 1 OFFSET $2)",
        );
        trim.bind(author).bind(Unsigned::from(limit)).execute(&mut self.sql).await?;
        Ok(())
    }

    pub async fn forget_unfollowed(&mut self, followed: &[Owner]) -> Result<()> {
        let authors =
            sql::query_scalar("SELECT owner FROM discovered UNION SELECT owner FROM retractions");
        let authors: Vec<Owner> = authors.fetch_all(&mut self.sql).await?;
        for author in authors.into_iter().filter(|author| !followed.contains(author)) {
            for sql in [
                "DELETE FROM discovered WHERE owner = $1",
                "DELETE FROM retractions WHERE owner = $1",
            ] {
                sql::query(sql).bind(author).execute(&mut self.sql).await?;
            }
        }
        Ok(())
    }
}
