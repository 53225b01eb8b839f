//! The .torrent and the BEP-19 web seed. Torrent clients give up on a web seed that redirects,
//! compresses or refuses them for load, so these routes do none of that.

use std::{convert::Infallible, sync::Arc};

use axum::{
    body::Body,
    http::{HeaderValue, header, request::Parts},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures_util::stream;

use super::{
    State, download,
    error::{ApiError, Result},
    extract::Path,
    throttle,
};
use crate::{store, torrent::Torrent};

/// The metainfo, at `<infohash>.torrent`.
#[utoipa::path(get, path = "/torrent/{file}",
    responses((status = OK, description = "The .torrent file")))]
pub async fn metainfo(
    gateway: State,
    Path(file): Path<String>,
    request: Parts,
) -> Result<Response> {
    let torrent = find(&gateway, file.strip_suffix(".torrent").unwrap_or(&file)).await?;
    let headers = [
        (header::CONTENT_TYPE, HeaderValue::from_static("application/x-bittorrent")),
        (
            header::CONTENT_DISPOSITION,
            download::attachment(&format!("{}.torrent", torrent.summary.name)),
        ),
        // It holds today's addresses.
        (header::CACHE_CONTROL, HeaderValue::from_static("no-cache")),
    ];
    let parts = gateway.links.metainfo(&torrent);
    let length = [(header::CONTENT_LENGTH, parts.iter().map(Bytes::len).sum::<usize>())];
    let body = Body::from_stream(stream::iter(parts.map(Ok::<_, Infallible>)));
    Ok((headers, length, throttle::paced(&gateway, &request, body)).into_response())
}

/// A torrent's file by its name (BEP-19).
#[utoipa::path(get, path = "/webseed/{infohash}/{*path}",
    responses((status = OK, description = "The bytes"), (status = PARTIAL_CONTENT, description = "The ranges that were asked for")))]
pub async fn webseed(
    gateway: State,
    Path((infohash, path)): Path<(String, String)>,
    request: Parts,
) -> Result<Response> {
    let torrent = find(&gateway, &infohash).await?;
    let file =
        torrent.find(&path).ok_or_else(|| ApiError::not_found("this torrent has no such file"))?;
    let content = gateway.library.store.content(file.content).await?.ok_or(store::Error::Gone)?;
    let mut response =
        download::respond(&gateway, &request, content, &gateway.traffic.webseed_bytes).await?;
    if response.status().is_success() {
        let name = path.rsplit('/').next().unwrap_or_default();
        response.headers_mut().insert(header::CONTENT_DISPOSITION, download::attachment(name));
    }
    Ok(response)
}

pub async fn find(gateway: &State, infohash: &str) -> Result<Arc<Torrent>> {
    let infohash = infohash.parse().map_err(ApiError::not_found)?;
    gateway
        .library
        .store
        .torrent(infohash)
        .await?
        .ok_or_else(|| ApiError::not_found("there is no such torrent here"))
}
