//! The .torrent and the BEP-19 web seed. Torrent clients give up on a web seed that redirects,
//! compresses or refuses them for load, so these routes do none of that.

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
    conditions::Validators,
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

/// The metainfo, at `<infohash>.torrent`, or at a file's `<sha256>.torrent`.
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
    // The infohash stands for the one large part, which is the info dictionary.
    let [before, _, after] = &parts;
    let addresses = blake3::Hasher::new().update(before).update(after).finalize();
    let etag = format!("\"{}-{}\"", torrent.summary.infohash, &addresses.to_hex()[..16]);
    // It holds today's addresses.
    let mut headers =
        HeaderMap::from_iter([(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"))]);
    headers.extend(etag.parse().map(|etag| (header::ETAG, etag)));
    let size = parts.iter().map(|part| part.len() as u64).sum();
    let validators = Validators::of_etag(etag.as_bytes());
    if let Some(response) = download::judge(request, &validators, &headers, Some(size))? {
        return Ok(response);
    }
    let name = format!("{}.torrent", torrent.summary.name);
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/x-bittorrent"));
    headers.insert(header::CONTENT_DISPOSITION, download::attachment(&name));
    headers.insert(header::CONTENT_LENGTH, size.into());
    let body = Body::from_stream(stream::iter(parts.map(Ok::<_, Infallible>)));
    Ok((headers, throttle::paced(gateway, request, body)).into_response())
}

/// A torrent's file by its name (BEP-19).
#[utoipa::path(get, path = "/webseed/{infohash}/{*path}",
    responses((status = OK, description = "The bytes"), (status = PARTIAL_CONTENT, description = "The ranges that were asked for")))]
pub async fn webseed(gateway: GatewayState, request: Parts) -> Result<Response> {
    // The names in an imported torrent need not be UTF-8.
    let (infohash, path) = extract::raw_path(&request);
    let (torrent, sent) = (find(&gateway, infohash).await?, &gateway.traffic.webseed_bytes);
    let index = match torrent.find(&Cow::from(percent_decode_str(path))) {
        Some(WebSeedTarget::File(index)) => index,
        Some(WebSeedTarget::Padding(size)) => {
            let media_type = &MediaType::from_static("application/octet-stream");
            let about = download::Unstored { media_type, size: Some(size), validators: None };
            return Ok(download::respond_unstored(&gateway, &request, about, sent, zeros));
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
        download::name_torrent(&mut response, &gateway.links.torrent(summary.infohash));
    }
    Ok(response)
}

fn zeros(range: Range<u64>) -> impl Stream<Item = io::Result<Bytes>> {
    static ZEROS: [u8; 4096] = [0; 4096];
    let block = move |start| Ok(ZEROS[..ZEROS.len().min(to_usize(range.end - start))].into());
    stream::iter(range.step_by(ZEROS.len()).map(block))
}

pub async fn find(gateway: &GatewayState, infohash: &str) -> Result<Readable<Torrent>> {
    let infohash: InfoHash = infohash.parse().map_err(ApiError::not_found)?;
    gateway
        .library
        .open(Caller::Anyone, infohash)
        .await?
        .ok_or_else(|| ApiError::not_found("there is no such torrent here"))
}
