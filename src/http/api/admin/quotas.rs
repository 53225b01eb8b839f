//! Individual storage quotas, which override the setting `uploads.quota` for one key.

use axum::{
    body::Body,
    http::{StatusCode, request::Parts},
};

use super::auth::require_admin;
use crate::{
    api::{QuotaList, QuotaRequest, QuotaUsage},
    config::ByteCount,
    content::{Owner, parse_public_key},
    http::{
        Gateway, GatewayState,
        api::json::SortedJson,
        body::MAX_SMALL_BODY_BYTES,
        error::{ApiError, Result},
        extract::Path,
    },
};

async fn usage(gateway: &Gateway, owner: Owner) -> Result<QuotaUsage> {
    let library = &gateway.library;
    Ok(QuotaUsage {
        pubkey: owner.to_string(),
        quota: library.policy().quota(owner).map(|quota| quota.0),
        used: library.quotas().used(owner).await?,
        left: library.quotas().quota_left(owner).await?,
    })
}

/// Lists the keys that have an individual quota.
#[utoipa::path(get, path = "/api/admin/quotas", security(("nostr" = [])),
    responses((status = OK, body = QuotaList)))]
pub async fn list(gateway: GatewayState, request: Parts) -> Result<SortedJson<QuotaList>> {
    let (admin, _) = require_admin(&gateway, &request).await?;
    let mut quotas = Vec::new();
    for owner in gateway.library.quotas().users_with_quota(admin).await? {
        quotas.push(usage(&gateway, owner).await?);
    }
    Ok(SortedJson(QuotaList { quotas }))
}

/// Gives a key an individual quota, which also allows the key to upload.
#[utoipa::path(put, path = "/api/admin/quotas/{pubkey}", security(("nostr" = [])), request_body = QuotaRequest,
    responses((status = OK, body = QuotaUsage)))]
pub async fn set(
    gateway: GatewayState,
    Path(key): Path<String>,
    request: Parts,
    body: Body,
) -> Result<SortedJson<QuotaUsage>> {
    let (admin, caller) = require_admin(&gateway, &request).await?;
    let QuotaRequest { quota } = caller.json(&gateway, body, MAX_SMALL_BODY_BYTES).await?;
    let key = parse_public_key(&key).map_err(ApiError::bad_request)?;
    gateway.library.quotas().set_quota(admin, key.into(), Some(ByteCount(quota))).await?;
    usage(&gateway, Owner::from(key)).await.map(SortedJson)
}

/// Removes a key's individual quota.
#[utoipa::path(delete, path = "/api/admin/quotas/{pubkey}", security(("nostr" = [])),
    responses((status = NO_CONTENT, description = "The setting `uploads.quota` applies to the key again")))]
pub async fn remove(
    gateway: GatewayState,
    Path(key): Path<String>,
    request: Parts,
) -> Result<StatusCode> {
    let (admin, _) = require_admin(&gateway, &request).await?;
    let key = parse_public_key(&key).map_err(ApiError::bad_request)?;
    gateway.library.quotas().set_quota(admin, key.into(), None).await?;
    Ok(StatusCode::NO_CONTENT)
}
