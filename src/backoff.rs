//! Exponential back-off, shared by all code that retries after a failure.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use tokio::time::{Instant, sleep};

/// An exponential back-off policy: how long to pause after a given number of consecutive failures.
#[derive(Clone, Copy)]
pub struct Backoff(ExponentialBuilder);

impl Backoff {
    /// A policy whose pause starts at `first` and doubles after each failure, up to `longest`.
    pub const fn doubling(first: Duration, longest: Duration) -> Self {
        Self(ExponentialBuilder::new().with_min_delay(first).with_max_delay(longest))
    }

    pub const fn with_factor(self, factor: f32) -> Self {
        Self(self.0.with_factor(factor))
    }

    /// Lengthens each pause by a random amount of up to 100%, so that requests that failed together
    /// are not all retried at the same moment.
    pub const fn with_jitter(self) -> Self {
        Self(self.0.with_jitter())
    }

    /// The pause after this many consecutive failures. It is zero if `failures` is zero.
    pub fn pause_after(self, failures: u32) -> Duration {
        // After this many failures the pause has reached its maximum, so further steps need not be
        // computed.
        const MAX_STEPS: u32 = 32;
        let pauses = self.0.with_max_times(failures.min(MAX_STEPS) as usize).build();
        pauses.last().unwrap_or_default()
    }

    /// Starts a retry loop that gives up once the operation has kept failing for `time_limit`.
    pub fn retries(self, time_limit: Duration) -> RetryState {
        RetryState { backoff: self, time_limit, failures: 0, first_failure: None }
    }
}

/// The state of one retry loop: counts consecutive failures, sleeps between attempts, and tracks
/// when to give up.
pub struct RetryState {
    backoff: Backoff,
    time_limit: Duration,
    failures: u32,
    first_failure: Option<Instant>,
}

impl RetryState {
    /// Call this after a failure. Sleeps until the next attempt is due and returns true, or returns
    /// false at once if the time limit has passed.
    pub async fn wait(&mut self) -> bool {
        let failing_for = self.first_failure.get_or_insert_with(Instant::now).elapsed();
        let time_left = self.time_limit.saturating_sub(failing_for);
        self.failures = self.failures.saturating_add(1);
        if time_left.is_zero() {
            return false;
        }
        sleep(self.backoff.pause_after(self.failures).min(time_left)).await;
        true
    }

    /// Changes the time limit, for an operation whose limit depends on the kind of its last
    /// failure.
    pub fn set_time_limit(&mut self, time_limit: Duration) -> &mut Self {
        self.time_limit = time_limit;
        self
    }

    /// Resets the pause and the time limit. Call this when the operation has made progress.
    pub fn reset(&mut self) {
        *self = self.backoff.retries(self.time_limit);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_grow_to_the_longest_and_stay_there() {
        let backoff = Backoff::doubling(Duration::from_secs(1), Duration::from_secs(5));
        let pauses = [0, 1, 2, 3, 4, u32::MAX].map(|count| backoff.pause_after(count).as_secs());
        assert_eq!(pauses, [0, 1, 2, 4, 5, 5]);
    }
}
