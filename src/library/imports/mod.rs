//! Imports: jobs that download a URL or a torrent, and store the result as an owner's file or
//! collection.
//!
//! The download is written to a spool file, which survives a restart. The bytes are then stored as
//! parts. Finally, one transaction creates the file or the collection and marks the import as
//! finished, unless the import has been cancelled.

mod attempt;
mod control;
mod job;
mod mirrors;
mod selection;
mod torrent;
mod web;

pub use attempt::ImportSettings;
pub use control::ImportService;
pub use job::{ImportHandler, MirrorHandler};
pub use mirrors::keep_mirroring;
