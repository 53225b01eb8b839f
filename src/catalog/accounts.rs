//! The bytes that count against each quota.

use super::{Catalog, Result, Transaction, columns::Unsigned};
use crate::content::Owner;

impl Catalog {
    pub async fn used(&self, owner: Owner) -> Result<u64> {
        let query =
            sqlx::query_scalar("SELECT used FROM accounts WHERE id = $1").bind(owner.account());
        Ok(query.fetch_optional(&self.readers).await?.map_or(0, |Unsigned(used)| used))
    }
}

impl Transaction {
    /// Returns the new total, for the caller to hold against the quota before it commits.
    pub async fn charge(&mut self, owner: Owner, bytes: u64) -> Result<u64> {
        let Unsigned(used) = sqlx::query_scalar(
            "INSERT INTO accounts (id, used) VALUES ($1, $2)
             ON CONFLICT (id) DO UPDATE SET used = accounts.used + excluded.used RETURNING used",
        )
        .bind(owner.account())
        .bind(Unsigned(bytes))
        .fetch_one(&mut *self.sql)
        .await?;
        Ok(used)
    }

    pub(super) async fn refund(&mut self, owner: Owner, bytes: u64) -> Result<()> {
        sqlx::query("UPDATE accounts SET used = used - $2 WHERE id = $1")
            .bind(owner.account())
            .bind(Unsigned(bytes))
            .execute(&mut *self.sql)
            .await?;
        Ok(())
    }
}
