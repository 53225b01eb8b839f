//! The back-off between retries that HTTP downloads, trackers, web seeds and peers share.

use std::time::Duration;

use crate::backoff::Backoff;

/// The pause before a retry after this many consecutive failures: 1 s, 2 s, 4 s and so on, up to
/// `longest` and at most a week.
pub fn pause_after(failures: u32, longest: Duration) -> Duration {
    const WEEK: Duration = Duration::from_secs(7 * 86_400);
    Backoff::doubling(Duration::from_secs(1), longest.min(WEEK)).pause_after(failures)
}
