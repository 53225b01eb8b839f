//! Generates tracker load. A hundred peers, each with a different IP address, announce random
//! torrents and ask for fifty peers each time.

use std::{
    collections::VecDeque,
    io::{self, Read, Write},
    net::{Ipv4Addr, SocketAddr, UdpSocket},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use bytes::BufMut;
use nix::sys::socket::{setsockopt, sockopt::UdpGsoSegment};
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use rand::seq::IndexedRandom;
use serde_json::Value;
use socket2::{Domain, Socket, Type};

const PEERS: u8 = 100;
const WANTED: u32 = 50;
const PORT: u16 = 6881;
const PACKET_SIZE: i32 = 98;
/// The number of announce packets sent in one system call. Batching makes sending cheaper than
/// answering, so that the tracker is the bottleneck and not this program.
const BURST: usize = 32;
const BURSTS_IN_FLIGHT: usize = 3;
const CONNECTIONS: usize = 64;

struct Peer {
    address: SocketAddr,
    id: [u8; 20],
    left: u64,
}

/// The simulated peers. Their addresses are in 198.51.100.0/24, which is reserved for
/// documentation. bench/announces.py routes that range to loopback in the benchmark's namespace.
fn peers() -> impl Iterator<Item = Peer> + Clone {
    (1..=PEERS).map(|number| Peer {
        address: (Ipv4Addr::new(198, 51, 100, number), 0).into(),
        id: [number; 20],
        left: u64::from(number % 2),
    })
}

fn infohashes() -> Result<Vec<Vec<u8>>> {
    io::stdin().lines().map(|line| Ok(hex::decode(line?)?)).collect()
}

fn pick<T>(items: &[T]) -> Result<&T> {
    items.choose(&mut rand::rng()).context("there are no infohashes on stdin")
}

fn report(count: usize, peers_received: usize, started: Instant) -> Value {
    let mut report = super::report(count, started.elapsed());
    report["peers"] = (peers_received / count).into();
    report
}

pub fn udp(tracker: SocketAddr, time: Duration) -> Result<Value> {
    let infohashes = infohashes()?;
    let peers = peers().map(|peer| connect(&peer, tracker).map(|(socket, id)| (peer, socket, id)));
    let peers: Vec<_> = peers.collect::<Result<_>>()?;
    let started = Instant::now();
    let mut count = 0;
    let mut in_flight = VecDeque::new();
    let mut peers_received = 0;
    for (peer, socket, connection) in peers.iter().cycle().take_while(|_| started.elapsed() < time)
    {
        let mut burst = Vec::new();
        for _ in 0..BURST {
            put_announce(&mut burst, *connection, pick(&infohashes)?, peer);
        }
        socket.send(&burst)?;
        in_flight.push_back(socket);
        if in_flight.len() == BURSTS_IN_FLIGHT
            && let Some(oldest) = in_flight.pop_front()
        {
            peers_received += (0..BURST).map(|_| receive_peers(oldest)).sum::<Result<usize>>()?;
            count += BURST;
        }
    }
    Ok(report(count, peers_received, started))
}

fn connect(peer: &Peer, tracker: SocketAddr) -> Result<(UdpSocket, u64)> {
    let socket = UdpSocket::bind(peer.address)?;
    let mut reply = [0; 16];
    socket.connect(tracker)?;
    socket.set_read_timeout(Some(Duration::from_secs(2)))?;
    socket.send(&(0x0417_2710_1980_u128 << 64).to_be_bytes())?;
    socket.recv(&mut reply)?;
    socket.set_nonblocking(true)?;
    setsockopt(&socket, UdpGsoSegment, &PACKET_SIZE)?;
    Ok((socket, u64::from_be_bytes(reply[8..].try_into()?)))
}

fn put_announce(out: &mut Vec<u8>, connection: u64, infohash: &[u8], peer: &Peer) {
    out.put_u64(connection);
    out.put_slice(&[0, 0, 0, 1, 0, 0, 0, 0]);
    out.put_slice(infohash);
    out.put_slice(&peer.id);
    [0, peer.left, 0].into_iter().for_each(|bytes| out.put_u64(bytes));
    [0, 0, 0, WANTED].into_iter().for_each(|field| out.put_u32(field));
    out.put_u16(PORT);
}

/// Receives one announce response, and returns the number of peers in it. Busy-waits instead of
/// blocking, so that the tracker does not spend CPU time on waking this process.
fn receive_peers(socket: &UdpSocket) -> Result<usize> {
    let started = Instant::now();
    let mut reply = [0; 512];
    loop {
        if let Ok(length) = socket.recv(&mut reply) {
            ensure!(
                reply[..4] == [0, 0, 0, 1],
                "refused: {}",
                String::from_utf8_lossy(&reply[8..])
            );
            return Ok((length - 20) / 6);
        }
        ensure!(started.elapsed().as_secs() < 2, "a packet got no answer");
    }
}

pub fn http(tracker: SocketAddr, time: Duration) -> Result<Value> {
    let escaped = |bytes: &[u8]| percent_encode(bytes, NON_ALPHANUMERIC).to_string();
    let infohashes: Vec<_> = infohashes()?.iter().map(|infohash| escaped(infohash)).collect();
    let started = Instant::now();
    let mut count = 0;
    let mut in_flight = VecDeque::new();
    let mut reply = Vec::with_capacity(4096);
    let mut peers_received = 0;
    for peer in peers().cycle().take_while(|_| started.elapsed() < time) {
        let request = format!(
            "GET /announce?info_hash={}&peer_id={}&port={PORT}&uploaded=0&downloaded=0&left={}\
             &numwant={WANTED}&compact=1 HTTP/1.1\r\nHost: {tracker}\r\nConnection: close\r\n\r\n",
            pick(&infohashes)?,
            escaped(&peer.id),
            peer.left,
        );
        let mut socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        socket.bind(&peer.address.into())?;
        socket.connect(&tracker.into())?;
        socket.write_all(request.as_bytes())?;
        in_flight.push_back(socket);
        if in_flight.len() == CONNECTIONS
            && let Some(mut oldest) = in_flight.pop_front()
        {
            reply.clear();
            oldest.read_to_end(&mut reply)?;
            peers_received +=
                peers_in(&reply).with_context(|| String::from_utf8_lossy(&reply).into_owned())?;
            count += 1;
        }
    }
    Ok(report(count, peers_received, started))
}

fn peers_in(reply: &[u8]) -> Option<usize> {
    let start = reply.windows(7).position(|key| key == b"5:peers")? + 7;
    let digits = reply[start..].split(|&byte| byte == b':').next()?;
    Some(str::from_utf8(digits).ok()?.parse::<usize>().ok()? / 6)
}
