//! `/origin`: the pull-through cache, which serves the files of other download sites (origins).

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
    conditions::CacheValidators,
    download,
    error::{ApiError, Result},
    extract, throttle, torrents,
};
use crate::{
    catalog::OriginCacheEntry,
    content::{MediaType, Timestamp},
    gate::Caller,
    library::{self, IncomingOriginFile, OriginFileVersion, OriginRequest, OriginResponse},
    store,
};

/// How long a request waits for the download from the origin to finish, if the response needs the
/// whole file. This is well below the time that proxies and clients wait for a first byte.
const DOWNLOAD_WAIT_TIMEOUT: Duration = Duration::from_secs(20);

fn to_api_error(error: library::Error) -> ApiError {
    match error {
        library::Error::Fetch(fault) => {
            ApiError::bad_gateway(format!("the origin failed: {fault}"))
        }
        other => other.into(),
    }
}

/// Redirects to the same path with a trailing slash.
#[utoipa::path(get, path = "/origin/{name}", responses((status = PERMANENT_REDIRECT, description = "To the origin's index")))]
pub async fn redirect_to_index(request: Parts) -> Redirect {
    Redirect::permanent(&format!("{}/", request.uri.path()))
}

/// Downloads the page at an origin's base URL, which is usually an index.
#[utoipa::path(get, path = "/origin/{name}/", responses((status = OK, description = "The page")))]
pub async fn index(gateway: GatewayState, request: Parts) -> Result<Response> {
    get(gateway, request).await
}

/// Downloads a file of an origin through the cache.
///
/// With `?torrent`, returns the file's .torrent instead, once the whole file has been downloaded.
#[utoipa::path(get, path = "/origin/{name}/{*path}",
    responses((status = OK, description = "The bytes"), (status = PARTIAL_CONTENT, description = "The ranges that were asked for")))]
