//! Counts requests, how long they took to answer, and the content bytes that they sent.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use axum::http::StatusCode;
use parking_lot::Mutex;

/// Rates and latencies are computed over this many of the most recent seconds.
const WINDOW_SECONDS: usize = 60;
/// The number of buckets in a latency histogram. Bucket `n` counts the latencies from 2^n up to
/// 2^(n+1) microseconds.
const BUCKETS: usize = 32;

#[derive(Clone, Default)]
pub struct ByteCounter(Arc<AtomicU64>);

impl ByteCounter {
    pub fn add(&self, bytes: usize) {
        self.0.fetch_add(bytes as u64, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

pub struct TrafficStats {
    pub http_bytes: ByteCounter,
    pub webseed_bytes: ByteCounter,
    started: Instant,
    requests: Mutex<RequestCounters>,
}

struct RequestCounters {
    /// The number of requests since start-up, by the first digit of the response's status.
    by_class: [u64; 5],
    total_latency: Duration,
    latencies: [u64; BUCKETS],
    /// A ring buffer of the most recent seconds.
    seconds: [PerSecondStats; WINDOW_SECONDS],
}

#[derive(Clone, Copy, Default)]
struct PerSecondStats {
    /// Which second this is, counted from start-up.
    number: u64,
    total_latency: Duration,
    latencies: [u32; BUCKETS],
}

#[derive(Debug, PartialEq, serde::Serialize)]
pub struct RequestStats {
    total: u64,
    server_errors: u64,
    per_second: f64,
    latency_ms: LatencySummary,
}

#[derive(Debug, PartialEq, serde::Serialize)]
struct LatencySummary {
    mean: f64,
    p50: f64,
    p99: f64,
}

/// The totals of all requests since start-up.
#[derive(Debug)]
pub struct RequestTotals {
    pub by_class: [u64; 5],
    pub total_latency: Duration,
    /// The latency histogram: each bucket's upper bound in seconds, and the number of requests
    /// between the previous bound and that bound.
    pub latencies: Vec<(f64, u64)>,
}

impl TrafficStats {
    pub fn new(started: Instant) -> Self {
        let requests = Mutex::new(RequestCounters {
            by_class: [0; 5],
            total_latency: Duration::ZERO,
            latencies: [0; BUCKETS],
            seconds: [PerSecondStats::default(); WINDOW_SECONDS],
        });
        Self {
            http_bytes: ByteCounter::default(),
            webseed_bytes: ByteCounter::default(),
            started,
            requests,
        }
    }

    pub fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    /// Counts one request. `responded_at` is when the response's headers were ready.
    pub fn record(&self, status: StatusCode, received_at: Instant, responded_at: Instant) {
        let number = (responded_at - self.started).as_secs();
        let latency = responded_at - received_at;
        let requests = &mut *self.requests.lock();
        let bucket = (latency.as_micros().max(1).ilog2() as usize).min(BUCKETS - 1);
        requests.by_class[usize::from(status.as_u16() / 100).clamp(1, 5) - 1] += 1;
        requests.total_latency += latency;
        requests.latencies[bucket] += 1;
        let second = &mut requests.seconds[crate::content::to_usize(number) % WINDOW_SECONDS];
        if second.number != number {
            *second = PerSecondStats { number, ..PerSecondStats::default() };
        }
        second.total_latency += latency;
        second.latencies[bucket] += 1;
    }

    pub fn totals(&self) -> RequestTotals {
        let RequestCounters { by_class, total_latency, latencies, .. } = *self.requests.lock();
        // Merge the buckets in pairs, which gives bounds from 256 µs to 67 s.
        let ends: Vec<usize> =
            std::iter::once(0).chain((8..=26).step_by(2)).chain([BUCKETS]).collect();
        let bound = |end| if end == BUCKETS { f64::INFINITY } else { (1_u64 << end) as f64 / 1e6 };
        let latencies =
            ends.windows(2).map(|pair| (bound(pair[1]), latencies[pair[0]..pair[1]].iter().sum()));
        RequestTotals { by_class, total_latency, latencies: latencies.collect() }
    }

    pub fn requests(&self, now: Instant) -> RequestStats {
        let uptime = now - self.started;
        let requests = self.requests.lock();
        let recent = || {
            requests
                .seconds
                .iter()
                .filter(|second| second.number + WINDOW_SECONDS as u64 > uptime.as_secs())
        };
        let counts: [f64; BUCKETS] = std::array::from_fn(|bucket| {
            recent().map(|second| f64::from(second.latencies[bucket])).sum()
        });
        let count: f64 = counts.iter().sum();
        // A percentile is reported as the upper bound of the bucket that contains it.
        let percentile = |share: f64| {
            let mut seen = 0.0;
            let reached = counts.iter().position(|in_bucket| {
                seen += in_bucket;
                seen > 0.0 && seen >= share * count
            });
            reached.map_or(0.0, |bucket| (2_u64 << bucket) as f64 / 1000.0)
        };
        let total_latency: Duration = recent().map(|second| second.total_latency).sum();
        RequestStats {
            total: requests.by_class.iter().sum(),
            server_errors: requests.by_class[4],
            per_second: count / uptime.as_secs_f64().clamp(1.0, WINDOW_SECONDS as f64),
            latency_ms: LatencySummary {
                mean: total_latency.as_secs_f64() * 1000.0 / count.max(1.0),
                p50: percentile(0.5),
                p99: percentile(0.99),
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rate_and_latency_are_of_the_last_minute() {
        let start = Instant::now();
        let traffic = TrafficStats::new(start);
        let at = |seconds| start + Duration::from_secs(seconds);
        traffic.record(StatusCode::BAD_GATEWAY, at(0), at(30));
        for milliseconds in [1, 1, 1, 1, 1, 55] {
            traffic.record(StatusCode::OK, at(100), at(100) + Duration::from_millis(milliseconds));
        }
        let latency_ms = LatencySummary { mean: 10.0, p50: 1.024, p99: 65.536 };
        assert_eq!(
            traffic.requests(at(120)),
            RequestStats { total: 7, server_errors: 1, per_second: 0.1, latency_ms }
        );
    }
}
