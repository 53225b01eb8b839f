//! Nostr announcements: those that this gateway has published, and those of the keys that it follows.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::content::{ContentId, EventId, InfoHash, MediaType, Timestamp};

/// A Nostr event in which this gateway announced a public file or collection.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Announcement {
    /// The event's Nostr kind.
    pub kind: u16,
    pub id: EventId,
    /// A NIP-19 link to the event.
    #[serde(default)]
    pub nevent: String,
}

/// A file or a torrent that a followed Nostr key has announced.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct DiscoveredItem {
    pub id: EventId,
    /// A NIP-19 link to the announcing event.
    pub nevent: String,
    /// The public key of the event's author.
    pub pubkey: String,
    /// The event's Nostr kind.
    pub kind: u16,
    pub created_at: Timestamp,
    pub name: String,
    pub description: Option<String>,
    /// In bytes.
    pub size: Option<u64>,
    #[serde(rename = "type")]
    #[schema(value_type = Option<MediaType>)]
    pub media_type: Option<String>,
    pub url: Option<String>,
    pub sha256: Option<ContentId>,
    pub infohash: Option<InfoHash>,
    pub magnet: Option<String>,
    /// The URL of a thumbnail.
    pub thumb: Option<String>,
    /// `WIDTHxHEIGHT`, in pixels.
    pub dim: Option<String>,
    /// In seconds.
    pub duration: Option<f64>,
}

/// One page of what followed keys have announced.
#[derive(Serialize, ToSchema)]
pub struct DiscoveredPage {
    pub items: Vec<DiscoveredItem>,
    /// Pass this as `cursor` to get the next page. Null on the last page.
    pub next_cursor: Option<String>,
}
