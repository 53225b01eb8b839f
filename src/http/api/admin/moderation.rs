//! Admin actions: dismissing reports, taking down content, banning keys, and retrying or stopping
//! jobs.

use axum::{
    body::Body,
    http::{StatusCode, request::Parts},
};

use super::auth::require_admin;
use crate::{
    api::{BanRequest, BanResult, TakedownRequest, TakedownResult},
    catalog::{AnnouncePayload, JobPayload},
    content::{ContentId, FileOrTorrentHash, Owner, parse_public_key},
    http::{
        GatewayState,
        api::json::SortedJson,
        error::{ApiError, Result},
        extract::Path,
    },
};

fn parse_target(hash: &str) -> Result<FileOrTorrentHash> {
    hash.parse().map_err(ApiError::bad_request)
}

/// Closes the open reports about some content, without removing the content.
#[utoipa::path(delete, path = "/api/admin/reports/{sha256}", security(("nostr" = [])), responses((status = NO_CONTENT, description = "The reports are closed")))]
pub async fn dismiss(
    gateway: GatewayState,
    Path(id): Path<ContentId>,
    request: Parts,
) -> Result<StatusCode> {
    gateway
        .library
        .moderation()
        .dismiss_reports(require_admin(&gateway, &request).await?.0, id)
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Takes down a file by its SHA-256, or a torrent by its infohash, and blocks its re-upload.
#[utoipa::path(put, path = "/api/admin/blocks/{hash}", security(("nostr" = [])), request_body = Option<TakedownRequest>,
    responses((status = OK, body = TakedownResult)))]
pub async fn take_down(
    gateway: GatewayState,
    Path(hash): Path<String>,
    request: Parts,
    body: Body,
) -> Result<SortedJson<TakedownResult>> {
    let (admin, caller) = require_admin(&gateway, &request).await?;
    let TakedownRequest { reason } = caller.options(&gateway, body).await?;
    let (hash, removed) =
        gateway.library.moderation().take_down(admin, parse_target(&hash)?, reason).await?;
    Ok(SortedJson(TakedownResult {
        hash: hash.to_string(),
        files: removed.files,
        collections: removed.collections,
    }))
}

/// Lifts a takedown, so that the file or torrent can be uploaded again.
#[utoipa::path(delete, path = "/api/admin/blocks/{hash}", security(("nostr" = [])), responses((status = NO_CONTENT, description = "The block is lifted")))]
pub async fn unblock(
    gateway: GatewayState,
    Path(hash): Path<String>,
    request: Parts,
) -> Result<StatusCode> {
    gateway
        .library
        .moderation()
        .unblock(require_admin(&gateway, &request).await?.0, parse_target(&hash)?)
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Bans a key from uploading, publishing and reporting.
#[utoipa::path(put, path = "/api/admin/bans/{pubkey}", security(("nostr" = [])), request_body = Option<BanRequest>,
    responses((status = OK, body = BanResult)))]
pub async fn ban(
    gateway: GatewayState,
    Path(key): Path<String>,
    request: Parts,
    body: Body,
) -> Result<SortedJson<BanResult>> {
    let (admin, caller) = require_admin(&gateway, &request).await?;
    let BanRequest { reason, remove_files } = caller.options(&gateway, body).await?;
    let key = parse_public_key(&key).map_err(ApiError::bad_request)?;
    let removed = gateway.library.moderation().ban(admin, key.into(), reason, remove_files).await?;
    Ok(SortedJson(BanResult { pubkey: key.to_hex(), removed }))
}

/// Lifts a ban.
#[utoipa::path(delete, path = "/api/admin/bans/{pubkey}", security(("nostr" = [])), responses((status = NO_CONTENT, description = "The ban is lifted")))]
pub async fn unban(
    gateway: GatewayState,
    Path(key): Path<String>,
    request: Parts,
) -> Result<StatusCode> {
    let (admin, _) = require_admin(&gateway, &request).await?;
    gateway
        .library
        .moderation()
        .unban(admin, parse_public_key(&key).map_err(ApiError::bad_request)?.into())
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Cancels the unfinished uploads of a key, or of `anonymous`.
#[utoipa::path(delete, path = "/api/admin/users/{pubkey}/uploads", security(("nostr" = [])), responses((status = NO_CONTENT, description = "The uploads are cancelled")))]
pub async fn clear_unfinished(
    gateway: GatewayState,
    Path(key): Path<String>,
    request: Parts,
) -> Result<StatusCode> {
    let (admin, _) = require_admin(&gateway, &request).await?;
    let owner: Owner = key.parse().map_err(ApiError::bad_request)?;
    gateway.library.moderation().log_action(admin, "cancel uploads", owner).await?;
    gateway.library.resumable_uploads().clear_unfinished(owner).await?;
    Ok(StatusCode::NO_CONTENT)
}

fn parse_job_subject(hex: &str) -> Result<Vec<u8>> {
    hex::decode(hex).map_err(|_| ApiError::bad_request("a job's subject is in hex"))
}

/// Queues a failed job again.
#[utoipa::path(post, path = "/api/admin/jobs/{kind}/{subject}", security(("nostr" = [])), responses((status = NO_CONTENT, description = "The job is queued")))]
pub async fn retry_job(
    gateway: GatewayState,
    Path((kind, hex)): Path<(String, String)>,
    request: Parts,
) -> Result<StatusCode> {
    gateway
        .library
        .moderation()
        .retry_job(require_admin(&gateway, &request).await?.0, &kind, &parse_job_subject(&hex)?)
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Stops a job, which then counts as failed.
#[utoipa::path(delete, path = "/api/admin/jobs/{kind}/{subject}", security(("nostr" = [])), responses((status = NO_CONTENT, description = "The job is stopped")))]
pub async fn stop_job(
    gateway: GatewayState,
    Path((kind, hex)): Path<(String, String)>,
    request: Parts,
) -> Result<StatusCode> {
    let (admin, _) = require_admin(&gateway, &request).await?;
    if kind == AnnouncePayload::KIND {
        return Err(ApiError::bad_request(
            "an announcement cannot be stopped, because all later ones wait for it",
        ));
    }
    gateway.library.moderation().stop_job(admin, &kind, &parse_job_subject(&hex)?).await?;
    Ok(StatusCode::NO_CONTENT)
}
