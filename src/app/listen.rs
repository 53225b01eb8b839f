//! Binds the gateway's listening sockets. Each error message names the setting to change.

use std::{
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
};

use anyhow::{Context, Result, anyhow};
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, UdpSocket};

use crate::{
    config::{Config, ListenAddress},
    swarm::{LOCAL_DISCOVERY_GROUP, SwarmSockets},
};

const LISTEN_BACKLOG: i32 = 4096;
/// The most unsent bytes that the kernel may buffer per connection (`TCP_NOTSENT_LOWAT`). Without
/// this limit, each stalled client ties up megabytes of socket memory, which starves all other
/// connections.
const MAX_UNSENT_BYTES: u32 = 256 << 10;

pub fn http(config: &Config) -> Result<TcpListener> {
    bind(
        ListenAddress { address: config.http.listen, setting: "http.listen", is_default: false },
        tcp,
    )
}

pub fn swarm(config: &Config) -> Result<SwarmSockets> {
    let (seeder, utp) = bind(config.seeder.listen, tcp_and_udp)?;
    let tracker = bind(config.tracker.udp_listen, udp)?;
    let free_port = |address| match udp(address)?.local_addr()? {
        SocketAddr::V4(address) => Ok(address),
        SocketAddr::V6(_) => Err(io::ErrorKind::Unsupported.into()),
    };
    let dht = (!config.dht.bootstrap.is_empty())
        .then(|| bind(config.dht.listen, free_port))
        .transpose()?;
    let local_discovery =
        config.seeder.local_discovery.then(|| multicast(config.seeder.listen.address)).transpose();
    let local_discovery = local_discovery.context(
        "cannot join the local network's discovery group; turn off seeder.local_discovery",
    )?;
    Ok(SwarmSockets { seeder, utp, tracker, dht, local_discovery })
}

/// Opens a socket at the configured address. If the address is a default and cannot be bound, falls
/// back to a free port or to IPv4 where that is harmless.
fn bind<T>(listen: ListenAddress, open: impl Fn(SocketAddr) -> io::Result<T>) -> Result<T> {
    let ListenAddress { address, setting, is_default } = listen;
    let error = match open(address) {
        Ok(socket) => return Ok(socket),
        Err(error) => error,
    };
    match error.kind() {
        // A torrent client on this machine may be using the default port. No other machine can
        // connect to a loopback address, so any free port will do.
        io::ErrorKind::AddrInUse if is_default && address.ip().is_loopback() => {
            tracing::warn!("{address} is in use, so {setting} takes a free port instead");
            bind(
                ListenAddress { address: (address.ip(), 0).into(), is_default: false, ..listen },
                open,
            )
        }
        io::ErrorKind::AddrInUse => Err(anyhow!(
            "{address} is already in use; stop the program that has the port, or change {setting}"
        )),
        // Binding `[::]` failed, so assume that the machine has no IPv6 and use IPv4.
        _ if is_default && address.ip() == Ipv6Addr::UNSPECIFIED => bind(
            ListenAddress { address: (Ipv4Addr::UNSPECIFIED, address.port()).into(), ..listen },
            open,
        ),
        _ => Err(anyhow!("cannot listen on {address}: {error}; change {setting}")),
    }
}

/// Creates and binds a non-blocking socket. A socket bound to `[::]` also accepts IPv4.
fn socket(address: SocketAddr, kind: Type, reuse_address: bool) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(reuse_address)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    Ok(socket)
}

fn tcp(address: SocketAddr) -> io::Result<TcpListener> {
    // For TCP, `SO_REUSEADDR` only allows binding while connections of an earlier run are still
    // closing. It does not let two listeners share the port.
    let socket = socket(address, Type::STREAM, true)?;
    // Accepted connections inherit these options from the listener.
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_notsent_lowat(MAX_UNSENT_BYTES)?;
    socket.listen(LISTEN_BACKLOG)?;
    TcpListener::from_std(socket.into())
}

fn udp(address: SocketAddr) -> io::Result<UdpSocket> {
    UdpSocket::from_std(socket(address, Type::DGRAM, false)?.into())
}

/// Binds the same port number for TCP and UDP. With port 0, the free TCP port that the system picks
/// may be in use for UDP, so a failure is retried.
fn tcp_and_udp(address: SocketAddr) -> io::Result<(TcpListener, UdpSocket)> {
    let attempt = || {
        tcp(address)
            .and_then(|listener| udp(listener.local_addr()?).map(|socket| (listener, socket)))
    };
    let retries = if address.port() == 0 { 10 } else { 0 };
    (0..retries).fold(attempt(), |outcome, _| outcome.or_else(|_| attempt()))
}

/// Opens the multicast socket for local peer discovery (BEP-14). It sends from the seeder's IP
/// address, because peers connect to the address that an announcement came from.
fn multicast(seeder: SocketAddr) -> io::Result<UdpSocket> {
    let interface = match seeder {
        SocketAddr::V4(address) => *address.ip(),
        SocketAddr::V6(_) => Ipv4Addr::UNSPECIFIED,
    };
    let socket = socket(LOCAL_DISCOVERY_GROUP.into(), Type::DGRAM, true)?;
    socket.join_multicast_v4(LOCAL_DISCOVERY_GROUP.ip(), &interface)?;
    socket.set_multicast_if_v4(&interface)?;
    UdpSocket::from_std(socket.into())
}
