//! Health and statistics. The open routes name no hash, no infohash and no peer.

use std::time::Instant;

use axum::{
    Json,
    http::{StatusCode, request::Parts},
    response::{IntoResponse, Response},
};
use serde_json::{Value, json};

use crate::{
    catalog::ANNOUNCE_JOB,
    content::InfoHash,
    http::{
        Gateway, State,
        auth::{self, Caller},
        error::{ApiError, Result, X_REASON},
        extract::Path,
    },
    jobs::Job,
    library::{Importer, Mirroring},
    media::{Thumbnail, Transcode},
    swarm::{Counts, DhtStats},
};

/// Health, overall and by part.
#[utoipa::path(get, path = "/api/health",
    responses((status = OK, description = "Content can be served"), (status = SERVICE_UNAVAILABLE, description = "It cannot")))]
pub async fn health(gateway: State) -> Response {
    let report = gateway.health.report().await;
    verdict(report.can_serve, json!(report))
}

/// The web seed's health.
#[utoipa::path(get, path = "/api/webseed/health",
    responses((status = OK, description = "Content can be served"), (status = SERVICE_UNAVAILABLE, description = "It cannot")))]
pub async fn webseed_health(gateway: State) -> Response {
    let report = gateway.health.report().await;
    verdict(report.can_serve, json!(report.parts["webseed"]))
}

fn verdict(can_serve: bool, mut body: Value) -> Response {
    if can_serve {
        return Json(body).into_response();
    }
    let reason = "the gateway cannot serve content";
    body["error"] = "unavailable".into();
    body["message"] = reason.into();
    (StatusCode::SERVICE_UNAVAILABLE, [(X_REASON, reason)], Json(body)).into_response()
}

/// Totals and counters.
#[utoipa::path(get, path = "/api/stats",
    responses((status = OK, description = "`uptime`, `stored`, `jobs`, `relays`, `following`, `cache`, `bytes_sent` and `requests`")))]
pub async fn stats(gateway: State) -> Result<Json<Value>> {
    let (traffic, catalog) = (&gateway.traffic, &gateway.library.catalog);
    Ok(Json(json!({
        "uptime": traffic.uptime().as_secs(),
        "stored": catalog.totals().await?,
        "jobs": {
            ANNOUNCE_JOB: catalog.job_counts(ANNOUNCE_JOB).await?,
            Importer::KIND: catalog.job_counts(Importer::KIND).await?,
            Mirroring::KIND: catalog.job_counts(Mirroring::KIND).await?,
            Transcode::KIND: catalog.job_counts(Transcode::KIND).await?,
            Thumbnail::KIND: catalog.job_counts(Thumbnail::KIND).await?,
        },
        "relays": gateway.discovery.relays().await?,
        "following": gateway.discovery.following(),
        "cache": gateway.library.store.cache.stats(),
        "bytes_sent": {
            "http": traffic.http_bytes.get(),
            "webseed": traffic.webseed_bytes.get(),
            "peer_wire": gateway.swarm.seeder.stats().bytes_sent,
        },
        "requests": traffic.requests(Instant::now()),
    })))
}

/// The counters of the swarm.
#[utoipa::path(get, path = "/api/p2p/stats",
    responses((status = OK, description = "`tracker`, `seeder` and `dht`")))]
pub async fn p2p_stats(gateway: State) -> Json<Value> {
    Json(p2p(&gateway))
}

/// One torrent's swarm, as our tracker sees it.
#[utoipa::path(get, path = "/api/swarms/{infohash}",
    responses((status = OK, description = "`seeders`, counting the gateway; `leechers`; and `completed`")))]
pub async fn swarm(gateway: State, Path(infohash): Path<InfoHash>) -> Result<Json<Counts>> {
    let standing = gateway.library.store.standing(infohash).await?;
    standing.ok_or_else(|| ApiError::not_found("there is no such torrent here"))?;
    Ok(Json(gateway.swarm.tracker.swarm(infohash)))
}

fn p2p(gateway: &Gateway) -> Value {
    let swarm = &gateway.swarm;
    let dht = swarm.dht.as_ref().map_or_else(DhtStats::default, |dht| dht.stats());
    json!({ "tracker": swarm.tracker.stats(), "seeder": swarm.seeder.stats(), "dht": dht })
}

/// For admins: health and statistics, bound addresses, free space and damaged content.
#[utoipa::path(get, path = "/api/diagnostics", security(("nostr" = [])),
    responses((status = OK, description = "`version`, `health`, `stats`, `p2p`, `listen`, `damaged` and `free_space`")))]
pub async fn diagnostics(gateway: State, request: Parts) -> Result<Json<Value>> {
    auth::require_admin(&gateway, Caller::of(&gateway, &request).await?.owner)?;
    let store = &gateway.library.store;
    Ok(Json(json!({
        "version": env!("CARGO_PKG_VERSION"),
        "health": gateway.health.report().await,
        "stats": stats(gateway.clone()).await.ok().map(|stats| stats.0),
        "p2p": p2p(&gateway),
        "listen": gateway.swarm.addresses,
        "damaged": store.damage.contents(),
        "free_space": store.free_space().await.ok(),
    })))
}
