//! Keeps backup copies of content on other Blossom servers, as erasure-coded shards.
//!
//! One job brings the replica of a content or a folder up to date with the catalog, whatever has
//! changed. The audit only detects lost blobs and enqueues that job. A blob is deleted from a
//! server only if the catalog lists it, so a gateway that has lost its catalog cannot damage its
//! replicas.

mod audit;
mod blocking;
mod coding;
mod format;
mod hosts;
mod index;
mod inventory;
mod job;
mod manifest;
mod placement;
mod reconcile;
mod report;
mod restore;
mod retrieve;
mod run;
mod search;
mod sending;
mod service;
mod status;
#[cfg(test)]
mod tests;
mod wanted;

pub use inventory::ReplicaInventory;
pub use job::ReplicateJob;
pub use report::RestoreReport;
pub use service::ReplicaService;
pub use status::ReplicaStatus;
