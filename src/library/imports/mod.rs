//! Imports: jobs that fetch a URL or a torrent, and make an owner's file or collection of it.
//!
//! The bytes go to a spool, which outlasts a restart. Then they are stored as parts, and one transaction
//! makes the file or the collection and ends the import, unless that has been cancelled.

mod attempt;
mod control;
mod job;
mod mirrors;
mod selection;
mod torrent;
mod web;

pub use attempt::ImportSettings;
pub use control::{Imports, NewImport};
pub use job::{ImportHandler, MirrorHandler};
pub use mirrors::keep_mirroring;
