//! /origin: the pull-through cache.

mod links;

use std::{collections::BTreeMap, io, sync::Arc, time::Duration};

use axum::{
    body::Body,
    http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header, request::Parts},
    response::{IntoResponse, Redirect, Response},
};
use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use tokio::time::timeout;

use super::{
    GatewayState,
    conditions::Validators,
    download,
    error::{ApiError, Result},
    extract, throttle, torrents,
};
use crate::{
    catalog::OriginCacheEntry,
    content::{MediaType, Timestamp},
    gate::Caller,
    library::{self, IncomingFile, OriginFileVersion, OriginRequest, OriginResponse},
    store,
};

/// Well within what proxies and clients wait for a first byte.
const WAIT_FOR_END: Duration = Duration::from_secs(20);

fn refusal(error: library::Error) -> ApiError {
    match error {
        library::Error::Fetch(fault) => {
            ApiError::bad_gateway(format!("the origin failed: {fault}"))
        }
        other => other.into(),
    }
}

/// Adds the missing slash.
#[utoipa::path(get, path = "/origin/{name}", responses((status = PERMANENT_REDIRECT, description = "To the origin's index")))]
pub async fn redirect_to_index(request: Parts) -> Redirect {
    Redirect::permanent(&format!("{}/", request.uri.path()))
}

/// What an origin has at its own URL, which is usually an index.
#[utoipa::path(get, path = "/origin/{name}/", responses((status = OK, description = "The page")))]
pub async fn index(gateway: GatewayState, request: Parts) -> Result<Response> {
    get(gateway, request).await
}

/// A file of an origin. With `?torrent`, its .torrent, as soon as all of the file has come.
#[utoipa::path(get, path = "/origin/{name}/{*path}",
    responses((status = OK, description = "The bytes"), (status = PARTIAL_CONTENT, description = "The ranges that were asked for")))]
pub async fn get(gateway: GatewayState, request: Parts) -> Result<Response> {
    let (origin, path) = extract::raw_path(&request);
    let query = request.uri.query();
    let max_age = library::max_age_of_request(&request.headers);
    let asking = gateway.library.origin_cache().get(OriginRequest { origin, path, query, max_age });
    let wants_torrent = query == Some("torrent");
    match asking.await.map_err(refusal)? {
        OriginResponse::Refused(status, reply) => {
            let denied =
                |ours| ApiError::new(ours, "forbidden", format!("the origin refuses: {status}"));
            let error = match status {
                StatusCode::NOT_FOUND | StatusCode::GONE => {
                    ApiError::not_found("the origin has no such file")
                }
                // The client's credentials would be of no use, so it is not asked for any.
                StatusCode::UNAUTHORIZED => denied(StatusCode::FORBIDDEN),
                _ => denied(status),
            };
            let mut headers = header_map(&reply.headers);
            headers.remove(header::CONTENT_ENCODING);
            headers.remove(header::CONTENT_DISPOSITION);
            Ok((headers, error).into_response())
        }
        OriginResponse::Stored(entry, _) if wants_torrent => {
            send_torrent(&gateway, &request, entry.infohash).await
        }
        OriginResponse::Arriving(arrival) if wants_torrent => {
            let later = |_| {
                ApiError::unavailable("the file is still on its way from the origin").retry_after(1)
            };
            let arrived = timeout(WAIT_FOR_END, arrival.torrent()).await.map_err(later)?;
            send_torrent(&gateway, &request, arrived.map_err(|fault| refusal(fault.into()))?).await
        }
        OriginResponse::Stored(entry, version) => {
            send_stored(&gateway, &request, &entry, &version).await
        }
        OriginResponse::Arriving(arrival) => send_arriving(&gateway, &request, arrival).await,
    }
}

async fn send_stored(
    gateway: &GatewayState,
    request: &Parts,
    entry: &OriginCacheEntry,
    version: &OriginFileVersion,
) -> Result<Response> {
    let content =
        gateway.library.open(Caller::Anyone, entry.sha256).await?.ok_or(store::Error::Gone)?;
    let etag = download::etag(content.id);
    let modified = version.last_modified.as_deref().map(httpdate::parse_http_date);
    let validators = Validators {
        // A client that came while the file was arriving has the origin's tag.
        other_etag: version.etag.as_deref().filter(|tag| tag.starts_with('"')).map(str::as_bytes),
        modified: modified.and_then(|date| date.ok()).map(Timestamp::from),
        ..Validators::of_etag(&etag)
    };
    let mut headers = headers_of(gateway, request, version);
    if links::is_index(request.uri.path(), version, &entry.media_type) {
        // The bytes that are sent are not those of the hash.
        let weak_etag = HeaderValue::from_bytes(&[b"W/", &etag[..]].concat());
        headers.extend(weak_etag.map(|etag| (header::ETAG, etag)));
        if let Some(response) = download::judge(request, &validators, &headers, None)? {
            return Ok(response);
        }
        let html = content.read(0..content.size).map_err(io::Error::other);
        return Ok(send_index(gateway, request, version, &entry.media_type, headers, html));
    }
    let content = content.with_media_type(&entry.media_type);
    let sent = &gateway.traffic.http_bytes;
    let mut response =
        download::respond_with(gateway, request, content, &validators, headers, sent).await?;
    if let Some(infohash) = entry.infohash {
        download::name_torrent(&mut response, &gateway.links.torrent(infohash));
    }
    Ok(response)
}

