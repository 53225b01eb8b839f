//! Collections and their parts: /api/collections and /api/users/me/collections. A client uploads
//! each file of a folder as a part, and then creates the collection from the list of paths and
//! hashes.

use std::{ops::Range, sync::Arc};

use axum::{
    Json,
    body::{Body, HttpBody},
    http::{StatusCode, request::Parts},
    response::Response,
};
use futures_util::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use tokio::sync::SemaphorePermit;
use utoipa::IntoParams;

use super::{
    discover,
    json::SortedJson,
    paging::{self, PageQuery},
    request::RemoveQuery,
};
use crate::{
    api::{
        CollectionDescriptor, CollectionDetails, CollectionEdit, CollectionFile, CollectionPage,
        CollectionRequest, StoredCollectionPart,
    },
    catalog::{AnnouncementSubject, Collection, ListScope},
    content::{ContentId, FileName, InfoHash},
    gate::{Caller, Readable},
    http::{
        Gateway, GatewayState,
        auth::Requester,
        body::{self, MAX_SMALL_BODY_BYTES},
        descriptor::describe_collection,
        error::{ApiError, Result},
        extract::{self, Path},
        json_stream::{self, BATCH},
    },
    library::{StoredItem, UploadRequest},
    store,
    torrent::Torrent,
};

/// The size limit of a request body that lists files.
const MAX_LIST_BYTES: usize = 16_000_000;
/// A list of files up to this size is read without waiting for a permit.
const SHORT_LIST_BYTES: u64 = 128_000;

/// Responds with the `CollectionDetails` of a collection.
async fn respond_with_details(
    gateway: GatewayState,
    collection: Collection,
    torrent: Readable<Torrent>,
) -> Result<Response> {
    let subject = AnnouncementSubject::Collections(collection.torrent.infohash);
    let details = CollectionDetails {
        descriptor: describe_collection(&gateway.links, collection.clone()),
        announcements: discover::announcements(
            &gateway,
            subject,
            collection.owner,
            collection.visibility,
        )
        .await?,
        files: Vec::new(),
    };
    Ok(respond_with_files(gateway, &details, collection, torrent, describe_files))
}

/// Responds with `reply`, filling its `files` with the files of a collection. The list can take
/// megabytes, so it is streamed, and `describe_files` is called for one batch at a time.
pub fn respond_with_files<
    T: Serialize,
    F: Future<Output = store::Result<Vec<T>>> + Send + 'static,
>(
    gateway: GatewayState,
    reply: &impl Serialize,
    collection: Collection,
    torrent: Readable<Torrent>,
    describe_files: fn(Arc<Gateway>, Collection, Readable<Torrent>, Range<usize>) -> F,
) -> Response {
    let count = torrent.files().len();
    let batches = stream::iter((0..count).step_by(BATCH)).then(move |start| {
        describe_files(
            Arc::clone(&gateway),
            collection.clone(),
            torrent.clone(),
            start..count.min(start + BATCH),
        )
    });
    json_stream::object_with_files(reply, batches)
}

/// Describes the files at the positions in `range`.
async fn describe_files(
    gateway: Arc<Gateway>,
    collection: Collection,
    torrent: Readable<Torrent>,
    range: Range<usize>,
) -> store::Result<Vec<CollectionFile>> {
    let paths = torrent.paths_in(&collection, range.clone()).await?;
    if paths.len() != range.len() {
        return Err(store::Error::Gone);
    }
    let files = paths.into_iter().zip(&torrent.files()[range]).map(|(path, file)| {
        let torrent_path =
            if torrent.summary.is_folder { &file.path } else { &torrent.summary.name };
        CollectionFile {
            torrent_path: (torrent_path != path.as_str()).then(|| torrent_path.clone()),
            path: path.as_str().to_owned(),
            sha256: file.content,
            size: file.size,
            url: gateway.links.download(&torrent.summary, &file.path),
        }
    });
    Ok(files.collect())
}

/// Lists the public collections, newest first.
#[utoipa::path(get, path = "/api/collections", params(PageQuery),
    responses((status = OK, body = CollectionPage)))]
