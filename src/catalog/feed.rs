//! The torrents that make up the gateway's DHT feed: an index, and one torrent per event. The
//! current ones are public. Superseded ones are still seeded for a while, but are not announced.

use super::{Catalog, Result, Transaction, sql};
use crate::content::{EventId, InfoHash, Timestamp};

impl Catalog {
    pub async fn has_feed_torrent(&self, infohash: InfoHash) -> Result<bool> {
        let query = sql::query("SELECT 1 FROM feed_torrents WHERE infohash = $1").bind(infohash);
        Ok(query.fetch_optional(&self.readers).await?.is_some())
    }
}

impl Transaction {
    /// Adds a torrent to the feed. `event` is the event that the torrent contains, or None for an
    /// index.
    pub async fn add_feed_torrent(
        &mut self,
        infohash: InfoHash,
        event: Option<EventId>,
        now: Timestamp,
    ) -> Result<()> {
        let insert = sql::query(
            "INSERT INTO feed_torrents (infohash, event_id, created_at) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING",
        );
        insert.bind(infohash).bind(event).bind(now).execute(&mut self.sql).await?;
        self.changes.torrents.push(infohash);
        Ok(())
    }

    /// Marks the torrents in `current` as current and all others as superseded. Removes the
    /// torrents that were superseded before `expired`.
    pub async fn set_current_feed_torrents(
        &mut self,
        current: &[InfoHash],
        now: Timestamp,
        expired: Timestamp,
    ) -> Result<()> {
        let all = sql::query_as("SELECT infohash, superseded_at FROM feed_torrents");
        let all: Vec<(InfoHash, Option<Timestamp>)> = all.fetch_all(&mut self.sql).await?;
        for (infohash, before) in all {
            let superseded = if current.contains(&infohash) { None } else { before.or(Some(now)) };
            if superseded.is_some_and(|time| time < expired) {
                sql::query("DELETE FROM feed_torrents WHERE infohash = $1")
                    .bind(infohash)
                    .execute(&mut self.sql)
                    .await?;
                self.release_torrent(infohash).await?;
            } else if superseded != before {
                let update =
                    sql::query("UPDATE feed_torrents SET superseded_at = $2 WHERE infohash = $1");
                update.bind(infohash).bind(superseded).execute(&mut self.sql).await?;
                self.changes.torrents.push(infohash);
            }
        }
        Ok(())
    }
}
