//! The input and the output of an announce, independent of the tracker protocol.

use std::{net::SocketAddr, time::Duration};

use tokio::sync::mpsc;

use crate::{content::InfoHash, swarm::peer_id::PeerId};

/// The announce interval that the HTTP and UDP trackers ask clients to use.
pub const ANNOUNCE_INTERVAL: Duration = Duration::from_secs(15 * 60);
/// The announce interval that the WebSocket tracker asks browsers to use.
pub const WEBRTC_ANNOUNCE_INTERVAL: Duration = Duration::from_secs(2 * 60);

/// The `event` of an announce that the tracker receives. `started` and no event are both `Update`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AnnounceEvent {
    Update,
    Completed,
    Stopped,
}

/// The fields of an announce that all three tracker protocols have in common.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct AnnounceRequest {
    pub infohash: InfoHash,
    pub peer_id: PeerId,
    pub is_seed: bool,
    pub event: AnnounceEvent,
    /// How many peers the client wants in the reply.
    pub wanted: usize,
}

/// How a peer in the table can be reached.
#[derive(Clone, Debug)]
pub enum PeerContact {
    Socket(SocketAddr),
    /// A browser, reached by sending to its WebSocket. None if the browser is connected to another
    /// gateway.
    WebRtc(Option<mpsc::Sender<String>>),
}

/// A swarm's numbers of seeders, leechers and completed downloads, as a scrape reports them.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize)]
pub struct SwarmCounts {
    pub seeders: u32,
    pub leechers: u32,
    pub completed: u32,
}

/// How a peer connects to other peers: through ordinary sockets, or through WebRTC in a browser.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum PeerTransport {
    Socket,
    WebRtc,
}

impl PeerTransport {
    /// How long a peer stays in the table after its last announce.
    pub const fn lifetime(self) -> Duration {
        Duration::from_mins(match self {
            Self::Socket => 35,
            Self::WebRtc => 6,
        })
    }
}
