use std::time::Duration;

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpSocket, TcpStream},
};

use super::TestGateway;

/// A downloader that is driven message by message.
pub struct Peer(pub TcpStream);

impl Peer {
    pub const PLAIN: [u8; 8] = [0; 8];
    pub const FAST: [u8; 8] = [0, 0, 0, 0, 0, 0, 0, 4];
    pub const EXTENDED: [u8; 8] = [0, 0, 0, 0, 0, 0x10, 0, 4];

    /// From 127.0.0.`host`.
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

    /// Returns whether the seeder answered.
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

    /// Interested and unchoked, with the fast extension.
    pub async fn ready(gateway: &TestGateway, infohash: &[u8]) -> Self {
        let mut peer = Self::connect(gateway, infohash, Self::FAST).await;
        peer.send(&[&[2]]).await;
        assert_eq!([peer.next().await, peer.next().await], [[14], [1]]);
        peer
    }

    /// In one write.
    pub async fn send(&mut self, messages: &[&[u8]]) {
        let framed = messages
            .iter()
            .flat_map(|message| [&(message.len() as u32).to_be_bytes(), *message].concat());
        self.0.write_all(&framed.collect::<Vec<_>>()).await.unwrap();
    }

    /// None once the seeder has closed the connection. A keep-alive is empty.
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

    /// All that comes until the seeder closes the connection.
    pub async fn read_until_closed(&mut self) -> Vec<Vec<u8>> {
        let mut messages = Vec::new();
        while let Some(message) = self.try_next().await {
            messages.push(message);
        }
        messages
    }

    /// A request (6), cancel (8) or rejection (16).
    pub fn block(id: u8, piece: usize, offset: usize, length: usize) -> Vec<u8> {
        [id].into_iter()
            .chain(
                [piece, offset, length].into_iter().flat_map(|field| (field as u32).to_be_bytes()),
            )
            .collect()
    }
}
