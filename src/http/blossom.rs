//! The routes of the Blossom protocol, which stores blobs by their SHA-256:
//! BUD-01 (get), 02 (declared), 04 (mirror), 05 (media), 06 (preflight) and 12 (list, delete).

use std::sync::Arc;

use axum::{
    Json,
    body::Body,
    http::{Method, Request, StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};

use futures_util::{Stream, stream};
use serde::Deserialize;
use utoipa::IntoParams;

use super::{
    Gateway, GatewayState,
    auth::{self, BlossomAuthVerb},
    body,
    descriptor::{describe_cleaned_copy, describe_file},
    download,
    error::{ApiError, Result},
    extract::{self, Path},
    json_stream::{self, BATCH},
};
use crate::{
    api::{DeletedBlob, FileDescriptor, MirrorRequest},
    catalog::{FileRecord, ListPageRequest, ListScope, PageCursor},
    content::{ContentId, FileName, Owner, Timestamp, Visibility, parse_public_key},
    fetch::HttpSource,
    gate::Caller,
    http::body::MAX_SMALL_BODY_BYTES,
    library::{StoredItem, UploadRequest},
};

/// Parses a path segment that is a SHA-256, optionally followed by a file extension.
pub fn parse_blob_id(segment: &str) -> Result<ContentId> {
    let hash = segment.split('.').next().unwrap_or_default();
    hash.parse().map_err(|reason| ApiError::not_found(format!("there is no such route ({reason})")))
}

/// Downloads the blob with this SHA-256. The hash may be followed by any file extension.
#[utoipa::path(get, path = "/{blob}",
    responses((status = OK, description = "The bytes"), (status = PARTIAL_CONTENT, description = "The ranges that were asked for")))]
pub async fn get(
    gateway: GatewayState,
    Path(blob): Path<String>,
    request: Parts,
) -> Result<Response> {
    respond_with_blob(&gateway, parse_blob_id(&blob)?, &request).await
}

/// Recognizes an ordinary `GET /<sha256>[.ext]`, so that the download can bypass the router.
/// Returns None for any other request, including a path with percent-encoding; the router handles
/// those.
pub fn fast_path_blob_id<B>(request: &Request<B>) -> Option<ContentId> {
    let (hash, rest) = request.uri().path().strip_prefix('/')?.split_at_checked(64)?;
    let is_extension = rest.starts_with('.') && !rest.contains(['/', '%']);
    (request.method() == Method::GET && (rest.is_empty() || is_extension))
        .then(|| hash.parse().ok())?
}

/// Responds to a GET or a HEAD of a blob.
pub async fn respond_with_blob(
    gateway: &Gateway,
    id: ContentId,
    request: &Parts,
) -> Result<Response> {
    let content = gateway.library.open(Caller::Anyone, id).await?;
    let content =
        content.ok_or_else(|| ApiError::not_found("no blob with this SHA-256 is stored here"))?;
    let has_torrent = request.method == Method::HEAD && content.size > 0;
    let mut response =
        download::respond(gateway, request, content, &gateway.traffic.http_bytes).await?;
    // Only a HEAD gets the link to the torrent. A GET is the hot path, where each header byte costs
    // throughput.
    if has_torrent {
        download::add_torrent_link(&mut response, &gateway.links.torrent(id));
    }
    Ok(response)
}

/// Removes your file. The blob itself is deleted once no one else has it.
#[utoipa::path(delete, path = "/{blob}", security(("blossom" = [])),
    responses((status = OK, body = DeletedBlob)))]
pub async fn delete(
    gateway: GatewayState,
    Path(blob): Path<String>,
    request: Parts,
) -> Result<Json<DeletedBlob>> {
    let id = parse_blob_id(&blob)?;
    let grant = auth::blossom(&gateway, &request, BlossomAuthVerb::Delete)?;
    if !grant.hashes.contains(&id) {
        return Err(ApiError::unauthorized(format!("the token has no x tag for {id}")));
    }
    download::check_preconditions(&gateway, &request, id).await?;
    gateway.library.files().remove_file(Owner::from(grant.signer), id, false).await?;
    Ok(Json(DeletedBlob { deleted: id }))
}

/// The query of an upload: the new file's name and visibility.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct UploadQuery {
    #[serde(default, deserialize_with = "extract::optional")]
    name: Option<FileName>,
    #[serde(default, deserialize_with = "extract::optional")]
    visibility: Option<Visibility>,
}

