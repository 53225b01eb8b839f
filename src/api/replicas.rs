//! Replicas: erasure-coded shards of the stored content, which other Blossom servers keep.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::content::ContentId;

/// Which servers keep the shards of one file, and how many of those servers could be lost.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct ReplicaStatus {
    /// `queued`, `running`, `done`, `failed` or `not_needed`.
    pub status: String,
    /// From 0 to 100, or null when it is not known.
    pub progress: Option<i64>,
    pub error: Option<String>,
    #[serde(flatten)]
    pub coding: Option<ErasureCoding>,
    /// Whether the shards are encrypted.
    pub encrypted: bool,
    /// How many servers could be lost without losing the file.
    pub can_lose: Option<i64>,
    pub servers: Vec<ServerShardCount>,
    /// The shards of the first 256 stripes.
    pub shards: Vec<ShardLocation>,
    /// The latest upload of this file's shards.
    pub store: Option<ShardUploadReport>,
    /// The latest download of this file's shards.
    pub retrieve: Option<ShardDownloadReport>,
}

/// How many data shards and parity shards each stripe is coded into.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct ErasureCoding {
    pub data_shards: usize,
    pub parity_shards: usize,
}

/// How many of a file's shards one server keeps.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct ServerShardCount {
    pub server: String,
    pub shards: u64,
}

/// Which server keeps one shard.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct ShardLocation {
    /// The shard's index in its stripe.
    pub number: u64,
    pub server: String,
    /// The hash of the shard itself.
    pub sha256: ContentId,
    pub stripe: u64,
}

/// The timings and requests of one upload of shards to the replica servers.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct ShardUploadReport {
    /// The requests that were made, by the server's IP address.
    pub calls_by_ip: BTreeMap<String, Vec<ReplicaRequestTiming>>,
    pub duration_ms: u64,
    /// The number of manifests that were sent.
    pub id_files_count: u64,
    /// The number of shards that were sent in the first pass.
    pub symbols_first_pass: u64,
    /// The number of shards in all.
    pub symbols_total: u64,
}

/// The timings and requests of one download of shards from the replica servers.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct ShardDownloadReport {
    /// The requests that were made, by the server's IP address.
    pub calls_by_ip: BTreeMap<String, Vec<ReplicaRequestTiming>>,
    pub decode_ms: u64,
    /// Always 0, because the gateway keeps no shards locally.
    pub found_local: u64,
    pub retrieve_ms: u64,
}

/// The duration and outcome of one request to a replica server.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct ReplicaRequestTiming {
    /// The server's name.
    pub address: String,
    pub duration_ms: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    pub ip: String,
    /// The number of blobs that the request was for.
    pub keys: u64,
    pub success: bool,
}

/// The state of all replicas together.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct ReplicaHealth {
    /// How many servers could be lost without losing any file, as of the last audit.
    pub can_lose: Option<i64>,
    pub servers: Vec<ReplicaServerHealth>,
    /// The number of replication jobs that have not finished.
    #[serde(default)]
    pub waiting: u64,
    /// The latest upload of shards.
    pub store: Option<ShardUploadReport>,
    /// The latest download of shards.
    pub retrieve: Option<ShardDownloadReport>,
}

/// The state of one replica server.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct ReplicaServerHealth {
    pub server: String,
    /// The number of shards that the server keeps.
    pub shards: u64,
    /// Whether the gateway is avoiding the server for now, because requests to it failed.
    pub is_set_aside: bool,
    /// What is wrong with the server, if anything.
    pub trouble: Option<String>,
}
