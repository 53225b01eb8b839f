//! What a gateway says about itself, and about the caller's account.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::content::Visibility;

/// A gateway's version, keys, addresses, upload policy and limits.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct NodeInfo {
    /// Always `seedhead`.
    pub software: String,
    pub version: String,
    /// The gateway's Nostr public key, in hex.
    pub pubkey: String,
    /// The same key as an npub.
    pub npub: String,
    /// The Ed25519 public key that signs the gateway's feed in the DHT, in hex.
    pub transport_key: String,
    /// The magnet of that feed.
    pub feed: String,
    /// The gateway's public URL.
    pub url: String,
    pub addresses: PublicAddresses,
    pub gateways: ClusterStatus,
    pub uploads: UploadPolicy,
    pub limits: UploadLimits,
}

/// The addresses that the gateway puts into its links and torrents.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct PublicAddresses {
    pub http: String,
    /// As `host:port`.
    pub seeder: Option<String>,
    pub trackers: Vec<String>,
}

/// The gateways that share this gateway's database.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct ClusterStatus {
    /// How many gateways are running, including this one.
    pub alive: usize,
    /// Whether this gateway is the one that runs the periodic tasks.
    pub this_one_leads: bool,
}

/// Who may upload, and what.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct UploadPolicy {
    /// Whether unsigned uploads are accepted.
    pub anonymous: bool,
    /// Whether the gateway supports resumable uploads (tus).
    pub resumable: bool,
    /// The media types that are accepted, as in the setting `uploads.types`.
    pub types: Vec<String>,
    /// Whether every key may upload, rather than only the keys on an allowlist.
    pub any_key: bool,
    #[schema(value_type = Visibility)]
    pub default_visibility: String,
}

/// The limits on uploads. All sizes are in bytes.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct UploadLimits {
    /// The largest file that is accepted.
    #[schema(value_type = u64)]
    pub max_size: Option<u64>,
    /// The default storage quota of a key.
    pub quota: u64,
    /// How long an unfinished upload is kept, in seconds.
    pub upload_expiry: u64,
    /// The most files that a collection may have.
    pub collection_files: usize,
    /// Content of this size or more is stored as one chunk per piece.
    pub chunk_threshold: u64,
    pub piece_size: u64,
}

/// The caller's key, permissions and storage use. All sizes are in bytes.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct CurrentUser {
    /// In hex.
    pub pubkey: String,
    pub admin: bool,
    pub may_upload: bool,
    pub used: u64,
    /// The share of `used` that is in unfinished uploads, and in parts that are in no collection yet.
    pub unfinished: u64,
    /// Null if the caller has no limit.
    pub quota: Option<u64>,
    /// Null if the caller has no limit.
    pub left: Option<u64>,
}
