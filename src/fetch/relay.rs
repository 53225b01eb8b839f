//! Looks up a key's replaceable events on Nostr relays, over a connection that is made for that alone.

use std::time::Duration;

use futures_util::{SinkExt, StreamExt, future::join_all};
use nostr::{Event, Kind, PublicKey, RelayUrl};
use serde_json::{Value, json};

use super::{Guard, Web, websocket};
use crate::config::{Nostr, Proxy};

/// For each of: connecting, and the answer.
const TIME_LIMIT: Duration = Duration::from_secs(4);
const SERVER_LIST: u16 = 10063;
/// Of one author's list.
const MAX_SERVERS: usize = 10;

/// Relays that the operator has named.
#[derive(Clone)]
pub struct Relays {
    pub urls: Vec<RelayUrl>,
    pub proxy: Option<Proxy>,
}

impl Relays {
    pub fn of(settings: &Nostr) -> Self {
        Self { urls: settings.relays.clone(), proxy: settings.proxy.clone() }
    }

    /// The event that each relay has. A relay that fails, or takes too long, counts as having none.
    pub async fn newest_of_each(&self, author: PublicKey, kind: Kind) -> Vec<Event> {
        let found = join_all(self.urls.iter().map(|url| self.ask(url, author, kind))).await;
        found.into_iter().flatten().collect()
    }

    async fn ask(&self, url: &RelayUrl, author: PublicKey, kind: Kind) -> Option<Event> {
        // A proxy such as Tor takes its time.
        let time_limit = if self.proxy.is_some() { 5 * TIME_LIMIT } else { TIME_LIMIT };
        let connecting = websocket::connect(url.into(), self.proxy.as_ref(), Guard::TRUSTING);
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

    /// Adds the Blossom servers of the authors that a `blossom:` URI names (BUD-03), after its own.
    pub async fn add_servers_of_authors(&self, web: &mut Web) {
        let lists =
            web.authors.iter().map(|&author| self.newest_of_each(author, SERVER_LIST.into()));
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