/// Builds the `UploadRequest` from the request's token, query and headers. The token is checked
/// first, because clients sign a request only after they get a 401, and another error would hide
/// the 401.
fn upload_request(
    gateway: &Gateway,
    request: &Parts,
    verb: BlossomAuthVerb,
) -> Result<UploadRequest> {
    let (length_header, type_header) = match request.method {
        Method::HEAD => ("X-Content-Length", "X-Content-Type"),
        _ => ("Content-Length", "Content-Type"),
    };
    let unsigned = gateway.library.policy().uploads().anonymous
        && !request.headers.contains_key(header::AUTHORIZATION);
    let grant = if unsigned { None } else { Some(auth::blossom(gateway, request, verb)?) };
    let UploadQuery { name, visibility } = extract::query(request)?;
    Ok(UploadRequest {
        user: grant.as_ref().map(|grant| grant.signer.into()),
        authorized: grant.map(|grant| grant.hashes),
        hash: extract::header(&request.headers, "X-SHA-256")?,
        size: extract::header(&request.headers, length_header)?,
        label: extract::header(&request.headers, type_header)?,
        name,
        visibility,
        ..UploadRequest::default()
    })
}

/// Checks whether an upload would be accepted.
///
/// The upload is described by `X-SHA-256`, `X-Content-Length` and `X-Content-Type`.
#[utoipa::path(head, path = "/upload", security(("blossom" = []), ()), params(UploadQuery),
    responses((status = OK, description = "The upload would be accepted. For a key with a quota, `X-Quota-Left` has the bytes that are left")))]
pub async fn preflight(gateway: GatewayState, request: Parts) -> Result<Response> {
    let declared = upload_request(&gateway, &request, BlossomAuthVerb::Upload)?;
    let user = declared.user;
    let mut response = gateway
        .library
        .uploads()
        .admit_file(declared)
        .await
        .map(drop)
        .map_err(ApiError::from)
        .into_response();
    if let Some(user) = user
        && let Some(left) = gateway.library.quotas().quota_left(user.into()).await?
    {
        response.headers_mut().insert("x-quota-left", left.into());
    }
    Ok(response)
}

/// Stores a file.
#[utoipa::path(put, path = "/upload", security(("blossom" = []), ()), params(UploadQuery),
    request_body(content_type = "*/*"),
    responses((status = CREATED, body = FileDescriptor), (status = OK, description = "The content was already stored", body = FileDescriptor)))]
pub async fn upload(
    gateway: GatewayState,
    request: Parts,
    body: Body,
) -> Result<(StatusCode, Json<FileDescriptor>)> {
    let admitted = gateway
        .library
        .uploads()
        .admit_file(upload_request(&gateway, &request, BlossomAuthVerb::Upload)?)
        .await?;
    let added =
        gateway.library.uploads().upload_file(admitted, body::frames(&gateway, body)).await?;
    Ok((upload_status(&gateway, &added), Json(describe_file(&gateway.links, added.item))))
}

/// Checks whether an image or a video would be accepted.
#[utoipa::path(head, path = "/media", security(("blossom" = []), ()), params(UploadQuery),
    responses((status = OK, description = "The upload would be accepted")))]
pub async fn preflight_media(gateway: GatewayState, request: Parts) -> Result<StatusCode> {
    gateway
        .library
        .media_files()
        .admit_media(upload_request(&gateway, &request, BlossomAuthVerb::Media)?)
        .await?;
    Ok(StatusCode::OK)
}

/// Stores a cleaned copy of an image or a video.
#[utoipa::path(put, path = "/media", security(("blossom" = []), ()), params(UploadQuery),
    request_body(content_type = "*/*"),
    responses((status = CREATED, body = FileDescriptor), (status = OK, description = "The content was already stored", body = FileDescriptor)))]
pub async fn upload_media(
    gateway: GatewayState,
    request: Parts,
    body: Body,
) -> Result<(StatusCode, Json<FileDescriptor>)> {
    // The media type is detected from the bytes, so a wrong Content-Type must not cause a refusal.
    let declared = UploadRequest {
        label: None,
        ..upload_request(&gateway, &request, BlossomAuthVerb::Media)?
    };
    let admitted = gateway.library.media_files().admit_media(declared).await?;
    let (added, original) =
        gateway.library.media_files().upload_media(admitted, body::frames(&gateway, body)).await?;
    Ok((
        upload_status(&gateway, &added),
        Json(describe_cleaned_copy(&gateway.links, added.item, original)),
    ))
}

/// Downloads a file from a URL, and stores it.
#[utoipa::path(put, path = "/mirror", security(("blossom" = []), ()), params(UploadQuery), request_body = MirrorRequest,
    responses((status = CREATED, body = FileDescriptor), (status = OK, description = "The content was already stored", body = FileDescriptor)))]
