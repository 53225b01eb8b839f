//! Serves channels on the WebSocket tracker. A channel is a signed list of magnet links that its
//! owner can update. A `publish` message stores a new manifest and forwards it to subscribers, and
//! a `subscribe` message asks for the manifests of one key.

pub mod client;
pub mod manifest;

use std::{collections::HashMap, sync::Arc};

use futures_util::{
    StreamExt,
    stream::{self, BoxStream, SelectAll},
};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::broadcast;

use self::manifest::ChannelManifest;
use crate::{
    catalog::{self, Catalog, ChangeLogEntry},
    config,
    content::SigningKeyId,
};

const MAX_SUBSCRIPTIONS: usize = 200;
/// How many updates are buffered for each channel. A subscriber that falls further behind skips the
/// older updates, and still receives the latest.
const UPDATE_BUFFER: usize = 8;

/// A channel's new manifest, already encoded as the WebSocket message that subscribers receive.
#[derive(Clone)]
struct ChannelUpdate {
    key: SigningKeyId,
    sequence: u64,
    message: Arc<str>,
}

/// Stores the latest manifest of each channel, and broadcasts new manifests to subscribers.
pub struct ChannelBroker {
    catalog: Catalog,
    settings: config::ChannelsConfig,
    subscribed: Mutex<HashMap<SigningKeyId, broadcast::Sender<ChannelUpdate>>>,
    /// Held while publishing and while subscribing, so that updates are broadcast in sequence
    /// order, and a new subscriber cannot miss an update that is published as it joins.
    publish_lock: tokio::sync::Mutex<()>,
}

