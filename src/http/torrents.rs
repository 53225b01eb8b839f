//! Serves .torrent files and the web seed (BEP-19). These routes never redirect, compress or reject
//! a request because of load, because torrent clients abandon a web seed that does.

use std::{borrow::Cow, convert::Infallible, io, ops::Range};

use axum::{
    body::Body,
    http::{HeaderMap, HeaderValue, Method, header, request::Parts},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures_util::{Stream, stream};
use percent_encoding::percent_decode_str;

use super::{
    GatewayState,
    conditions::CacheValidators,
    download,
    error::{ApiError, Result},
    extract::{self, Path},
    throttle,
};
use crate::{
    content::{InfoHash, MediaType, to_usize},
    gate::{Caller, Readable},
    torrent::{Torrent, WebSeedTarget},
};

/// Downloads a .torrent file, named `<infohash>.torrent` or, for a file, `<sha256>.torrent`.
#[utoipa::path(get, path = "/torrent/{file}",
    responses((status = OK, description = "The .torrent file")))]
pub async fn metainfo(
    gateway: GatewayState,
    Path(file): Path<String>,
    request: Parts,
) -> Result<Response> {
    let hash = file.strip_suffix(".torrent").unwrap_or(&file);
    let infohash = match hash.parse() {
        Ok(id) => gateway.library.files().torrent_by_hash(id).await?.to_string(),
        Err(_) => hash.to_owned(),
    };
    send_metainfo(&gateway, &infohash, &request).await
}

pub async fn send_metainfo(
    gateway: &GatewayState,
    infohash: &str,
    request: &Parts,
) -> Result<Response> {
    let torrent = find(gateway, infohash).await?;
    let parts = gateway.links.metainfo(&torrent);
    // The ETag covers all three parts. The info dictionary can be large, so the infohash is used
    // instead of hashing the dictionary again.
    let [before, _, after] = &parts;
    let addresses_hash = blake3::Hasher::new().update(before).update(after).finalize();
    let etag = format!("\"{}-{}\"", torrent.summary.infohash, &addresses_hash.to_hex()[..16]);
    // Clients must revalidate, because the file contains the gateway's addresses, which can change.
    let mut headers =
        HeaderMap::from_iter([(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"))]);
    headers.extend(etag.parse().map(|etag| (header::ETAG, etag)));
    let size = parts.iter().map(|part| part.len() as u64).sum();
    let validators = CacheValidators::of_etag(etag.as_bytes());
    if let Some(response) =
        download::conditional_response(request, &validators, &headers, Some(size))?
    {
        return Ok(response);
    }
    let name = format!("{}.torrent", torrent.summary.name);
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/x-bittorrent"));
    headers.insert(header::CONTENT_DISPOSITION, download::attachment(&name));
    headers.insert(header::CONTENT_LENGTH, size.into());
    let body = Body::from_stream(stream::iter(parts.map(Ok::<_, Infallible>)));
    Ok((headers, throttle::limit_bandwidth(gateway, request, body)).into_response())
}

/// Downloads one file of a torrent by its path (BEP-19).
#[utoipa::path(get, path = "/webseed/{infohash}/{*path}",
    responses((status = OK, description = "The bytes"), (status = PARTIAL_CONTENT, description = "The ranges that were asked for")))]
pub async fn webseed(gateway: GatewayState, request: Parts) -> Result<Response> {
    // The path is decoded to bytes, because the names in an imported torrent need not be UTF-8.
    let (infohash, path) = extract::raw_path(&request);
    let torrent = find(&gateway, infohash).await?;
    let sent = &gateway.traffic.webseed_bytes;
    let index = match torrent.find(&Cow::from(percent_decode_str(path))) {
        Some(WebSeedTarget::File(index)) => index,
        Some(WebSeedTarget::Padding(size)) => {
            let media_type = &MediaType::from_static("application/octet-stream");
            let description =
                download::GeneratedBodyInfo { media_type, size: Some(size), validators: None };
            return Ok(download::respond_unstored(&gateway, &request, description, sent, zeros));
        }
        None => return Err(ApiError::not_found("this torrent has no such file")),
    };
    let file = &torrent.files()[index];
    let content = torrent.open_file(index).await?;
    let mut response = download::respond(&gateway, &request, content, sent).await?;
    let summary = &torrent.summary;
    if response.status().is_success() {
        let name =
            file.path.rsplit('/').next().filter(|_| summary.is_folder).unwrap_or(&summary.name);
        response.headers_mut().insert(header::CONTENT_DISPOSITION, download::attachment(name));
    }
    if request.method == Method::HEAD && !summary.is_folder {
        download::add_torrent_link(&mut response, &gateway.links.torrent(summary.infohash));
    }
    Ok(response)
}

fn zeros(range: Range<u64>) -> impl Stream<Item = io::Result<Bytes>> {
    static ZEROS: [u8; 4096] = [0; 4096];
    let block = move |start| Ok(ZEROS[..ZEROS.len().min(to_usize(range.end - start))].into());
    stream::iter(range.step_by(ZEROS.len()).map(block))
}

/// Opens the torrent with this infohash through the read gate, or fails with 404.
pub async fn find(gateway: &GatewayState, infohash: &str) -> Result<Readable<Torrent>> {
    let infohash: InfoHash = infohash.parse().map_err(ApiError::not_found)?;
    gateway
        .library
        .open(Caller::Anyone, infohash)
        .await?
        .ok_or_else(|| ApiError::not_found("there is no such torrent here"))
}
