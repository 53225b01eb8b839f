//! Caps on bytes sent or fetched. A sender books a slice and is told when it may go, so senders take turns in
//! the order in which they asked, and no one is refused.

use std::{
    collections::HashMap,
    net::{IpAddr, Ipv4Addr},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use crate::{
    config::{self, Rate},
    content::{address::subscriber, in_memory},
};

/// A sender that is this late has lost nothing, so timers' delays do not lower the rate.
const SLACK: Duration = Duration::from_millis(100);

pub struct Bandwidth {
    overall: Option<Rate>,
    per_client: Option<Rate>,
    /// Until when the line is booked, and each client's share of it.
    booked: Mutex<(Instant, HashMap<IpAddr, Instant>)>,
}

impl Bandwidth {
    pub(super) fn new(config: &config::Limits) -> Option<Self> {
        let (overall, per_client) = (config.bandwidth, config.bandwidth_per_client);
        let booked = Mutex::new((Instant::now(), HashMap::new()));
        (config.enabled && overall.or(per_client).is_some()).then_some(Self {
            overall,
            per_client,
            booked,
        })
    }

    /// One cap for all who share it.
    pub fn of(rate: Rate) -> Self {
        let booked = Mutex::new((Instant::now(), HashMap::new()));
        Self { overall: Some(rate), per_client: None, booked }
    }

    /// For bytes that have come already: waits until they would have, at this rate.
    pub async fn take(&self, bytes: usize) {
        let book = |bytes| self.book(Ipv4Addr::UNSPECIFIED.into(), bytes, Instant::now());
        book(bytes);
        sleep_until(book(0)).await;
    }

    /// How much to book at a time: little enough that a crowd all hear from us often.
    pub fn slice(&self) -> usize {
        let slowest = self.overall.iter().chain(&self.per_client).map(|rate| rate.0).min();
        in_memory((slowest.unwrap_or(u64::MAX) / 100).clamp(1 << 10, 128 << 10))
    }

    pub fn book(&self, client: IpAddr, bytes: usize, now: Instant) -> Instant {
        let (line, clients) = &mut *self.booked.lock();
        let take = |until: &mut Instant, Rate(rate)| {
            let start = (*until).max(now.checked_sub(SLACK).unwrap_or(now));
            *until = start + Duration::from_secs_f64(bytes as f64 / rate as f64);
            start
        };
        let own = self
            .per_client
            .map(|rate| take(clients.entry(subscriber(client)).or_insert(now), rate));
        own.into_iter().chain(self.overall.map(|rate| take(line, rate))).fold(now, Instant::max)
    }

    pub(super) fn forget(&self) {
        self.booked.lock().1.retain(|_, until| until.elapsed() < SLACK);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_waits_for_its_own_bytes_and_all_wait_for_the_line() {
        let now = Instant::now();
        let booked = Mutex::new((now, HashMap::new()));
        let bandwidth =
            Bandwidth { overall: Some(Rate(4000)), per_client: Some(Rate(1000)), booked };
        let clients =
            ["2001:db8::1", "2001:db8::2", "2001:db8:0:1::1", "203.0.113.1", "2001:db8::3"];
        let waits =
            clients.map(|ip| (bandwidth.book(ip.parse().unwrap(), 1000, now) - now).as_millis());
        assert_eq!(waits, [0, 1000, 500, 750, 2000]);
    }
}
