//! Copies a catalog's rows between SQLite and PostgreSQL.

use std::{
    hash::{BuildHasher, RandomState},
    pin::pin,
};

use futures_util::TryStreamExt;

use super::{
    Catalog, Error, Result, Transaction,
    columns::{ColumnValue, DbRow},
    sql::{self, DbTransaction, MAX_ROWS_PER_INSERT, SqlQuery},
};

/// The tables to copy. Each comes after the tables that its foreign keys refer to.
pub(super) const TABLES: [&str; 39] = [
    "contents",
    "pieces",
    "loose_objects",
    "torrents",
    "torrent_files",
    "files",
    "file_torrents",
    "collections",
    "collection_paths",
    "parts",
    "accounts",
    "jobs",
    "media",
    "renditions",
    "events",
    "relays",
    "relay_holdups",
    "feed_torrents",
    "notes",
    "discovered",
    "retractions",
    "channels",
    "uploads",
    "upload_pieces",
    "sessions",
    "reports",
    "blocks",
    "bans",
    "admin_log",
    "reads",
    "imports",
    "import_torrents",
    "origin_entries",
    "holds",
    "replicas",
    "replica_blobs",
    "replica_index",
    "quotas",
    "totals",
];

/// The name and columns of a table that is being copied between databases.
struct TableSchema {
    name: &'static str,
    /// Each column's name, its PostgreSQL type, and whether a sequence generates its values.
    columns: Vec<(String, String, bool)>,
}

impl Catalog {
    /// Copies every row of this SQLite catalog into a transaction on an empty PostgreSQL catalog,
    /// and verifies the copy. Returns the number of rows. No gateway may be running.
    pub async fn transfer(&self, to: &mut Transaction) -> Result<u64> {
        let from = &mut self.begin_sql().await?;
        let to = &mut *to.sql;
        // The tables that triggers maintain (totals and holds) are copied like the rest, so the
        // triggers must not run during the copy.
        let triggers =
            |switch| TABLES.map(move |name| format!("ALTER TABLE {name} {switch} TRIGGER USER"));
        let prelude = ["SET LOCAL idle_in_transaction_session_timeout = 0"];
        for text in prelude.map(str::to_owned).into_iter().chain(triggers("DISABLE")) {
            run(text, to).await?;
        }
        let count = copy_tables(from, to).await?;
        // Never reuse the sequence number of a deleted event: a relay's cursor may already be past
        // it.
        let final_statements = [
            "SELECT setval(pg_get_serial_sequence('events', 'seq'),
                           GREATEST((SELECT MAX(seq) FROM events), (SELECT MAX(GREATEST(offered, deletions_offered)) FROM relays), 1))",
        ];
        for text in final_statements.map(str::to_owned).into_iter().chain(triggers("ENABLE")) {
            run(text, to).await?;
        }
        Ok(count)
    }
}

/// Copies every table into an empty catalog whose triggers are off, and reads each back to compare
/// checksums. Returns the number of rows.
pub(super) async fn copy_tables(from: &mut DbTransaction, to: &mut DbTransaction) -> Result<u64> {
    run("DELETE FROM totals".into(), to).await?;
    let mut count = 0;
    for name in TABLES {
        let postgres =
            if matches!(to, DbTransaction::Postgres(..)) { &mut *to } else { &mut *from };
        let table = TableSchema::describe(name, postgres).await?;
        count += table.copy(from, to).await?;
        let hasher = RandomState::new();
        if table.checksum(from, &hasher).await? != table.checksum(to, &hasher).await? {
            return Err(Error::BadCopy(name));
        }
    }
    run("UPDATE event_total SET count = (SELECT COUNT(*) FROM events)".into(), to).await?;
    Ok(count)
}

pub(super) async fn run(text: String, on: &mut DbTransaction) -> sqlx::Result<()> {
    SqlQuery::new(text.into(), Ok).execute(on).await.map(drop)
}

impl TableSchema {
    async fn describe(name: &'static str, postgres: &mut DbTransaction) -> Result<Self> {
        let query = sql::query_as(
            "SELECT CAST(attname AS TEXT), format_type(atttypid, NULL), attidentity <> '' FROM pg_attribute
             WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped ORDER BY attnum",
        );
        Ok(Self { name, columns: query.bind(name).fetch_all(postgres).await? })
    }

    fn names(&self) -> String {
        self.columns.iter().map(|(name, ..)| name.as_str()).collect::<Vec<_>>().join(", ")
    }

    fn select(&self) -> SqlQuery<DbRow> {
        SqlQuery::new(format!("SELECT {} FROM {}", self.names(), self.name).into(), Ok)
    }

    fn values(&self, row: &DbRow) -> sqlx::Result<Vec<ColumnValue>> {
        let value = |(index, (_, kind, _)): (usize, &(String, String, bool))| {
            Ok(match kind.as_str() {
                "bigint" => ColumnValue::Integer(row.at(index)?),
                "boolean" => ColumnValue::Flag(row.at(index)?),
                "text" => ColumnValue::Text(row.at::<Option<_>>(index)?.map(sql::without_nul)),
                _ => ColumnValue::Bytes(row.at(index)?),
            })
        };
        self.columns.iter().enumerate().map(value).collect()
    }

    async fn copy(&self, from: &mut DbTransaction, to: &mut DbTransaction) -> sqlx::Result<u64> {
        /// Batches are also limited in bytes, because one row can contain a torrent's whole
        /// metainfo.
        const MAX_BYTES_PER_INSERT: usize = 16 << 20;
        let mut rows = pin!(self.select().stream(from));
        let mut count = 0;
        let mut is_over = false;
        while !is_over {
            let mut batch = Vec::new();
            let mut size = 0;
            while batch.len() < MAX_ROWS_PER_INSERT && size < MAX_BYTES_PER_INSERT && !is_over {
                match rows.try_next().await? {
                    Some(row) => {
                        let values = self.values(&row)?;
                        size += values.iter().map(ColumnValue::size).sum::<usize>();
                        batch.push(values);
                    }
                    None => is_over = true,
                }
            }
            if !batch.is_empty() {
                let insert = format!("INSERT INTO {} ({})", self.name, self.names());
                count +=
                    SqlQuery::new(insert.into(), Ok).values(batch, "").execute(&mut *to).await?;
            }
        }
        let has_sequences = matches!(to, DbTransaction::Postgres(..));
        for (column, ..) in
            self.columns.iter().filter(|(.., is_numbered)| *is_numbered && has_sequences)
        {
            let name = self.name;
            let sequence = format!("pg_get_serial_sequence('{name}', '{column}')");
            run(format!("SELECT setval({sequence}, MAX({column})) FROM {name}"), to).await?;
        }
        Ok(count)
    }

    /// A checksum of all the table's rows that does not depend on their order.
    async fn checksum(&self, open: &mut DbTransaction, hasher: &RandomState) -> sqlx::Result<u64> {
        let add = async |sum: u64, row| Ok(sum.wrapping_add(hasher.hash_one(self.values(&row)?)));
        self.select().stream(open).try_fold(0, add).await
    }
}
