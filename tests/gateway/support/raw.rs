//! A hand-written HTTP/1.1 client, for malformed, partial and pipelined requests.

use reqwest::header::{HeaderMap, HeaderName};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
};

use super::{Reply, TestGateway};

/// A TCP connection to a gateway, for requests that an HTTP library refuses to send.
pub struct RawHttp(pub BufReader<TcpStream>);

impl RawHttp {
    pub async fn connect(gateway: &TestGateway) -> Self {
        Self(BufReader::new(TcpStream::connect(gateway.address("http")).await.unwrap()))
    }

    /// Connects from `ip`, which must be a loopback address.
    pub async fn connect_from(gateway: &TestGateway, ip: &str) -> Self {
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        socket.bind(format!("{ip}:0").parse().unwrap()).unwrap();
        Self(BufReader::new(socket.connect(gateway.address("http")).await.unwrap()))
    }

    /// Sends the headers of an upload that declares `length` bytes and is signed for `bytes`.
    pub async fn begin_upload(gateway: &TestGateway, bytes: &[u8], length: usize) -> Self {
        let token = gateway.user(1).token("upload", &[["x", &super::sha256(bytes)]]);
        let head = format!(
            "PUT /upload HTTP/1.1\r\nHost: x\r\nAuthorization: {token}\r\nContent-Length: {length}\r\n\r\n"
        );
        let mut raw = Self::connect(gateway).await;
        raw.send(head.as_bytes()).await;
        raw
    }

    pub async fn send(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).await.unwrap();
    }

    /// Reads the status line and the headers of a reply, but not its body.
    pub async fn head(&mut self) -> Reply {
        let status = self.line().await.split(' ').nth(1).unwrap().parse().unwrap();
        let mut headers = HeaderMap::new();
        while let Some((name, value)) = self.line().await.split_once(": ") {
            headers.append(name.parse::<HeaderName>().unwrap(), value.trim().parse().unwrap());
        }
        Reply { status, headers, body: Default::default() }
    }

    pub async fn reply(&mut self) -> Reply {
        let head = self.head().await;
        let mut body = vec![0; head.header("content-length").parse().unwrap()];
        self.0.read_exact(&mut body).await.unwrap();
        Reply { body: body.into(), ..head }
    }

    /// Returns all the bytes that arrive until the gateway closes the connection.
    pub async fn read_until_closed(&mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        let _ = self.0.read_to_end(&mut rest).await;
        rest
    }

    async fn line(&mut self) -> String {
        let mut line = String::new();
        self.0.read_line(&mut line).await.unwrap();
        line
    }
}
