//! The outbox: which of the gateway's Nostr events each relay has yet to receive. Those are the
//! events after the relay's cursor in the `events` table, and the ones that the relay has asked to
//! get later. Deletions are sent before all other events.

use super::{Catalog, Result, Transaction, columns::SqlU64, sql};
use crate::content::{EventId, Timestamp};

/// The next Nostr event to send to one relay.
pub struct OutboxEvent {
    seq: i64,
    pub id: EventId,
    pub json: String,
    pub order: OutboxCursorPosition,
}

/// How an event that is about to be sent relates to the relay's cursor in the outbox.
#[derive(Clone, Copy, PartialEq)]
pub enum OutboxCursorPosition {
    /// The event is the first one after the cursor, or its retry is due.
    InOrder,
    /// The event is a deletion that is sent ahead of older events that are still waiting.
    Ahead,
    /// The event is a deletion that was already sent ahead, and the cursor has now reached it. It
    /// is not sent again.
    AlreadySent,
}

/// How a relay answered an event: it accepted the event, asked for a retry at a later time, or
/// refused it for good. The text is the relay's message.
pub enum RelayDeliveryOutcome<'a> {
    Accepted,
    RetryAt(Timestamp, &'a str),
    Refused(&'a str),
}

/// How many events one relay has yet to receive, and how many it has refused.
#[derive(Default, serde::Serialize)]
pub struct RelayBacklog {
    pub waiting: u64,
    pub refused: u64,
    /// The relay's message about the latest event that it did not accept.
    pub message: Option<String>,
}

impl Catalog {
    pub async fn next_outbox_event(
        &self,
        relay: &str,
        now: Timestamp,
    ) -> Result<Option<OutboxEvent>> {
        let place = sql::query_as("SELECT offered, deletions_offered FROM relays WHERE url = $1");
        let place: Option<(i64, i64)> = place.bind(relay).fetch_optional(&self.readers).await?;
        let (offered, deletions_offered) = place.unwrap_or_default();
        let candidates = sql::query_as(
            "SELECT (SELECT MIN(seq) FROM events WHERE kind = 5 AND seq > $4),
                    (SELECT MIN(h.seq) FROM relay_holdups h JOIN events e ON e.seq = h.seq
                     WHERE url = $1 AND retry_at <= $2 AND kind = 5),
                    (SELECT MIN(seq) FROM events WHERE seq > $3),
                    (SELECT MIN(seq) FROM relay_holdups WHERE url = $1 AND retry_at <= $2)",
        );
        let candidates =
            candidates.bind(relay).bind(now).bind(offered).bind(offered.max(deletions_offered));
        let (deletion, due_deletion, first, due): (Option<i64>, Option<i64>, _, _) =
            candidates.fetch_one(&self.readers).await?;
        let Some(seq) = deletion.or(due_deletion).or(first).or(due) else { return Ok(None) };
        let event = sql::query_as("SELECT id, kind, json FROM events WHERE seq = $1").bind(seq);
        let event: Option<(_, u16, _)> = event.fetch_optional(&self.readers).await?;
        Ok(event.map(|(id, kind, json)| {
            let has_gone_ahead = kind == 5 && seq <= deletions_offered && due_deletion != Some(seq);
            let order = match first {
                Some(first) if first < seq => OutboxCursorPosition::Ahead,
                Some(first) if first == seq && has_gone_ahead => OutboxCursorPosition::AlreadySent,
                _ => OutboxCursorPosition::InOrder,
            };
            OutboxEvent { seq, id, json, order }
        }))
    }

    pub async fn backlog(&self, relay: &str) -> Result<RelayBacklog> {
        let query = sql::query_as(
            "SELECT count - COALESCE(passed - put_off, 0), COALESCE(refused, 0),
                    (SELECT message FROM relay_holdups WHERE url = $1 ORDER BY seq DESC LIMIT 1)
             FROM event_total LEFT JOIN relays ON url = $1",
        );
        let (SqlU64(waiting), SqlU64(refused), message) =
            query.bind(relay).fetch_one(&self.readers).await?;
        Ok(RelayBacklog { waiting, refused, message })
    }
}

impl Transaction {
    /// Advances the relay's cursor past an event, and remembers the event if the relay did not
    /// accept it.
    pub async fn record_delivery(
        &mut self,
        relay: &str,
        outgoing: &OutboxEvent,
        delivery: RelayDeliveryOutcome<'_>,
    ) -> Result<()> {
        let advance = match outgoing.order {
            OutboxCursorPosition::Ahead => {
                "INSERT INTO relays (url, offered, deletions_offered) VALUES ($1, 0, $2)
                 ON CONFLICT (url) DO UPDATE SET deletions_offered = $2 WHERE relays.deletions_offered < $2"
            }
            _ => {
                "INSERT INTO relays (url, offered) VALUES ($1, $2)
                 ON CONFLICT (url) DO UPDATE SET offered = $2 WHERE relays.offered < $2"
            }
        };
        sql::query(advance).bind(relay).bind(outgoing.seq).execute(&mut self.sql).await?;
        if outgoing.order == OutboxCursorPosition::AlreadySent {
            return Ok(());
        }
        let delete = sql::query("DELETE FROM relay_holdups WHERE url = $1 AND seq = $2");
        delete.bind(relay).bind(outgoing.seq).execute(&mut self.sql).await?;
        let (retry_at, message) = match delivery {
            RelayDeliveryOutcome::Accepted => return Ok(()),
            RelayDeliveryOutcome::RetryAt(time, message) => (Some(time), message),
            RelayDeliveryOutcome::Refused(message) => (None, message),
        };
        let insert = sql::query(
            "INSERT INTO relay_holdups (url, seq, message, retry_at) SELECT $1, seq, $3, $4 FROM events WHERE seq = $2",
        );
        insert
            .bind(relay)
            .bind(outgoing.seq)
            .bind(message)
            .bind(retry_at)
            .execute(&mut self.sql)
            .await?;
        Ok(())
    }

    /// Makes every event that the relay has postponed or refused due for a retry now.
    pub async fn retry_undelivered_events(&mut self, relay: &str) -> Result<()> {
        sql::query("UPDATE relay_holdups SET retry_at = 0 WHERE url = $1")
            .bind(relay)
            .execute(&mut self.sql)
            .await?;
        Ok(())
    }
}
