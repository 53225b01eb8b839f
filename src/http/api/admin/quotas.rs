//! Quotas of single keys.

use axum::{
    Json,
    body::Body,
    http::{StatusCode, request::Parts},
};
use serde::Deserialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::admin;
use crate::{
    config::Size,
    content::{Owner, parse_public_key},
    http::{
        Gateway, State,
        api::SMALL_BODY,
        error::{ApiError, Result},
        extract::Path,
    },
};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Quota {
    /// In bytes.
    quota: u64,
}

async fn describe(gateway: &Gateway, owner: Owner) -> Result<Value> {
    let library = &gateway.library;
    Ok(json!({
        "pubkey": owner,
        "quota": library.policy.quota(owner).map(|quota| quota.0),
        "used": library.catalog.used(owner).await?,
        "left": library.quota_left(owner).await?,
    }))
}

/// The keys that have a quota of their own.
#[utoipa::path(get, path = "/api/admin/quotas", security(("nostr" = [])),
    responses((status = OK, description = "`quotas`, each with `pubkey`, `quota`, `used` and `left`")))]
pub async fn list(gateway: State, request: Parts) -> Result<Json<Value>> {
    admin(&gateway, &request).await?;
    let mut quotas = Vec::new();
    for (owner, _) in gateway.library.catalog.quotas().await? {
        quotas.push(describe(&gateway, owner).await?);
    }
    Ok(Json(json!({ "quotas": quotas })))
}

/// Gives a key a quota of its own, and with it the right to upload.
#[utoipa::path(put, path = "/api/admin/quotas/{pubkey}", security(("nostr" = [])), request_body = Quota,
    responses((status = OK, description = "`pubkey`, `quota`, `used` and `left`")))]
pub async fn set(
    gateway: State,
    Path(key): Path<String>,
    request: Parts,
    body: Body,
) -> Result<Json<Value>> {
    let (admin, caller) = admin(&gateway, &request).await?;
    let Quota { quota } = caller.json(&gateway, body, SMALL_BODY).await?;
    let key = parse_public_key(&key).map_err(ApiError::bad_request)?;
    gateway.library.set_quota(admin, key, Some(Size(quota))).await?;
    describe(&gateway, Owner::Key(key)).await.map(Json)
}

/// Treats a key like any other again.
#[utoipa::path(delete, path = "/api/admin/quotas/{pubkey}", security(("nostr" = [])),
    responses((status = NO_CONTENT, description = "It has `uploads.quota`")))]
pub async fn remove(gateway: State, Path(key): Path<String>, request: Parts) -> Result<StatusCode> {
    let (admin, _) = admin(&gateway, &request).await?;
    let key = parse_public_key(&key).map_err(ApiError::bad_request)?;
    gateway.library.set_quota(admin, key, None).await?;
    Ok(StatusCode::NO_CONTENT)
}
