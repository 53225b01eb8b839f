//! How much is stored, from totals that the schema's triggers keep.

use std::collections::BTreeMap;

use super::{Catalog, Result, Transaction, columns::Unsigned, sql};

#[derive(Debug, Default, serde::Serialize)]
pub struct Totals {
    pub files: u64,
    pub files_by_kind: BTreeMap<String, u64>,
    pub collections: u64,
    pub torrents: u64,
    /// Distinct contents that are stored as one blob.
    pub blobs: u64,
    /// Distinct contents that are stored as chunks.
    pub chunked: u64,
    /// The size of all distinct content, before shared chunks are counted once.
    pub bytes: u64,
}

/// What counts against the store's quota. A promise of bytes costs its maker nothing, so it does not.
const SELECT_QUOTA_USAGE: &str = "SELECT (SELECT CAST(SUM(bytes) AS BIGINT) FROM totals) + (SELECT CAST(COALESCE(SUM(received), 0) AS BIGINT) FROM uploads WHERE content_id IS NULL AND reserved > 0)";

impl Transaction {
    pub async fn taken(&mut self) -> Result<u64> {
        Ok(sql::query_scalar(SELECT_QUOTA_USAGE)
            .fetch_one(&mut self.sql)
            .await
            .map(|Unsigned(bytes)| bytes)?)
    }
}

impl Catalog {
    pub async fn taken(&self) -> Result<u64> {
        Ok(sql::query_scalar(SELECT_QUOTA_USAGE)
            .fetch_one(&self.readers)
            .await
            .map(|Unsigned(bytes)| bytes)?)
    }

    pub async fn totals(&self) -> Result<Totals> {
        let rows: Vec<(String, Unsigned, Unsigned)> =
            sql::query_as("SELECT name, count, bytes FROM totals").fetch_all(&self.readers).await?;
        let mut totals = Totals::default();
        for (name, Unsigned(count), Unsigned(bytes)) in rows {
            totals.bytes += bytes;
            match name.as_str() {
                "blob" => totals.blobs = count,
                "chunked" => totals.chunked = count,
                "collections" => totals.collections = count,
                "torrents" => totals.torrents = count,
                _ => {
                    totals.files += count;
                    totals.files_by_kind.insert(name, count);
                }
            }
        }
        Ok(totals)
    }
}
