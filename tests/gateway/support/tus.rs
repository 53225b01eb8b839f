//! A client of the tus protocol for resumable uploads.

use base64::{Engine, engine::general_purpose::STANDARD};
use reqwest::{Method, RequestBuilder};

use super::{RawHttp, Reply, SendRequest, TestGateway};

/// A tus client that signs as the user with this number. Number 0 sends unsigned requests.
#[derive(Clone, Copy)]
pub struct Tus<'a>(pub &'a TestGateway, pub u8);

impl Tus<'_> {
    pub fn request(self, method: Method, target: &str) -> RequestBuilder {
        let request = match self.1 {
            0 => self.0.request(method, target),
            user => self.0.user(user).api(method, target),
        };
        request.header("tus-resumable", "1.0.0")
    }

    pub async fn create(self, length: usize, metadata: &[(&str, &str)]) -> Reply {
        let pairs: Vec<_> = metadata
            .iter()
            .map(|(key, value)| format!("{key} {}", STANDARD.encode(value)))
            .collect();
        let request = self.request(Method::POST, "/api/uploads").header("upload-length", length);
        request.header("upload-metadata", pairs.join(",")).reply().await
    }

    /// Creates an upload, and returns its path.
    pub async fn begin(self, length: usize, metadata: &[(&str, &str)]) -> String {
        let created = self.create(length, metadata).await;
        assert_eq!(created.status, 201, "{}", created.header("x-reason"));
        created.header("location").to_owned()
    }

    pub fn patch_request(self, upload: &str, offset: usize) -> RequestBuilder {
        let request = self.request(Method::PATCH, upload).header("upload-offset", offset);
        request.header("content-type", "application/offset+octet-stream")
    }

    pub async fn patch(self, upload: &str, offset: usize, bytes: &[u8]) -> Reply {
        self.patch_request(upload, offset).body(bytes.to_vec()).reply().await
    }

    /// Starts a PATCH that declares `length` bytes, sends only `bytes`, and keeps the connection
    /// open.
    pub async fn stall(self, upload: &str, length: usize, bytes: &[u8]) -> RawHttp {
        let mut head =
            format!("PATCH {upload} HTTP/1.1\r\nHost: x\r\nContent-Length: {length}\r\n");
        for (name, value) in self.patch_request(upload, 0).build().unwrap().headers() {
            head += &format!("{name}: {}\r\n", value.to_str().unwrap());
        }
        let mut raw = RawHttp::connect(self.0).await;
        raw.send(&[head.as_bytes(), b"\r\n", bytes].concat()).await;
        raw
    }

    pub async fn head(self, upload: &str) -> Reply {
        self.request(Method::HEAD, upload).reply().await
    }

    pub async fn offset(self, upload: &str) -> usize {
        self.head(upload).await.header("upload-offset").parse().unwrap()
    }

    pub async fn details(self, upload: &str) -> serde_json::Value {
        self.request(Method::GET, upload).reply().await.ok()
    }
}
