//! The tracker's in-memory table of which peers are in which swarm. The HTTP, UDP and WebSocket
//! trackers share one table of bounded size. WebRTC peers can connect only to each other, so they
//! are stored and counted separately from socket peers.

mod accounting;
mod announce;
mod cluster_sync;
mod peer;
mod peer_table;
mod swarm_peers;
#[cfg(test)]
mod tests;

pub use accounting::PeerTableStats;
pub use announce::{
    ANNOUNCE_INTERVAL, AnnounceEvent, AnnounceRequest, PeerContact, PeerTransport, SwarmCounts,
    WEBRTC_ANNOUNCE_INTERVAL,
};
pub use peer::TrackedPeer;
pub use peer_table::PeerTable;
