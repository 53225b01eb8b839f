//! Accounts: how many bytes count against each user's quota, and the quotas that admins have set
//! for single users.

use super::{Catalog, Result, Transaction, columns::SqlU64, sql};
use crate::content::Owner;

/// A user's storage use and ban, as admins see them. All anonymous uploads share one account.
#[derive(serde::Serialize)]
pub struct Account {
    pub pubkey: Owner,
    pub used: u64,
    /// The reason for the user's ban. None if the user is not banned.
    pub banned: Option<String>,
}

impl Catalog {
    /// A page of accounts, those that use the most storage first. `only` limits it to one account.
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
            .bind(SqlU64::from(limit))
            .bind(SqlU64::from(skip));
        let rows: Vec<(Vec<u8>, SqlU64, Option<String>)> = query.fetch_all(&self.readers).await?;
        let owner = |id: &[u8]| id.try_into().unwrap_or_else(|_| Owner::unsigned());
        Ok(rows
            .into_iter()
            .map(|(id, SqlU64(used), banned)| Account { pubkey: owner(&id), used, banned })
            .collect())
    }

    /// The users who have a quota other than the default, each with that quota in bytes.
    pub async fn quotas(&self) -> Result<Vec<(Owner, u64)>> {
        let rows =
            sql::query_as("SELECT owner, bytes FROM quotas").fetch_all(&self.readers).await?;
        Ok(rows.into_iter().map(|(owner, SqlU64(bytes))| (owner, bytes)).collect())
    }

    /// The bytes that count against the owner's quota.
    pub async fn used(&self, owner: Owner) -> Result<u64> {
        let query =
            sql::query_scalar("SELECT used FROM accounts WHERE id = $1").bind(owner.account());
        Ok(query.fetch_optional(&self.readers).await?.map_or(0, |SqlU64(used)| used))
    }
}

impl Transaction {
    /// Adds bytes to the owner's storage use. Returns the new total, which the caller must check
    /// against the quota before it commits.
    pub async fn charge(&mut self, owner: Owner, bytes: u64) -> Result<u64> {
        let SqlU64(used) = sql::query_scalar(
            "INSERT INTO accounts (id, used) VALUES ($1, $2)
             ON CONFLICT (id) DO UPDATE SET used = accounts.used + excluded.used RETURNING used",
        )
        .bind(owner.account())
        .bind(SqlU64(bytes))
        .fetch_one(&mut self.sql)
        .await?;
        Ok(used)
    }

    /// Gives a user a quota other than the default, or with None removes it. Returns false if there
    /// was no such quota to remove.
    pub async fn set_quota(&mut self, owner: Owner, bytes: Option<u64>) -> Result<bool> {
        self.changes.policy = true;
        let query = match bytes {
            Some(bytes) => sql::query("INSERT INTO quotas (owner, bytes) VALUES ($1, $2) ON CONFLICT (owner) DO UPDATE SET bytes = $2")
                .bind(owner)
                .bind(SqlU64(bytes)),
            None => sql::query("DELETE FROM quotas WHERE owner = $1").bind(owner),
        };
        Ok(query.execute(&mut self.sql).await? > 0)
    }

    /// Subtracts bytes from the owner's storage use.
    pub(super) async fn refund(&mut self, owner: Owner, bytes: u64) -> Result<()> {
        sql::query("UPDATE accounts SET used = used - $2 WHERE id = $1")
            .bind(owner.account())
            .bind(SqlU64(bytes))
            .execute(&mut self.sql)
            .await?;
        Ok(())
    }
}
