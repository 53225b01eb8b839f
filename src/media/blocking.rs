//! Keeps image decoding and encoding off the async runtime's threads.

use super::error::{Error, Result};

/// Runs CPU-heavy work on a blocking thread. A decoder may panic on untrusted input, so a panic is
/// reported as a file that cannot be decoded.
pub async fn compute<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|_| Error::Unusable("this file cannot be decoded".into()))?
}
