//! Channels: signed lists of files that their publishers can update. The catalog keeps only the
//! latest manifest of each channel.

use super::{Catalog, Result, Transaction, columns::SqlU64, sql};
use crate::content::SigningKeyId;

impl Catalog {
    /// The sequence number and the JSON of a channel's latest manifest.
    pub async fn manifest(&self, key: SigningKeyId) -> Result<Option<(u64, String)>> {
        let query = sql::query_as("SELECT sequence, manifest FROM channels WHERE public_key = $1")
            .bind(key);
        Ok(query
            .fetch_optional(&self.readers)
            .await?
            .map(|(SqlU64(sequence), json)| (sequence, json)))
    }
}

impl Transaction {
    pub async fn channel_sequence(&mut self, key: SigningKeyId) -> Result<Option<u64>> {
        let query =
            sql::query_scalar("SELECT sequence FROM channels WHERE public_key = $1").bind(key);
        Ok(query.fetch_optional(&mut self.sql).await?.map(|SqlU64(sequence)| sequence))
    }

    pub async fn channel_count(&mut self) -> Result<u64> {
        let SqlU64(count) =
            sql::query_scalar("SELECT COUNT(*) FROM channels").fetch_one(&mut self.sql).await?;
        Ok(count)
    }

    /// The total size of all channels' manifests, in bytes.
    pub async fn channels_size(&mut self) -> Result<u64> {
        let query = sql::query_scalar(
            "SELECT CAST(COALESCE(SUM(octet_length(manifest)), 0) AS BIGINT) FROM channels",
        );
        Ok(query.fetch_one(&mut self.sql).await.map(|SqlU64(size)| size)?)
    }

    pub async fn put_manifest(
        &mut self,
        key: SigningKeyId,
        sequence: u64,
        manifest: &str,
    ) -> Result<()> {
        let upsert = sql::query(
            "INSERT INTO channels (public_key, sequence, manifest) VALUES ($1, $2, $3)
             ON CONFLICT (public_key) DO UPDATE SET sequence = $2, manifest = $3",
        );
        self.changes.channels.push(key);
        upsert.bind(key).bind(SqlU64(sequence)).bind(manifest).execute(&mut self.sql).await?;
        Ok(())
    }
}