fn update(key: SigningKeyId, sequence: u64, manifest: &str) -> ChannelUpdate {
    ChannelUpdate {
        key,
        sequence,
        message: format!(r#"{{"action":"publish","manifest":{manifest}}}"#).into(),
    }
}

/// Why a `publish` or `subscribe` message was refused. The text is sent to the client.
#[derive(Debug, thiserror::Error)]
enum ChannelError {
    /// The manifest or the key is invalid. The text is the parser's message.
    #[error("{0}")]
    Invalid(String),
    #[error("this gateway does not carry the channel {0} (channels.allow)")]
    NotAllowed(SigningKeyId),
    #[error("sequence {sequence} is not above the stored {stored}")]
    StaleSequence { sequence: u64, stored: u64 },
    #[error("this gateway has no room for another channel (channels.max)")]
    TooManyChannels,
    #[error("this gateway has no room for a manifest this large (channels.quota)")]
    OverQuota,
    #[error("one socket has at most {MAX_SUBSCRIPTIONS} subscriptions")]
    TooManySubscriptions,
    #[error("the gateway cannot use its catalog; try again later")]
    CatalogUnavailable,
}

/// Logs a catalog error, and returns an error for the client that leaves out the details.
fn log_catalog_error(error: catalog::Error) -> ChannelError {
    tracing::warn!("channels: {error}");
    ChannelError::CatalogUnavailable
}

impl ChannelBroker {
    pub fn new(catalog: Catalog, settings: config::ChannelsConfig) -> Arc<Self> {
        Arc::new(Self {
            catalog,
            settings,
            subscribed: Mutex::default(),
            publish_lock: tokio::sync::Mutex::default(),
        })
    }

    async fn publish(&self, manifest: Value) -> Result<(), ChannelError> {
        let ChannelManifest { key, sequence, json, .. } =
            ChannelManifest::verify(manifest).map_err(ChannelError::Invalid)?;
        let config::ChannelsConfig { max, quota, allow } = &self.settings;
        if !allow.is_empty() && !allow.contains(&key) {
            return Err(ChannelError::NotAllowed(key));
        }
        let _guard = self.publish_lock.lock().await;
        let mut tx = self.catalog.begin().await.map_err(log_catalog_error)?;
        match tx.channel_sequence(key).await.map_err(log_catalog_error)? {
            Some(stored) if sequence <= stored => {
                return Err(ChannelError::StaleSequence { sequence, stored });
            }
            None if allow.is_empty()
                && tx.channel_count().await.map_err(log_catalog_error)? >= *max as u64 =>
            {
                return Err(ChannelError::TooManyChannels);
            }
            _ => {}
        }
        let json = json.to_string();
        let size_before = tx.channels_size().await.map_err(log_catalog_error)?;
        tx.put_manifest(key, sequence, &json).await.map_err(log_catalog_error)?;
        let size = tx.channels_size().await.map_err(log_catalog_error)?;
        if allow.is_empty() && size > size_before.max(quota.0) {
            return Err(ChannelError::OverQuota);
        }
        tx.commit().await.map_err(log_catalog_error)?;
        self.forward(update(key, sequence, &json));
        Ok(())
    }

    fn forward(&self, update: ChannelUpdate) {
        if let Some(subscribers) = self.subscribed.lock().get(&update.key) {
            let _ = subscribers.send(update);
        }
    }

    async fn stored(&self, key: SigningKeyId) -> catalog::Result<Option<ChannelUpdate>> {
        Ok(self.catalog.manifest(key).await?.map(|(sequence, json)| update(key, sequence, &json)))
    }

    /// Reads the change log, and forwards to local subscribers the manifests that were published
    /// through another gateway of the cluster.
    pub async fn apply_changes(&self, entry: &ChangeLogEntry) -> catalog::Result<()> {
        let mut keys: Vec<_> = match entry {
            ChangeLogEntry::FromThisGateway(changes)
            | ChangeLogEntry::FromOtherGateway(changes) => changes.channels.clone(),
            ChangeLogEntry::Missed => self.subscribed.lock().keys().copied().collect(),
        };
        keys.retain(|key| self.subscribed.lock().contains_key(key));
        for key in keys {
            self.stored(key).await?.into_iter().for_each(|update| self.forward(update));
        }
        Ok(())
    }
}

/// The channel subscriptions of one WebSocket connection.
pub struct ChannelSubscriber {
    channels: Arc<ChannelBroker>,
    /// Each subscribed channel, with the sequence number of the last manifest sent on this socket.
    keys: HashMap<SigningKeyId, Option<u64>>,
    updates: SelectAll<BoxStream<'static, ChannelUpdate>>,
}

impl ChannelSubscriber {
    pub fn new(channels: Arc<ChannelBroker>) -> Self {
        Self { channels, keys: HashMap::new(), updates: SelectAll::new() }
    }

    pub fn is_for_channels(message: &[u8]) -> bool {
        #[derive(serde::Deserialize)]
        struct MessageAction {
            action: String,
        }
        serde_json::from_slice(message)
            .is_ok_and(|MessageAction { action }| action == "publish" || action == "subscribe")
    }

    /// Handles a `publish` or `subscribe` message. Returns the reply to send, if there is one.
    pub async fn handle(&mut self, message: &[u8]) -> Option<String> {
        let mut message: Value = serde_json::from_slice(message).unwrap_or_default();
        let (action, outcome) = match message["action"] == "subscribe" {
            true => {
                ("subscribe", self.subscribe(message["key"].as_str().unwrap_or_default()).await)
            }
            false => (
                "publish",
                self.channels
                    .publish(message.get_mut("manifest").map(Value::take).unwrap_or_default())
                    .await
                    .map(|()| None),
            ),
        };
        outcome.unwrap_or_else(|reason| {
            Some(json!({ "action": action, "failure reason": reason.to_string() }).to_string())
        })
    }

    async fn subscribe(&mut self, key: &str) -> Result<Option<String>, ChannelError> {
        let key = key.parse().map_err(ChannelError::Invalid)?;
        let _guard = self.channels.publish_lock.lock().await;
        if !self.keys.contains_key(&key) {
            if self.keys.len() >= MAX_SUBSCRIPTIONS {
                return Err(ChannelError::TooManySubscriptions);
            }
            let updates = self
                .channels
                .subscribed
                .lock()
                .entry(key)
                .or_insert_with(|| broadcast::Sender::new(UPDATE_BUFFER))
                .subscribe();
            let next = |mut updates: broadcast::Receiver<ChannelUpdate>| async move {
                loop {
                    match updates.recv().await {
                        Ok(update) => return Some((update, updates)),
                        Err(broadcast::error::RecvError::Lagged(_)) => {}
                        Err(broadcast::error::RecvError::Closed) => return None,
                    }
                }
            };
            self.updates.push(stream::unfold(updates, next).boxed());
            self.keys.insert(key, None);
        }
        let stored = self.channels.stored(key).await.map_err(log_catalog_error)?;
        self.keys.insert(key, stored.as_ref().map(|update| update.sequence));
        Ok(stored.map(|update| update.message.to_string()))
    }

    /// Waits for the next manifest to send on this socket. Returns `None` immediately if the socket
    /// has no subscriptions.
    pub async fn next(&mut self) -> Option<Arc<str>> {
        loop {
            let ChannelUpdate { key, sequence, message } = self.updates.next().await?;
            let sent = self.keys.entry(key).or_default();
            if Some(sequence) > *sent {
                *sent = Some(sequence);
                return Some(message);
            }
        }
    }
}

impl Drop for ChannelSubscriber {
    fn drop(&mut self) {
        self.updates.clear();
        let mut subscribed = self.channels.subscribed.lock();
        for key in self.keys.keys() {
            if subscribed.get(key).is_some_and(|subscribers| subscribers.receiver_count() == 0) {
                subscribed.remove(key);
            }
        }
    }
}
