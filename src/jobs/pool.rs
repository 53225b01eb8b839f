//! Starts and stops the workers of a gateway.

use std::sync::Arc;

use super::{JobHandler, worker::Worker};
use crate::{
    catalog::{self, Catalog, JobPayload},
    supervisor::Supervisor,
};

/// All the tasks that run queued jobs in this process.
pub struct JobWorkerPool {
    catalog: Catalog,
    tasks: Supervisor,
}

impl JobWorkerPool {
    pub fn new(catalog: Catalog, tasks: Supervisor) -> Self {
        Self { catalog, tasks }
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
            let catalog = self.catalog.clone();
            let handler = Arc::clone(&handler);
            let name = format!("{} worker", H::Payload::KIND);
            self.tasks.spawn_graceful(name, |stop| Worker { catalog, handler, stop }.work());
        }
        Ok(())
    }

    /// Stops every worker. Jobs that are running are interrupted and put back in the queue.
    pub async fn stop(&self) {
        self.tasks.stop().await;
    }
}
