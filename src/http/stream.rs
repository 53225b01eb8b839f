//! `/stream/<sha256>` redirects to a video's converted MP4, or to the original until the MP4
//! exists.
//!
//! The bytes at both targets never change, and browsers keep using the target that they were
//! redirected to. Some other players request `/stream` again for every seek, and must not get a
//! different file in the middle of playback. So the gateway remembers each player that it sent to
//! the original, and sends that player there again until the player restarts from the first byte.

use axum::{
    http::{StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};

use super::{
    GatewayState, blossom,
    client_address::ClientAddress,
    error::{ApiError, Result},
    extract::Path,
};
use crate::{
    content::{ContentId, SecretToken},
    gate::Caller,
};

/// Redirects to a video's web MP4, or to the original until the MP4 exists.
#[utoipa::path(get, path = "/stream/{blob}",
    responses((status = TEMPORARY_REDIRECT, description = "To the one or the other")))]
pub async fn stream(
    gateway: GatewayState,
    Path(blob): Path<String>,
    request: Parts,
) -> Result<Response> {
    let id = blossom::parse_blob_id(&blob)?;
    let content = gateway.library.open(Caller::Anyone, id).await?;
    let content =
        content.ok_or_else(|| ApiError::not_found("no file with this SHA-256 is stored here"))?;
    let mp4 = content.media().await?.and_then(|media| media.mp4);

    let header = |name| request.headers.get(name).map_or(&b""[..], |value| value.as_bytes());
    let viewer = [
        format!("{id} {} ", ClientAddress::of(&request).ip).as_bytes(),
        header(header::USER_AGENT),
    ]
    .concat();
    let viewer = SecretToken::from(*ContentId::of(&viewer).as_bytes());
    let early_viewers = &gateway.early_viewers;
    let is_seeking =
        !header(header::RANGE).is_empty() && !header(header::RANGE).starts_with(b"bytes=0-");
    let is_on_original = match header(header::IF_RANGE) {
        tag @ [b'"', ..] => tag == format!("\"{id}\"").as_bytes(),
        _ => is_seeking && early_viewers.peek(viewer).await?.is_some(),
    };
    let location = match mp4 {
        Some(mp4) if !is_on_original => {
            if request.method == axum::http::Method::GET {
                early_viewers.redeem(viewer).await?;
            }
            format!("/{mp4}.mp4")
        }
        _ => {
            early_viewers.put(viewer, ()).await?;
            format!("/{id}.{}", content.media_type.extension(None))
        }
    };
    Ok((
        StatusCode::TEMPORARY_REDIRECT,
        [(header::LOCATION, location.as_str()), (header::CACHE_CONTROL, "no-store")],
    )
        .into_response())
}
