//! Starts and stops the workers of a gateway.

use std::sync::Arc;

use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{JobHandler, worker::Worker};
use crate::catalog::{self, Catalog, JobPayload};

/// All the tasks that run queued jobs in this process.
pub struct Workers {
    catalog: Catalog,
    tasks: TaskTracker,
    stop: CancellationToken,
}

impl Workers {
    pub fn new(catalog: Catalog) -> Self {
        Self { catalog, tasks: TaskTracker::new(), stop: CancellationToken::new() }
    }

    /// Starts `count` workers for one kind of job. Each kind has its own, so that no kind delays another.
    pub async fn start<H: JobHandler>(&self, handler: H, count: usize) -> catalog::Result<()> {
        if !self.catalog.is_shared() {
            let mut tx = self.catalog.begin().await?;
            tx.end_all_leases(H::Payload::KIND).await?;
            tx.commit().await?;
        }
        let handler = Arc::new(handler);
        for _ in 0..count {
            let worker = Worker {
                catalog: self.catalog.clone(),
                handler: Arc::clone(&handler),
                stop: self.stop.clone(),
            };
            self.tasks.spawn(worker.work());
        }
        Ok(())
    }

    /// Stops every worker. Jobs that are running are interrupted and put back in the queue.
    pub async fn stop(&self) {
        self.stop.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }
}
