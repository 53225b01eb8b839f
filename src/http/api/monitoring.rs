//! Health and statistics. The routes that need no signature never reveal a hash, an infohash or a
//! peer.

use std::{collections::BTreeMap, time::Instant};

use axum::{
    Json,
    http::{StatusCode, request::Parts},
    response::{IntoResponse, Response},
};
use serde::Serialize;

use super::json::{SortedJson, to_reply};
use crate::{
    api::{
        BytesSent, DhtCounters, Diagnostics, ErrorBody, GatewayHealth, GatewayHealthError,
        GatewayStats, HealthCheckResult, JobQueueCounts, ListenAddresses, P2pStats,
        PieceCacheStats, RelayStats, SeederCounters, StorageTotals, SwarmCounts,
        WebseedHealthError,
    },
    catalog::{
        AnnouncePayload, ImportPayload, JobPayload, MirrorPayload, ThumbnailPayload,
        TranscodePayload,
    },
    content::InfoHash,
    gate::{Caller, TorrentVisibilityOf},
    http::{
        Gateway, GatewayState,
        auth::{self, Requester},
        error::{ApiError, Result, X_REASON},
        extract::Path,
    },
    swarm::DhtStats,
};

/// The kinds of job that the statistics count.
const COUNTED_JOBS: [&str; 5] = [
    AnnouncePayload::KIND,
    ImportPayload::KIND,
    MirrorPayload::KIND,
    TranscodePayload::KIND,
    ThumbnailPayload::KIND,
];

/// Returns the gateway's health, overall and by part.
#[utoipa::path(get, path = "/api/health",
    responses((status = OK, description = "The gateway can serve content", body = GatewayHealth),
        (status = SERVICE_UNAVAILABLE, description = "The gateway cannot serve content", body = GatewayHealthError)))]
pub async fn health(gateway: GatewayState) -> Result<Response> {
    let health: GatewayHealth = to_reply(gateway.health.report().await)?;
    Ok(match health.can_serve {
        true => SortedJson(health).into_response(),
        false => cannot_serve(|error| GatewayHealthError { health, error }),
    })
}

/// Returns the web seed's health.
#[utoipa::path(get, path = "/api/webseed/health",
    responses((status = OK, description = "The gateway can serve content", body = HealthCheckResult),
        (status = SERVICE_UNAVAILABLE, description = "The gateway cannot serve content", body = WebseedHealthError)))]
pub async fn webseed_health(gateway: GatewayState) -> Result<Response> {
    let report = gateway.health.report().await;
    let health: HealthCheckResult = to_reply(&report.parts["webseed"])?;
    Ok(match report.can_serve {
        true => SortedJson(health).into_response(),
        false => cannot_serve(|error| WebseedHealthError { health, error }),
    })
}

/// Responds with 503. `body` combines the usual error fields with a health report.
fn cannot_serve<T: Serialize>(body: impl FnOnce(ErrorBody) -> T) -> Response {
    let reason = "the gateway cannot serve content";
    let body = body(ErrorBody { error: "unavailable", message: reason.into() });
    (StatusCode::SERVICE_UNAVAILABLE, [(X_REASON, reason)], SortedJson(body)).into_response()
}

