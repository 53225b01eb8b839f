//! The JSON requests and replies of the HTTP interface, as plain data. The handlers, the command line
//! and the OpenAPI document all use these types, so the three cannot disagree. No I/O.
//!
//! - Field names and `#[schema(as = ...)]` names are part of the interface. Doc comments here become
//!   descriptions in the OpenAPI document.
//! - A request rejects unknown fields, so that a misspelt option is an error. Its `expecting` text
//!   puts the schema's name, not the Rust name, into error messages.
//! - A reply ignores unknown fields, so that the command line works with a newer gateway.
//! - A reply that the command line reads has `#[serde(default)]` wherever an older gateway may omit a
//!   field, and keeps names and states as strings. Give a default to every field that you add to one.

mod admin;
mod collections;
mod discover;
mod error;
mod files;
mod health;
mod imports;
mod maintenance;
mod node;
mod nostr_event;
mod replicas;
mod session;
mod stats;

pub use admin::*;
pub use collections::*;
pub use discover::*;
pub use error::*;
pub use files::*;
pub use health::*;
pub use imports::*;
pub use maintenance::*;
pub use node::*;
pub use nostr_event::*;
pub use replicas::*;
pub use session::*;
pub use stats::*;
