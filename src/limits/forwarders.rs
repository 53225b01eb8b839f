//! Entry points that remain only until their callers have moved.

use std::sync::Arc;

use super::Limits;

impl Limits {
    pub async fn keep_forgetting(self: Arc<Self>) {
        loop {
            tokio::time::sleep(Self::EVICTION_INTERVAL).await;
            self.evict_idle_clients();
        }
    }
}
