//! Limits the bandwidth of content sent to clients and of downloads from other hosts.
//!
//! A sender reserves a number of bytes and is told the time at which it may send them. Senders are
//! therefore delayed but never refused, and are served in the order in which they asked.

use std::{
    collections::HashMap,
    net::{IpAddr, Ipv4Addr},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use crate::{
    config::{self, ByteRate},
    content::{address::client_network, to_usize},
};

/// A reservation may start this far in the past. A sender whose timer fired late can then catch up,
/// so timer delays do not reduce the rate.
const CATCH_UP_WINDOW: Duration = Duration::from_millis(100);

/// A bandwidth limiter with an overall rate, a rate per client address, or both.
pub struct BandwidthLimiter {
    overall: Option<ByteRate>,
    per_client: Option<ByteRate>,
    /// The time until which the overall rate is reserved, and the same time for each client's rate.
    reserved_until: Mutex<(Instant, HashMap<IpAddr, Instant>)>,
}

impl BandwidthLimiter {
    pub(super) fn new(config: &config::LimitsConfig) -> Option<Self> {
        let overall = config.bandwidth;
        let per_client = config.bandwidth_per_client;
        let reserved_until = Mutex::new((Instant::now(), HashMap::new()));
        (config.enabled && overall.or(per_client).is_some()).then_some(Self {
            overall,
            per_client,
            reserved_until,
        })
    }

    /// A limiter with only an overall rate, which all its users share.
    pub fn with_rate(rate: ByteRate) -> Self {
        let reserved_until = Mutex::new((Instant::now(), HashMap::new()));
        Self { overall: Some(rate), per_client: None, reserved_until }
    }

    /// Accounts for bytes that have already been received, and sleeps until they would have arrived
    /// at the limited rate.
    pub async fn throttle(&self, bytes: usize) {
        let reserve =
            |bytes| self.reserve_transfer(Ipv4Addr::UNSPECIFIED.into(), bytes, Instant::now());
        reserve(bytes);
        sleep_until(reserve(0)).await;
    }

    /// How many bytes a sender should reserve at a time: about 10 ms at the lowest rate, from 1 to
    /// 128 KiB. Small reservations let each of many clients receive data often.
    pub fn reservation_size(&self) -> usize {
        let slowest = self.overall.iter().chain(&self.per_client).map(|rate| rate.0).min();
        to_usize((slowest.unwrap_or(u64::MAX) / 100).clamp(1 << 10, 128 << 10))
    }

    /// Reserves `bytes` for `client`, and returns the time at which they may be sent.
    pub fn reserve_transfer(&self, client: IpAddr, bytes: usize, now: Instant) -> Instant {
        let (overall_until, clients) = &mut *self.reserved_until.lock();
        let take = |until: &mut Instant, ByteRate(rate)| {
            let start = (*until).max(now.checked_sub(CATCH_UP_WINDOW).unwrap_or(now));
            *until = start + Duration::from_secs_f64(bytes as f64 / rate as f64);
            start
        };
        let client_start = self
            .per_client
            .map(|rate| take(clients.entry(client_network(client)).or_insert(now), rate));
        client_start
            .into_iter()
            .chain(self.overall.map(|rate| take(overall_until, rate)))
            .fold(now, Instant::max)
    }

    /// Removes the clients whose reservations have ended, to bound memory.
    pub(super) fn evict_idle(&self) {
        self.reserved_until.lock().1.retain(|_, until| until.elapsed() < CATCH_UP_WINDOW);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_waits_for_its_own_bytes_and_all_wait_for_the_line() {
        let now = Instant::now();
        let reserved_until = Mutex::new((now, HashMap::new()));
        let bandwidth = BandwidthLimiter {
            overall: Some(ByteRate(4000)),
            per_client: Some(ByteRate(1000)),
            reserved_until,
        };
        let clients =
            ["2001:db8::1", "2001:db8::2", "2001:db8:0:1::1", "203.0.113.1", "2001:db8::3"];
        let waits = clients.map(|ip| {
            (bandwidth.reserve_transfer(ip.parse().unwrap(), 1000, now) - now).as_millis()
        });
        assert_eq!(waits, [0, 1000, 500, 750, 2000]);
    }
}
