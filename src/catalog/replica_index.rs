//! The records of the replica index, which says which manifest is current for each replica, what
//! has been deleted, and what admins have blocked or banned. `replica/index/` publishes the index
//! to the replica servers, so that a restore does not depend on a server listing its blobs.

use std::{collections::HashMap, ops::RangeInclusive, sync::LazyLock};

use nostr::PublicKey;
use serde::{Deserialize, Serialize};

use super::{
    Catalog, JobPayload, ReplicatePayload, Result, Transaction,
    columns::{DbRow, FromRow, SqlU64},
    sql,
};
use crate::content::{ContentId, FileOrTorrentHash, Owner, Timestamp};

/// The hash that stands for the replica index itself. No content has this hash, so the index can be
/// queued, stored and audited like any other replica.
pub static REPLICA_INDEX_HASH: LazyLock<FileOrTorrentHash> =
    LazyLock::new(|| FileOrTorrentHash::Content([0; 32].into()));

/// One versioned entry of the replica index.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ReplicaIndexRecord {
    /// Of two records with the same key, the one with the higher version wins. A record about a
    /// manifest has that manifest's version.
    pub version: u64,
    #[serde(flatten)]
    pub fact: ReplicaIndexValue,
}

/// What an entry of the replica index says: which manifest is current, or that something was
/// deleted, blocked, unblocked, banned or unbanned.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum ReplicaIndexValue {
    Manifest {
        subject: FileOrTorrentHash,
        sha256: ContentId,
    },
    Deleted {
        subject: FileOrTorrentHash,
    },
    Blocked {
        subject: FileOrTorrentHash,
        cause: FileOrTorrentHash,
        reason: String,
        created: Timestamp,
    },
    Unblocked {
        subject: FileOrTorrentHash,
    },
    Banned {
        pubkey: PublicKey,
        reason: String,
    },
    Unbanned {
        pubkey: PublicKey,
    },
}

impl ReplicaIndexValue {
    /// The key of the record. Opposites, such as a ban and its lifting, have the same key, so that
    /// the later one replaces the earlier.
    pub fn key(&self) -> Vec<u8> {
        match self {
            Self::Manifest { subject, .. } | Self::Deleted { subject } => {
                [subject.as_bytes(), b"m"].concat()
            }
            Self::Blocked { subject, .. } | Self::Unblocked { subject } => {
                [subject.as_bytes(), b"b"].concat()
            }
            Self::Banned { pubkey, .. } | Self::Unbanned { pubkey } => {
                [&pubkey.as_bytes()[..], b"k"].concat()
            }
        }
    }

    fn kind(&self) -> &'static str {
        match self {
            Self::Manifest { .. } => "manifest",
            Self::Blocked { .. } | Self::Banned { .. } => "policy",
            Self::Deleted { .. } | Self::Unblocked { .. } | Self::Unbanned { .. } => "tombstone",
        }
    }
}

impl FromRow for ReplicaIndexRecord {
    fn from_row(row: &DbRow) -> sqlx::Result<Self> {
        serde_json::from_str(&row.get::<String>("record")?).map_err(sqlx::Error::decode)
    }
}

const SELECT_BY_KEY: &str = "SELECT record FROM replica_index WHERE key = $1";

impl Catalog {
    /// The record that names the subject's current manifest, or says that the subject was deleted.
    pub async fn manifest_record(
        &self,
        subject: FileOrTorrentHash,
    ) -> Result<Option<ReplicaIndexRecord>> {
        let query = sql::query_as(SELECT_BY_KEY).bind(ReplicaIndexValue::Deleted { subject }.key());
        Ok(query.fetch_optional(&self.readers).await?)
    }

    /// Whether the record about the subject's manifest has changed since the index was last
    /// published.
    pub async fn awaits_index(&self, subject: FileOrTorrentHash) -> Result<bool> {
        let query = sql::query("SELECT 1 FROM replica_index WHERE key = $1 AND NOT is_published");
        Ok(query
            .bind(ReplicaIndexValue::Deleted { subject }.key())
            .fetch_optional(&self.readers)
            .await?
            .is_some())
    }

    /// The records whose keys start with a byte in this range, ordered by key.
    pub async fn index_records(
        &self,
        first_bytes: RangeInclusive<u8>,
    ) -> Result<Vec<ReplicaIndexRecord>> {
        let query = sql::query_as(
            "SELECT record FROM replica_index WHERE key >= $1 AND key <= $2 ORDER BY key",
        );
        let highest = [&[*first_bytes.end()][..], &[u8::MAX; 32]].concat();
        Ok(query.bind(vec![*first_bytes.start()]).bind(highest).fetch_all(&self.readers).await?)
    }

    pub async fn count_index_records(&self) -> Result<u64> {
        let query = sql::query_scalar("SELECT COUNT(*) FROM replica_index");
        Ok(query.fetch_one(&self.readers).await.map(|SqlU64(count)| count)?)
    }

    /// The key and the version of each record that has changed since the index was last published.
    pub async fn unpublished_records(&self) -> Result<Vec<(Vec<u8>, SqlU64)>> {
        let query = sql::query_as("SELECT key, version FROM replica_index WHERE NOT is_published");
        Ok(query.fetch_all(&self.readers).await?)
    }
}

