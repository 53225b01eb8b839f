//! Asks a user's remote signer (NIP-46) for one signature, so that the user can sign in.
//!
//! The gateway talks to the signer, so that the web pages contact no other host and need no
//! cryptography. It uses a new key for each sign-in, and discards the key afterwards.

mod address;
mod relay;

use std::time::Duration;

pub use address::BunkerAddress;
use anyhow::{Context, Result, anyhow, bail, ensure};
use futures_util::future::join_all;
use nostr::{
    Event, EventBuilder, JsonUtil, Keys, Kind, PublicKey, RelayUrl, Tag,
    nips::nip44::{self, Version},
};
use serde_json::{Value, json};
use tokio::sync::{mpsc, watch};
use url::Url;

use self::address::MAX_RELAYS;
use crate::{
    config::{Config, is_safe_to_publish},
    content::{SecretToken, printable},
    fetch::{AddressGuard, websocket},
    torrent::escape,
};

const PERMISSION: &str = "sign_event:27235";
/// How long to wait for the final `logout` request to reach the relays.
const LOGOUT_TIMEOUT: Duration = Duration::from_secs(1);

/// One exchange with a user's remote signer (NIP-46), which obtains a single signature.
pub struct RemoteSignerSession {
    keys: Keys,
    /// The signer's key. `None` if the session starts with an invitation, which any signer may
    /// accept.
    signer: Option<PublicKey>,
    secret: String,
    relays: Vec<RelayUrl>,
    site: String,
}

/// A remote signer's decrypted response to a NIP-46 request.
#[derive(serde::Deserialize)]
struct SignerResponse {
    #[serde(default)]
    id: Value,
    result: Option<String>,
    error: Option<String>,
}

impl RemoteSignerSession {
    /// Prepares a session with the signer at `address`. Without an address, the session waits on
    /// the gateway's own relays for a signer to accept its invitation.
    pub fn new(address: Option<BunkerAddress>, config: &Config, site: &str) -> Self {
        let (signer, secret, relays) = match address {
            Some(BunkerAddress { signer, secret, relays }) => {
                (Some(signer), secret.unwrap_or_default(), relays)
            }
            None => {
                let relays = config.nostr.relays.iter().filter(|relay| is_safe_to_publish(relay));
                let secret = SecretToken::generate().to_string()[..32].to_owned();
                (None, secret, relays.take(MAX_RELAYS / 2).cloned().collect())
            }
        };
        Self { keys: Keys::generate(), signer, secret, relays, site: site.to_owned() }
    }

    pub fn can_invite(config: &Config) -> bool {
        config.nostr.relays.iter().any(is_safe_to_publish)
    }

    /// Returns the `nostrconnect://` address for the user to give to their signer, or `None` if the
    /// signer is known already.
    pub fn invitation(&self) -> Option<String> {
        let relays: String =
            self.relays.iter().map(|relay| format!("&relay={}", escape(relay.as_str()))).collect();
        let key = self.keys.public_key();
        let secret = &self.secret;
        let permission = escape(PERMISSION);
        let site = escape(&self.site);
        self.signer.is_none().then(|| {
            format!("nostrconnect://{key}?secret={secret}{relays}&perms={permission}&name=Seedhead&url={site}")
        })
    }

    /// Proves the user's identity: has the signer sign the event `unsigned`, and returns only the
    /// key that signed it. `approve_at` is called with the URL of each web page on which the signer
    /// wants its user to approve the request.
    pub async fn sign(
        self,
        unsigned: Value,
        config: &Config,
        approve_at: impl Fn(Url),
    ) -> Result<PublicKey> {
        let (request, requests) = watch::channel(None);
        let (answer, answers) = mpsc::channel(16);
        let forwarding = join_all(self.relays.iter().map(|relay| {
            let requests = requests.clone();
            let answer = answer.clone();
            let keys = &self.keys;
            async move {
                let url: &Url = relay.into();
                let is_ours = config.nostr.relays.contains(relay);
                let guard = AddressGuard { allow_private: is_ours || config.fetch.allow_private };
                let forwarded = async {
                    let socket =
                        websocket::connect(url, config.nostr.proxy.as_ref(), guard).await?;
                    relay::forward(socket, relay, keys, requests, answer).await
                };
                let host = url.host_str().unwrap_or_default();
                forwarded.await.err().map(|error| format!("{host}: {error}")).unwrap_or_default()
            }
        }));
        let mut forwarding = std::pin::pin!(forwarding);
        let mut rpc = SignerRpc { keys: &self.keys, request, answers, approve_at };
        let signed = tokio::select! {
            signed = self.request_signature(&mut rpc, unsigned) => signed,
            failures = &mut forwarding => {
                bail!("no relay leads to the signer ({})", printable(&failures.join("; ")))
            }
        };
        drop(rpc);
        let _ = tokio::time::timeout(LOGOUT_TIMEOUT, forwarding).await;
        signed
    }

