//! Keeps erasure coding off the async runtime's threads.

/// Runs CPU-heavy erasure coding on a blocking thread.
pub async fn compute<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> std::io::Result<T> {
    Ok(tokio::task::spawn_blocking(work).await?)
}
