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
    http::{
        Gateway, State,
        auth::Caller,
        error::{Result, X_REASON},
    },
    jobs::Job,
    media::{Thumbnail, Transcode},
    swarm::DhtStats,
};

pub async fn health(gateway: State) -> Response {
    let report = gateway.health.report().await;
    verdict(report.can_serve, json!(report))
}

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

pub async fn stats(gateway: State) -> Result<Json<Value>> {
    let (traffic, catalog) = (&gateway.traffic, &gateway.library.catalog);
    Ok(Json(json!({
        "uptime": traffic.uptime().as_secs(),
        "stored": catalog.totals().await?,
        "jobs": {
            ANNOUNCE_JOB: catalog.job_counts(ANNOUNCE_JOB).await?,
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

pub async fn p2p_stats(gateway: State) -> Json<Value> {
    Json(p2p(&gateway))
}

fn p2p(gateway: &Gateway) -> Value {
    let swarm = &gateway.swarm;
    let dht = swarm.dht.as_ref().map_or_else(DhtStats::default, |dht| dht.stats());
    json!({ "tracker": swarm.tracker.stats(), "seeder": swarm.seeder.stats(), "dht": dht })
}

pub async fn diagnostics(gateway: State, request: Parts) -> Result<Json<Value>> {
    Caller::of(&gateway, &request)?.require_admin(&gateway)?;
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
