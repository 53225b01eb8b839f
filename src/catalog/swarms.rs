//! The tracker state that the gateways of a cluster share: the peers that have announced to any of
//! them, and the WebRTC signalling messages on their way from one gateway to another. These tables
//! are unlogged, so PostgreSQL empties them after a crash.

use std::{net::SocketAddr, time::Duration};

use super::{
    Catalog, Result,
    columns::{DbRow, FromRow, SqlU64},
    sql,
};
use crate::content::{InfoHash, to_usize};

/// A WebRTC message that has waited this long is deleted, because the gateway that it is for must
/// have died.
const SIGNAL_LIFETIME_SECONDS: i64 = 30;

/// A BitTorrent or WebTorrent peer that has announced to some gateway of the cluster.
pub struct ClusterPeer {
    /// The peer's address. For a WebRTC peer, the port is 0.
    pub address: SocketAddr,
    pub id: [u8; 20],
    pub is_webrtc: bool,
    pub is_seed: bool,
    /// How long until the peer's announce expires.
    pub time_left: Duration,
    /// The id of the gateway that the peer announced to. None if that is this gateway.
    pub gateway: Option<i64>,
}

impl ClusterPeer {
    /// The peer's key within its swarm: the peer id for a WebRTC peer, and the address for any
    /// other.
    fn name(&self) -> String {
        if self.is_webrtc { hex::encode(self.id) } else { self.address.to_string() }
    }
}

impl FromRow for ClusterPeer {
    fn from_row(row: &DbRow) -> sqlx::Result<Self> {
        Ok(Self {
            address: row.get::<String>("address")?.parse().map_err(sqlx::Error::decode)?,
            id: *row.get::<InfoHash>("peer_id")?.as_bytes(),
            is_webrtc: row.get("is_webrtc")?,
            is_seed: row.get("is_seed")?,
            time_left: Duration::from_secs(row.get::<SqlU64>("time_left")?.0),
            gateway: row.get("elsewhere")?,
        })
    }
}

/// The tracker's access to the shared catalog, which reaches no other tables than these.
pub struct ClusterPeerTable(Catalog);

impl ClusterPeerTable {
    /// Adds a peer to a swarm, or refreshes it. A WebRTC peer with the same id at another address
    /// is left as it is, so that no one can displace a peer by using its id.
    pub async fn enter_swarm(&self, infohash: InfoHash, peer: &ClusterPeer) -> Result<()> {
        let upsert = sql::query(
            "INSERT INTO peers (infohash, name, address, gateway, peer_id, is_webrtc, is_seed, expires_at)
             VALUES ($1, $2, $3, $4, $5, $6, $7, unixepoch() + $8)
             ON CONFLICT (infohash, name) DO UPDATE SET gateway = $4, peer_id = $5, is_seed = $7, expires_at = excluded.expires_at
             WHERE peers.address = $3",
        );
        let upsert = upsert.bind(infohash).bind(peer.name()).bind(peer.address.to_string());
        let upsert =
            upsert.bind(self.0.member).bind(&peer.id[..]).bind(peer.is_webrtc).bind(peer.is_seed);
        Ok(upsert.bind(SqlU64(peer.time_left.as_secs())).execute(&self.0.writer).await.map(drop)?)
    }

    /// Removes a peer from a swarm. A WebRTC peer that has since announced to another gateway is
    /// not removed.
    pub async fn leave_swarm(&self, infohash: InfoHash, peer: &ClusterPeer) -> Result<()> {
        let delete = sql::query(
            "DELETE FROM peers WHERE infohash = $1 AND name = $2 AND address = $3 AND (gateway = $4 OR NOT is_webrtc)",
        );
        let delete = delete.bind(infohash).bind(peer.name()).bind(peer.address.to_string());
        Ok(delete.bind(self.0.member).execute(&self.0.writer).await.map(drop)?)
    }

    /// The `limit` peers of a swarm that announced most recently, and the swarm's numbers of
    /// seeders and leechers.
    pub async fn swarm(
        &self,
        infohash: InfoHash,
        is_webrtc: bool,
        limit: usize,
    ) -> Result<(Vec<ClusterPeer>, [usize; 2])> {
        let query = sql::query(
            "SELECT address, peer_id, is_webrtc, is_seed, expires_at - now AS time_left, NULLIF(gateway, $4) AS elsewhere,
                    COUNT(*) FILTER (WHERE is_seed) OVER () AS seeds, COUNT(*) FILTER (WHERE NOT is_seed) OVER () AS others
             FROM peers, (SELECT unixepoch() AS now) clock WHERE infohash = $1 AND is_webrtc = $2 AND expires_at > now
                 AND (NOT is_webrtc OR gateway IN (SELECT id FROM gateways WHERE expires_at >= now))
             ORDER BY expires_at DESC LIMIT $3",
        );
        let query = query.bind(infohash).bind(is_webrtc).bind(SqlU64::from(limit));
        let rows = query.bind(self.0.member).fetch_all(&self.0.readers).await?;
        let count = |name| {
            rows.first().map_or(Ok(0), |row| row.get(name).map(|SqlU64(count)| to_usize(count)))
        };
        let peers = rows.iter().map(ClusterPeer::from_row).collect::<sqlx::Result<_>>()?;
        Ok((peers, [count("seeds")?, count("others")?]))
    }

    /// Queues a WebRTC message for the gateway that a peer is connected to. Returns false if no
    /// gateway has that peer.
    pub async fn send_signal(&self, infohash: InfoHash, to: &[u8; 20], text: &str) -> Result<bool> {
        let insert = sql::query(
            "INSERT INTO signals (gateway, infohash, peer_id, text, expires_at)
             SELECT gateway, infohash, peer_id, $3, unixepoch() + $4 FROM peers WHERE infohash = $1 AND name = $2",
        );
        let insert =
            insert.bind(infohash).bind(hex::encode(to)).bind(text).bind(SIGNAL_LIFETIME_SECONDS);
        Ok(insert.execute(&self.0.writer).await? > 0)
    }

    /// Removes and returns the WebRTC messages for this gateway's peers, each with its torrent and
    /// recipient.
    pub async fn take_signals(&self) -> Result<Vec<(InfoHash, [u8; 20], String)>> {
        let delete = sql::query_as(
            "DELETE FROM signals WHERE gateway = $1 RETURNING infohash, peer_id, text",
        );
        let rows: Vec<(_, InfoHash, _)> =
            delete.bind(self.0.member).fetch_all(&self.0.writer).await?;
        Ok(rows.into_iter().map(|(infohash, to, text)| (infohash, *to.as_bytes(), text)).collect())
    }
}

impl Catalog {
    /// None unless the catalog is shared by a cluster.
    pub fn shared_peers(&self) -> Option<ClusterPeerTable> {
        self.is_shared().then(|| ClusterPeerTable(self.clone()))
    }

    pub(super) async fn expire_peers_and_signals(&self, limit: usize) -> Result<()> {
        sql::query("DELETE FROM signals WHERE expires_at < unixepoch()")
            .execute(&self.writer)
            .await?;
        let delete = sql::query(
            "DELETE FROM peers WHERE expires_at <= GREATEST(unixepoch(),
                 (SELECT expires_at FROM peers ORDER BY expires_at DESC LIMIT 1 OFFSET $1))",
        );
        Ok(delete.bind(SqlU64::from(limit)).execute(&self.writer).await.map(drop)?)
    }
}