pub async fn get(gateway: GatewayState, request: Parts) -> Result<Response> {
    let (origin, path) = extract::raw_path(&request);
    let query = request.uri.query();
    let max_age = library::max_age_of_request(&request.headers);
    let lookup = gateway.library.origin_cache().get(OriginRequest { origin, path, query, max_age });
    let wants_torrent = query == Some("torrent");
    match lookup.await.map_err(to_api_error)? {
        OriginResponse::Refused(status, reply) => {
            let denied = |our_status| {
                ApiError::new(our_status, "forbidden", format!("the origin refuses: {status}"))
            };
            let error = match status {
                StatusCode::NOT_FOUND | StatusCode::GONE => {
                    ApiError::not_found("the origin has no such file")
                }
                // A 401 would ask the client for credentials, which would not help, so it becomes a
                // 403.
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
        OriginResponse::Incoming(incoming) if wants_torrent => {
            let retry_later = |_| {
                ApiError::unavailable("the file is still on its way from the origin").retry_after(1)
            };
            let finished =
                timeout(DOWNLOAD_WAIT_TIMEOUT, incoming.torrent()).await.map_err(retry_later)?;
            send_torrent(&gateway, &request, finished.map_err(|fault| to_api_error(fault.into()))?)
                .await
        }
        OriginResponse::Stored(entry, version) => {
            send_stored(&gateway, &request, &entry, &version).await
        }
        OriginResponse::Incoming(incoming) => send_incoming(&gateway, &request, incoming).await,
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
    let validators = CacheValidators {
        // A client that requested the file while it was still downloading received the origin's
        // ETag.
        other_etag: version.etag.as_deref().filter(|tag| tag.starts_with('"')).map(str::as_bytes),
        modified: modified.and_then(|date| date.ok()).map(Timestamp::from),
        ..CacheValidators::of_etag(&etag)
    };
    let mut headers = response_headers(gateway, request, version);
    if links::is_index(request.uri.path(), version, &entry.media_type) {
        // The ETag is weak because the links are rewritten, so the bytes that are sent do not match
        // the hash.
        let weak_etag = HeaderValue::from_bytes(&[b"W/", &etag[..]].concat());
        headers.extend(weak_etag.map(|etag| (header::ETAG, etag)));
        if let Some(response) =
            download::conditional_response(request, &validators, &headers, None)?
        {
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
        download::add_torrent_link(&mut response, &gateway.links.torrent(infohash));
    }
    Ok(response)
}

/// Responds with a file that is still downloading from the origin.
async fn send_incoming(
    gateway: &GatewayState,
    request: &Parts,
    incoming: Arc<IncomingOriginFile>,
) -> Result<Response> {
    let version = &incoming.version;
    let mut headers = response_headers(gateway, request, version);
    // Clients must revalidate, because the download may still fail, or the file may turn out to
    // have been taken down.
    if !version.rules.is_uncacheable {
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    }
    if links::is_index(request.uri.path(), version, &incoming.media_type) {
        let html = Arc::clone(&incoming).read(0..u64::MAX);
        return Ok(send_index(gateway, request, version, &incoming.media_type, headers, html));
    }
    let mut size = incoming.size;
    // Clients send HEAD to learn the size, so if the origin gave no size, wait for the download to
    // finish.
    if size.is_none()
        && request.method == Method::HEAD
        && let Ok(finished) = timeout(DOWNLOAD_WAIT_TIMEOUT, incoming.final_size()).await
    {
        size = Some(finished.map_err(|fault| to_api_error(fault.into()))?);
    }
    let description =
        download::GeneratedBodyInfo { media_type: &incoming.media_type, size, validators: None };
    let read = |range| Arc::clone(&incoming).read(range);
    let mut response = download::respond_unstored(
        gateway,
        request,
        description,
        &gateway.traffic.http_bytes,
        read,
    );
    if response.status().is_success() {
        let etag = version.etag.as_ref().and_then(|etag| etag.parse().ok());
        headers.extend(etag.map(|etag| (header::ETAG, etag)));
        response.headers_mut().extend(headers);
    }
    // The link uses `?torrent` because the infohash is not known yet.
    if incoming.may_be_kept && size != Some(0) {
        let url = format!("{}{}?torrent", gateway.links.base, request.uri.path());
        download::add_torrent_link(&mut response, &url);
    }
    Ok(response)
}

/// Responds with an index page, whose links are rewritten to point to the cache.
fn send_index(
    gateway: &GatewayState,
    request: &Parts,
    version: &OriginFileVersion,
    media_type: &MediaType,
    mut headers: HeaderMap,
    html: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
) -> Response {
    let page = links::OriginIndexPage {
        origins: Arc::clone(gateway.library.origin_cache()),
        origin: extract::raw_path(request).0.to_owned(),
        base: version.url.clone(),
        client_has_same_base: version.reply.location.is_none(),
    };
    download::add_content_headers(&mut headers, media_type);
    headers.remove(header::ACCEPT_RANGES);
    let sent = gateway.traffic.http_bytes.clone();
    let body = Body::from_stream(page.stream(html).inspect_ok(move |bytes| sent.add(bytes.len())));
    (headers, throttle::limit_bandwidth(gateway, request, body)).into_response()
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

/// Builds the caching headers for the client, and adds the origin's headers that are forwarded.
fn response_headers(
    gateway: &GatewayState,
    request: &Parts,
    version: &OriginFileVersion,
) -> HeaderMap {
    let mut headers = version.reply.headers.clone();
    let rules = version.rules;
    let control = match (rules.is_uncacheable, rules.must_revalidate) {
        (true, _) => "no-store".into(),
        (_, true) => format!("public, max-age={}, must-revalidate", rules.fresh_for.as_secs()),
        _ => format!("public, max-age={}", rules.fresh_for.as_secs()),
    };
    headers.insert("cache-control".into(), control);
    headers.extend(version.last_modified.clone().map(|date| ("last-modified".into(), date)));
    // The huggingface_hub client names its cached copy after `X-Linked-Etag`, which it prefers to
    // the gateway's ETag.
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
