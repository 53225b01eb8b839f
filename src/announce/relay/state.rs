//! The state of one relay, which its outbox, its subscriptions and the health report share.

use std::{collections::HashMap, sync::Arc, time::Duration};

use nostr::RelayUrl;
use parking_lot::Mutex;

use crate::{
    announce::limits::RelayLimitsTable,
    backoff::Backoff,
    catalog::{Catalog, RelayBacklog},
    content::{EventId, printable},
    fetch::Fetcher,
};

pub(super) const MAX_RETRY_DELAY: Duration = Duration::from_secs(30);
pub(super) const BACKOFF: Backoff = Backoff::doubling(Duration::from_secs(1), MAX_RETRY_DELAY);

/// One configured Nostr relay, with the state that its sending and reading tasks share.
pub struct RelayHandle {
    pub url: RelayUrl,
    pub(super) catalog: Catalog,
    pub(super) state: Mutex<RelayConnectionState>,
    pub(super) fetcher: Fetcher,
    pub(super) known_limits: Arc<RelayLimitsTable>,
    /// For each event that the relay has not answered yet, how many attempts have been made to send
    /// it. An attempt stays counted only if the connection closed during it.
    pub(super) unanswered_attempts: Mutex<HashMap<EventId, u32>>,
}

/// Whether a relay is connected, and its current errors.
#[derive(Clone, Default)]
pub(super) struct RelayConnectionState {
    pub(super) is_connected: bool,
    /// Why the relay is not connected, or why sending has paused.
    pub(super) trouble: Option<String>,
    /// Why the relay has closed the gateway's subscriptions.
    pub(super) closed: Option<String>,
}

/// A relay's connection state and backlog of unsent events, as the health report shows them.
#[derive(serde::Serialize)]
pub struct RelayStatus {
    /// The relay's URL without its path and query, which may contain a secret.
    pub relay: String,
    pub is_connected: bool,
    pub trouble: Option<String>,
    #[serde(flatten)]
    pub backlog: RelayBacklog,
}

impl RelayHandle {
    pub fn new(
        url: RelayUrl,
        catalog: Catalog,
        fetcher: Fetcher,
        known_limits: Arc<RelayLimitsTable>,
    ) -> Arc<Self> {
        Arc::new(Self {
            url,
            catalog,
            state: Mutex::default(),
            fetcher,
            known_limits,
            unanswered_attempts: Mutex::default(),
        })
    }

    pub(super) fn name(&self) -> String {
        <&url::Url>::from(&self.url).origin().ascii_serialization()
    }

    pub fn is_readable(&self) -> bool {
        let state = self.state.lock();
        state.is_connected && state.closed.is_none()
    }

    pub async fn status(&self) -> crate::catalog::Result<RelayStatus> {
        let backlog = self.catalog.backlog(self.url.as_str_without_trailing_slash()).await?;
        let RelayConnectionState { is_connected, trouble, closed } = self.state.lock().clone();
        Ok(RelayStatus { relay: self.name(), is_connected, trouble: trouble.or(closed), backlog })
    }
}

/// Truncates text from a relay and makes it printable, so that it is safe for logs and the health
/// report.
pub(super) fn sanitize_relay_text(text: &str) -> String {
    printable(&text.chars().take(200).collect::<String>())
}
