//! Secret tokens that expire, and that can be redeemed only once. A single gateway keeps them in
//! memory, so a restart invalidates them all. A cluster keeps them in the catalog's `tickets`
//! table, so that any gateway can redeem them.

use std::time::{Duration, Instant};

use moka::{policy::EvictionPolicy, sync::Cache};
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    catalog::{OneTimeTokenTable, Result},
    content::{ContentId, SecretToken},
};

/// Where tokens are stored: in this process, or in the catalog if several gateways share it.
#[derive(Clone)]
pub struct OneTimeTokenStorage(pub Option<OneTimeTokenTable>);

/// The most tokens of one kind that are kept in memory. Beyond this, the least recently used are
/// evicted.
const CAPACITY: u64 = 100_000;

/// The tokens of one kind, each with a value of type `T`. Only a hash of each token is stored.
pub struct OneTimeTokens<T> {
    kind: &'static str,
    pub lifetime: Duration,
    issued: Cache<ContentId, (Instant, T)>,
    shared: Option<OneTimeTokenTable>,
}

impl<T: Clone + Send + Sync + Serialize + DeserializeOwned + 'static> OneTimeTokens<T> {
    pub fn new(kind: &'static str, lifetime: Duration, storage: &OneTimeTokenStorage) -> Self {
        let shared = storage.0.clone();
        let cache = Cache::builder().max_capacity(CAPACITY).eviction_policy(EvictionPolicy::lru());
        Self { kind, lifetime, issued: cache.time_to_live(lifetime).build(), shared }
    }

    pub async fn issue(&self, value: T) -> Result<SecretToken> {
        let secret = SecretToken::generate();
        self.put(secret, value).await.map(|()| secret)
    }

    /// Stores `value` under `secret`, and restarts the token's lifetime.
    pub async fn put(&self, secret: SecretToken, value: T) -> Result<()> {
        let Some(table) = &self.shared else {
            self.issued.insert(secret.digest(), (Instant::now(), value));
            return Ok(());
        };
        let json = serde_json::json!(value).to_string();
        table.put_ticket(self.kind, secret.digest(), &json, self.lifetime).await
    }

    /// Returns a token's value without consuming the token.
    pub async fn peek(&self, secret: SecretToken) -> Result<Option<T>> {
        Ok(match &self.shared {
            Some(table) => parse(table.ticket(self.kind, secret.digest()).await?),
            None => self.issued.get(&secret.digest()).map(|(_, value)| value),
        })
    }

    /// Consumes a token, and returns its value. If several callers redeem the same token at once,
    /// only one gets the value.
    pub async fn redeem(&self, secret: SecretToken) -> Result<Option<T>> {
        let is_current = |(issued, _): &(Instant, T)| issued.elapsed() < self.lifetime;
        Ok(match &self.shared {
            Some(table) => parse(table.take_ticket(self.kind, secret.digest()).await?),
            None => self.issued.remove(&secret.digest()).filter(is_current).map(|(_, value)| value),
        })
    }
}

fn parse<T: DeserializeOwned>(json: Option<String>) -> Option<T> {
    serde_json::from_str(&json?).ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::tests::on_postgres;

    #[tokio::test]
    async fn a_ticket_is_good_once_and_not_after_its_time() {
        for shared in [None, Some(on_postgres().await.in_cluster().tickets().unwrap())] {
            let storage = OneTimeTokenStorage(shared);
            let tokens = OneTimeTokens::new("one", Duration::from_secs(600), &storage);
            let short_lived = OneTimeTokens::new("other", Duration::ZERO, &storage);
            let secret = tokens.issue(7).await.unwrap();
            assert_eq!(short_lived.redeem(secret).await.unwrap(), None);
            for (secret, expected) in
                [(SecretToken::generate(), None), (secret, Some(7)), (secret, None)]
            {
                assert_eq!(tokens.redeem(secret).await.unwrap(), expected);
            }
            assert_eq!(
                short_lived.redeem(short_lived.issue(7).await.unwrap()).await.unwrap(),
                None
            );
        }
    }
}
