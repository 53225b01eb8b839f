//! The read gate: the one place that decides whether a caller may read some content or a torrent.
//!
//! HTTP handlers, the seeder, the trackers and the DHT have no access to the store or the catalog.
//! They call [`ReadGate::open`], and read bytes, metadata and torrents from the [`Readable`] that
//! it returns. The library does the same before it gives a user a new hold on content that is
//! already stored. Only this module can construct a `Readable`, so code that skips the gate does
//! not compile.

mod content;
mod readable;
mod torrent;

pub use readable::{
    Caller, ReadGate, ReadTarget, Readable, TorrentVisibilityOf, UncachedTorrentVisibilityOf,
};
