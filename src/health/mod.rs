//! Checks the health of each component of the gateway. Network components are probed through their
//! real sockets, as a client would reach them.
//!
//! Anyone may read a health report, so a report never contains a content hash or an infohash.

mod alerts;
mod checker;

mod probes;
mod report;

pub use alerts::keep_watch;
pub use checker::Health;
pub use probes::Running;
pub use report::{Part, Report};
