//! Sends each UDP reply from the local address that the request was sent to. On a socket bound to
//! all interfaces the kernel would choose the source address, and on a host with several addresses
//! clients would drop replies that come from the wrong one.

use std::{
    io::{self, IoSlice, IoSliceMut},
    net::SocketAddr,
    os::fd::AsRawFd,
};

use nix::{
    libc::{in_pktinfo, in6_pktinfo},
    sys::socket::{
        ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg,
        setsockopt, sockopt,
    },
};
use tokio::{io::Interest, net::UdpSocket};

/// A UDP socket that replies from the local address on which each request arrived.
pub struct UdpResponder {
    socket: UdpSocket,
    control: Vec<u8>,
}

/// What is needed to reply to a UDP packet: its sender, and the local address that it was sent to.
pub struct UdpReturnPath {
    pub address: SocketAddr,
    destination: Option<PacketDestination>,
}

/// The local address that a received UDP packet was sent to, as the kernel reports it.
enum PacketDestination {
    V4(in_pktinfo),
    V6(in6_pktinfo),
}

impl UdpResponder {
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        match socket.local_addr()? {
            SocketAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
            SocketAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
        }
        Ok(Self { socket, control: nix::cmsg_space!(in6_pktinfo) })
    }

    pub async fn receive<'a>(
        &mut self,
        buffer: &'a mut [u8],
    ) -> io::Result<(&'a [u8], UdpReturnPath)> {
        let Self { socket, control } = self;
        let receive = || {
            let mut slices = [IoSliceMut::new(buffer)];
            let packet = recvmsg::<SockaddrStorage>(
                socket.as_raw_fd(),
                &mut slices,
                Some(control),
                MsgFlags::empty(),
            )?;
            let address = packet.address.and_then(|from| {
                from.as_sockaddr_in()
                    .map(|&v4| SocketAddr::from(v4))
                    .or(from.as_sockaddr_in6().map(|&v6| v6.into()))
            });
            // Clear the interface index, so that the reply is routed like any other packet from
            // this address.
            let destination = packet.cmsgs()?.find_map(|message| match message {
                ControlMessageOwned::Ipv4PacketInfo(info) => {
                    Some(PacketDestination::V4(in_pktinfo { ipi_ifindex: 0, ..info }))
                }
                ControlMessageOwned::Ipv6PacketInfo(info) => {
                    Some(PacketDestination::V6(in6_pktinfo { ipi6_ifindex: 0, ..info }))
                }
                _ => None,
            });
            Ok((
                packet.bytes,
                UdpReturnPath { address: address.ok_or(io::ErrorKind::InvalidData)?, destination },
            ))
        };
        let (length, return_path) = socket.async_io(Interest::READABLE, receive).await?;
        Ok((&buffer[..length], return_path))
    }

    /// Sends a reply without waiting. Send errors are ignored, because any UDP packet may be lost
    /// anyway.
    pub fn answer(&self, return_path: &UdpReturnPath, packet: &[u8]) {
        let source = return_path.destination.as_ref().map(|destination| match destination {
            PacketDestination::V4(info) => ControlMessage::Ipv4PacketInfo(info),
            PacketDestination::V6(info) => ControlMessage::Ipv6PacketInfo(info),
        });
        let to = SockaddrStorage::from(return_path.address);
        let _ = sendmsg(
            self.socket.as_raw_fd(),
            &[IoSlice::new(packet)],
            source.as_slice(),
            MsgFlags::empty(),
            Some(&to),
        );
    }
}
