//! The origin cache, which downloads files from the configured origins on demand and stores them.
//! Concurrent requests for one URL share a single fetch, and a file is stored only if it was
//! downloaded completely.

mod cache;
mod entries;
mod fetcher;
mod freshness;
mod incoming_file;
mod reply;
mod site;
mod version;

pub use cache::{OriginCache, OriginRequest};
pub use freshness::max_age_of_request;
pub use incoming_file::IncomingOriginFile;
pub use site::OriginResponse;
pub use version::OriginFileVersion;
