//! The health of a gateway and of its parts, and the diagnostics that admins see.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    error::ErrorBody,
    replicas::ReplicaHealth,
    stats::{GatewayStats, P2pStats},
};
use crate::content::{ContentId, Timestamp};

/// The result of a health check, of the whole gateway or of one part.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct HealthCheckResult {
    /// Whether there are no issues.
    #[serde(default)]
    pub is_healthy: bool,
    /// From 0 (not working) to 100.
    #[serde(default)]
    pub score: u32,
    #[serde(default)]
    pub issues: Vec<String>,
    #[serde(default)]
    #[schema(value_type = Timestamp)]
    pub last_checked: u64,
    /// How long the check took, in milliseconds.
    #[serde(default)]
    pub response_time: f64,
}

/// The health of one part of the gateway, such as its storage or its tracker.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct SubsystemHealth {
    #[serde(flatten)]
    pub check: HealthCheckResult,
    /// Present only in the part `replicas`.
    #[serde(flatten)]
    pub replicas: Option<ReplicaHealth>,
}

/// The gateway's health, overall and by part.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct GatewayHealth {
    #[serde(flatten)]
    pub overall: HealthCheckResult,
    /// Whether the gateway can serve content.
    #[serde(default)]
    pub can_serve: bool,
    /// By the part's name. Parts that are turned off are left out.
    #[serde(default)]
    pub parts: BTreeMap<String, SubsystemHealth>,
}

/// The gateway's health when it cannot serve content, together with the fields of an error reply.
#[derive(Serialize, ToSchema)]
pub struct GatewayHealthError {
    #[serde(flatten)]
    pub health: GatewayHealth,
    #[serde(flatten)]
    pub error: ErrorBody,
}

/// The web seed's health when the gateway cannot serve content, together with the fields of an error reply.
#[derive(Serialize, ToSchema)]
pub struct WebseedHealthError {
    #[serde(flatten)]
    pub health: HealthCheckResult,
    #[serde(flatten)]
    pub error: ErrorBody,
}

/// Health and statistics, with the details that only admins may see.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Diagnostics {
    #[serde(default)]
    pub version: String,
    pub health: GatewayHealth,
    /// Null if the catalog cannot be read.
    pub stats: Option<GatewayStats>,
    #[serde(default)]
    pub p2p: P2pStats,
    #[serde(default)]
    pub listen: ListenAddresses,
    /// The contents that are known to have damaged pieces.
    #[serde(default)]
    pub damaged: Vec<ContentId>,
    /// In bytes, or null when it is not known.
    pub free_space: Option<u64>,
}

/// The local socket addresses that the BitTorrent services are bound to.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct ListenAddresses {
    pub seeder: String,
    /// The UDP tracker's address.
    pub tracker: String,
    /// Null if the DHT is off.
    pub dht: Option<String>,
}
