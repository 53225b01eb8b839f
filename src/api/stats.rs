//! Totals and counters. Anyone may read them, so they contain no hash, infohash or peer address.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// What the gateway stores, and what it has done since it started.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct GatewayStats {
    /// In seconds.
    pub uptime: u64,
    pub stored: StorageTotals,
    /// By the kind of job.
    pub jobs: BTreeMap<String, JobQueueCounts>,
    pub relays: Vec<RelayStats>,
    pub following: Vec<FollowedKeys>,
    pub cache: PieceCacheStats,
    pub bytes_sent: BytesSent,
    pub requests: HttpRequestStats,
}

/// How much the gateway stores.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct StorageTotals {
    pub files: u64,
    /// By the kind of media, such as `image` or `video`.
    pub files_by_kind: BTreeMap<String, u64>,
    pub collections: u64,
    pub torrents: u64,
    /// The number of distinct contents that are stored as one blob.
    pub blobs: u64,
    /// The number of distinct contents that are stored as chunks.
    pub chunked: u64,
    /// The size of all distinct contents. A chunk that several contents share is counted for each.
    pub bytes: u64,
}

/// How many background jobs of one kind are in each state.
#[derive(Clone, Copy, Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct JobQueueCounts {
    pub queued: u64,
    pub running: u64,
    pub failed: u64,
}

/// The connection to one Nostr relay, and the events that the relay has not accepted yet.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct RelayStats {
    /// The relay's URL without its path and query, which may contain a secret.
    pub relay: String,
    pub is_connected: bool,
    /// What is wrong with the connection, if anything.
    pub trouble: Option<String>,
    /// The number of events that are waiting to be sent.
    pub waiting: u64,
    /// The number of events that the relay has rejected.
    pub refused: u64,
    /// The relay's message about the latest event that it did not accept.
    pub message: Option<String>,
}

/// The two public keys of a publisher that the gateway follows. Each is null until it is known.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct FollowedKeys {
    /// The publisher's Nostr key, in hex.
    pub pubkey: Option<String>,
    /// The key that signs the publisher's feed in the DHT, in hex.
    pub transport_key: Option<String>,
}

/// The use of the in-memory cache of verified pieces.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct PieceCacheStats {
    /// In bytes.
    pub size: u64,
    /// In bytes.
    pub capacity: u64,
    pub hits: u64,
    /// The number of pieces that had to be read from storage.
    pub misses: u64,
    /// From 0 to 1.
    pub hit_ratio: f64,
}

/// The bytes of content that the gateway has sent, by protocol.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct BytesSent {
    pub http: u64,
    pub webseed: u64,
    pub peer_wire: u64,
}

/// The number of HTTP requests since the gateway started, and their recent rate and latency.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct HttpRequestStats {
    pub total: u64,
    /// The number of replies with a 5xx status.
    pub server_errors: u64,
    pub per_second: f64,
    pub latency_ms: LatencyStats,
}

/// The mean, the median and the 99th percentile of recent requests' latency, in milliseconds.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct LatencyStats {
    pub mean: f64,
    pub p50: f64,
    pub p99: f64,
}

/// The counters of the BitTorrent tracker, the seeder and the DHT node.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct P2pStats {
    pub tracker: TrackerCounters,
    pub seeder: SeederCounters,
    pub dht: DhtCounters,
}

/// The swarms and peers that the tracker knows, and the announces that it has answered.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct TrackerCounters {
    pub swarms: u64,
    pub peers: u64,
    pub seeders: u64,
    pub leechers: u64,
    pub webrtc_peers: u64,
    /// The number of peers that were found through the DHT.
    pub dht_peers: u64,
    /// The most peers that the tracker can keep.
    pub capacity: u64,
    pub announces: AnnounceCounts,
}

/// The number of announces that the tracker has received, by protocol.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct AnnounceCounts {
    pub http: u64,
    pub udp: u64,
    pub websocket: u64,
}

/// The seeder's peer connections, and the bytes that it has sent.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct SeederCounters {
    pub connections: usize,
    /// Whether the seeder has reached its connection limit.
    pub is_full: bool,
    pub unchoked: usize,
    /// The number of connections that were refused because of a limit.
    pub refused: u64,
    pub bytes_sent: u64,
}

/// The state of the DHT node, and the announces that it has made.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct DhtCounters {
    pub enabled: bool,
    /// The number of other nodes that are known.
    pub nodes: usize,
    pub announces: u64,
    pub failed_announces: u64,
    /// The number of torrents that are waiting to be announced.
    pub queued: usize,
}

/// The peers of one torrent, as the gateway's tracker counts them.
#[derive(Serialize, ToSchema)]
pub struct SwarmCounts {
    /// Includes the gateway itself.
    pub seeders: u32,
    pub leechers: u32,
    /// The number of downloads that have finished.
    pub completed: u32,
}
