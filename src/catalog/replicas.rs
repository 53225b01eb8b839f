//! Replicas: the shards and manifests that other Blossom servers store for this gateway.
//!
//! Every write that changes a file or a collection calls [`Transaction::rereplicate`] itself, so no
//! caller can forget to. That enqueues the job that updates the replica.

use serde::{Serialize, de::DeserializeOwned};

use super::{
    Catalog, ReplicatePayload, Result, Transaction,
    columns::{DbRow, FromRow, SqlU64},
    sql,
};
use crate::content::{ContentId, FileOrTorrentHash, to_usize};

/// The catalog's row for the replica of some content or of a folder: how it is encoded, and how
/// healthy it is.
pub struct ReplicaRecord {
    state: String,
    /// How many shards each server has, as given to [`Transaction::save_replica_health`].
    pub holders: serde_json::Value,
    /// How many servers can be lost before the replica cannot be rebuilt. None while the replica is
    /// incomplete or is being deleted.
    pub can_lose: Option<i64>,
    /// The report of the last time that the replica was sent, as given to [`Catalog::save_replica_report`].
    pub store: serde_json::Value,
    /// The report of the last time that the replica was read back.
    pub retrieve: serde_json::Value,
}

impl ReplicaRecord {
    pub fn state<T: DeserializeOwned>(&self) -> Result<T> {
        Ok(serde_json::from_str(&self.state).map_err(sqlx::Error::decode)?)
    }
}

impl FromRow for ReplicaRecord {
    fn from_row(row: &DbRow) -> sqlx::Result<Self> {
        let json = |name| -> sqlx::Result<serde_json::Value> {
            let text: Option<String> = row.get(name)?;
            Ok(text.and_then(|text| serde_json::from_str(&text).ok()).unwrap_or_default())
        };
        Ok(Self {
            state: row.get("state")?,
            holders: json("holders")?,
            can_lose: row.get("can_lose")?,
            store: json("store")?,
            retrieve: json("retrieve")?,
        })
    }
}

/// One shard or manifest of a replica, on one server.
#[derive(Clone, Debug, PartialEq)]
pub struct ReplicaBlob {
    pub server: String,
    pub sha256: ContentId,
    /// For a shard, the index of its stripe and its index within that stripe. None for a manifest.
    pub stripe_and_index: Option<(usize, usize)>,
    /// Whether the server is known to have a good copy that is still wanted. If not, the blob is
    /// *discarded*: it is to be deleted from the server.
    pub is_live: bool,
}

impl FromRow for ReplicaBlob {
    fn from_row(row: &DbRow) -> sqlx::Result<Self> {
        let index =
            |name| row.get::<Option<SqlU64>>(name).map(|index| index.map(|it| to_usize(it.0)));
        Ok(Self {
            server: row.get("server")?,
            sha256: row.get("sha256")?,
            stripe_and_index: index("stripe")?.zip(index("number")?),
            is_live: row.get("is_held")?,
        })
    }
}

impl Catalog {
    /// Turns replication on: each change to a file or a collection now enqueues a replicate job.
    pub fn replicating(self) -> Self {
        Self { replicates: true, ..self }
    }

    pub async fn replica(&self, target: FileOrTorrentHash) -> Result<Option<ReplicaRecord>> {
        let query = sql::query_as("SELECT * FROM replicas WHERE subject = $1");
        Ok(query.bind(target).fetch_optional(&self.readers).await?)
    }

    pub async fn replica_blobs(&self, target: FileOrTorrentHash) -> Result<Vec<ReplicaBlob>> {
        let query = sql::query_as(
            "SELECT * FROM replica_blobs WHERE subject = $1 ORDER BY stripe, number, server",
        );
        Ok(query.bind(target).fetch_all(&self.readers).await?)
    }

    /// A content's shards in a range of stripes, including those that are to be deleted.
    pub async fn shards(
        &self,
        id: ContentId,
        stripes: std::ops::Range<usize>,
    ) -> Result<Vec<ReplicaBlob>> {
        let query = sql::query_as(
            "SELECT * FROM replica_blobs WHERE subject = $1 AND stripe >= $2 AND stripe < $3 ORDER BY stripe, number",
        );
        let query =
            query.bind(id).bind(SqlU64::from(stripes.start)).bind(SqlU64::from(stripes.end));
        Ok(query.fetch_all(&self.readers).await?)
    }

