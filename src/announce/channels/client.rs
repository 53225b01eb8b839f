//! The client side of channels: subscribes to a channel on a gateway, and reconnects when the
//! connection is lost. The gateway is not trusted, so every update is verified here.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use url::Url;

use super::manifest::ChannelManifest;
use crate::{
    backoff::Backoff,
    config::SocksProxy,
    content::{SigningKeyId, printable},
    fetch::{
        AddressGuard,
        websocket::{self, ClientWebSocket},
    },
};

/// A connection that is silent for this long is considered dead. A gateway pings every 30 seconds.
const IDLE_TIMEOUT: Duration = Duration::from_secs(100);
const FIRST_RETRY_DELAY: Duration = Duration::from_secs(1);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(30);
const BACKOFF: Backoff = Backoff::doubling(FIRST_RETRY_DELAY, MAX_RETRY_DELAY);

/// The WebSocket URL at which a gateway serves channels, and the proxy to reach it through.
pub struct ChannelEndpoint {
    url: Url,
    proxy: Option<SocksProxy>,
}

impl ChannelEndpoint {
    /// Derives the WebSocket URL from `server`, which is a gateway's `http` or `https` URL.
    pub fn new(server: &Url, proxy: Option<SocksProxy>) -> Self {
        let mut url = server.clone();
        let _ = url.set_scheme(&server.scheme().replace("http", "ws"));
        url.set_path("/announce");
        Self { url, proxy }
    }

    pub async fn subscribe(&self, key: SigningKeyId) -> Result<ClientWebSocket> {
        let connecting =
            websocket::connect(&self.url, self.proxy.as_ref(), AddressGuard::TRUSTING).await;
        let mut socket = connecting.map_err(|error| {
            anyhow!("cannot reach a gateway at {} ({error:#}); check its address", self.url)
        })?;
        socket.send(json!({ "action": "subscribe", "key": key }).to_string().into()).await?;
        Ok(socket)
    }
}

/// Waits for the gateway's next JSON message. A message that refuses a `publish` or a `subscribe`
/// is returned as an error.
pub async fn receive(socket: &mut ClientWebSocket) -> Result<Value> {
    loop {
        let message = tokio::time::timeout(IDLE_TIMEOUT, socket.next())
            .await
            .context("the gateway went silent")?;
        let message = message
            .context("the gateway closed the connection")?
            .map_err(|error| anyhow!("the connection broke ({error})"))?;
        let Ok(reply @ Value::Object(_)) = serde_json::from_slice(&message.into_data()) else {
            continue;
        };
        match reply["failure reason"].as_str().filter(|_| reply["action"] != "scrape") {
            Some(reason) => bail!("the gateway refused: {}", printable(reason)),
            None => return Ok(reply),
        }
    }
}

/// Why a channel's follower has no new manifest to return. Following can go on after any of these.
#[derive(Debug, thiserror::Error)]
pub enum ChannelFollowError {
    #[error("{}; trying again in {retry_in:?}", printable(&format!("{cause:#}")))]
    Disconnected { cause: anyhow::Error, retry_in: Duration },
    /// The text is the manifest parser's message.
    #[error("refused an update: {0}")]
    InvalidManifest(String),
    #[error("refused an update: it is of another channel")]
    WrongChannel,
    #[error("refused an update: it is older than the last")]
    StaleSequence,
}

/// A subscription to one channel on a gateway, which reconnects by itself and yields only verified
/// manifests, in rising sequence order.
pub struct ChannelFollower {
    endpoint: ChannelEndpoint,
    key: SigningKeyId,
    socket: Option<ClientWebSocket>,
    latest: Option<u64>,
    /// How many connections in a row have failed. Decides the delay before reconnecting.
    failures: u32,
}

impl ChannelFollower {
    pub fn new(endpoint: ChannelEndpoint, key: SigningKeyId) -> Self {
        Self { endpoint, key, socket: None, latest: None, failures: 0 }
    }

    /// Waits for a manifest that is newer than the last one returned. No error is final: call this
    /// again to go on following.
    pub async fn next_manifest(&mut self) -> Result<ChannelManifest, ChannelFollowError> {
        loop {
            let mut message = self.next_message().await.map_err(|cause| {
                self.failures = self.failures.saturating_add(1);
                ChannelFollowError::Disconnected {
                    cause,
                    retry_in: BACKOFF.pause_after(self.failures),
                }
            })?;
            let manifest = ChannelManifest::verify(message["manifest"].take())
                .map_err(ChannelFollowError::InvalidManifest)?;
            if manifest.key != self.key {
                return Err(ChannelFollowError::WrongChannel);
            }
            if Some(manifest.sequence) < self.latest {
                return Err(ChannelFollowError::StaleSequence);
            }
            self.failures = 0;
            if self.latest != Some(manifest.sequence) {
                self.latest = Some(manifest.sequence);
                return Ok(manifest);
            }
        }
    }

    async fn next_message(&mut self) -> Result<Value> {
        let mut socket = match self.socket.take() {
            Some(socket) => socket,
            None => {
                tokio::time::sleep(BACKOFF.pause_after(self.failures)).await;
                self.endpoint.subscribe(self.key).await?
            }
        };
        let message = receive(&mut socket).await?;
        self.socket = Some(socket);
        Ok(message)
    }
}
