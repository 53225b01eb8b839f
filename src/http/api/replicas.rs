//! The state of a file's replica on other Blossom servers.

use axum::Json;

use super::json::to_reply;
use crate::{
    api::ReplicaStatus,
    content::ContentId,
    gate::Caller,
    http::{
        GatewayState,
        error::{ApiError, Result},
        extract::Path,
    },
};

/// Returns where a file's shards are, how many servers could be lost, and reports of the last
/// transfers.
#[utoipa::path(get, path = "/api/files/{sha256}/replicas",
    responses((status = OK, description = "As docs/reference/replicas.md lists them", body = ReplicaStatus)))]
pub async fn status(
    gateway: GatewayState,
    Path(id): Path<ContentId>,
) -> Result<Json<ReplicaStatus>> {
    let library = &gateway.library;
    let content = library
        .open(Caller::Anyone, id)
        .await?
        .ok_or_else(|| ApiError::not_found("no file with this SHA-256 is stored here"))?;
    let status = library
        .replication()
        .status(&content)
        .await?
        .unwrap_or_else(crate::replica::ReplicaStatus::not_needed);
    to_reply(status).map(Json)
}
