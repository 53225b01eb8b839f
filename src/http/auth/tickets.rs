//! Secrets that are good once, for a while. They live in memory, so a restart voids them all.

use std::time::{Duration, Instant};

use moka::{policy::EvictionPolicy, sync::Cache};

use crate::content::{ContentId, Secret};

/// Beyond this many, the oldest go.
const CAPACITY: u64 = 100_000;

pub struct Tickets<T> {
    issued: Cache<ContentId, (Instant, T)>,
    pub lifetime: Duration,
}

impl<T: Clone + Send + Sync + 'static> Tickets<T> {
    pub fn new(lifetime: Duration) -> Self {
        let cache = Cache::builder().max_capacity(CAPACITY).eviction_policy(EvictionPolicy::lru());
        Self { issued: cache.time_to_live(lifetime).build(), lifetime }
    }

    pub fn issue(&self, value: T) -> Secret {
        let secret = Secret::new();
        self.issued.insert(secret.digest(), (Instant::now(), value));
        secret
    }

    pub fn look_at(&self, secret: Secret) -> Option<T> {
        self.issued.get(&secret.digest()).map(|(_, value)| value)
    }

    /// Of any number of callers, one gets the value.
    pub fn redeem(&self, secret: Secret) -> Option<T> {
        let (issued, value) = self.issued.remove(&secret.digest())?;
        (issued.elapsed() < self.lifetime).then_some(value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ticket_is_good_once_and_not_after_its_time() {
        let tickets = Tickets::new(Duration::from_secs(600));
        let secret = tickets.issue(7);
        assert_eq!(
            [Secret::new(), secret, secret].map(|it| tickets.redeem(it)),
            [None, Some(7), None]
        );
        let brief = Tickets::new(Duration::ZERO);
        assert_eq!(brief.redeem(brief.issue(7)), None);
    }
}
