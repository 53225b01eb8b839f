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

    pub(super) async fn refund(&mut self, owner: Owner, bytes: u64) -> Result<()> {
        sql::query("UPDATE accounts SET used = used - $2 WHERE id = $1")
            .bind(owner.account())
            .bind(Unsigned(bytes))
            .execute(&mut self.sql)
            .await?;
        Ok(())
    }
}
