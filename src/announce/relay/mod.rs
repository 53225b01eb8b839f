//! Connections to Nostr relays. Each relay has its own task, so that a slow relay delays no other.
//! The task keeps a connection open, sends the gateway's events over it, and reads the events of
//! followed keys.

mod outbox;
mod subscription;
mod transport;

use std::{
    collections::HashMap,
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use nostr::{Keys, RelayUrl};
use nostr_sdk::{Client, RelayOptions};
use parking_lot::Mutex;

use self::transport::Transport;
use super::{
    follow::Following,
    limits::{EventLimits, KnownLimits},
};
use crate::{
    backoff::Backoff,
    catalog::{Backlog, Catalog},
    content::{EventId, printable},
    fetch::{Fetcher, Guard, Relays, websocket},
};

const MAX_PAUSE: Duration = Duration::from_secs(30);
const BACKOFF: Backoff = Backoff::doubling(Duration::from_secs(1), MAX_PAUSE);

/// One configured Nostr relay, with the state that its sending and reading tasks share.
pub struct Relay {
    pub url: RelayUrl,
    catalog: Catalog,
    state: Mutex<State>,
    fetcher: Fetcher,
    known_limits: Arc<KnownLimits>,
    /// For each event that the relay has not answered yet, how many attempts have been made to send
    /// it. An attempt stays counted only if the connection closed during it.
    hang_ups: Mutex<HashMap<EventId, u32>>,
}

/// Whether a relay is connected, and its current errors.
#[derive(Clone, Default)]
struct State {
    is_connected: bool,
    /// Why the relay is not connected, or why sending has paused.
    trouble: Option<String>,
    /// Why the relay has closed the gateway's subscriptions.
    closed: Option<String>,
}

/// A relay's connection state and backlog of unsent events, as the health report shows them.
#[derive(serde::Serialize)]
pub struct RelayStatus {
    /// The relay's URL without its path and query, which may contain a secret.
    pub relay: String,
    pub is_connected: bool,
    pub trouble: Option<String>,
    #[serde(flatten)]
    pub backlog: Backlog,
}

impl Relay {
    pub fn new(
        url: RelayUrl,
        catalog: Catalog,
        fetcher: Fetcher,
        known_limits: Arc<KnownLimits>,
    ) -> Arc<Self> {
        Arc::new(Self {
            url,
            catalog,
            state: Mutex::default(),
            fetcher,
            known_limits,
            hang_ups: Mutex::default(),
        })
    }

    fn name(&self) -> String {
        <&url::Url>::from(&self.url).origin().ascii_serialization()
    }

    pub fn can_be_read(&self) -> bool {
        let state = self.state.lock();
        state.is_connected && state.closed.is_none()
    }

    pub async fn status(&self) -> crate::catalog::Result<RelayStatus> {
        let backlog = self.catalog.backlog(self.url.as_str_without_trailing_slash()).await?;
        let State { is_connected, trouble, closed } = self.state.lock().clone();
        Ok(RelayStatus { relay: self.name(), is_connected, trouble: trouble.or(closed), backlog })
    }

    /// Keeps the relay connected for ever, reconnecting with back-off.
    pub async fn run(self: Arc<Self>, keys: Keys, all_relays: Relays, following: Arc<Following>) {
        // Retry the events that the relay refused. The operator may have restarted the gateway
        // after fixing the cause.
        if let Err(error) = outbox::retry_refused(&self).await {
            tracing::warn!("cannot read the outbox of {}: {error}", self.name());
        }
        let mut retries = BACKOFF.retries(Duration::MAX);
        let mut has_read_history = false;
        loop {
            let started = Instant::now();
            let Err(error) =
                self.converse(&keys, &all_relays, &following, &mut has_read_history).await;
            let trouble = their_words(&format!("{error:#}"));
            let before = std::mem::replace(
                &mut *self.state.lock(),
                State { trouble: Some(trouble.clone()), ..State::default() },
            );
            if before.is_connected || before.trouble.is_none() {
                tracing::warn!("the relay {} is away, and its events wait: {trouble}", self.name());
            }
            if started.elapsed() > 2 * MAX_PAUSE {
                retries.reset();
            }
            retries.wait().await;
        }
    }

    /// Connects, and then sends and reads events until the connection fails.
    async fn converse(
        &self,
        keys: &Keys,
        all_relays: &Relays,
        following: &Following,
        has_read_history: &mut bool,
    ) -> Result<Infallible> {
        let proxy = all_relays.proxy.as_ref();
        let (transport, answers) =
            Transport::new(websocket::connect((&self.url).into(), proxy, Guard::TRUSTING).await?);
        // Giving the SDK a signer makes it answer NIP-42 authentication challenges.
        let client = Client::builder().signer(keys.clone()).websocket_transport(transport).build();
        client.pool().add_relay(self.url.clone(), RelayOptions::new().reconnect(false)).await?;
        let connection = client.relay(&self.url).await?;
        connection.try_connect(MAX_PAUSE).await?;
        *self.state.lock() = State { is_connected: true, ..State::default() };
        let sending = async {
            let limits =
                EventLimits::fetch(&self.fetcher, &self.url).await.unwrap_or(EventLimits::NONE);
            self.known_limits.learn(&self.catalog, &self.url, limits).await?;
            outbox::keep_sending(self, &connection, limits, all_relays).await
        };
        let ended = tokio::select! {
            ended = sending => ended,
            ended = subscription::keep_reading(self, &connection, answers, following, has_read_history) => ended,
        };
        client.shutdown().await;
        ended
    }
}

/// Truncates text from a relay and makes it printable, so that it is safe for logs and the health
/// report.
fn their_words(text: &str) -> String {
    printable(&text.chars().take(200).collect::<String>())
}
