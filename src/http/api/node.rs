//! What the gateway says about itself. The open routes name no hash and no infohash.

use axum::{
    Json,
    http::{StatusCode, request::Parts},
    response::{IntoResponse, Response},
};
use nostr::nips::nip19::ToBech32;
use serde_json::{Value, json};

use crate::{
    content::PIECE_SIZE,
    http::{
        State,
        auth::Caller,
        error::{Result, X_REASON},
    },
    library::MAX_FILES,
};

pub async fn node(gateway: State) -> Json<Value> {
    let uploads = &gateway.config.uploads;
    let Ok(npub) = gateway.pubkey.to_bech32();
    Json(json!({
        "software": "seedhead",
        "version": env!("CARGO_PKG_VERSION"),
        "pubkey": gateway.pubkey.to_hex(),
        "npub": npub,
        "url": gateway.links.base,
        "addresses": { "http": gateway.links.base },
        "uploads": {
            "anonymous": uploads.anonymous,
            "any_key": uploads.allow.is_empty(),
            "default_visibility": uploads.default_visibility,
        },
        "limits": {
            "max_size": uploads.max_size.0,
            "quota": uploads.quota.0,
            "collection_files": MAX_FILES,
            "chunk_threshold": gateway.config.storage.chunk_threshold.0,
            "piece_size": PIECE_SIZE,
        },
    }))
}

pub async fn me(gateway: State, request: Parts) -> Result<Json<Value>> {
    let owner = Caller::of(&gateway, &request)?.owner;
    let policy = &gateway.library.policy;
    Ok(Json(json!({
        "pubkey": hex::encode(owner.as_bytes()),
        "admin": policy.is_admin(owner),
        "may_upload": policy.may_upload(owner),
        "used": gateway.library.catalog.used(owner).await?,
        "quota": policy.quota(owner).map(|quota| quota.0),
    })))
}

pub async fn health(gateway: State) -> Response {
    let report = gateway.health.report().await;
    if report.can_serve {
        return Json(report).into_response();
    }
    let reason = "the gateway cannot serve content";
    let mut body = json!(report);
    body["error"] = "unavailable".into();
    body["message"] = reason.into();
    (StatusCode::SERVICE_UNAVAILABLE, [(X_REASON, reason)], Json(body)).into_response()
}

pub async fn stats(gateway: State) -> Result<Json<Value>> {
    Ok(Json(json!({
        "uptime": gateway.health.uptime().as_secs(),
        "stored": gateway.library.catalog.totals().await?,
        "cache": gateway.library.store.cache.stats(),
    })))
}

pub async fn diagnostics(gateway: State, request: Parts) -> Result<Json<Value>> {
    Caller::of(&gateway, &request)?.require_admin(&gateway)?;
    let store = &gateway.library.store;
    Ok(Json(json!({
        "health": gateway.health.report().await,
        "damaged": store.damage.contents(),
        "free_space": store.free_space().await.ok(),
    })))
}