/// Returns the totals of what is stored, and the counters of jobs, relays, the cache and traffic.
#[utoipa::path(get, path = "/api/stats", responses((status = OK, body = GatewayStats)))]
pub async fn stats(gateway: GatewayState) -> Result<SortedJson<GatewayStats>> {
    let traffic = &gateway.traffic;
    let statistics = gateway.library.statistics();
    let totals = statistics.totals().await?;
    let mut jobs = BTreeMap::new();
    for kind in COUNTED_JOBS {
        let counts = statistics.job_counts(kind).await?;
        let counts = JobQueueCounts {
            queued: counts.queued,
            running: counts.running,
            failed: counts.failed,
        };
        jobs.insert(kind.to_owned(), counts);
    }
    let relays = gateway.discovery.relays().await?.into_iter().map(|status| RelayStats {
        relay: status.relay,
        is_connected: status.is_connected,
        trouble: status.trouble,
        waiting: status.backlog.waiting,
        refused: status.backlog.refused,
        message: status.backlog.message,
    });
    let cache = statistics.piece_cache();
    Ok(SortedJson(GatewayStats {
        uptime: traffic.uptime().as_secs(),
        stored: StorageTotals {
            files: totals.files,
            files_by_kind: totals.files_by_kind,
            collections: totals.collections,
            torrents: totals.torrents,
            blobs: totals.blobs,
            chunked: totals.chunked,
            bytes: totals.bytes,
        },
        jobs,
        relays: relays.collect(),
        following: to_reply(gateway.discovery.following())?,
        cache: PieceCacheStats {
            size: cache.size,
            capacity: cache.capacity,
            hits: cache.hits,
            misses: cache.misses,
            hit_ratio: cache.hit_ratio,
        },
        bytes_sent: BytesSent {
            http: traffic.http_bytes.get(),
            webseed: traffic.webseed_bytes.get(),
            peer_wire: gateway.swarm.seeder.stats().bytes_sent,
        },
        requests: to_reply(traffic.requests(Instant::now()))?,
    }))
}

/// Returns the counters of the tracker, the seeder and the DHT node.
#[utoipa::path(get, path = "/api/p2p/stats", responses((status = OK, body = P2pStats)))]
pub async fn p2p_stats(gateway: GatewayState) -> Result<SortedJson<P2pStats>> {
    read_p2p_stats(&gateway).map(SortedJson)
}

/// Returns the number of peers of one torrent, as the gateway's tracker counts them.
#[utoipa::path(get, path = "/api/swarms/{infohash}", responses((status = OK, body = SwarmCounts)))]
pub async fn swarm(
    gateway: GatewayState,
    Path(infohash): Path<InfoHash>,
) -> Result<Json<SwarmCounts>> {
    let visibility = gateway.library.open(Caller::Anyone, TorrentVisibilityOf(infohash)).await?;
    visibility.ok_or_else(|| ApiError::not_found("there is no such torrent here"))?;
    let counts = gateway.swarm.tracker.swarm_counts(infohash);
    Ok(Json(SwarmCounts {
        seeders: counts.seeders,
        leechers: counts.leechers,
        completed: counts.completed,
    }))
}

fn read_p2p_stats(gateway: &Gateway) -> Result<P2pStats> {
    let swarm = &gateway.swarm;
    let seeder = swarm.seeder.stats();
    let dht = swarm.dht.as_ref().map_or_else(DhtStats::default, |dht| dht.stats());
    Ok(P2pStats {
        tracker: to_reply(swarm.tracker.stats())?,
        seeder: SeederCounters {
            connections: seeder.connections,
            is_full: seeder.is_full,
            unchoked: seeder.unchoked,
            refused: seeder.refused,
            bytes_sent: seeder.bytes_sent,
        },
        dht: DhtCounters {
            enabled: dht.enabled,
            nodes: dht.nodes,
            announces: dht.announces,
            failed_announces: dht.failed_announces,
            queued: dht.queued,
        },
    })
}

/// For admins: returns health and statistics, with the bound addresses, free space and damaged
/// content.
#[utoipa::path(get, path = "/api/diagnostics", security(("nostr" = [])),
    responses((status = OK, body = Diagnostics)))]
pub async fn diagnostics(gateway: GatewayState, request: Parts) -> Result<SortedJson<Diagnostics>> {
    let admin = auth::require_admin(&gateway, Requester::of(&gateway, &request).await?.owner)?;
    let statistics = gateway.library.statistics();
    let addresses = gateway.swarm.addresses;
    let health = to_reply(gateway.health.report().await)?;
    Ok(SortedJson(Diagnostics {
        version: env!("CARGO_PKG_VERSION").into(),
        health,
        stats: stats(gateway.clone()).await.ok().map(|stats| stats.0),
        p2p: read_p2p_stats(&gateway)?,
        listen: ListenAddresses {
            seeder: addresses.seeder.to_string(),
            tracker: addresses.tracker.to_string(),
            dht: addresses.dht.map(|address| address.to_string()),
        },
        damaged: statistics.damaged(admin),
        free_space: statistics.free_space().await.ok(),
    }))
}
