//! Looks up an author's replaceable events, such as a Blossom server list, on Nostr relays. Each
//! lookup opens a short-lived connection to every relay.

use std::time::Duration;

use futures_util::{SinkExt, StreamExt, future::join_all};
use nostr::{Event, Kind, PublicKey, RelayUrl};
use serde_json::{Value, json};

use super::{AddressGuard, HttpSource, websocket};
use crate::config::{NostrConfig, SocksProxy};

/// The timeout for connecting to a relay, and separately for its answer.
const RELAY_TIMEOUT: Duration = Duration::from_secs(4);
/// The Nostr event kind of a user's Blossom server list (BUD-03).
const SERVER_LIST_KIND: u16 = 10063;
/// The most servers to take from one author's list.
const MAX_SERVERS: usize = 10;

/// Makes one-off queries to the Nostr relays in the settings.
#[derive(Clone)]
pub struct NostrRelayLookup {
    pub urls: Vec<RelayUrl>,
    pub proxy: Option<SocksProxy>,
}

impl NostrRelayLookup {
    pub fn of(settings: &NostrConfig) -> Self {
        Self { urls: settings.relays.clone(), proxy: settings.proxy.clone() }
    }

    /// Asks every relay for the author's newest event of this kind, and returns up to one verified
    /// event per relay. A relay that fails or times out is skipped.
    pub async fn newest_of_each(&self, author: PublicKey, kind: Kind) -> Vec<Event> {
        let found = join_all(self.urls.iter().map(|url| self.query_relay(url, author, kind))).await;
        found.into_iter().flatten().collect()
    }

    async fn query_relay(&self, url: &RelayUrl, author: PublicKey, kind: Kind) -> Option<Event> {
        // Allow more time through a proxy, because a proxy such as Tor is slow.
        let time_limit = if self.proxy.is_some() { 5 * RELAY_TIMEOUT } else { RELAY_TIMEOUT };
        let connecting =
            websocket::connect(url.into(), self.proxy.as_ref(), AddressGuard::TRUSTING);
        let mut socket = tokio::time::timeout(time_limit, connecting).await.ok()?.ok()?;
        let asking = async {
            let filter = json!({ "authors": [author], "kinds": [kind], "limit": 1 });
            socket.send(json!(["REQ", "lookup", filter]).to_string().into()).await.ok()?;
            loop {
                let message = socket.next().await?.ok()?.into_data();
                let message: Value = serde_json::from_slice(&message).unwrap_or_default();
                if message[0] == "EOSE" || message[0] == "CLOSED" {
                    return None;
                }
                if let Ok(event) = serde_json::from_value::<Event>(message[2].clone())
                    && (event.pubkey, event.kind) == (author, kind)
                    && event.verify().is_ok()
                {
                    return Some(event);
                }
            }
        };
        tokio::time::timeout(time_limit, asking).await.ok()?
    }

    /// Looks up the Blossom server lists (BUD-03) of the authors in a `blossom:` URI, and appends
    /// those servers to the URLs that the source already has.
    pub async fn add_servers_of_authors(&self, web: &mut HttpSource) {
        let lists =
            web.authors.iter().map(|&author| self.newest_of_each(author, SERVER_LIST_KIND.into()));
        let newest = |lists: Vec<Event>| lists.into_iter().max_by_key(|list| list.created_at);
        for list in join_all(lists).await.into_iter().filter_map(newest) {
            let servers = list.tags.iter().filter_map(|tag| match tag.as_slice() {
                [name, server, ..] if name == "server" => Some(server),
                _ => None,
            });
            servers.take(MAX_SERVERS).for_each(|server| web.add_server(server));
        }
    }
}
