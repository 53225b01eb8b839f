//! The sockets and listening addresses of the BitTorrent services.

use std::net::SocketAddr;

use tokio::net::{TcpListener, UdpSocket};

/// The sockets of the BitTorrent services. The caller binds them, because it can tell the user
/// which setting to change when a port is in use.
pub struct SwarmSockets {
    pub seeder: TcpListener,
    /// A UDP socket on the seeder's port number, where uTP connection attempts arrive.
    pub utp: UdpSocket,
    pub tracker: UdpSocket,
    /// The address for the DHT node, or None if the DHT is off. The caller only checks that the
    /// address is free, because the node binds its own socket.
    pub dht: Option<std::net::SocketAddrV4>,
    pub local_discovery: Option<UdpSocket>,
}

/// The local addresses on which the seeder, the UDP tracker and the DHT node listen.
#[derive(Clone, Copy, serde::Serialize)]
pub struct SwarmAddresses {
    pub seeder: SocketAddr,
    pub tracker: SocketAddr,
    pub dht: Option<SocketAddr>,
}
