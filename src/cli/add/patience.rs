//! Trying again when a connection is lost or the gateway restarts.

use std::time::{Duration, Instant};

use anyhow::{Error, Result};

use crate::cli::client::Passing;

const LIMIT: Duration = Duration::from_secs(30);
const PAUSE: Duration = Duration::from_secs(1);

/// Runs out when failures have gone on for too long.
#[derive(Default)]
pub struct Patience {
    first_failure: Option<Instant>,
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
        if !error.is::<Passing>()
            || self.first_failure.get_or_insert_with(Instant::now).elapsed() > LIMIT
        {
            return Err(error);
        }
        tokio::time::sleep(PAUSE).await;
        Ok(())
    }
}