pub async fn search(gateway: GatewayState, request: Parts) -> Result<SortedJson<CollectionPage>> {
    list(&gateway, &request, Caller::Anyone, ListScope::Public).await
}

/// Lists your collections, newest first.
#[utoipa::path(get, path = "/api/users/me/collections", security(("nostr" = [])),
    params(PageQuery),
    responses((status = OK, body = CollectionPage)))]
pub async fn mine(gateway: GatewayState, request: Parts) -> Result<SortedJson<CollectionPage>> {
    let owner = Requester::of(&gateway, &request).await?.owner;
    list(&gateway, &request, owner.into(), ListScope::OwnedBy(owner)).await
}

async fn list(
    gateway: &Gateway,
    request: &Parts,
    caller: Caller,
    scope: ListScope,
) -> Result<SortedJson<CollectionPage>> {
    let page = paging::page(request, scope)?;
    let rows = gateway.library.lists().collections(caller, &page).await?;
    let (collections, next_cursor) =
        paging::split(&page, rows, |row| describe_collection(&gateway.links, row));
    Ok(SortedJson(CollectionPage { collections, next_cursor }))
}

/// Returns a collection, with its files and announcements.
#[utoipa::path(get, path = "/api/collections/{infohash}", security(("nostr" = []), ()),
    responses((status = OK, body = CollectionDetails)))]
pub async fn details(
    gateway: GatewayState,
    Path(infohash): Path<InfoHash>,
    request: Parts,
) -> Result<Response> {
    let viewer = Requester::if_any(&gateway, &request).await?.map(|caller| caller.owner);
    let not_found = || ApiError::not_found("there is no such collection here");
    let torrent = gateway.library.open(viewer.into(), infohash).await?.ok_or_else(not_found)?;
    let collection = torrent.collection().await?.ok_or_else(not_found)?;
    respond_with_details(gateway, collection, torrent).await
}

/// Waits for a permit to hold a long list of files in memory. A short list needs no permit, so
/// clients that send long lists slowly cannot delay the upload of an ordinary folder.
pub async fn acquire_list_permit<'a>(
    gateway: &'a Gateway,
    caller: &Requester,
    list_bytes: Option<u64>,
) -> Result<Option<SemaphorePermit<'a>>> {
    if list_bytes.is_some_and(|length| length <= SHORT_LIST_BYTES) {
        return Ok(None);
    }
    gateway.library.policy().check_uploader(caller.owner)?;
    Ok(gateway.file_list_permits.acquire().await.ok())
}

fn created_or_ok<T>(added: &StoredItem<T>) -> StatusCode {
    if added.is_new { StatusCode::CREATED } else { StatusCode::OK }
}

/// The query of a request that uploads a part.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct CollectionPartQuery {
    /// The file's name, which helps to detect its media type.
    #[serde(default, deserialize_with = "extract::optional")]
    name: Option<FileName>,
}

/// Stores one file of a collection that you will create later.
#[utoipa::path(put, path = "/api/collections/parts/{sha256}", security(("nostr" = [])),
    params(CollectionPartQuery), request_body(content_type = "*/*"),
    responses((status = CREATED, body = StoredCollectionPart), (status = OK, description = "The content was already stored", body = StoredCollectionPart)))]
pub async fn upload_part(
    gateway: GatewayState,
    Path(id): Path<ContentId>,
    request: Parts,
    body: Body,
) -> Result<(StatusCode, SortedJson<StoredCollectionPart>)> {
    let caller = Requester::of(&gateway, &request).await?;
    caller.check_payload(id)?;
    let declared = UploadRequest {
        size: extract::header(&request.headers, "Content-Length")?,
        label: extract::header(&request.headers, "Content-Type")?,
        name: extract::query::<CollectionPartQuery>(&request)?.name,
        ..UploadRequest::default()
    };
    let added = gateway
        .library
        .uploads()
        .upload_part(caller.owner, id, declared, body::frames(&gateway, body))
        .await?;
    Ok((
        created_or_ok(&added),
        SortedJson(StoredCollectionPart { sha256: id, size: added.item.size }),
    ))
}

