//! The Nostr events that the gateway has signed to announce its public files and collections.
//!
//! Every write that could change what is public calls [`Transaction::reannounce`] itself, so no
//! caller can forget to. That enqueues an announce job. Until the job has run, the events about its
//! subject may be out of date, so they are not sent to relays or added to the DHT feed.

use super::{
    AnnouncePayload, AnnouncementSubject, Catalog, JobPayload, Result, Transaction,
    columns::SqlU64,
    sql::{self, DbTransaction},
};
use crate::content::{EventId, Owner, Timestamp};

/// A Nostr event that the gateway has signed and has not retracted.
#[derive(Clone, Debug)]
pub struct StoredNostrEvent {
    pub id: EventId,
    pub kind: u16,
    pub created_at: Timestamp,
    /// The owner of the file or collection that the event announces.
    pub owner: Option<Owner>,
    /// A hash of what the event says. If the wanted hash changes, the event is retracted and
    /// replaced.
    pub fingerprint: Vec<u8>,
    pub json: String,
    /// Whether the event may have been sent anywhere. If it has not, it can be deleted without a
    /// retraction.
    pub was_sent: bool,
}

/// The columns of a [`StoredNostrEvent`], in the order in which they are selected.
type EventRow = (EventId, u16, Timestamp, Option<Owner>, Vec<u8>, String, bool);

fn from_row(
    (id, kind, created_at, owner, fingerprint, json, has_left): EventRow,
) -> StoredNostrEvent {
    StoredNostrEvent { id, kind, created_at, owner, fingerprint, json, was_sent: has_left }
}

macro_rules! select {
    ($($rest:expr),+) => {
        concat!("SELECT id, kind, created_at, owner, fingerprint, json, has_left FROM events ", $($rest),+)
    };
}

impl Catalog {
    /// The Nostr kind and id of each event that announces one owner's file or collection.
    pub async fn announcements(
        &self,
        subject: AnnouncementSubject,
        owner: Owner,
    ) -> Result<Vec<(u16, EventId)>> {
        let query = sql::query_as(
            "SELECT kind, id FROM events WHERE subject = $1 AND owner = $2 ORDER BY seq",
        );
        Ok(query.bind(subject.to_bytes()).bind(owner).fetch_all(&self.readers).await?)
    }

    /// Up to `limit` deletion events (kind 5) that were created since this time, newest first.
    pub async fn newest_deletions(
        &self,
        since: Timestamp,
        limit: usize,
    ) -> Result<Vec<StoredNostrEvent>> {
        let query = sql::query_as(select!(
            "WHERE kind = 5 AND created_at >= $1 ORDER BY created_at DESC, seq DESC LIMIT $2"
        ));
        let rows = query.bind(since).bind(SqlU64::from(limit)).fetch_all(&self.readers).await?;
        Ok(rows.into_iter().map(from_row).collect())
    }

    /// The newest events that are not about the gateway itself, newest first.
    pub async fn newest_events(&self, limit: usize) -> Result<Vec<StoredNostrEvent>> {
        let query = sql::query_as(select!("WHERE subject <> $1 ORDER BY seq DESC LIMIT $2"));
        let rows = query
            .bind(AnnouncementSubject::Gateway.to_bytes())
            .bind(SqlU64::from(limit))
            .fetch_all(&self.readers)
            .await?;
        Ok(rows.into_iter().map(from_row).collect())
    }
}

impl Transaction {
    /// Enqueues the job that updates the subject's events, if the subject has events or is public.
    pub async fn reannounce(&mut self, subject: AnnouncementSubject) -> Result<()> {
        let bytes = subject.to_bytes();
        let matters: bool = sql::query_scalar(
            "SELECT EXISTS (SELECT 1 FROM events WHERE subject = $1 AND kind <> 5)
                 OR EXISTS (SELECT 1 FROM files WHERE content_id = $2 AND visibility = 'public')
                 OR EXISTS (SELECT 1 FROM collections WHERE infohash = $2 AND visibility = 'public')",
        )
        .bind(&bytes)
        .bind(&bytes[1..])
        .fetch_one(&mut self.sql)
        .await?;
        if matters {
            self.enqueue_or_restart(&AnnouncePayload(subject)).await?;
        }
        Ok(())
    }

