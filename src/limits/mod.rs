//! Per-client limits on request rate, bandwidth and concurrency, so that no client can starve the
//! others.
//!
//! All counts are kept in memory, separately on each gateway. An IPv6 /64 counts as one address.

mod bandwidth;
mod per_ip;

use std::{hash::Hash, net::IpAddr, num::NonZeroU32, sync::Arc, time::Duration};

pub use bandwidth::BandwidthLimiter;
use governor::{DefaultKeyedRateLimiter, Quota, RateLimiter, clock::Clock};
use nostr::PublicKey;
pub use per_ip::{PerIpLimiter, PerIpPermit};

use crate::{config, content::address::client_network};

/// The gateway's request rate limiters, per IP address and per Nostr key, and its bandwidth
/// limiter.
pub struct RateLimiters {
    addresses: RequestRateLimiter<IpAddr>,
    keys: RequestRateLimiter<PublicKey>,
    pub bandwidth: Option<Arc<BandwidthLimiter>>,
}

impl RateLimiters {
    /// How often [`Self::evict_idle_clients`] should be called.
    pub const EVICTION_INTERVAL: Duration = Duration::from_secs(10);

    pub fn new(config: &config::LimitsConfig) -> Arc<Self> {
        let rate = |per_minute: usize| {
            u32::try_from(per_minute).ok().and_then(NonZeroU32::new).filter(|_| config.enabled)
        };
        Arc::new(Self {
            addresses: RequestRateLimiter::new(rate(config.requests_per_address)),
            keys: RequestRateLimiter::new(rate(config.requests_per_key)),
            bandwidth: BandwidthLimiter::new(config).map(Arc::new),
        })
    }

    /// Counts a request from `ip`. If the address is over its rate limit, the error is the time
    /// until its next request is allowed.
    pub fn admit_address(&self, ip: IpAddr) -> Result<(), Duration> {
        self.addresses.admit(&client_network(ip))
    }

    /// Like [`Self::admit_address`], for a request that is signed by `key`.
    pub fn admit_key(&self, key: PublicKey) -> Result<(), Duration> {
        self.keys.admit(&key)
    }

    /// Drops the state of clients that have their full allowance again, to bound memory. Call this
    /// every [`Self::EVICTION_INTERVAL`].
    pub fn evict_idle_clients(&self) {
        self.addresses.evict_idle();
        self.keys.evict_idle();
        self.bandwidth.iter().for_each(|bandwidth| bandwidth.evict_idle());
    }
}

/// Limits the requests per minute of each client, where `K` identifies a client. Holds `None` if
/// the limit is switched off.
struct RequestRateLimiter<K: Clone + Eq + Hash>(Option<DefaultKeyedRateLimiter<K>>);

impl<K: Clone + Eq + Hash> RequestRateLimiter<K> {
    fn new(per_minute: Option<NonZeroU32>) -> Self {
        Self(per_minute.map(|count| RateLimiter::keyed(Quota::per_minute(count))))
    }

    fn admit(&self, client: &K) -> Result<(), Duration> {
        let Some(limiter) = &self.0 else { return Ok(()) };
        limiter.check_key(client).map_err(|early| early.wait_time_from(limiter.clock().now()))
    }

    fn evict_idle(&self) {
        if let Some(limiter) = &self.0 {
            limiter.retain_recent();
            limiter.shrink_to_fit();
        }
    }
}
