//! A minimal client of the BitTorrent peer wire protocol.

use std::time::Duration;

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpSocket, TcpStream},
};

use super::TestGateway;

/// A downloading peer, whose messages a test sends and reads one at a time.
pub struct Peer(pub TcpStream);

impl Peer {
    /// The reserved bytes of a handshake with no extensions. `FAST` announces the fast extension
    /// (BEP-6), and `EXTENDED` also announces the extension protocol (BEP-10).
    pub const PLAIN: [u8; 8] = [0; 8];
    pub const FAST: [u8; 8] = [0, 0, 0, 0, 0, 0, 0, 4];
    pub const EXTENDED: [u8; 8] = [0, 0, 0, 0, 0, 0x10, 0, 4];

    /// Connects to the gateway's seeder from 127.0.0.`host`, without sending a handshake.
    pub async fn dial(gateway: &TestGateway, host: u8) -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, host], 0).into()).unwrap();
        Self(
            socket
                .connect(([127, 0, 0, 1], gateway.address("seeder").port()).into())
                .await
                .unwrap(),
        )
    }

    /// Sends a handshake, and returns whether the seeder answered it.
    pub async fn handshake(&mut self, infohash: &[u8], reserved: [u8; 8]) -> bool {
        let _ = self
            .0
            .write_all(&[b"\x13BitTorrent protocol", &reserved[..], infohash, &[b'p'; 20]].concat())
            .await;
        let mut answer = [0; 68];
        self.0.read_exact(&mut answer).await.is_ok() && answer[28..48] == *infohash
    }

    pub async fn connect(gateway: &TestGateway, infohash: &[u8], reserved: [u8; 8]) -> Self {
        let mut peer = Self::dial(gateway, 1).await;
        assert!(peer.handshake(infohash, reserved).await);
        peer
    }

    /// Returns a peer that uses the fast extension, is interested and has been unchoked.
    pub async fn ready(gateway: &TestGateway, infohash: &[u8]) -> Self {
        let mut peer = Self::connect(gateway, infohash, Self::FAST).await;
        peer.send(&[&[2]]).await;
        assert_eq!([peer.next().await, peer.next().await], [[14], [1]]);
        peer
    }

    /// Sends all the messages in one write.
    pub async fn send(&mut self, messages: &[&[u8]]) {
        let framed = messages
            .iter()
            .flat_map(|message| [&(message.len() as u32).to_be_bytes(), *message].concat());
        self.0.write_all(&framed.collect::<Vec<_>>()).await.unwrap();
    }

    /// Returns the next message, or `None` if the seeder has closed the connection. A keep-alive is
    /// an empty message.
    pub async fn try_next(&mut self) -> Option<Vec<u8>> {
        let read = async {
            let mut message = vec![0; self.0.read_u32().await.ok()? as usize];
            self.0.read_exact(&mut message).await.ok().map(|_| message)
        };
        tokio::time::timeout(Duration::from_secs(90), read).await.unwrap()
    }

    pub async fn next(&mut self) -> Vec<u8> {
        self.try_next().await.expect("the seeder closed the connection")
    }

    /// Returns all the messages that arrive until the seeder closes the connection.
    pub async fn read_until_closed(&mut self) -> Vec<Vec<u8>> {
        let mut messages = Vec::new();
        while let Some(message) = self.try_next().await {
            messages.push(message);
        }
        messages
    }

    /// Encodes a message about a block: a request (`id` 6), a cancel (8) or a rejection (16).
    pub fn block(id: u8, piece: usize, offset: usize, length: usize) -> Vec<u8> {
        [id].into_iter()
            .chain(
                [piece, offset, length].into_iter().flat_map(|field| (field as u32).to_be_bytes()),
            )
            .collect()
    }
}
