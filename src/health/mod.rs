//! Checks the health of each component of the gateway. Network components are probed through their
//! real sockets, as a client would reach them.
//!
//! Anyone may read a health report, so a report never contains a content hash or an infohash.

mod alerts;
mod checker;

mod probes;
mod report;

pub use alerts::run_alerts;
pub use checker::HealthChecker;
pub use probes::RunningServices;
pub use report::{ComponentHealth, HealthReport};
