//! Nostr events (NIP-01) in requests and replies.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::content::{EventId, Timestamp};

/// A Nostr event that the client has yet to sign.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct UnsignedEvent {
    pub kind: u16,
    pub created_at: Timestamp,
    #[serde(default)]
    pub content: String,
    /// Each tag is a name followed by its values.
    #[serde(default)]
    pub tags: Vec<Vec<String>>,
}

impl UnsignedEvent {
    /// The first value of the first tag with this name.
    pub fn tag(&self, name: &str) -> Option<&str> {
        let tag = self.tags.iter().find(|tag| tag.first().is_some_and(|first| first == name))?;
        tag.get(1).map(String::as_str)
    }
}

/// A Nostr event with its id and signature.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct SignedEvent {
    #[serde(flatten)]
    pub event: UnsignedEvent,
    pub id: EventId,
    /// The author's public key, in hex.
    pub pubkey: String,
    /// The Schnorr signature of `id`, in hex.
    pub sig: String,
}
