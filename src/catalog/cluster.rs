//! The gateways that share a catalog, their one lease, and the secrets that any of them may redeem.
//! These tables are PostgreSQL's alone, and their times are by its clock.

use std::{collections::BTreeSet, time::Duration};

use serde::{Deserialize, Serialize};

use super::{Catalog, Result, Transaction, columns::Unsigned, sql};
use crate::content::ContentId;

/// Of each kind, so that no flood of one pushes out the others. Those that end first go.
const MAX_TICKETS: i64 = 100_000;

/// What a gateway tells the others of itself.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Member {
    pub peer_id: [u8; 20],
    /// Its seeder's. A worker has none.
    pub addresses: Vec<std::net::SocketAddr>,
    /// None while it is starting, and for a command.
    pub terms: Option<Terms>,
}

/// What the others must know of its settings.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Terms {
    pub works: bool,
    pub encrypts: bool,
    pub replica_servers: BTreeSet<String>,
}

const UPSERT_GATEWAY: &str =
    "INSERT INTO gateways (id, member, expires_at) VALUES ($1, $2, unixepoch() + $3)
                    ON CONFLICT (id) DO UPDATE SET member = $2, expires_at = excluded.expires_at";
const SELECT_OTHER_GATEWAYS: &str =
    "SELECT member FROM gateways WHERE id <> $1 AND expires_at >= unixepoch() ORDER BY id";

impl Catalog {
    /// From here on, its commits are told to other gateways.
    pub fn shared(self) -> Self {
        Self { member: Some(rand::random()), ..self }
    }

    pub fn member(&self) -> Option<i64> {
        self.member
    }

    pub fn is_shared(&self) -> bool {
        self.member.is_some()
    }

    /// Counts us as alive for `term`.
    pub async fn stay(&self, member: &Member, term: Duration) -> Result<()> {
        let upsert = sql::query(UPSERT_GATEWAY)
            .bind(self.member)
            .bind(serde_json::json!(member).to_string());
        Ok(upsert.bind(Unsigned(term.as_secs())).execute(&self.writer).await.map(drop)?)
    }

    pub async fn other_gateways(&self) -> Result<Vec<Member>> {
        let rows: Vec<String> = sql::query_scalar(SELECT_OTHER_GATEWAYS)
            .bind(self.member)
            .fetch_all(&self.readers)
            .await?;
        Ok(rows.iter().map(|json| serde_json::from_str(json).unwrap_or_default()).collect())
    }

    /// Takes or renews the lease. Returns whether it is ours for `term`.
    pub async fn lead(&self, term: Duration) -> Result<bool> {
        let update = sql::query(
            "UPDATE lease SET holder = $1, expires_at = unixepoch() + $2 WHERE holder = $1 OR expires_at < unixepoch()",
        );
        Ok(update.bind(self.member).bind(Unsigned(term.as_secs())).execute(&self.writer).await? > 0)
    }

    pub async fn leave(&self) -> Result<()> {
        for text in [
            "DELETE FROM gateways WHERE id = $1",
            "UPDATE lease SET expires_at = 0 WHERE holder = $1",
        ] {
            sql::query(text).bind(self.member).execute(&self.writer).await?;
        }
        Ok(())
    }

    /// Removes the rows whose time is over, and those beyond their limits.
    pub async fn tidy_cluster(&self, max_peers: usize) -> Result<()> {
        sql::query("DELETE FROM gateways WHERE expires_at < unixepoch()")
            .execute(&self.writer)
            .await?;
        let delete = sql::query(
            "DELETE FROM tickets WHERE (kind, digest) IN (
                 SELECT kind, digest FROM (
                     SELECT *, ROW_NUMBER() OVER (PARTITION BY kind ORDER BY expires_at DESC) AS place FROM tickets
                 ) ranked WHERE place > $1 OR expires_at <= unixepoch())",
        );
        delete.bind(MAX_TICKETS).execute(&self.writer).await?;
        self.expire_peers_and_signals(max_peers).await?;
        self.trim_change_log().await
    }

    pub async fn put_ticket(
        &self,
        kind: &str,
        digest: ContentId,
        value: &str,
        lifetime: Duration,
    ) -> Result<()> {
        let upsert = sql::query(
            "INSERT INTO tickets (kind, digest, value, expires_at) VALUES ($1, $2, $3, unixepoch() + $4)
             ON CONFLICT (kind, digest) DO UPDATE SET value = $3, expires_at = excluded.expires_at",
        );
        let upsert = upsert.bind(kind).bind(digest).bind(value).bind(Unsigned(lifetime.as_secs()));
        Ok(upsert.execute(&self.writer).await.map(drop)?)
    }

    pub async fn ticket(&self, kind: &str, digest: ContentId) -> Result<Option<String>> {
        let query = sql::query_scalar(
            "SELECT value FROM tickets WHERE kind = $1 AND digest = $2 AND expires_at > unixepoch()",
        );
        Ok(query.bind(kind).bind(digest).fetch_optional(&self.readers).await?)
    }

    pub async fn take_ticket(&self, kind: &str, digest: ContentId) -> Result<Option<String>> {
        let delete = sql::query_scalar(
            "DELETE FROM tickets WHERE kind = $1 AND digest = $2 AND expires_at > unixepoch() RETURNING value",
        );
        Ok(delete.bind(kind).bind(digest).fetch_optional(&self.writer).await?)
    }
}

impl Transaction {
    /// Counts us as alive for `term`, and returns whether no other gateway is.
    pub async fn join(&mut self, term: Duration) -> Result<bool> {
        let upsert =
            sql::query(UPSERT_GATEWAY).bind(self.member).bind("{}").bind(Unsigned(term.as_secs()));
        upsert.execute(&mut self.sql).await?;
        Ok(sql::query(SELECT_OTHER_GATEWAYS)
            .bind(self.member)
            .fetch_optional(&mut self.sql)
            .await?
            .is_none())
    }
}
