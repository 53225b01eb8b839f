//! Reading the state of a video's conversion, and restarting the conversion.

use axum::{
    Json,
    http::{StatusCode, request::Parts},
};

use crate::{
    api::{RenditionLinks, TranscodingStatus},
    catalog::JobStatus,
    content::{ContentId, Owner},
    http::{Gateway, GatewayState, auth::Requester, error::Result, extract::Path},
};

/// Returns the state of your video's conversion.
#[utoipa::path(get, path = "/api/users/me/files/{sha256}/transcoding-status",
    security(("nostr" = [])), responses((status = OK, body = TranscodingStatus)))]
pub async fn status(
    gateway: GatewayState,
    Path(id): Path<ContentId>,
    request: Parts,
) -> Result<Json<TranscodingStatus>> {
    describe(&gateway, Requester::of(&gateway, &request).await?.owner, id).await
}

/// Converts your video again.
#[utoipa::path(post, path = "/api/users/me/files/{sha256}/transcode", security(("nostr" = [])),
    responses((status = ACCEPTED, body = TranscodingStatus)))]
pub async fn again(
    gateway: GatewayState,
    Path(id): Path<ContentId>,
    request: Parts,
) -> Result<(StatusCode, Json<TranscodingStatus>)> {
    let owner = Requester::of(&gateway, &request).await?.owner;
    gateway.library.media_files().transcode_again(owner, id).await?;
    Ok((StatusCode::ACCEPTED, describe(&gateway, owner, id).await?))
}

async fn describe(
    gateway: &Gateway,
    owner: Owner,
    id: ContentId,
) -> Result<Json<TranscodingStatus>> {
    let (job, media) = gateway.library.media_files().transcoding(owner, id).await?;
    let JobStatus { state, progress, error } = job.unwrap_or_else(|| match media {
        Some(_) => JobStatus { state: "done".into(), progress: Some(100), error: None },
        None => JobStatus { state: "not_needed".into(), progress: None, error: None },
    });
    let links = &gateway.links;
    let renditions = media.map(|media| RenditionLinks {
        mp4: media.mp4.map(|mp4| links.blob(mp4, "mp4")),
        hls: media.hls.map(|hls| links.blob(hls, "m3u8")),
        poster: links.blob(media.thumbnail, &media.thumbnail_extension),
        original_has_location: media.has_location,
    });
    Ok(Json(TranscodingStatus { error, status: state, progress, renditions }))
}
