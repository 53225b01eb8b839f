//! The WebTorrent tracker, which speaks JSON over a WebSocket. It connects browsers to each other
//! by relaying their WebRTC offers and answers. Our seeder does not support WebRTC, so browsers get
//! the gateway's copy from the web seed.

use std::{collections::HashSet, net::IpAddr, sync::Arc};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::mpsc;

use super::service::{FailureReason, MAX_SCRAPED, MIN_INTERVAL, Tracker, TrackerProtocol};
use crate::{
    content::InfoHash,
    swarm::{
        peer_id::PeerId,
        table::{
            AnnounceEvent, AnnounceRequest, PeerContact, PeerTransport, TrackedPeer,
            WEBRTC_ANNOUNCE_INTERVAL,
        },
    },
};

/// The largest WebSocket message accepted. The limit is above the largest manifest of a channel, so
/// that the sender of an oversized manifest gets an error message rather than a closed socket.
pub const MAX_MESSAGE: usize = 1 << 20;
const MAX_OFFERS: usize = 20;
const MAX_RELAYED: usize = 16 << 10;
/// The most (torrent, peer id) pairs that one WebSocket may announce.
const MAX_MEMBERSHIPS: usize = 500;
/// The most relayed messages that may wait for a slow WebSocket. Further messages are dropped,
/// because a lost offer only means one peer connection fewer.
const OUTBOX_CAPACITY: usize = 32;

/// An infohash or peer id in WebTorrent's JSON encoding: a string of 20 characters, one per byte.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub struct WebTorrentId([u8; 20]);

impl TryFrom<String> for WebTorrentId {
    type Error = FailureReason;

    fn try_from(text: String) -> Result<Self, FailureReason> {
        let bytes: Option<Vec<u8>> = text.chars().map(|c| c.try_into().ok()).collect();
        bytes
            .and_then(|bytes| bytes.try_into().ok())
            .map(Self)
            .ok_or("an id is 20 characters from U+0000 to U+00FF")
    }
}

impl From<WebTorrentId> for String {
    fn from(id: WebTorrentId) -> Self {
        id.0.into_iter().map(char::from).collect()
    }
}

/// A JSON message that a WebTorrent client sends to the tracker.
///
/// serde's error text is sent to clients as the `failure reason`. The `expecting` attributes in
/// this file keep that text independent of the Rust type names.
#[derive(Debug, Deserialize)]
#[serde(tag = "action", rename_all = "lowercase", expecting = "internally tagged enum Message")]
pub enum WebTorrentMessage {
    Announce(Box<WebTorrentAnnounce>),
    Scrape { info_hash: Option<ScrapeInfohashes> },
}

/// The `info_hash` field of a WebTorrent scrape, which is one infohash or a list of them.
#[derive(Debug, Deserialize)]
#[serde(untagged, expecting = "an info_hash of 20 characters, or a list of them")]
pub enum ScrapeInfohashes {
    One(WebTorrentId),
    Many(Vec<WebTorrentId>),
}

/// A WebTorrent announce. It carries either WebRTC offers for other peers, or the answer to one
/// peer's offer.
#[derive(Debug, Deserialize)]
#[serde(expecting = "struct AnnounceMessage")]
pub struct WebTorrentAnnounce {
    info_hash: WebTorrentId,
    peer_id: WebTorrentId,
    /// The bytes that the client still needs. WebTorrent sends null until it knows the torrent's
    /// size.
    left: Option<f64>,
    event: Option<String>,
    offers: Option<Vec<WebRtcOffer>>,
    answer: Option<Value>,
    to_peer_id: Option<WebTorrentId>,
    offer_id: Option<String>,
}

/// A WebRTC session offer, which the tracker relays to another browser without interpreting it.
#[derive(Debug, Deserialize)]
#[serde(expecting = "struct Offer")]
struct WebRtcOffer {
    offer: Value,
    offer_id: String,
}

pub fn parse(text: &[u8]) -> Result<WebTorrentMessage, serde_json::Error> {
    serde_json::from_slice(text)
}

