//! What admins can do to files, keys and jobs.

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
    catalog::ANNOUNCE_JOB,
    content::{ContentId, Owner, Target, parse_public_key},
    http::{
        State,
        error::{ApiError, Result},
        extract::Path,
    },
};

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, default)]
struct Takedown {
    reason: String,
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, default)]
struct Ban {
    reason: String,
    /// Also ends all of the key's holds on files and collections.
    remove_files: bool,
}

fn target(hash: &str) -> Result<Target> {
    hash.parse().map_err(ApiError::bad_request)
}

/// Closes the open reports of some content, and leaves it as it is.
#[utoipa::path(delete, path = "/api/admin/reports/{sha256}", security(("nostr" = [])), responses((status = NO_CONTENT, description = "They are closed")))]
pub async fn dismiss(
    gateway: State,
    Path(id): Path<ContentId>,
    request: Parts,
) -> Result<StatusCode> {
    gateway.library.dismiss_reports(admin(&gateway, &request).await?.0, id).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Takes down a file by its SHA-256, or a torrent by its infohash, and blocks it from coming back.
#[utoipa::path(put, path = "/api/admin/blocks/{hash}", security(("nostr" = [])), request_body = Option<Takedown>,
    responses((status = OK, description = "The `hash` that is blocked, and how many `files` and `collections` went")))]
pub async fn take_down(
    gateway: State,
    Path(hash): Path<String>,
    request: Parts,
    body: Body,
) -> Result<Json<Value>> {
    let (admin, caller) = admin(&gateway, &request).await?;
    let Takedown { reason } = caller.options(&gateway, body).await?;
    let (hash, removed) = gateway.library.take_down(admin, target(&hash)?, reason).await?;
    Ok(Json(json!({ "hash": hash, "files": removed.files, "collections": removed.collections })))
}

/// Lets something be uploaded again.
#[utoipa::path(delete, path = "/api/admin/blocks/{hash}", security(("nostr" = [])), responses((status = NO_CONTENT, description = "The block is lifted")))]
pub async fn unblock(
    gateway: State,
    Path(hash): Path<String>,
    request: Parts,
) -> Result<StatusCode> {
    gateway.library.unblock(admin(&gateway, &request).await?.0, target(&hash)?).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Bans a key from uploading, publishing and reporting.
#[utoipa::path(put, path = "/api/admin/bans/{pubkey}", security(("nostr" = [])), request_body = Option<Ban>,
    responses((status = OK, description = "How many files and collections were `removed`")))]
pub async fn ban(
    gateway: State,
    Path(key): Path<String>,
    request: Parts,
    body: Body,
) -> Result<Json<Value>> {
    let (admin, caller) = admin(&gateway, &request).await?;
    let Ban { reason, remove_files } = caller.options(&gateway, body).await?;
    let key = parse_public_key(&key).map_err(ApiError::bad_request)?;
    Ok(Json(
        json!({ "pubkey": key, "removed": gateway.library.ban(admin, key, reason, remove_files).await? }),
    ))
}

/// Lifts a ban.
#[utoipa::path(delete, path = "/api/admin/bans/{pubkey}", security(("nostr" = [])), responses((status = NO_CONTENT, description = "It is lifted")))]
pub async fn unban(gateway: State, Path(key): Path<String>, request: Parts) -> Result<StatusCode> {
    let (admin, _) = admin(&gateway, &request).await?;
    gateway.library.unban(admin, parse_public_key(&key).map_err(ApiError::bad_request)?).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Cancels the unfinished uploads of a key, or of `anonymous`.
#[utoipa::path(delete, path = "/api/admin/users/{pubkey}/uploads", security(("nostr" = [])), responses((status = NO_CONTENT, description = "They are gone")))]
pub async fn clear_unfinished(
    gateway: State,
    Path(key): Path<String>,
    request: Parts,
) -> Result<StatusCode> {
    let (admin, _) = admin(&gateway, &request).await?;
    let owner: Owner = key.parse().map_err(ApiError::bad_request)?;
    gateway.library.log_action(admin, "cancel uploads", owner).await?;
    gateway.library.clear_unfinished(owner).await?;
    Ok(StatusCode::NO_CONTENT)
}

fn subject(hex: &str) -> Result<Vec<u8>> {
    hex::decode(hex).map_err(|_| ApiError::bad_request("a job's subject is in hex"))
}

/// Queues a failed job again.
#[utoipa::path(post, path = "/api/admin/jobs/{kind}/{subject}", security(("nostr" = [])), responses((status = NO_CONTENT, description = "It is queued")))]
pub async fn retry_job(
    gateway: State,
    Path((kind, hex)): Path<(String, String)>,
    request: Parts,
) -> Result<StatusCode> {
    gateway.library.retry_job(admin(&gateway, &request).await?.0, &kind, &subject(&hex)?).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Stops a job, which then counts as failed.
#[utoipa::path(delete, path = "/api/admin/jobs/{kind}/{subject}", security(("nostr" = [])), responses((status = NO_CONTENT, description = "It is stopped")))]
pub async fn stop_job(
    gateway: State,
    Path((kind, hex)): Path<(String, String)>,
    request: Parts,
) -> Result<StatusCode> {
    let (admin, _) = admin(&gateway, &request).await?;
    if kind == ANNOUNCE_JOB {
        return Err(ApiError::bad_request(
            "an announcement cannot be stopped, because all later ones wait for it",
        ));
    }
    gateway.library.stop_job(admin, &kind, &subject(&hex)?).await?;
    Ok(StatusCode::NO_CONTENT)
}
