//! /api/collections and /api/users/me/collections.

use std::{ops::Range, sync::Arc};

use axum::{
    Json,
    body::{Body, HttpBody},
    http::{StatusCode, request::Parts},
    response::Response,
};
use futures_util::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::SemaphorePermit;
use utoipa::IntoParams;

use super::{RemoveQuery, SMALL_BODY, discover, paging};
use crate::{
    catalog::{Collection, Scope, Subject},
    content::{ContentId, FileName, InfoHash, RelativePath},
    http::{
        Gateway, State,
        auth::Caller,
        body,
        descriptor::CollectionDescriptor,
        error::{ApiError, Result},
        extract::{self, Path},
        json_stream::{self, BATCH},
    },
    library::{Added, Edit, NewCollection, Offer},
    store,
    torrent::Torrent,
};

const MAX_LIST_BYTES: usize = 16_000_000;
const SHORT_LIST_BYTES: u64 = 128_000;

#[derive(Serialize)]
struct Member {
    path: RelativePath,
    /// Only where it differs from `path`.
    #[serde(skip_serializing_if = "Option::is_none")]
    torrent_path: Option<String>,
    sha256: ContentId,
    size: u64,
    url: String,
}

async fn describe(gateway: State, collection: Collection) -> Result<Response> {
    let torrent = gateway
        .library
        .store
        .torrent(collection.torrent.infohash)
        .await?
        .ok_or(store::Error::Gone)?;
    let subject = Subject::Collections(collection.torrent.infohash);
    let mut head = json!(CollectionDescriptor::new(&gateway.links, collection.clone()));
    head["announcements"] = json!(
        discover::announcements(&gateway, subject, collection.owner, collection.visibility).await?
    );
    Ok(with_files(gateway, head, collection, torrent, members))
}

/// Adds a collection's `files` to an object. They can be megabytes, so they are streamed.
pub fn with_files<T: Serialize, F: Future<Output = store::Result<Vec<T>>> + Send + 'static>(
    gateway: State,
    head: Value,
    collection: Collection,
    torrent: Arc<Torrent>,
    members: fn(Arc<Gateway>, Collection, Arc<Torrent>, Range<usize>) -> F,
) -> Response {
    let mut head = head.to_string();
    head.replace_range(head.len() - 1.., ",\"files\":");
    let count = torrent.files().len();
    let batches = stream::iter((0..count).step_by(BATCH)).then(move |start| {
        members(
            Arc::clone(&gateway),
            collection.clone(),
            Arc::clone(&torrent),
            start..count.min(start + BATCH),
        )
    });
    json_stream::respond(head, batches, "}")
}

async fn members(
    gateway: Arc<Gateway>,
    collection: Collection,
    torrent: Arc<Torrent>,
    range: Range<usize>,
) -> store::Result<Vec<Member>> {
    let paths = gateway.library.catalog.collection_paths(&collection, range.clone()).await?;
    if paths.len() != range.len() {
        return Err(store::Error::Gone);
    }
    let members = paths.into_iter().zip(&torrent.files()[range]).map(|(path, file)| {
        let torrent_path =
            if torrent.summary.is_folder { &file.path } else { &torrent.summary.name };
        Member {
            torrent_path: (torrent_path != path.as_str()).then(|| torrent_path.clone()),
            path,
            sha256: file.content,
            size: file.size,
            url: gateway.links.download(&torrent.summary, &file.path),
        }
    });
    Ok(members.collect())
}

/// Public collections, newest first.
#[utoipa::path(get, path = "/api/collections", params(paging::Query),
    responses((status = OK, description = "`collections`, each a CollectionDescriptor, and `next_cursor`")))]
pub async fn search(gateway: State, request: Parts) -> Result<Json<Value>> {
    list(&gateway, &request, Scope::Public).await
}

/// Your collections, newest first.
#[utoipa::path(get, path = "/api/users/me/collections", security(("nostr" = [])),
    params(paging::Query),
    responses((status = OK, description = "`collections`, each a CollectionDescriptor, and `next_cursor`")))]
pub async fn mine(gateway: State, request: Parts) -> Result<Json<Value>> {
    list(&gateway, &request, Scope::OwnedBy(Caller::of(&gateway, &request).await?.owner)).await
}

async fn list(gateway: &Gateway, request: &Parts, scope: Scope) -> Result<Json<Value>> {
    let page = paging::page(request, scope)?;
    let rows = gateway.library.catalog.collections(&page).await?;
    Ok(paging::reply("collections", &page, rows, |row| {
        CollectionDescriptor::new(&gateway.links, row)
    }))
}

/// A collection, with its `files` and `announcements`.
#[utoipa::path(get, path = "/api/collections/{infohash}", security(("nostr" = []), ()),
    responses((status = OK, body = CollectionDescriptor)))]
pub async fn details(
    gateway: State,
    Path(infohash): Path<InfoHash>,
    request: Parts,
) -> Result<Response> {
    let collection = gateway
        .library
        .catalog
        .collection(infohash, Caller::if_any(&gateway, &request).await?.map(|caller| caller.owner))
        .await?;
    describe(
        gateway,
        collection.ok_or_else(|| ApiError::not_found("there is no such collection here"))?,
    )
    .await
}

