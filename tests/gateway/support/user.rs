//! A client that signs its requests to a gateway with a Nostr key.

use base64::{Engine, engine::general_purpose::STANDARD};
use nostr::{EventBuilder, Keys, Tag};
use reqwest::{Method, RequestBuilder};
use serde_json::{Value, json};

use super::{Reply, SendRequest, TestGateway, now, sha256};

pub struct User<'a> {
    pub gateway: &'a TestGateway,
    pub keys: Keys,
}

pub fn auth_header(event: &str) -> String {
    format!("Nostr {}", STANDARD.encode(event))
}

impl<'a> User<'a> {
    pub fn new(gateway: &'a TestGateway, secret: &str) -> Self {
        Self { gateway, keys: Keys::parse(secret).unwrap() }
    }

    pub fn pubkey(&self) -> String {
        self.keys.public_key().to_hex()
    }

    pub fn event(&self, kind: u16, created_at: u64, content: &str, tags: &[[&str; 2]]) -> String {
        Self::sign(&self.keys, kind, created_at, content, tags)
    }

    pub fn sign(
        keys: &Keys,
        kind: u16,
        created_at: u64,
        content: &str,
        tags: &[[&str; 2]],
    ) -> String {
        let tags = tags.iter().map(|tag| Tag::parse(*tag).unwrap());
        let event =
            EventBuilder::new(kind.into(), content).tags(tags).custom_created_at(created_at.into());
        serde_json::to_string(&event.sign_with_keys(keys).unwrap()).unwrap()
    }

    /// Returns an `Authorization` header with a Blossom token for `verb`.
    pub fn token(&self, verb: &str, tags: &[[&str; 2]]) -> String {
        let expiration = (now() + 600).to_string();
        auth_header(&self.event(
            24242,
            now(),
            "",
            &[&[["t", verb], ["expiration", &expiration]], tags].concat(),
        ))
    }

    pub fn blossom(&self, method: Method, target: &str, verb: &str, hash: &str) -> RequestBuilder {
        self.gateway
            .request(method, target)
            .header("authorization", self.token(verb, &[["x", hash]]))
    }

    pub fn upload(&self, bytes: &[u8]) -> RequestBuilder {
        self.blossom(Method::PUT, "/upload", "upload", &sha256(bytes)).body(bytes.to_vec())
    }

    /// Builds an upload that has no Content-Length. The size of the body's frames is chosen so that
    /// they do not line up with pieces.
    pub fn upload_streamed(&self, bytes: &[u8]) -> RequestBuilder {
        let frames: Vec<_> =
            bytes.chunks(70_001).map(|frame| std::io::Result::Ok(frame.to_vec())).collect();
        self.upload(bytes).body(reqwest::Body::wrap_stream(futures_util::stream::iter(frames)))
    }

    pub async fn delete(&self, hash: &str) -> Reply {
        self.blossom(Method::DELETE, &format!("/{hash}"), "delete", hash).reply().await
    }

    pub async fn list(&self, pubkey: &str, query: &str) -> Reply {
        let request = self.gateway.request(Method::GET, &format!("/list/{pubkey}{query}"));
        request.header("authorization", self.token("list", &[])).reply().await
    }

    /// Builds a request that is signed with NIP-98.
    pub fn api(&self, method: Method, target: &str) -> RequestBuilder {
        let event = self.event(
            27235,
            now(),
            "",
            &[["u", &self.gateway.url(target)], ["method", method.as_str()]],
        );
        self.gateway.request(method, target).header("authorization", auth_header(&event))
    }

    /// Builds a POST whose NIP-98 token contains a new sign-in challenge from the gateway.
    pub async fn request_with_challenge(&self, target: &str) -> RequestBuilder {
        let asked = self.gateway.request(Method::POST, "/api/session/challenge").reply().await.ok();
        let challenge = super::text(&asked["tags"][2][1]);
        let tags = [["u", &self.gateway.url(target)], ["method", "POST"], ["challenge", challenge]];
        let token = auth_header(&self.event(27235, now(), "", &tags));
        self.gateway.request(Method::POST, target).header("authorization", token)
    }

    /// Signs in, and returns the `Cookie` header.
    pub async fn cookie(&self) -> String {
        self.request_with_challenge("/api/session").await.reply().await.cookie()
    }

    pub async fn page(&self, target: &str) -> String {
        let request = self.gateway.request(Method::GET, target);
        request.header("cookie", self.cookie().await).reply().await.text()
    }

    pub async fn get(&self, target: &str) -> Value {
        self.api(Method::GET, target).reply().await.ok()
    }

    pub async fn patch(&self, target: &str, body: Value) -> Reply {
        self.api(Method::PATCH, target).json(&body).reply().await
    }

    pub async fn upload_part(&self, bytes: &[u8]) -> Reply {
        self.api(Method::PUT, &format!("/api/collections/parts/{}", sha256(bytes)))
            .body(bytes.to_vec())
            .reply()
            .await
    }

    pub async fn create_collection(&self, name: &str, files: &[(&str, &[u8])]) -> Reply {
        let mut entries = Vec::new();
        for (path, bytes) in files {
            self.upload_part(bytes).await.ok();
            entries.push(json!({ "path": path, "sha256": sha256(bytes) }));
        }
        self.api(Method::POST, "/api/collections")
            .json(&json!({ "name": name, "files": entries }))
            .reply()
            .await
    }

    /// Starts an import, and returns its API path.
    pub async fn start_import(&self, body: Value) -> String {
        let started = self.api(Method::POST, "/api/imports").json(&body).reply().await.ok();
        format!("/api/imports/{}", super::text(&started["id"]))
    }

    pub async fn import(&self, source: &str) -> Value {
        self.wait_for_import(&self.start_import(json!({ "source": source })).await).await
    }

    pub async fn import_torrent(&self, metainfo: &[u8], query: &str) -> Value {
        let request = self.api(Method::POST, &format!("/api/imports{query}"));
        let started = request.body(metainfo.to_vec()).reply().await.ok();
        self.wait_for_import(&format!("/api/imports/{}", super::text(&started["id"]))).await
    }

    /// Waits until the import is done or has an error, and returns the import.
    pub async fn wait_for_import(&self, path: &str) -> Value {
        let mut import = Value::Null;
        let has_ended = async || {
            import = self.get(path).await;
            import["status"] == "done" || import["error"].is_string()
        };
        super::eventually("the import has ended", has_ended).await;
        import
    }

    pub async fn used_bytes(&self) -> u64 {
        self.get("/api/users/me").await["used"].as_u64().unwrap()
    }

    pub async fn transcoding_status(&self, file: &Value) -> Value {
        self.get(&format!(
            "/api/users/me/files/{}/transcoding-status",
            super::text(&file["sha256"])
        ))
        .await
    }

    /// Waits until the file's conversion is neither queued nor running, and returns its status.
    pub async fn wait_for_transcode(&self, file: &Value) -> Value {
        let is_over = async || {
            !["queued", "running"]
                .contains(&super::text(&self.transcoding_status(file).await["status"]))
        };
        super::eventually("the video is converted", is_over).await;
        self.transcoding_status(file).await
    }
}
