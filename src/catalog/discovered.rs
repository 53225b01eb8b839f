//! The Nostr events that followed users have published, and those that they have retracted. The
//! number of rows for each author is limited.

use super::{
    Catalog, ListPageRequest, PageCursor, Result, Transaction, columns::SqlU64, name_folding::fold,
    sql,
};
use crate::content::{EventId, Owner, Timestamp};

/// A Nostr event in which a followed user announces a file or a torrent.
pub struct DiscoveredEvent<'a> {
    pub author: Owner,
    pub id: EventId,
    /// For an addressable event (NIP-01), the hash of its address. A newer event with the same
    /// address replaces this one.
    pub address: Option<EventId>,
    pub created_at: Timestamp,
    pub name: &'a str,
    pub json: &'a str,
}

impl Catalog {
    /// A page of the items that followed users have announced, each as JSON.
    pub async fn discovered(&self, page: &ListPageRequest) -> Result<Vec<(PageCursor, (String,))>> {
        page.fetch("SELECT json, uploaded_at, id FROM discovered item", &self.readers).await
    }

    /// Whether this event is already stored, or its author is known to have retracted it.
    pub async fn knows_event(&self, author: Owner, id: EventId) -> Result<bool> {
        let query = sql::query_scalar(
            "SELECT EXISTS (SELECT 1 FROM discovered WHERE event_id = $2)
                 OR EXISTS (SELECT 1 FROM retractions WHERE owner = $1 AND event_id = $2)",
        );
        Ok(query.bind(author).bind(id).fetch_one(&self.readers).await?)
    }
}

impl Transaction {
    /// Stores an event, unless it has been retracted or replaced. If the author then has more than
    /// `limit` events, the oldest are deleted.
    pub async fn add_discovered_event(
        &mut self,
        event: DiscoveredEvent<'_>,
        limit: usize,
    ) -> Result<()> {
        let DiscoveredEvent { author, id, address, created_at, name, json } = event;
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
        trim.bind(author).bind(SqlU64::from(limit)).execute(&mut self.sql).await?;
        Ok(())
    }

    /// Deletes the author's events at an address that were created no later than `up_to`, and
    /// remembers not to store them again.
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

    /// Deletes these events and remembers not to store them again. Events by other authors are not
    /// affected. Only the author's newest `limit` retractions are remembered.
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
        trim.bind(author).bind(SqlU64::from(limit)).execute(&mut self.sql).await?;
        Ok(())
    }

    /// Deletes the events and retractions of every author who is not in `followed`.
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
