//! What each relay has still to get: the events after its place in the list, and those that it
//! turned down for now.

use super::{Catalog, Result, Transaction, columns::Unsigned, sql};
use crate::content::{EventId, Timestamp};

pub struct Parcel {
    seq: i64,
    pub id: EventId,
    pub json: String,
}

pub enum Delivery<'a> {
    Taken,
    Later(Timestamp, &'a str),
    Refused(&'a str),
}

#[derive(Default, serde::Serialize)]
pub struct Backlog {
    pub waiting: u64,
    pub refused: u64,
    /// The relay's words for the latest event that it did not take.
    pub message: Option<String>,
}

impl Catalog {
    pub async fn next_parcel(&self, relay: &str, now: Timestamp) -> Result<Option<Parcel>> {
        let query = sql::query_as(
            "SELECT seq, id, json FROM events WHERE seq = COALESCE(
                 (SELECT MIN(seq) FROM events WHERE seq > COALESCE((SELECT offered FROM relays WHERE url = $1), 0)),
                 (SELECT MIN(seq) FROM relay_holdups WHERE url = $1 AND retry_at <= $2))",
        );
        let row = query.bind(relay).bind(now).fetch_optional(&self.readers).await?;
        Ok(row.map(|(seq, id, json)| Parcel { seq, id, json }))
    }

    pub async fn backlog(&self, relay: &str) -> Result<Backlog> {
        let query = sql::query_as(
            "SELECT count - COALESCE(passed - put_off, 0), COALESCE(refused, 0),
                    (SELECT message FROM relay_holdups WHERE url = $1 ORDER BY seq DESC LIMIT 1)
             FROM event_total LEFT JOIN relays ON url = $1",
        );
        let (Unsigned(waiting), Unsigned(refused), message) =
            query.bind(relay).fetch_one(&self.readers).await?;
        Ok(Backlog { waiting, refused, message })
    }
}

impl Transaction {
    pub async fn record_delivery(
        &mut self,
        relay: &str,
        parcel: &Parcel,
        delivery: Delivery<'_>,
    ) -> Result<()> {
        let advance = "INSERT INTO relays (url, offered) VALUES ($1, $2) ON CONFLICT (url) DO UPDATE SET offered = $2 WHERE relays.offered < $2";
        for sql in [advance, "DELETE FROM relay_holdups WHERE url = $1 AND seq = $2"] {
            sql::query(sql).bind(relay).bind(parcel.seq).execute(&mut self.sql).await?;
        }
        let (retry_at, message) = match delivery {
            Delivery::Taken => return Ok(()),
            Delivery::Later(time, message) => (Some(time), message),
            Delivery::Refused(message) => (None, message),
        };
        let insert = sql::query(
            "INSERT INTO relay_holdups (url, seq, message, retry_at) SELECT $1, seq, $3, $4 FROM events WHERE seq = $2",
        );
        insert
            .bind(relay)
            .bind(parcel.seq)
            .bind(message)
            .bind(retry_at)
            .execute(&mut self.sql)
            .await?;
        Ok(())
    }

    pub async fn retry_holdups(&mut self, relay: &str) -> Result<()> {
        sql::query("UPDATE relay_holdups SET retry_at = 0 WHERE url = $1")
            .bind(relay)
            .execute(&mut self.sql)
            .await?;
        Ok(())
    }
}
