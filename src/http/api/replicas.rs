//! Where a file's safety copy is.

use axum::Json;

use crate::{
    content::ContentId,
    http::{
        State,
        error::{ApiError, Result},
        extract::Path,
    },
    replica::Status,
};

/// Where a file's shards are, how many servers can be lost, and the last transfer reports.
#[utoipa::path(get, path = "/api/files/{sha256}/replicas",
    responses((status = OK, description = "As docs/replicas.md lists them")))]
pub async fn status(gateway: State, Path(id): Path<ContentId>) -> Result<Json<Status>> {
    let library = &gateway.library;
    library
        .store
        .content(id)
        .await?
        .ok_or_else(|| ApiError::not_found("no file with this SHA-256 is stored here"))?;
    Ok(Json(match &library.replicas {
        Some(replicas) => replicas.status(id).await?,
        None => Status::not_needed(),
    }))
}