/// Lists the hashes of your parts that are in no collection yet.
#[utoipa::path(get, path = "/api/collections/parts", security(("nostr" = [])),
    responses((status = OK, body = Vec<ContentId>)))]
pub async fn parts(gateway: GatewayState, request: Parts) -> Result<Json<Vec<ContentId>>> {
    let owner = Requester::of(&gateway, &request).await?.owner;
    Ok(Json(gateway.library.collections().parts(owner).await?))
}

/// Discards the parts that the body lists. Without a body, discards all of your parts.
#[utoipa::path(delete, path = "/api/collections/parts", security(("nostr" = [])),
    request_body = Option<Vec<ContentId>>,
    responses((status = NO_CONTENT, description = "The parts are discarded")))]
pub async fn discard_parts(
    gateway: GatewayState,
    request: Parts,
    body: Body,
) -> Result<StatusCode> {
    let caller = Requester::of(&gateway, &request).await?;
    let _list_permit = acquire_list_permit(&gateway, &caller, body.size_hint().upper()).await?;
    let named = if body.is_end_stream() {
        None
    } else {
        Some(caller.json(&gateway, body, MAX_LIST_BYTES).await?)
    };
    gateway.library.collections().discard_parts(caller.owner, named).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Creates a collection from content that is already stored.
#[utoipa::path(post, path = "/api/collections", security(("nostr" = []), ()),
    request_body = CollectionRequest,
    responses((status = CREATED, body = CollectionDetails), (status = OK, description = "The collection already existed", body = CollectionDetails)))]
pub async fn create(
    gateway: GatewayState,
    request: Parts,
    body: Body,
) -> Result<(StatusCode, Response)> {
    let caller = Requester::uploading(&gateway, &request).await?;
    gateway.library.policy().check_uploader(caller.owner)?;
    let _list_permit = acquire_list_permit(&gateway, &caller, body.size_hint().upper()).await?;
    let new: CollectionRequest = caller.json(&gateway, body, MAX_LIST_BYTES).await?;
    let _torrent_permit = gateway.torrent_build_permits.acquire().await;
    let added = gateway.library.collections().create(caller.owner, new).await?;
    let torrent = gateway.library.open(caller.owner.into(), added.item.torrent.infohash).await?;
    let torrent = torrent.ok_or(store::Error::Gone)?;
    Ok((created_or_ok(&added), respond_with_details(gateway.clone(), added.item, torrent).await?))
}

/// Renames your collection, or changes its visibility. Its torrent and its links stay the same.
#[utoipa::path(patch, path = "/api/collections/{infohash}", security(("nostr" = [])),
    request_body = CollectionEdit, responses((status = OK, body = CollectionDescriptor)))]
pub async fn edit(
    gateway: GatewayState,
    Path(infohash): Path<InfoHash>,
    request: Parts,
    body: Body,
) -> Result<Json<CollectionDescriptor>> {
    let caller = Requester::of(&gateway, &request).await?;
    let CollectionEdit(edit) = caller.json(&gateway, body, MAX_SMALL_BODY_BYTES).await?;
    let collection =
        gateway.library.collections().edit_collection(caller.owner, infohash, edit).await?;
    Ok(Json(describe_collection(&gateway.links, collection)))
}

/// Removes your collection.
#[utoipa::path(delete, path = "/api/collections/{infohash}", security(("nostr" = [])),
    params(RemoveQuery), responses((status = NO_CONTENT, description = "The collection is removed")))]
pub async fn remove(
    gateway: GatewayState,
    Path(infohash): Path<InfoHash>,
    request: Parts,
) -> Result<StatusCode> {
    let owner = Requester::of(&gateway, &request).await?.owner;
    let RemoveQuery { only_own } = extract::query(&request)?;
    gateway.library.collections().remove_collection(owner, infohash, only_own).await?;
    Ok(StatusCode::NO_CONTENT)
}
