//! The peers that have announced to any of the gateways that share a catalog, and the WebRTC messages
//! that are on their way from one gateway to another. PostgreSQL keeps these out of its log.

use std::{net::SocketAddr, time::Duration};

use super::{
    Catalog, Result,
    columns::{DbRow, FromRow, Unsigned},
    sql,
};
use crate::content::{InfoHash, in_memory};

/// A message that has waited longer is for a gateway that has died.
const SIGNAL_LIFETIME_SECONDS: i64 = 30;

pub struct SharedPeer {
    /// A browser's has port 0.
    pub address: SocketAddr,
    pub id: [u8; 20],
    pub is_webrtc: bool,
    pub is_seed: bool,
    /// Until it is forgotten.
    pub time_left: Duration,
    /// The gateway that it has announced to, unless that is this one.
    pub gateway: Option<i64>,
}

impl SharedPeer {
    /// A socket peer is known by its address, and a browser by its id.
    fn name(&self) -> String {
        if self.is_webrtc { hex::encode(self.id) } else { self.address.to_string() }
    }
}

impl FromRow for SharedPeer {
    fn from_row(row: &DbRow) -> sqlx::Result<Self> {
        Ok(Self {
            address: row.get::<String>("address")?.parse().map_err(sqlx::Error::decode)?,
            id: *row.get::<InfoHash>("peer_id")?.as_bytes(),
            is_webrtc: row.get("is_webrtc")?,
            is_seed: row.get("is_seed")?,
            time_left: Duration::from_secs(row.get::<Unsigned>("time_left")?.0),
            gateway: row.get("elsewhere")?,
        })
    }
}

impl Catalog {
    /// Like leaving, it does nothing to a browser of this id at another address.
    pub async fn enter_swarm(&self, infohash: InfoHash, peer: &SharedPeer) -> Result<()> {
        let upsert = sql::query(
            "INSERT INTO peers (infohash, name, address, gateway, peer_id, is_webrtc, is_seed, expires_at)
             VALUES ($1, $2, $3, $4, $5, $6, $7, unixepoch() + $8)
             ON CONFLICT (infohash, name) DO UPDATE SET gateway = $4, peer_id = $5, is_seed = $7, expires_at = excluded.expires_at
             WHERE peers.address = $3",
        );
        let upsert = upsert.bind(infohash).bind(peer.name()).bind(peer.address.to_string());
        let upsert =
            upsert.bind(self.member).bind(&peer.id[..]).bind(peer.is_webrtc).bind(peer.is_seed);
        Ok(upsert.bind(Unsigned(peer.time_left.as_secs())).execute(&self.writer).await.map(drop)?)
    }

    /// A browser that has gone on to another gateway stays.
    pub async fn leave_swarm(&self, infohash: InfoHash, peer: &SharedPeer) -> Result<()> {
        let delete = sql::query(
            "DELETE FROM peers WHERE infohash = $1 AND name = $2 AND address = $3 AND (gateway = $4 OR NOT is_webrtc)",
        );
        let delete = delete.bind(infohash).bind(peer.name()).bind(peer.address.to_string());
        Ok(delete.bind(self.member).execute(&self.writer).await.map(drop)?)
    }

    /// Up to `limit` of those who have announced last, and how many there are in all: seeds, and others.
    pub async fn swarm(
        &self,
        infohash: InfoHash,
        is_webrtc: bool,
        limit: usize,
    ) -> Result<(Vec<SharedPeer>, [usize; 2])> {
        let query = sql::query(
            "SELECT address, peer_id, is_webrtc, is_seed, expires_at - now AS time_left, NULLIF(gateway, $4) AS elsewhere,
                    COUNT(*) FILTER (WHERE is_seed) OVER () AS seeds, COUNT(*) FILTER (WHERE NOT is_seed) OVER () AS others
             FROM peers, (SELECT unixepoch() AS now) clock WHERE infohash = $1 AND is_webrtc = $2 AND expires_at > now
                 AND (NOT is_webrtc OR gateway IN (SELECT id FROM gateways WHERE expires_at >= now))
             ORDER BY expires_at DESC LIMIT $3",
        );
        let query = query.bind(infohash).bind(is_webrtc).bind(Unsigned::from(limit));
        let rows = query.bind(self.member).fetch_all(&self.readers).await?;
        let count = |name| {
            rows.first().map_or(Ok(0), |row| row.get(name).map(|Unsigned(count)| in_memory(count)))
        };
        let peers = rows.iter().map(SharedPeer::from_row).collect::<sqlx::Result<_>>()?;
        Ok((peers, [count("seeds")?, count("others")?]))
    }

    /// Leaves a message with the gateway that has this browser. Returns false if none has.
    pub async fn send_signal(&self, infohash: InfoHash, to: &[u8; 20], text: &str) -> Result<bool> {
        let insert = sql::query(
            "INSERT INTO signals (gateway, infohash, peer_id, text, expires_at)
             SELECT gateway, infohash, peer_id, $3, unixepoch() + $4 FROM peers WHERE infohash = $1 AND name = $2",
        );
        let insert =
            insert.bind(infohash).bind(hex::encode(to)).bind(text).bind(SIGNAL_LIFETIME_SECONDS);
        Ok(insert.execute(&self.writer).await? > 0)
    }

    pub async fn take_signals(&self) -> Result<Vec<(InfoHash, [u8; 20], String)>> {
        let delete = sql::query_as(
            "DELETE FROM signals WHERE gateway = $1 RETURNING infohash, peer_id, text",
        );
        let rows: Vec<(_, InfoHash, _)> = delete.bind(self.member).fetch_all(&self.writer).await?;
        Ok(rows.into_iter().map(|(infohash, to, text)| (infohash, *to.as_bytes(), text)).collect())
    }

    pub(super) async fn expire_peers_and_signals(&self, limit: usize) -> Result<()> {
        sql::query("DELETE FROM signals WHERE expires_at < unixepoch()")
            .execute(&self.writer)
            .await?;
        let delete = sql::query(
            "DELETE FROM peers WHERE expires_at <= GREATEST(unixepoch(),
                 (SELECT expires_at FROM peers ORDER BY expires_at DESC LIMIT 1 OFFSET $1))",
        );
        Ok(delete.bind(Unsigned::from(limit)).execute(&self.writer).await.map(drop)?)
    }
}
