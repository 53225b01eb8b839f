//! Seedhead is a self-hosted content gateway. Its interface is the command line, the settings and
//! the routes, so this crate exports only the entry point. `docs/architecture.md` is the map.

mod announce;
mod api;
mod app;
#[cfg(test)]
#[path = "../tests/gateway/support/backing.rs"]
#[expect(dead_code, reason = "the other tests use the rest")]
mod backing;
mod backoff;
mod bunker;
mod catalog;
mod cli;
mod cluster;
mod fetch;
mod gate;
mod health;
mod http;
mod jobs;
mod library;
mod limits;
mod media;
#[cfg(test)]
#[path = "../crates/core/src/proptest_config.rs"]
mod proptest_config;
mod replica;
mod stall;
mod store;
mod supervisor;
mod swarm;

pub use cli::run;
use seedhead_core::{bencode, config, content, torrent};