pub async fn mirror(
    gateway: GatewayState,
    request: Parts,
    body: Body,
) -> Result<(StatusCode, Json<FileDescriptor>)> {
    let declared = upload_request(&gateway, &request, BlossomAuthVerb::Upload)?;
    let MirrorRequest { url } =
        body::json(&body::read_all(&gateway, body, MAX_SMALL_BODY_BYTES).await?)?;
    let source = HttpSource::from_url(&url)
        .map_err(|reason| ApiError::bad_request(format!("url: {reason}")))?;
    let added = gateway.library.blob_mirror().mirror(declared, source).await?;
    Ok((upload_status(&gateway, &added), Json(describe_file(&gateway.links, added.item))))
}

fn upload_status(gateway: &Gateway, added: &StoredItem<FileRecord>) -> StatusCode {
    if added.is_new && !gateway.library.policy().uploads().always_answer_200 {
        StatusCode::CREATED
    } else {
        StatusCode::OK
    }
}

/// The paging and time filters of a Blossom list.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct BlobListQuery {
    /// The SHA-256 of the last file on the previous page.
    #[serde(default, deserialize_with = "extract::optional")]
    cursor: Option<ContentId>,
    #[serde(default, deserialize_with = "extract::optional")]
    limit: Option<usize>,
    #[serde(default, deserialize_with = "extract::optional")]
    since: Option<u64>,
    #[serde(default, deserialize_with = "extract::optional")]
    until: Option<u64>,
}

/// Lists a key's files. If the token is signed by another key, only the public files are listed.
#[utoipa::path(get, path = "/list/{pubkey}", security(("blossom" = [])), params(BlobListQuery),
    responses((status = OK, body = Vec<FileDescriptor>)))]
pub async fn list(
    gateway: GatewayState,
    Path(pubkey): Path<String>,
    request: Parts,
) -> Result<Response> {
    let grant = auth::blossom(&gateway, &request, BlossomAuthVerb::List)?;
    let key = parse_public_key(&pubkey).map_err(ApiError::bad_request)?;
    let query: BlobListQuery = extract::query(&request)?;
    let owner = Owner::from(key);
    let caller = Caller::User(grant.signer.into());
    let is_own = key == grant.signer;
    let page = ListPageRequest {
        scope: if is_own { ListScope::OwnedBy(owner) } else { ListScope::PublishedBy(owner) },
        search: String::new(),
        since: query.since.map(Timestamp),
        until: query.until.map(Timestamp),
        after: match query.cursor {
            Some(cursor) => Some(cursor_position(&gateway, caller, owner, cursor).await?),
            None => None,
        },
        limit: query.limit.unwrap_or(usize::MAX),
    };
    Ok(json_stream::array(batches(gateway.0, caller, page)))
}

/// Finds the cursor's file in the list. Another key's unlisted file counts as missing, so that a
/// cursor cannot reveal who has that file.
async fn cursor_position(
    gateway: &Gateway,
    caller: Caller,
    owner: Owner,
    cursor: ContentId,
) -> Result<PageCursor> {
    let position = gateway.library.lists().position_of_file(caller, owner, cursor).await?;
    position.ok_or_else(|| {
        ApiError::bad_request(
            "the cursor is not in this list; it may have been removed, so start again",
        )
    })
}

/// Reads a list from the catalog in batches. The gateway cannot cap the page size, because clients
/// assume that a page with fewer items than they asked for is the last. Streaming bounds the memory
/// instead.
fn batches(
    gateway: Arc<Gateway>,
    caller: Caller,
    page: ListPageRequest,
) -> impl Stream<Item = crate::library::Result<Vec<FileDescriptor>>> {
    stream::try_unfold((gateway, page), move |(gateway, mut page)| async move {
        let files = gateway
            .library
            .lists()
            .files(caller, &ListPageRequest { limit: page.limit.min(BATCH), ..page.clone() })
            .await?;
        let Some(&(last, _)) = files.last() else { return Ok(None) };
        page.after = Some(last);
        page.limit -= files.len();
        let batch =
            files.into_iter().map(|(_, file)| describe_file(&gateway.links, file)).collect();
        Ok(Some((batch, (gateway, page))))
    })
}

#[cfg(test)]
proptest::proptest! {
    #![proptest_config(crate::proptest_config::config())]

    #[test]
    fn the_fast_path_agrees_with_the_router(path in "/[0-9a-fA-F]{63,65}[./x%]{0,3}", query in "(\\?[a/%]{0,2})?") {
        let fast_path = fast_path_blob_id(&Request::get(format!("{path}{query}")).body(()).unwrap());
        let routed = parse_blob_id(&path[1..]).ok().filter(|_| !path[1..].contains(['/', '%']));
        proptest::prop_assert_eq!(fast_path, routed);
    }
}
