//! The workers of the durable job queue. They know no concrete kind of job: each kind has a payload
//! type in the catalog, and a [`JobHandler`] in the module that does the work.
//!
//! A job is enqueued in the transaction that makes it necessary. A worker claims it in a separate
//! commit, and runs it under a lease. A job may run more than once, so running it twice must be safe.
//! To cancel a job, delete its row: its worker then drops the handler's future.

mod handler;
mod pool;
#[cfg(test)]
mod tests;
mod worker;

pub use handler::{JobAttempt, JobFailure, JobHandler};
pub use pool::JobWorkerPool;
