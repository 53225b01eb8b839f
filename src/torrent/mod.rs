//! BitTorrent v1 metainfo and magnets. No I/O.
//!
//! The info dictionaries that we create depend only on the files' bytes and names, so the same
//! upload has the same infohash on every gateway. [`GatewayLinks`] adds the tracker and web-seed
//! addresses outside the info dictionary.

mod aliases;
mod extents;
mod info;
mod leads;
mod links;
mod stored;

pub use aliases::Alias;
pub use extents::Stretch;
pub use info::{Info, MAX_FILES, MAX_METAINFO};
pub use leads::{Leads, Magnet, Metainfo, index_ranges, magnet_infohash};
pub use links::{Links, escape};
pub use stored::{Summary, Torrent, TorrentFile, folder_piece_length};
