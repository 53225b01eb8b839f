//! The task that keeps one relay connected, and runs the outbox and the subscriptions over that
//! connection.

use std::{
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use nostr::Keys;
use nostr_sdk::{Client, RelayOptions};

use super::{
    outbox,
    state::{BACKOFF, MAX_RETRY_DELAY, RelayConnectionState, RelayHandle, sanitize_relay_text},
    subscription,
    transport::ConnectedWebSocketTransport,
};
use crate::{
    announce::{follow::FollowList, limits::RelayEventSizeLimits},
    fetch::{AddressGuard, NostrRelayLookup, websocket},
};

impl RelayHandle {
    /// Keeps the relay connected for ever, reconnecting with back-off.
    pub async fn run(
        self: Arc<Self>,
        keys: Keys,
        all_relays: NostrRelayLookup,
        following: Arc<FollowList>,
    ) {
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
                self.run_connection(&keys, &all_relays, &following, &mut has_read_history).await;
            let trouble = sanitize_relay_text(&format!("{error:#}"));
            let before = std::mem::replace(
                &mut *self.state.lock(),
                RelayConnectionState {
                    trouble: Some(trouble.clone()),
                    ..RelayConnectionState::default()
                },
            );
            if before.is_connected || before.trouble.is_none() {
                tracing::warn!("the relay {} is away, and its events wait: {trouble}", self.name());
            }
            if started.elapsed() > 2 * MAX_RETRY_DELAY {
                retries.reset();
            }
            retries.wait().await;
        }
    }

    /// Connects, and then sends and reads events until the connection fails.
    async fn run_connection(
        &self,
        keys: &Keys,
        all_relays: &NostrRelayLookup,
        following: &FollowList,
        has_read_history: &mut bool,
    ) -> Result<Infallible> {
        let proxy = all_relays.proxy.as_ref();
        let (transport, answers) = ConnectedWebSocketTransport::new(
            websocket::connect((&self.url).into(), proxy, AddressGuard::TRUSTING).await?,
        );
        // Giving the SDK a signer makes it answer NIP-42 authentication challenges.
        let client = Client::builder().signer(keys.clone()).websocket_transport(transport).build();
        client.pool().add_relay(self.url.clone(), RelayOptions::new().reconnect(false)).await?;
        let connection = client.relay(&self.url).await?;
        connection.try_connect(MAX_RETRY_DELAY).await?;
        *self.state.lock() =
            RelayConnectionState { is_connected: true, ..RelayConnectionState::default() };
        let sending = async {
            let limits = RelayEventSizeLimits::fetch(&self.fetcher, &self.url)
                .await
                .unwrap_or(RelayEventSizeLimits::NONE);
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