async fn send_arriving(
    gateway: &GatewayState,
    request: &Parts,
    arrival: Arc<IncomingFile>,
) -> Result<Response> {
    let version = &arrival.version;
    let mut headers = headers_of(gateway, request, version);
    // The file may yet be cut off, or turn out to have been taken down.
    if !version.rules.is_uncacheable {
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    }
    if links::is_index(request.uri.path(), version, &arrival.media_type) {
        let html = Arc::clone(&arrival).read(0..u64::MAX);
        return Ok(send_index(gateway, request, version, &arrival.media_type, headers, html));
    }
    let mut size = arrival.size;
    // A client sends HEAD to learn the size.
    if size.is_none()
        && request.method == Method::HEAD
        && let Ok(arrived) = timeout(WAIT_FOR_END, arrival.final_size()).await
    {
        size = Some(arrived.map_err(|fault| refusal(fault.into()))?);
    }
    let about = download::Unstored { media_type: &arrival.media_type, size, validators: None };
    let read = |range| Arc::clone(&arrival).read(range);
    let mut response =
        download::respond_unstored(gateway, request, about, &gateway.traffic.http_bytes, read);
    if response.status().is_success() {
        let etag = version.etag.as_ref().and_then(|etag| etag.parse().ok());
        headers.extend(etag.map(|etag| (header::ETAG, etag)));
        response.headers_mut().extend(headers);
    }
    // Its infohash is not known yet.
    if arrival.may_be_kept && size != Some(0) {
        let url = format!("{}{}?torrent", gateway.links.base, request.uri.path());
        download::name_torrent(&mut response, &url);
    }
    Ok(response)
}

fn send_index(
    gateway: &GatewayState,
    request: &Parts,
    version: &OriginFileVersion,
    media_type: &MediaType,
    mut headers: HeaderMap,
    html: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
) -> Response {
    let page = links::Page {
        origins: Arc::clone(gateway.library.origin_cache()),
        origin: extract::raw_path(request).0.to_owned(),
        base: version.url.clone(),
        is_base_shared: version.reply.location.is_none(),
    };
    download::describe(&mut headers, media_type);
    headers.remove(header::ACCEPT_RANGES);
    let sent = gateway.traffic.http_bytes.clone();
    let body = Body::from_stream(page.stream(html).inspect_ok(move |bytes| sent.add(bytes.len())));
    (headers, throttle::paced(gateway, request, body)).into_response()
}

async fn send_torrent(
    gateway: &GatewayState,
    request: &Parts,
    infohash: Option<crate::content::InfoHash>,
) -> Result<Response> {
    let infohash = infohash.ok_or_else(|| {
        ApiError::not_found("this file is empty or was not kept, so it has no torrent")
    })?;
    torrents::send_metainfo(gateway, &infohash.to_string(), request).await
}

/// The caching rules for the client, and the origin's headers that are passed on.
fn headers_of(gateway: &GatewayState, request: &Parts, version: &OriginFileVersion) -> HeaderMap {
    let mut headers = version.reply.headers.clone();
    let rules = version.rules;
    let control = match (rules.is_uncacheable, rules.must_revalidate) {
        (true, _) => "no-store".into(),
        (_, true) => format!("public, max-age={}, must-revalidate", rules.fresh_for.as_secs()),
        _ => format!("public, max-age={}", rules.fresh_for.as_secs()),
    };
    headers.insert("cache-control".into(), control);
    headers.extend(version.last_modified.clone().map(|date| ("last-modified".into(), date)));
    // huggingface_hub names its own copy after this, and prefers it to our ETag.
    if let Some(etag) = version.etag.as_ref().filter(|_| headers.contains_key("x-repo-commit")) {
        headers.entry("x-linked-etag".into()).or_insert_with(|| etag.clone());
    }
    if let Some(next) = &version.reply.next_page
        && let Some(path) =
            gateway.library.origin_cache().local_path_from(extract::raw_path(request).0, next)
    {
        let query = &next[url::Position::AfterPath..url::Position::AfterQuery];
        let link = format!("<{}{path}{query}>; rel=\"next\"", gateway.links.base);
        headers.insert("link".into(), link);
    }
    header_map(&headers)
}

fn header_map(headers: &BTreeMap<String, String>) -> HeaderMap {
    let header = |(name, value): (&String, &String)| {
        Some((name.parse::<HeaderName>().ok()?, HeaderValue::from_bytes(value.as_bytes()).ok()?))
    };
    headers.iter().filter_map(header).collect()
}
