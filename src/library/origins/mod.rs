//! The origin cache. A URL is asked of its origin by one task at a time, however many want it, and
//! only a file that has come whole is stored.

mod arrival;
mod cache;
mod entries;
mod flight;
mod freshness;
mod reply;
mod site;
mod version;

pub use arrival::IncomingFile;
pub use cache::{OriginCache, OriginRequest};
pub use freshness::max_age_of_request;
pub use site::OriginResponse;
pub use version::OriginFileVersion;