/// The tracker's state for one WebSocket connection. Dropping the session removes the connection's
/// peers from their swarms.
pub struct WebSocketTrackerSession {
    tracker: Arc<Tracker>,
    ip: IpAddr,
    outbox: mpsc::Sender<String>,
    memberships: HashSet<(InfoHash, PeerId)>,
}

impl WebSocketTrackerSession {
    /// Returns the session, and a receiver for the offers and answers that other peers send to this
    /// connection.
    pub fn new(tracker: Arc<Tracker>, ip: IpAddr) -> (Self, mpsc::Receiver<String>) {
        let (outbox, relayed) = mpsc::channel(OUTBOX_CAPACITY);
        (Self { tracker, ip, outbox, memberships: HashSet::new() }, relayed)
    }

    /// Handles one message, and returns the reply if there is one. An invalid or refused message
    /// gets a `failure reason`, and the WebSocket stays usable.
    pub async fn handle(&mut self, text: &[u8]) -> Option<String> {
        let reply = match parse(text) {
            Ok(WebTorrentMessage::Announce(message)) => {
                let info_hash = message.info_hash;
                let refusal = |reason| {
                    Some(
                        json!({ "action": "announce", "info_hash": info_hash, "failure reason": reason }),
                    )
                };
                self.announce(*message).await.unwrap_or_else(refusal)?
            }
            Ok(WebTorrentMessage::Scrape { info_hash }) => self.scrape(info_hash).await,
            Err(error) => {
                let sent: Value = serde_json::from_slice(text).unwrap_or_default();
                let action = sent["action"].as_str().filter(|action| action.len() <= 32);
                let reason: String = error.to_string().chars().take(200).collect();
                json!({ "action": action.unwrap_or("announce"), "failure reason": reason })
            }
        };
        Some(reply.to_string())
    }

    async fn announce(
        &mut self,
        message: WebTorrentAnnounce,
    ) -> Result<Option<Value>, FailureReason> {
        let WebTorrentAnnounce { info_hash, peer_id, .. } = message;
        let membership = (InfoHash::from(info_hash.0), peer_id.0);
        let relayed = |kind: &str, session: Value, offer_id: String| {
            let text = json!({ "action": "announce", "info_hash": info_hash, "peer_id": peer_id, kind: session, "offer_id": offer_id });
            Some(text.to_string())
                .filter(|text| text.len() <= MAX_RELAYED)
                .ok_or("an offer or answer is at most 16 KiB")
        };
        if let Some(answer) = message.answer {
            let (to, offer_id) = message
                .to_peer_id
                .zip(message.offer_id)
                .ok_or("an answer needs to_peer_id and offer_id")?;
            if !self.memberships.contains(&membership) {
                return Err("announce before you answer");
            }
            let is_relayed =
                self.relay_to(membership.0, to.0, relayed("answer", answer, offer_id)?).await;
            return if is_relayed { Ok(None) } else { Err("that peer has left") };
        }

        let is_ours = self.tracker.admit(membership.0).await?.is_some();
        let offers = message.offers.into_iter().flatten().take(MAX_OFFERS);
        let offers = offers
            .map(|offer| relayed("offer", offer.offer, offer.offer_id))
            .collect::<Result<Vec<_>, _>>()?;
        let event = match message.event.as_deref() {
            Some("completed") => AnnounceEvent::Completed,
            Some("stopped") => AnnounceEvent::Stopped,
            _ => AnnounceEvent::Update,
        };
        if self.memberships.len() >= MAX_MEMBERSHIPS && !self.memberships.contains(&membership) {
            return Err("one socket carries at most 500 torrents");
        }
        let is_seed = message.left == Some(0.0);
        let announce = AnnounceRequest {
            infohash: membership.0,
            peer_id: peer_id.0,
            is_seed,
            event,
            wanted: offers.len(),
        };
        let cluster_counts = match self.tracker.shared_swarms() {
            Some(swarms) => {
                swarms
                    .announce(&announce, (self.ip, 0).into(), PeerTransport::WebRtc, is_ours)
                    .await
            }
            None => None,
        };
        let contact = PeerContact::WebRtc(Some(self.outbox.clone()));
        let mut chosen = Vec::new();
        let choose = |_, peer: &TrackedPeer| chosen.extend(peer.id);
        let counts = self
            .tracker
            .record_announce(
                TrackerProtocol::WebSocket,
                announce,
                is_ours,
                contact,
                self.ip,
                choose,
            )?
            .or(cluster_counts);
        for (to, offer) in chosen.into_iter().zip(offers) {
            self.relay_to(membership.0, to, offer).await;
        }
        if event == AnnounceEvent::Stopped {
            self.memberships.remove(&membership);
        } else {
            self.memberships.insert(membership);
        }
        Ok(Some(json!({
            "action": "announce",
            "info_hash": info_hash,
            "interval": WEBRTC_ANNOUNCE_INTERVAL.as_secs(),
            "min interval": MIN_INTERVAL.as_secs(),
            "complete": counts.seeders,
            "incomplete": counts.leechers,
        })))
    }

