//! BitTorrent v1 metainfo and magnets. No I/O.
//!
//! The info dictionaries that we create depend only on the files' bytes and names, so the same
//! upload has the same infohash on every gateway. [`GatewayLinks`] adds the tracker and web-seed
//! addresses outside the info dictionary.

mod extents;
mod info;
mod links;
mod sources;
mod stored;
mod web_seed_paths;

pub use extents::TorrentSegment;
pub use info::{InfoDict, MAX_FILES, MAX_METAINFO};
pub use links::{GatewayLinks, escape};
pub use sources::{Magnet, Metainfo, PeerSources, index_ranges, magnet_infohash};
pub use stored::{Torrent, TorrentFile, TorrentSummary, folder_piece_length};
pub use web_seed_paths::WebSeedTarget;