    /// Enqueues an announce job for every public file and collection. That is needed when the
    /// gateway's URL or key has changed, because both are in every event.
    pub async fn reannounce_all(&mut self) -> Result<()> {
        // The prefixes 'f' and 'c' must match `AnnouncementSubject::to_bytes`. SQLite's `||` turns blobs into
        // text, which is why the result is cast back.
        let enqueue = sql::query(match *self.sql {
            DbTransaction::Sqlite(_) => {
                "INSERT OR REPLACE INTO jobs (kind, subject, state, place, due_at)
                 SELECT $1, CAST(subject AS BLOB), 'queued', $2, $2 FROM (
                     SELECT 'f' || content_id AS subject, uploaded_at FROM files WHERE visibility = 'public'
                     UNION ALL SELECT 'c' || infohash, uploaded_at FROM collections WHERE visibility = 'public'
                     ORDER BY uploaded_at)"
            }
            DbTransaction::Postgres(..) => {
                "INSERT INTO jobs (kind, subject, state, place, due_at)
                 SELECT $1, subject, 'queued', $2, $2 FROM (
                     SELECT 'f' || content_id AS subject, uploaded_at FROM files WHERE visibility = 'public'
                     UNION ALL SELECT 'c' || infohash, uploaded_at FROM collections WHERE visibility = 'public') public
                 GROUP BY subject ORDER BY MIN(uploaded_at)
                 ON CONFLICT (subject, kind) DO UPDATE SET state = 'queued', due_at = $2, attempts = 0, lease = NULL"
            }
        });
        enqueue.bind(AnnouncePayload::KIND).bind(Timestamp::now()).execute(&mut self.sql).await?;
        self.changes.jobs = true;
        Ok(())
    }

    pub async fn events_about(
        &mut self,
        subject: AnnouncementSubject,
    ) -> Result<Vec<StoredNostrEvent>> {
        let query =
            sql::query_as(select!("WHERE subject = $1 ORDER BY seq")).bind(subject.to_bytes());
        Ok(query.fetch_all(&mut self.sql).await?.into_iter().map(from_row).collect())
    }

    /// Stores a signed event. Returns false if there is already an event with the same id.
    pub async fn add_event(
        &mut self,
        subject: AnnouncementSubject,
        event: &StoredNostrEvent,
    ) -> Result<bool> {
        let insert = sql::query(
            "INSERT INTO events (id, kind, created_at, subject, owner, fingerprint, json) VALUES ($1, $2, $3, $4, $5, $6, $7)
             ON CONFLICT DO NOTHING",
        );
        let insert =
            insert.bind(event.id).bind(event.kind).bind(event.created_at).bind(subject.to_bytes());
        let insert = insert.bind(event.owner).bind(&event.fingerprint).bind(&event.json);
        Ok(insert.execute(&mut self.sql).await? > 0)
    }

    /// Deletes an event. The event's torrent in the DHT feed is removed at once too, because it
    /// contains the file's name.
    pub async fn remove_event(&mut self, id: EventId) -> Result<()> {
        sql::query("DELETE FROM events WHERE id = $1").bind(id).execute(&mut self.sql).await?;
        let torrent =
            sql::query_scalar("DELETE FROM feed_torrents WHERE event_id = $1 RETURNING infohash")
                .bind(id);
        for infohash in torrent.fetch_all(&mut self.sql).await? {
            self.release_torrent(infohash).await?;
        }
        Ok(())
    }

    /// Marks an event as sent. Call this before sending the event anywhere, and send it only if
    /// this returns true. It returns false if the event has been deleted, or if its subject has an
    /// announce job that may still retract it.
    pub async fn try_mark_sent(&mut self, id: EventId) -> Result<bool> {
        let update = sql::query("UPDATE events SET has_left = TRUE
             WHERE id = $1 AND NOT EXISTS (SELECT 1 FROM jobs WHERE jobs.subject = events.subject AND jobs.kind = $2)");
        Ok(update.bind(id).bind(AnnouncePayload::KIND).execute(&mut self.sql).await? > 0)
    }
}
