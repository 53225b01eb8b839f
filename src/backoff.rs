//! The one exponential back-off. Everything that retries after a failure takes its pauses from here.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};
use tokio::time::{Instant, sleep};

/// How long to pause after each failure in a row.
#[derive(Clone, Copy)]
pub struct Backoff(ExponentialBuilder);

impl Backoff {
    pub const fn doubling(first: Duration, longest: Duration) -> Self {
        Self(ExponentialBuilder::new().with_min_delay(first).with_max_delay(longest))
    }

    pub const fn with_factor(self, factor: f32) -> Self {
        Self(self.0.with_factor(factor))
    }

    /// Adds up to its own length to each pause, so that requests which failed together are not all
    /// retried at the same moment.
    pub const fn with_jitter(self) -> Self {
        Self(self.0.with_jitter())
    }

    /// Zero if nothing has failed.
    pub fn pause_after(self, failures: u32) -> Duration {
        // By then every pause has reached its longest.
        const MAX_STEPS: u32 = 32;
        let pauses = self.0.with_max_times(failures.min(MAX_STEPS) as usize).build();
        pauses.last().unwrap_or_default()
    }

    /// Retries that end when failures have gone on for `time_limit`.
    pub fn retries(self, time_limit: Duration) -> Retries {
        Retries { backoff: self, time_limit, failures: 0, first_failure: None }
    }
}

/// The failures in a row of one piece of work.
pub struct Retries {
    backoff: Backoff,
    time_limit: Duration,
    failures: u32,
    first_failure: Option<Instant>,
}

impl Retries {
    /// Call this after a failure. It pauses and returns true, or returns false if the time is up.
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

    /// For work whose time limit depends on how it has last failed.
    pub fn limit_to(&mut self, time_limit: Duration) -> &mut Self {
        self.time_limit = time_limit;
        self
    }

    /// Call this after progress.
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