/// Only a long list waits for room, so that those who send theirs slowly hold up no ordinary folder.
pub async fn room_for<'a>(
    gateway: &'a Gateway,
    caller: &Caller,
    list_bytes: Option<u64>,
) -> Result<Option<SemaphorePermit<'a>>> {
    if list_bytes.is_some_and(|length| length <= SHORT_LIST_BYTES) {
        return Ok(None);
    }
    gateway.library.policy.check_uploader(caller.owner)?;
    Ok(gateway.listing.acquire().await.ok())
}

fn status<T>(added: &Added<T>) -> StatusCode {
    if added.is_new { StatusCode::CREATED } else { StatusCode::OK }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct PartQuery {
    /// Helps to find its type.
    #[serde(default, deserialize_with = "extract::optional")]
    name: Option<FileName>,
}

/// Stores one file of a collection to come.
#[utoipa::path(put, path = "/api/collections/parts/{sha256}", security(("nostr" = [])),
    params(PartQuery), request_body(content_type = "*/*"),
    responses((status = "2XX", description = "`sha256` and `size`")))]
pub async fn upload_part(
    gateway: State,
    Path(id): Path<ContentId>,
    request: Parts,
    body: Body,
) -> Result<(StatusCode, Json<Value>)> {
    let caller = Caller::of(&gateway, &request).await?;
    caller.check_payload(id)?;
    let offer = Offer {
        size: extract::header(&request.headers, "Content-Length")?,
        label: extract::header(&request.headers, "Content-Type")?,
        name: extract::query::<PartQuery>(&request)?.name,
        ..Offer::default()
    };
    let added =
        gateway.library.upload_part(caller.owner, id, offer, body::frames(&gateway, body)).await?;
    Ok((status(&added), Json(json!({ "sha256": id, "size": added.item.size }))))
}

/// Your parts that are in no collection yet.
#[utoipa::path(get, path = "/api/collections/parts", security(("nostr" = [])),
    responses((status = OK, body = Vec<ContentId>)))]
pub async fn parts(gateway: State, request: Parts) -> Result<Json<Vec<ContentId>>> {
    let owner = Caller::of(&gateway, &request).await?.owner;
    Ok(Json(gateway.library.catalog.parts(owner).await?))
}

/// Drops the parts that the body lists, or with no body all of yours.
#[utoipa::path(delete, path = "/api/collections/parts", security(("nostr" = [])),
    request_body = Option<Vec<ContentId>>,
    responses((status = NO_CONTENT, description = "They are gone")))]
pub async fn discard_parts(gateway: State, request: Parts, body: Body) -> Result<StatusCode> {
    let caller = Caller::of(&gateway, &request).await?;
    let _room = room_for(&gateway, &caller, body.size_hint().upper()).await?;
    let named = if body.is_end_stream() {
        None
    } else {
        Some(caller.json(&gateway, body, MAX_LIST_BYTES).await?)
    };
    gateway.library.discard_parts(caller.owner, named).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Makes a collection of stored content.
#[utoipa::path(post, path = "/api/collections", security(("nostr" = []), ()),
    request_body = NewCollection, responses((status = "2XX", body = CollectionDescriptor)))]
pub async fn create(gateway: State, request: Parts, body: Body) -> Result<(StatusCode, Response)> {
    let caller = Caller::uploading(&gateway, &request).await?;
    gateway.library.policy.check_uploader(caller.owner)?;
    let _room = room_for(&gateway, &caller, body.size_hint().upper()).await?;
    let new = caller.json(&gateway, body, MAX_LIST_BYTES).await?;
    let _turn = gateway.collecting.acquire().await;
    let added = gateway.library.collect(caller.owner, new).await?;
    Ok((status(&added), describe(gateway.clone(), added.item).await?))
}

/// Renames your collection, or changes its visibility. Its torrent and its links stay the same.
#[utoipa::path(patch, path = "/api/collections/{infohash}", security(("nostr" = [])),
    request_body = Edit, responses((status = OK, body = CollectionDescriptor)))]
pub async fn edit(
    gateway: State,
    Path(infohash): Path<InfoHash>,
    request: Parts,
    body: Body,
) -> Result<Json<CollectionDescriptor>> {
    let caller = Caller::of(&gateway, &request).await?;
    let edit = caller.json(&gateway, body, SMALL_BODY).await?;
    let collection = gateway.library.edit_collection(caller.owner, infohash, edit).await?;
    Ok(Json(CollectionDescriptor::new(&gateway.links, collection)))
}

/// Removes your collection.
#[utoipa::path(delete, path = "/api/collections/{infohash}", security(("nostr" = [])),
    params(RemoveQuery), responses((status = NO_CONTENT, description = "It is gone")))]
pub async fn remove(
    gateway: State,
    Path(infohash): Path<InfoHash>,
    request: Parts,
) -> Result<StatusCode> {
    let owner = Caller::of(&gateway, &request).await?.owner;
    let RemoveQuery { only_own } = extract::query(&request)?;
    gateway.library.remove_collection(owner, infohash, only_own).await?;
    Ok(StatusCode::NO_CONTENT)
}
