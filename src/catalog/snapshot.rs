//! Writes a consistent copy of the catalog to a SQLite file, whichever database the catalog is in.
//! So every backup has the same format, and can be restored to either database.

use std::path::Path;

use super::{
    Catalog, Result,
    sql::{self, DbPool, DbTransaction},
    sqlite,
    transfer::{copy_tables, run},
};

impl Catalog {
    /// Writes the copy to `path`, which must be an empty file. It leaves out the rows that apply
    /// only to a bucket, and the persisted values named in `without_notes`.
    pub async fn write_snapshot(&self, path: &Path, without_notes: &[&str]) -> Result<()> {
        let copy = match &self.readers {
            DbPool::Sqlite(_) => {
                sqlite::vacuum_into(path, &self.readers).await?;
                Self::open_beside_gateway(path).await?
            }
            DbPool::Postgres(server) => {
                let copy = sqlite::create(path).await?;
                let mut to = copy.begin_sql().await?;
                // The tables that triggers maintain (totals and holds) are copied like the rest, so
                // the triggers must not run during the copy.
                let triggers =
                    sql::query_as("SELECT name, sql FROM sqlite_schema WHERE type = 'trigger'");
                let triggers: Vec<(String, String)> = triggers.fetch_all(&mut to).await?;
                for (name, _) in &triggers {
                    run(format!("DROP TRIGGER {name}"), &mut to).await?;
                }
                copy_tables(&mut DbTransaction::Postgres(server.begin_snapshot().await?), &mut to)
                    .await?;
                // Never reuse the sequence number of a deleted event: a relay's cursor may already
                // be past it.
                let final_statements = [
                    "DELETE FROM sqlite_sequence WHERE name = 'events'",
                    "INSERT INTO sqlite_sequence SELECT 'events', COALESCE(MAX(seq), 0)
                     FROM (SELECT seq FROM events UNION ALL SELECT offered FROM relays)",
                ];
                for text in final_statements
                    .map(str::to_owned)
                    .into_iter()
                    .chain(triggers.into_iter().map(|(_, text)| text))
                {
                    run(text, &mut to).await?;
                }
                to.commit().await?;
                copy
            }
        };
        let mut tx = copy.begin().await?;
        for name in without_notes {
            tx.remove_persisted_value(name).await?;
        }
        for table in ["claimed_objects", "claims", "upload_pieces"] {
            run(format!("DELETE FROM {table}"), &mut tx.sql).await?;
        }
        tx.commit().await?;
        copy.close().await;
        Ok(())
    }
}
