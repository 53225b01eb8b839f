//! The lowest layers of Seedhead: its settings, content types and torrent formats.
//!
//! They are a crate of their own only so that their tests build in seconds. The crate is internal to
//! Seedhead, which depends on its exact version, and any item may change in any release.
#![doc(hidden)]

pub mod bencode;
pub mod config;
pub mod content;
mod origin_urls;
#[cfg(test)]
mod proptest_config;
pub mod torrent;
