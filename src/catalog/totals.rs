//! How much is stored. Triggers keep running totals, so reading them costs the same in a catalog of
//! any size.

use std::collections::BTreeMap;

use super::{Catalog, Result, Transaction, columns::SqlU64, sql};

/// How many files, collections, torrents and bytes the gateway stores.
#[derive(Debug, Default, serde::Serialize)]
pub struct CatalogTotals {
    pub files: u64,
    pub files_by_kind: BTreeMap<String, u64>,
    pub collections: u64,
    pub torrents: u64,
    /// Distinct contents that are stored as one blob.
    pub blobs: u64,
    /// Distinct contents that are stored as chunks.
    pub chunked: u64,
    /// The total size of all distinct content. A chunk that several contents share is counted for
    /// each.
    pub bytes: u64,
}

/// The bytes that count against the whole store's quota: all content, and what unfinished uploads
/// have sent so far. The length that an upload has only declared does not count, because anyone
/// could declare a large one at no cost.
const SELECT_QUOTA_USAGE: &str = "SELECT (SELECT CAST(SUM(bytes) AS BIGINT) FROM totals) + (SELECT CAST(COALESCE(SUM(received), 0) AS BIGINT) FROM uploads WHERE content_id IS NULL AND reserved > 0)";

impl Transaction {
    /// The bytes that count against the whole store's quota.
    pub async fn store_quota_used(&mut self) -> Result<u64> {
        Ok(sql::query_scalar(SELECT_QUOTA_USAGE)
            .fetch_one(&mut self.sql)
            .await
            .map(|SqlU64(bytes)| bytes)?)
    }
}

impl Catalog {
    /// The bytes that count against the whole store's quota.
    pub async fn store_quota_used(&self) -> Result<u64> {
        Ok(sql::query_scalar(SELECT_QUOTA_USAGE)
            .fetch_one(&self.readers)
            .await
            .map(|SqlU64(bytes)| bytes)?)
    }

    pub async fn totals(&self) -> Result<CatalogTotals> {
        let rows: Vec<(String, SqlU64, SqlU64)> =
            sql::query_as("SELECT name, count, bytes FROM totals").fetch_all(&self.readers).await?;
        let mut totals = CatalogTotals::default();
        for (name, SqlU64(count), SqlU64(bytes)) in rows {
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
