//! Trying again when a connection is lost or the gateway restarts.

use std::time::Duration;

use anyhow::{Error, Result};

use crate::{
    backoff::{Backoff, Retries},
    cli::client::Passing,
};

const LIMIT: Duration = Duration::from_secs(30);
const BACKOFF: Backoff = Backoff::doubling(Duration::from_millis(500), Duration::from_secs(2));

/// Runs out when failures have gone on for too long.
pub struct Patience(Retries);

impl Default for Patience {
    fn default() -> Self {
        Self(BACKOFF.retries(LIMIT))
    }
}

impl Patience {
    pub async fn with<T>(attempt: impl AsyncFn() -> Result<T>) -> Result<T> {
        let mut patience = Self::default();
        loop {
            match attempt().await {
                Ok(outcome) => return Ok(outcome),
                Err(error) => patience.bear(error).await?,
            }
        }
    }

    /// Waits a moment, or hands the error back if another try is of no use.
    pub async fn bear(&mut self, error: Error) -> Result<()> {
        if error.is::<Passing>() && self.0.wait().await { Ok(()) } else { Err(error) }
    }
}