    async fn request_signature(
        &self,
        rpc: &mut SignerRpc<'_, impl Fn(Url)>,
        unsigned: Value,
    ) -> Result<PublicKey> {
        let signer = match self.signer {
            Some(signer) => {
                let about = json!({ "name": "Seedhead", "url": self.site }).to_string();
                rpc.call(signer, "connect", json!([signer, self.secret, PERMISSION, about]))
                    .await?;
                signer
            }
            None => loop {
                let (author, answer) = rpc.receive().await?;
                if answer.result.as_ref() == Some(&self.secret) {
                    break author;
                }
            },
        };
        let user = rpc.call(signer, "get_public_key", json!([])).await?;
        let signed = rpc.call(signer, "sign_event", json!([unsigned.to_string()])).await?;
        rpc.send(signer, "logout", json!([]))?;
        let is_genuine = |event: &Event| event.verify().is_ok() && event.pubkey.to_hex() == user;
        let event = Event::from_json(signed).ok().filter(is_genuine);
        let event = event.context("the signer's signature is not valid")?;
        // Check that this is the requested event. Anyone can pose as a signer, and return an event
        // that the key signed for another purpose.
        let tags = json!(event.tags);
        let has = |tag| tags.as_array().is_some_and(|tags| tags.contains(tag));
        ensure!(
            unsigned["kind"] == event.kind.as_u16()
                && unsigned["tags"].as_array().is_some_and(|asked| asked.iter().all(has)),
            "the signer signed something else"
        );
        Ok(event.pubkey)
    }
}

/// Sends encrypted NIP-46 requests to a remote signer and receives its responses, over all relays
/// at once.
struct SignerRpc<'a, F> {
    keys: &'a Keys,
    request: watch::Sender<Option<Event>>,
    answers: mpsc::Receiver<Event>,
    approve_at: F,
}

impl<F: Fn(Url)> SignerRpc<'_, F> {
    /// Sends a request without waiting for the response. Returns the request's id.
    fn send(&self, signer: PublicKey, method: &str, params: Value) -> Result<Value> {
        let id = SecretToken::generate().to_string();
        let request = json!({ "id": id, "method": method, "params": params }).to_string();
        let content = nip44::encrypt(self.keys.secret_key(), &signer, request, Version::V2)?;
        let event = EventBuilder::new(Kind::NostrConnect, content).tag(Tag::public_key(signer));
        self.request.send_replace(Some(event.sign_with_keys(self.keys)?));
        Ok(id.into())
    }

    async fn receive(&mut self) -> Result<(PublicKey, SignerResponse)> {
        while let Some(event) = self.answers.recv().await {
            let text = nip44::decrypt(self.keys.secret_key(), &event.pubkey, &event.content);
            if let Some(answer) = text.ok().and_then(|text| serde_json::from_str(&text).ok()) {
                return Ok((event.pubkey, answer));
            }
        }
        bail!("no relay leads to the signer")
    }

    async fn call(&mut self, signer: PublicKey, method: &str, params: Value) -> Result<String> {
        let id = self.send(signer, method, params)?;
        loop {
            let (author, answer) = self.receive().await?;
            if author != signer || answer.id != id {
                continue;
            }
            match (answer.result.as_deref(), answer.error.filter(|error| !error.is_empty())) {
                (Some("auth_url"), Some(page)) => {
                    let is_web = |page: &Url| matches!(page.scheme(), "http" | "https");
                    page.parse().ok().filter(is_web).map(&self.approve_at);
                }
                (_, Some(error)) => bail!("the signer says \"{}\"", printable(&error)),
                (_, None) => {
                    return answer.result.ok_or_else(|| anyhow!("the signer said nothing"));
                }
            }
        }
    }
}
