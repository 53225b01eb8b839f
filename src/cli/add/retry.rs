//! Retries a request after a transient failure, such as a lost connection or a gateway's restart.

use std::time::Duration;

use anyhow::{Error, Result};

use crate::{
    backoff::{Backoff, RetryState},
    cli::client::TransientError,
};

const RETRY_TIMEOUT: Duration = Duration::from_secs(30);
const BACKOFF: Backoff = Backoff::doubling(Duration::from_millis(500), Duration::from_secs(2));

/// Allows retries with back-off until the failures have lasted for `RETRY_TIMEOUT`.
pub struct RetryBudget(RetryState);

impl Default for RetryBudget {
    fn default() -> Self {
        Self(BACKOFF.retries(RETRY_TIMEOUT))
    }
}

impl RetryBudget {
    /// Waits until the next retry is due. Returns the error instead if the error is not transient, or
    /// if the budget is used up.
    pub async fn wait_or_fail(&mut self, error: Error) -> Result<()> {
        if error.is::<TransientError>() && self.0.wait().await { Ok(()) } else { Err(error) }
    }
}

/// Repeats `attempt` until it succeeds, fails permanently, or has used up a `RetryBudget`.
pub async fn with_retries<T>(attempt: impl AsyncFn() -> Result<T>) -> Result<T> {
    let mut budget = RetryBudget::default();
    loop {
        match attempt().await {
            Ok(outcome) => return Ok(outcome),
            Err(error) => budget.wait_or_fail(error).await?,
        }
    }
}
