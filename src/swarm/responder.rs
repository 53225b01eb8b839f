//! A UDP socket that answers from the address that it was asked at. A socket bound to all interfaces
//! would let the kernel choose, and on a host with several addresses clients would drop the answer.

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

pub struct Responder {
    socket: UdpSocket,
    control: Vec<u8>,
}

pub struct Asker {
    pub address: SocketAddr,
    asked_at: Option<AskedAt>,
}

enum AskedAt {
    V4(in_pktinfo),
    V6(in6_pktinfo),
}

impl Responder {
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        match socket.local_addr()? {
            SocketAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
            SocketAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
        }
        Ok(Self { socket, control: nix::cmsg_space!(in6_pktinfo) })
    }

    pub async fn receive<'a>(&mut self, buffer: &'a mut [u8]) -> io::Result<(&'a [u8], Asker)> {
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
            // Without the interface, so that the answer is routed as any packet from that address is.
            let asked_at = packet.cmsgs()?.find_map(|message| match message {
                ControlMessageOwned::Ipv4PacketInfo(info) => {
                    Some(AskedAt::V4(in_pktinfo { ipi_ifindex: 0, ..info }))
                }
                ControlMessageOwned::Ipv6PacketInfo(info) => {
                    Some(AskedAt::V6(in6_pktinfo { ipi6_ifindex: 0, ..info }))
                }
                _ => None,
            });
            Ok((
                packet.bytes,
                Asker { address: address.ok_or(io::ErrorKind::InvalidData)?, asked_at },
            ))
        };
        let (length, asker) = socket.async_io(Interest::READABLE, receive).await?;
        Ok((&buffer[..length], asker))
    }

    /// An answer that cannot be sent is lost, as any UDP packet may be.
    pub fn answer(&self, asker: &Asker, packet: &[u8]) {
        let source = asker.asked_at.as_ref().map(|asked_at| match asked_at {
            AskedAt::V4(info) => ControlMessage::Ipv4PacketInfo(info),
            AskedAt::V6(info) => ControlMessage::Ipv6PacketInfo(info),
        });
        let to = SockaddrStorage::from(asker.address);
        let _ = sendmsg(
            self.socket.as_raw_fd(),
            &[IoSlice::new(packet)],
            source.as_slice(),
            MsgFlags::empty(),
            Some(&to),
        );
    }
}
