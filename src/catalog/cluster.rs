//! The state of a cluster: which gateways share the catalog, which one is the leader that runs the
//! periodic tasks, and the tickets (short-lived secrets) that any of them may redeem.
//!
//! These tables exist only on PostgreSQL, and their times are by the database's clock.

use std::{collections::BTreeSet, time::Duration};

use serde::{Deserialize, Serialize};

use super::{Catalog, Result, Transaction, columns::SqlU64, sql};
use crate::content::ContentId;

/// The most tickets that are kept of each kind. The limit is per kind, so that a flood of one kind
/// cannot evict the others. The tickets that expire soonest are evicted first.
const MAX_TICKETS: i64 = 100_000;

/// What a gateway publishes about itself to the other gateways of its cluster.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ClusterMember {
    pub peer_id: [u8; 20],
    /// The addresses of the gateway's BitTorrent seeder. A gateway in the worker role has none.
    pub addresses: Vec<std::net::SocketAddr>,
    /// None while the gateway is starting, and for a command that has joined the cluster.
    #[serde(rename = "terms")]
    pub settings: Option<ClusterMemberSettings>,
}

/// The settings of a gateway that the other gateways of its cluster must know.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ClusterMemberSettings {
    /// Whether the gateway runs the jobs that convert, import and replicate.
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
    /// Makes this catalog a member of a cluster: its commits are now written to the change log,
    /// which the other gateways read.
    pub fn in_cluster(self) -> Self {
        Self { member: Some(rand::random()), ..self }
    }

    /// This gateway's id in its cluster. None if it is not in one.
    pub fn member_id(&self) -> Option<i64> {
        self.member
    }

    pub fn is_shared(&self) -> bool {
        self.member.is_some()
    }

    /// Writes this gateway's heartbeat, so that the others count it as alive for `term`.
    pub async fn send_heartbeat(&self, member: &ClusterMember, term: Duration) -> Result<()> {
        let upsert = sql::query(UPSERT_GATEWAY)
            .bind(self.member)
            .bind(serde_json::json!(member).to_string());
        Ok(upsert.bind(SqlU64(term.as_secs())).execute(&self.writer).await.map(drop)?)
    }

    /// The other gateways of the cluster whose heartbeats have not expired.
    pub async fn other_gateways(&self) -> Result<Vec<ClusterMember>> {
        let rows: Vec<String> = sql::query_scalar(SELECT_OTHER_GATEWAYS)
            .bind(self.member)
            .fetch_all(&self.readers)
            .await?;
        Ok(rows.iter().map(|json| serde_json::from_str(json).unwrap_or_default()).collect())
    }

    /// Takes or renews the leader's lease. Returns whether this gateway is the leader for the next
    /// `term`.
    pub async fn take_leader_lease(&self, term: Duration) -> Result<bool> {
        let update = sql::query(
            "UPDATE lease SET holder = $1, expires_at = unixepoch() + $2 WHERE holder = $1 OR expires_at < unixepoch()",
        );
        Ok(update.bind(self.member).bind(SqlU64(term.as_secs())).execute(&self.writer).await? > 0)
    }

    /// Removes this gateway from the cluster, and gives up the leader's lease if it has that.
    pub async fn leave_cluster(&self) -> Result<()> {
        for text in [
            "DELETE FROM gateways WHERE id = $1",
            "UPDATE lease SET expires_at = 0 WHERE holder = $1",
        ] {
            sql::query(text).bind(self.member).execute(&self.writer).await?;
        }
        Ok(())
    }

    /// Deletes the gateways, tickets, peers and WebRTC messages that have expired, and trims the
    /// tickets, the peers and the change log to their limits.
    pub async fn expire_cluster_rows(&self, max_peers: usize) -> Result<()> {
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

    /// None unless the catalog is shared by a cluster.
    pub fn tickets(&self) -> Option<OneTimeTokenTable> {
        self.is_shared().then(|| OneTimeTokenTable(self.clone()))
    }
}

/// The HTTP layer's access to the tickets in the shared catalog, which reaches no other table.
#[derive(Clone)]
pub struct OneTimeTokenTable(Catalog);

impl OneTimeTokenTable {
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
        let upsert = upsert.bind(kind).bind(digest).bind(value).bind(SqlU64(lifetime.as_secs()));
        Ok(upsert.execute(&self.0.writer).await.map(drop)?)
    }

    pub async fn ticket(&self, kind: &str, digest: ContentId) -> Result<Option<String>> {
        let query = sql::query_scalar(
            "SELECT value FROM tickets WHERE kind = $1 AND digest = $2 AND expires_at > unixepoch()",
        );
        Ok(query.bind(kind).bind(digest).fetch_optional(&self.0.readers).await?)
    }

    /// Deletes a ticket and returns its value, so that only one caller can redeem it.
    pub async fn take_ticket(&self, kind: &str, digest: ContentId) -> Result<Option<String>> {
        let delete = sql::query_scalar(
            "DELETE FROM tickets WHERE kind = $1 AND digest = $2 AND expires_at > unixepoch() RETURNING value",
        );
        Ok(delete.bind(kind).bind(digest).fetch_optional(&self.0.writer).await?)
    }
}

impl Transaction {
    /// Adds this gateway to the cluster, as alive for `term`. Returns true if no other gateway is
    /// alive.
    pub async fn join_cluster(&mut self, term: Duration) -> Result<bool> {
        let upsert =
            sql::query(UPSERT_GATEWAY).bind(self.member).bind("{}").bind(SqlU64(term.as_secs()));
        upsert.execute(&mut self.sql).await?;
        Ok(sql::query(SELECT_OTHER_GATEWAYS)
            .bind(self.member)
            .fetch_optional(&mut self.sql)
            .await?
            .is_none())
    }
}
