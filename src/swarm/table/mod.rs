//! The tracker's in-memory table of which peers are in which swarm. The HTTP, UDP and WebSocket
//! trackers share one table of bounded size. WebRTC peers can connect only to each other, so they
//! are stored and counted separately from socket peers.

mod adopt;
mod announce;
mod census;
mod group;
mod peer;
mod peer_table;
#[cfg(test)]
mod tests;

pub use announce::{Announce, Contact, Counts, Event, INTERVAL, Transport, WEBRTC_INTERVAL};
pub use census::TableStats;
pub use peer::Peer;
pub use peer_table::Table;