    /// The next hash after `last` that has a replica or may need one: that of a content, a
    /// collection or an existing replica.
    pub async fn replica_subject_after(
        &self,
        last: Option<FileOrTorrentHash>,
    ) -> Result<Option<FileOrTorrentHash>> {
        let query = sql::query_scalar(
            "SELECT next FROM (
                 SELECT (SELECT id FROM contents WHERE id > $1 ORDER BY id LIMIT 1) AS next
                 UNION ALL SELECT (SELECT infohash FROM collections WHERE infohash > $1 ORDER BY infohash LIMIT 1)
                 UNION ALL SELECT (SELECT subject FROM replicas WHERE subject > $1 ORDER BY subject LIMIT 1)
             ) each_kind WHERE next IS NOT NULL ORDER BY next LIMIT 1",
        );
        Ok(query
            .bind(last.as_ref().map_or(&[][..], FileOrTorrentHash::as_bytes))
            .fetch_optional(&self.readers)
            .await?)
    }

    /// How many shards each server has, and how many servers the weakest replica can afford to
    /// lose.
    pub async fn replica_totals(&self) -> Result<(Vec<(String, u64)>, Option<i64>)> {
        let counts = sql::query_as(
            "SELECT server, COUNT(*) FROM replica_blobs WHERE is_held AND stripe IS NOT NULL GROUP BY server",
        );
        let counts: Vec<(String, SqlU64)> = counts.fetch_all(&self.readers).await?;
        let weakest = sql::query_scalar("SELECT MIN(can_lose) FROM replicas")
            .fetch_one(&self.readers)
            .await?;
        Ok((counts.into_iter().map(|(server, count)| (server, count.0)).collect(), weakest))
    }

    /// Saves the report of sending a replica if `is_store`, and otherwise the report of reading it
    /// back.
    pub async fn save_replica_report(
        &self,
        target: FileOrTorrentHash,
        is_store: bool,
        report: &impl Serialize,
    ) -> Result<()> {
        let update = sql::query(match is_store {
            true => "UPDATE replicas SET store = $2 WHERE subject = $1",
            false => "UPDATE replicas SET retrieve = $2 WHERE subject = $1",
        });
        Ok(update
            .bind(target)
            .bind(serde_json::json!(report).to_string())
            .execute(&self.writer)
            .await
            .map(drop)?)
    }
}

impl Transaction {
    /// Enqueues the job that updates the target's replica, if replication is on.
    pub async fn rereplicate(&mut self, target: FileOrTorrentHash) -> Result<()> {
        if self.replicates {
            self.enqueue_or_restart(&ReplicatePayload(target)).await?;
        }
        Ok(())
    }

    pub async fn put_replica(
        &mut self,
        target: FileOrTorrentHash,
        state: &impl Serialize,
    ) -> Result<()> {
        let upsert = sql::query(
            "INSERT INTO replicas (subject, state) VALUES ($1, $2) ON CONFLICT (subject) DO UPDATE SET state = $2",
        );
        Ok(upsert
            .bind(target)
            .bind(serde_json::json!(state).to_string())
            .execute(&mut self.sql)
            .await
            .map(drop)?)
    }

    /// Saves a replica's health: how many shards each server has, and how many servers can be lost.
    pub async fn save_replica_health(
        &mut self,
        target: FileOrTorrentHash,
        holders: &impl Serialize,
        can_lose: Option<i64>,
    ) -> Result<()> {
        let update =
            sql::query("UPDATE replicas SET holders = $2, can_lose = $3 WHERE subject = $1");
        let update = update.bind(target).bind(serde_json::json!(holders).to_string());
        Ok(update.bind(can_lose).execute(&mut self.sql).await.map(drop)?)
    }

    /// Records a shard or a manifest on a server. Does nothing if the replica's row has been
    /// deleted.
    pub async fn put_replica_blob(
        &mut self,
        target: FileOrTorrentHash,
        blob: &ReplicaBlob,
    ) -> Result<()> {
        let upsert = sql::query(
            "INSERT INTO replica_blobs (subject, server, sha256, stripe, number, is_held)
             SELECT subject, $2, $3, $4, $5, $6 FROM replicas WHERE subject = $1
             ON CONFLICT (subject, sha256, server) DO UPDATE SET is_held = $6",
        );
        let (stripe, number) = blob
            .stripe_and_index
            .map(|(stripe, number)| (SqlU64::from(stripe), SqlU64::from(number)))
            .unzip();
        let upsert =
            upsert.bind(target).bind(&blob.server).bind(blob.sha256).bind(stripe).bind(number);
        Ok(upsert.bind(blob.is_live).execute(&mut self.sql).await.map(drop)?)
    }

    /// Marks every shard and manifest of a replica to be deleted.
    pub async fn mark_replica_blobs_for_deletion(
        &mut self,
        target: FileOrTorrentHash,
    ) -> Result<()> {
        let update = sql::query("UPDATE replica_blobs SET is_held = FALSE WHERE subject = $1");
        Ok(update.bind(target).execute(&mut self.sql).await.map(drop)?)
    }

    pub async fn remove_replica_blob(
        &mut self,
        target: FileOrTorrentHash,
        blob: &ReplicaBlob,
    ) -> Result<()> {
        let delete = sql::query(
            "DELETE FROM replica_blobs WHERE subject = $1 AND sha256 = $2 AND server = $3",
        );
        Ok(delete
            .bind(target)
            .bind(blob.sha256)
            .bind(&blob.server)
            .execute(&mut self.sql)
            .await
            .map(drop)?)
    }

    pub async fn remove_replica_if_empty(&mut self, target: FileOrTorrentHash) -> Result<()> {
        let delete = sql::query(
            "DELETE FROM replicas WHERE subject = $1 AND NOT EXISTS (SELECT 1 FROM replica_blobs WHERE subject = $1)",
        );
        Ok(delete.bind(target).execute(&mut self.sql).await.map(drop)?)
    }
}
