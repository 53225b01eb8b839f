//! An HTTP reply that has been read completely, and assertions about it.

use bytes::Bytes;
use reqwest::{RequestBuilder, header::HeaderMap};
use serde_json::Value;

pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

pub trait SendRequest {
    async fn reply(self) -> Reply;
}

impl SendRequest for RequestBuilder {
    async fn reply(self) -> Reply {
        let response = self.send().await.unwrap();
        let status = response.status().as_u16();
        let headers = response.headers().clone();
        Reply { status, headers, body: response.bytes().await.unwrap() }
    }
}

impl Reply {
    /// Returns the value of a header, or an empty string if the reply has no such header.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| str::from_utf8(value.as_bytes()).unwrap())
    }

    pub fn text(&self) -> String {
        String::from_utf8(self.body.to_vec()).unwrap()
    }

    /// Returns the cookie that the reply sets, as a browser would send it in a `Cookie` header.
    #[track_caller]
    pub fn cookie(&self) -> String {
        assert!(self.status < 400, "{}: {}", self.status, self.header("x-reason"));
        self.header("set-cookie").split_once(';').unwrap().0.to_owned()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    /// Asserts that the request succeeded, and returns the JSON body, or null for an empty body.
    #[track_caller]
    pub fn ok(&self) -> Value {
        assert!(self.status < 300, "{}: {}", self.status, self.header("x-reason"));
        if self.body.is_empty() { Value::Null } else { self.json() }
    }

    #[track_caller]
    pub fn assert_refused(&self, status: u16, cause: &str) {
        let reason = self.header("x-reason");
        assert!(self.status == status && reason.contains(cause), "{}: {reason}", self.status);
        assert_eq!(self.header("access-control-allow-origin"), "*");
    }

    #[track_caller]
    pub fn assert_is(&self, bytes: &[u8]) {
        assert!(self.status < 300, "{}: {}", self.status, self.header("x-reason"));
        assert!(
            self.body == bytes,
            "got {} bytes that are not the {} expected",
            self.body.len(),
            bytes.len()
        );
    }
}
