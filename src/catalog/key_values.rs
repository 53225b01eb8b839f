//! Small named values that must survive a restart, stored as JSON in the `notes` table. A value
//! that cannot be parsed is treated as missing.

use serde::{Serialize, de::DeserializeOwned};

use super::{Catalog, Result, Transaction, sql};

async fn read<'a, T: DeserializeOwned>(
    name: &str,
    on: impl Into<sql::Executor<'a>>,
) -> Result<Option<T>> {
    let query = sql::query_scalar("SELECT value FROM notes WHERE name = $1").bind(name);
    let json: Option<String> = query.fetch_optional(on).await?;
    Ok(json.and_then(|json| serde_json::from_str(&json).ok()))
}

impl Catalog {
    /// Reads the persisted value with this name.
    pub async fn persisted_value<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        read(name, &self.readers).await
    }

    /// Persists a value under this name, in a transaction of its own.
    pub async fn save_persisted_value(&self, name: &str, value: &impl Serialize) -> Result<()> {
        let mut tx = self.begin().await?;
        tx.put_persisted_value(name, value).await?;
        tx.commit().await
    }
}

impl Transaction {
    /// Reads the persisted value with this name.
    pub async fn persisted_value<T: DeserializeOwned>(&mut self, name: &str) -> Result<Option<T>> {
        read(name, &mut self.sql).await
    }
    pub async fn remove_persisted_value(&mut self, name: &str) -> Result<()> {
        let delete = sql::query("DELETE FROM notes WHERE name = $1").bind(name);
        Ok(delete.execute(&mut self.sql).await.map(drop)?)
    }

    pub async fn put_persisted_value(&mut self, name: &str, value: &impl Serialize) -> Result<()> {
        let upsert = sql::query(
            "INSERT INTO notes (name, value) VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET value = $2",
        );
        upsert.bind(name).bind(serde_json::json!(value).to_string()).execute(&mut self.sql).await?;
        Ok(())
    }
}