    /// Relays an offer or answer to a peer on this or another gateway. Returns false if that peer
    /// is unknown.
    async fn relay_to(&self, infohash: InfoHash, to: PeerId, text: String) -> bool {
        match (self.tracker.table.webrtc_peer(infohash, to), self.tracker.shared_swarms()) {
            (Some(outbox), _) => {
                let _ = outbox.try_send(text);
                true
            }
            (None, Some(swarms)) => swarms.signal(infohash, to, &text).await,
            (None, None) => false,
        }
    }

    async fn scrape(&self, named: Option<ScrapeInfohashes>) -> Value {
        let ids = match named {
            Some(ScrapeInfohashes::One(id)) => vec![id],
            Some(ScrapeInfohashes::Many(ids)) => ids,
            None => {
                return json!({ "action": "scrape", "failure reason": "name an info_hash: this tracker does not list its torrents" });
            }
        };
        let mut files = serde_json::Map::new();
        for id in ids.into_iter().take(MAX_SCRAPED) {
            if let Some(counts) = self.tracker.scrape(id.0.into(), PeerTransport::WebRtc).await {
                let counts = json!({ "complete": counts.seeders, "incomplete": counts.leechers, "downloaded": counts.completed });
                files.insert(id.into(), counts);
            }
        }
        json!({ "action": "scrape", "files": files })
    }
}

impl Drop for WebSocketTrackerSession {
    fn drop(&mut self) {
        let mut ended = std::mem::take(&mut self.memberships);
        ended.retain(|&(infohash, peer_id)| {
            self.tracker.table.remove_webrtc_peer(infohash, peer_id, &self.outbox)
        });
        if let Some(swarms) = self.tracker.shared_swarms().cloned() {
            let address = (self.ip, 0).into();
            tokio::spawn(async move {
                for (infohash, peer_id) in ended {
                    swarms.remove_webrtc_peer(infohash, peer_id, address).await;
                }
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn deep_nesting_is_refused() {
        assert!(
            parse(format!(r#"{{"action":"announce","answer":{}"#, "[".repeat(100_000)).as_bytes())
                .is_err()
        );
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn every_byte_survives_as_a_code_point(bytes: [u8; 20]) {
            let text = json!({ "action": "announce", "info_hash": WebTorrentId(bytes), "peer_id": WebTorrentId(bytes), "left": null }).to_string();
            prop_assert!(matches!(parse(text.as_bytes()), Ok(WebTorrentMessage::Announce(read)) if read.info_hash == WebTorrentId(bytes)));
        }

        #[test]
        fn only_twenty_small_code_points_are_an_id(id in "[aÿ]{18,21}Ā?") {
            let text = json!({ "action": "scrape", "info_hash": id }).to_string();
            prop_assert_eq!(parse(text.as_bytes()).is_ok(), id.chars().count() == 20 && !id.contains('Ā'));
        }
    }
}
