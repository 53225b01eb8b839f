//! The state of a file's conversion, and starting it again.

use axum::{
    Json,
    http::{StatusCode, request::Parts},
};
use serde::Serialize;
use utoipa::ToSchema;

use crate::{
    catalog::JobStatus,
    content::{ContentId, Owner},
    http::{Gateway, State, auth::Caller, error::Result, extract::Path},
};

#[derive(Serialize, ToSchema)]
pub struct Status {
    status: String,
    progress: Option<i64>,
    error: Option<String>,
    #[serde(flatten)]
    published: Option<Published>,
}

#[derive(Serialize, ToSchema)]
struct Published {
    #[serde(skip_serializing_if = "Option::is_none")]
    mp4: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    hls: Option<String>,
    poster: String,
    original_has_location: bool,
}

/// How the conversion of your video is going.
#[utoipa::path(get, path = "/api/users/me/files/{sha256}/transcoding-status",
    security(("nostr" = [])), responses((status = OK, body = Status)))]
pub async fn status(
    gateway: State,
    Path(id): Path<ContentId>,
    request: Parts,
) -> Result<Json<Status>> {
    describe(&gateway, Caller::of(&gateway, &request).await?.owner, id).await
}

/// Converts your video again.
#[utoipa::path(post, path = "/api/users/me/files/{sha256}/transcode", security(("nostr" = [])),
    responses((status = ACCEPTED, body = Status)))]
pub async fn again(
    gateway: State,
    Path(id): Path<ContentId>,
    request: Parts,
) -> Result<(StatusCode, Json<Status>)> {
    let owner = Caller::of(&gateway, &request).await?.owner;
    gateway.library.transcode_again(owner, id).await?;
    Ok((StatusCode::ACCEPTED, describe(&gateway, owner, id).await?))
}

async fn describe(gateway: &Gateway, owner: Owner, id: ContentId) -> Result<Json<Status>> {
    let (job, media) = gateway.library.transcoding(owner, id).await?;
    let JobStatus { state, progress, error } = job.unwrap_or_else(|| match media {
        Some(_) => JobStatus { state: "done".into(), progress: Some(100), error: None },
        None => JobStatus { state: "not_needed".into(), progress: None, error: None },
    });
    let links = &gateway.links;
    let published = media.map(|media| Published {
        mp4: media.mp4.map(|mp4| links.blob(mp4, "mp4")),
        hls: media.hls.map(|hls| links.blob(hls, "m3u8")),
        poster: links.blob(media.thumbnail, &media.thumbnail_extension),
        original_has_location: media.has_location,
    });
    Ok(Json(Status { error, status: state, progress, published }))
}
