//! The seeder: an upload-only BitTorrent peer for every stored torrent. The seeder never dials out.
//! Peers find it through the tracker, the DHT or a magnet, and a torrent is loaded only when a
//! peer's handshake names it.

mod connection;
mod disconnect;
pub mod extension;
mod listener;
mod registry;
mod session;
mod slots;
mod state;
mod utp;
pub mod wire;

pub use state::Seeder;
