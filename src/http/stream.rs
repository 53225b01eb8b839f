//! `/stream/<sha256>`: the playable MP4 once there is one, and the original until then.
//!
//! It redirects to the one or the other, each of which never changes, and browsers keep to where they
//! were sent. Some players ask here again for every seek, so whoever was sent to the original is
//! remembered, and sent there again until it starts from the beginning.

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

/// A video that plays: its web MP4 once there is one, and the original until then.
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
    let early = &gateway.early_viewers;
    let is_part_way =
        !header(header::RANGE).is_empty() && !header(header::RANGE).starts_with(b"bytes=0-");
    let is_on_original = match header(header::IF_RANGE) {
        tag @ [b'"', ..] => tag == format!("\"{id}\"").as_bytes(),
        _ => is_part_way && early.look_at(viewer).await?.is_some(),
    };
    let location = match mp4 {
        Some(mp4) if !is_on_original => {
            if request.method == axum::http::Method::GET {
                early.redeem(viewer).await?;
            }
            format!("/{mp4}.mp4")
        }
        _ => {
            early.put(viewer, ()).await?;
            format!("/{id}.{}", content.media_type.extension(None))
        }
    };
    Ok((
        StatusCode::TEMPORARY_REDIRECT,
        [(header::LOCATION, location.as_str()), (header::CACHE_CONTROL, "no-store")],
    )
        .into_response())
}
