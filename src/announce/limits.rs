//! Reads the size limits that relays state (NIP-11), and derives the limits that new events must
//! fit.

use std::{collections::HashMap, time::Duration};

use nostr::RelayUrl;
use parking_lot::Mutex;
use reqwest::{
    Method,
    header::{self, HeaderMap, HeaderValue},
};
use serde::{Deserialize, Serialize};

use crate::{
    catalog::{self, Catalog, Transaction},
    config::ByteCount,
    fetch::Fetcher,
};

const CATALOG_KEY: &str = "relay limits";
const MAX_DOCUMENT_SIZE: ByteCount = ByteCount(256_000);
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);

/// The largest Nostr event that a relay accepts, in bytes and in tags.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct RelayEventSizeLimits {
    /// The maximum size of the whole WebSocket message.
    pub bytes: usize,
    pub tags: usize,
}

impl RelayEventSizeLimits {
    pub const NONE: Self = Self { bytes: usize::MAX, tags: usize::MAX };
    /// Limits that most relays accept, whether or not they state any.
    const TYPICAL: Self = Self { bytes: 36_000, tags: 2000 };

    fn min(self, other: Self) -> Self {
        Self { bytes: self.bytes.min(other.bytes), tags: self.tags.min(other.tags) }
    }

    /// Returns the limits that a new event must fit so that every relay accepts it.
    pub async fn for_new_events(tx: &mut Transaction) -> catalog::Result<Self> {
        Ok(tx.persisted_value(CATALOG_KEY).await?.unwrap_or(Self::NONE).min(Self::TYPICAL))
    }

    /// Returns the limit that the event exceeds, as a message, or `None` if the event fits.
    pub fn refusal(self, json: &str, tags: usize) -> Option<String> {
        if json.len() + r#"["EVENT",]"#.len() > self.bytes {
            return Some(format!("it takes messages of up to {} bytes (NIP-11)", self.bytes));
        }
        (tags > self.tags).then(|| format!("it takes events of up to {} tags (NIP-11)", self.tags))
    }

    /// Fetches a relay's limits from its NIP-11 document. Returns `None` if no document can be had.
    pub async fn fetch(fetcher: &Fetcher, relay: &RelayUrl) -> Option<Self> {
        let url = relay.as_str().replacen("ws", "http", 1).parse().ok()?;
        let accept = (header::ACCEPT, HeaderValue::from_static("application/nostr+json"));
        let fetching = async {
            let response = fetcher.send(Method::GET, &url, HeaderMap::from_iter([accept])).await?;
            fetcher.read_whole(response, MAX_DOCUMENT_SIZE).await
        };
        let document = tokio::time::timeout(FETCH_TIMEOUT, fetching).await.ok()?.ok()?;
        let document: serde_json::Value = serde_json::from_slice(&document).ok()?;
        // Some relays write 0 to mean that there is no limit.
        let limit = |name| {
            let stated = document["limitation"][name].as_u64().filter(|&limit| limit > 0);
            stated.and_then(|limit| limit.try_into().ok()).unwrap_or(usize::MAX)
        };
        Some(Self { bytes: limit("max_message_length"), tags: limit("max_event_tags") })
    }
}

/// The event size limits of each relay that this gateway has connected to.
#[derive(Default)]
pub struct RelayLimitsTable(Mutex<HashMap<RelayUrl, RelayEventSizeLimits>>);

impl RelayLimitsTable {
    /// Records a relay's limits, and persists the tightest limits of all relays in the catalog,
    /// because any gateway of a cluster may create an event.
    pub async fn learn(
        &self,
        catalog: &Catalog,
        relay: &RelayUrl,
        limits: RelayEventSizeLimits,
    ) -> catalog::Result<()> {
        let mut tx = catalog.begin().await?;
        self.0.lock().insert(relay.clone(), limits);
        let tightest = self
            .0
            .lock()
            .values()
            .copied()
            .fold(RelayEventSizeLimits::NONE, RelayEventSizeLimits::min);
        tx.put_persisted_value(CATALOG_KEY, &tightest).await?;
        tx.commit().await
    }
}