impl Transaction {
    pub async fn index_record(&mut self, key: &[u8]) -> Result<Option<ReplicaIndexRecord>> {
        Ok(sql::query_as(SELECT_BY_KEY).bind(key).fetch_optional(&mut self.sql).await?)
    }

    /// Saves a record, and enqueues the job that publishes the index.
    pub async fn put_index_record(&mut self, record: &ReplicaIndexRecord) -> Result<()> {
        let upsert = sql::query(
            "INSERT INTO replica_index (key, kind, version, record, is_published) VALUES ($1, $2, $3, $4, FALSE)
             ON CONFLICT (key) DO UPDATE SET kind = $2, version = $3, record = $4, is_published = FALSE",
        );
        let upsert =
            upsert.bind(record.fact.key()).bind(record.fact.kind()).bind(SqlU64(record.version));
        upsert.bind(serde_json::json!(record).to_string()).execute(&mut self.sql).await?;
        self.enqueue_index().await
    }

    /// Enqueues the job that publishes the index. A job that is waiting for its first attempt keeps
    /// its position, so that a steady stream of uploads cannot delay it for ever. A job that is
    /// waiting for a retry becomes due at once.
    pub async fn enqueue_index(&mut self) -> Result<()> {
        let job = ReplicatePayload(*REPLICA_INDEX_HASH);
        let delete =
            sql::query("DELETE FROM jobs WHERE subject = $1 AND state = 'queued' AND attempts > 0");
        delete.bind(job.encode()).execute(&mut self.sql).await?;
        self.enqueue(&job).await
    }

    /// Saves a record with a version that is higher than `floor` and than the record that it
    /// replaces.
    pub async fn record_fact(&mut self, fact: ReplicaIndexValue, floor: u64) -> Result<()> {
        let last = self.index_record(&fact.key()).await?.map_or(0, |record| record.version);
        let version = Timestamp::now().0.max(last.max(floor) + 1);
        self.put_index_record(&ReplicaIndexRecord { version, fact }).await
    }

    /// Updates the index's records of blocks and bans to match the `blocks` and `bans` tables.
    pub async fn record_policy(&mut self) -> Result<()> {
        let blocks = sql::query_as("SELECT subject, cause, reason, created_at FROM blocks");
        let blocks: Vec<(FileOrTorrentHash, FileOrTorrentHash, String, Timestamp)> =
            blocks.fetch_all(&mut self.sql).await?;
        let bans: Vec<(Owner, String)> =
            sql::query_as("SELECT owner, reason FROM bans").fetch_all(&mut self.sql).await?;
        let blocks = blocks.into_iter().map(|(subject, cause, reason, created)| {
            ReplicaIndexValue::Blocked { subject, cause, reason, created }
        });
        let bans = bans.into_iter().filter_map(|(owner, reason)| {
            Some(ReplicaIndexValue::Banned { pubkey: owner.key()?, reason })
        });

        let recorded = sql::query_as("SELECT record FROM replica_index WHERE kind = 'policy'");
        let recorded: Vec<ReplicaIndexRecord> = recorded.fetch_all(&mut self.sql).await?;
        let mut recorded: HashMap<_, _> =
            recorded.into_iter().map(|record| (record.fact.key(), record.fact)).collect();
        for fact in blocks.chain(bans).collect::<Vec<_>>() {
            if recorded.remove(&fact.key()).as_ref() != Some(&fact) {
                self.record_fact(fact, 0).await?;
            }
        }
        for lifted in recorded.into_values() {
            match lifted {
                ReplicaIndexValue::Blocked { subject, .. } => {
                    self.record_fact(ReplicaIndexValue::Unblocked { subject }, 0).await?
                }
                ReplicaIndexValue::Banned { pubkey, .. } => {
                    self.record_fact(ReplicaIndexValue::Unbanned { pubkey }, 0).await?
                }
                _ => {}
            }
        }
        Ok(())
    }

    pub async fn mark_published(&mut self, (key, version): &(Vec<u8>, SqlU64)) -> Result<()> {
        let update = sql::query(
            "UPDATE replica_index SET is_published = TRUE WHERE key = $1 AND version = $2",
        );
        Ok(update.bind(key).bind(SqlU64(version.0)).execute(&mut self.sql).await.map(drop)?)
    }

    pub async fn has_unpublished_records(&mut self) -> Result<bool> {
        let query = sql::query("SELECT 1 FROM replica_index WHERE NOT is_published LIMIT 1");
        Ok(query.fetch_optional(&mut self.sql).await?.is_some())
    }

    /// Deletes the published tombstones (records of deletions, and of lifted blocks and bans) that
    /// are older than `before`. A tombstone is kept while some server has yet to delete its
    /// subject's blobs.
    pub async fn forget_tombstones(&mut self, before: Timestamp) -> Result<()> {
        let delete = sql::query(
            "DELETE FROM replica_index WHERE kind = 'tombstone' AND version < $1 AND is_published
             AND NOT EXISTS (SELECT 1 FROM replicas WHERE subject = substr(key, 1, length(key) - 1))",
        );
        Ok(delete.bind(before).execute(&mut self.sql).await.map(drop)?)
    }
}
