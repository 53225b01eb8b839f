//! The bytes that count against each quota.

use super::{Catalog, Result, Transaction, columns::Unsigned, sql};
use crate::content::Owner;

#[derive(serde::Serialize)]
pub struct Account {
    pub pubkey: Owner,
    pub used: u64,
    /// Why, if it is.
    pub banned: Option<String>,
}

impl Catalog {
    /// Those who use the most first. `only` picks one.
    pub async fn accounts(
        &self,
        only: Option<Owner>,
        skip: usize,
        limit: usize,
    ) -> Result<Vec<Account>> {
        let query = sql::query_as(
            "SELECT id, used, reason FROM accounts LEFT JOIN bans ON owner = id WHERE $1 IS NULL OR id = $1
             ORDER BY used DESC, id DESC LIMIT $2 OFFSET $3",
        );
        let query = query
            .bind(only.as_ref().map(Owner::account))
            .bind(Unsigned::from(limit))
            .bind(Unsigned::from(skip));
        let rows: Vec<(Vec<u8>, Unsigned, Option<String>)> = query.fetch_all(&self.readers).await?;
        let owner = |id: &[u8]| id.try_into().unwrap_or_else(|_| Owner::unsigned());
        Ok(rows
            .into_iter()
            .map(|(id, Unsigned(used), banned)| Account { pubkey: owner(&id), used, banned })
            .collect())
    }

    pub async fn quotas(&self) -> Result<Vec<(Owner, u64)>> {
        let rows =
            sql::query_as("SELECT owner, bytes FROM quotas").fetch_all(&self.readers).await?;
        Ok(rows.into_iter().map(|(owner, Unsigned(bytes))| (owner, bytes)).collect())
    }

    pub async fn used(&self, owner: Owner) -> Result<u64> {
        let query =
            sql::query_scalar("SELECT used FROM accounts WHERE id = $1").bind(owner.account());
        Ok(query.fetch_optional(&self.readers).await?.map_or(0, |Unsigned(used)| used))
    }
}

impl Transaction {
    /// Returns the new total, for the caller to hold against the quota before it commits.
    pub async fn charge(&mut self, owner: Owner, bytes: u64) -> Result<u64> {
        let Unsigned(used) = sql::query_scalar(
            "INSERT INTO accounts (id, used) VALUES ($1, $2)
             ON CONFLICT (id) DO UPDATE SET used = accounts.used + excluded.used RETURNING used",
        )
        .bind(owner.account())
        .bind(Unsigned(bytes))
        .fetch_one(&mut self.sql)
        .await?;
        Ok(used)
    }

    /// None takes the key's own quota away. Returns false if it had none to take.
    pub async fn set_quota(&mut self, owner: Owner, bytes: Option<u64>) -> Result<bool> {
        self.changes.policy = true;
        let query = match bytes {
            Some(bytes) => sql::query("INSERT INTO quotas (owner, bytes) VALUES ($1, $2) ON CONFLICT (owner) DO UPDATE SET bytes = $2")
                .bind(owner)
                .bind(Unsigned(bytes)),
            None => sql::query("DELETE FROM quotas WHERE owner = $1").bind(owner),
        };
        Ok(query.execute(&mut self.sql).await? > 0)
    }

    pub(super) async fn refund(&mut self, owner: Owner, bytes: u64) -> Result<()> {
        sql::query("UPDATE accounts SET used = used - $2 WHERE id = $1")
            .bind(owner.account())
            .bind(Unsigned(bytes))
            .execute(&mut self.sql)
            .await?;
        Ok(())
    }
}
