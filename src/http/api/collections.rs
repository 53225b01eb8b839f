//! /api/collections and /api/users/me/collections.

use axum::{
    Json,
    body::Body,
    http::{StatusCode, request::Parts},
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{SMALL_BODY, paging};
use crate::{
    catalog::{Collection, Scope},
    content::{ContentId, FileName, InfoHash, RelativePath, Visibility},
    http::{
        Gateway, State,
        auth::Caller,
        body,
        descriptor::CollectionDescriptor,
        error::{ApiError, Result},
        extract::{self, Path},
    },
    library::{Added, Offer},
    store,
};

const MAX_LIST_BYTES: usize = 16_000_000;

#[derive(Serialize)]
pub struct Details {
    #[serde(flatten)]
    descriptor: CollectionDescriptor,
    files: Vec<Member>,
}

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

async fn describe(gateway: &Gateway, collection: Collection) -> Result<Json<Details>> {
    let paths = gateway.library.catalog.collection_paths(&collection).await?;
    let torrent = gateway.library.store.torrent(collection.torrent.infohash).await?;
    let torrent = torrent.filter(|_| !paths.is_empty()).ok_or(store::Error::Gone)?;
    let files = paths.into_iter().zip(torrent.files()).map(|(path, file)| {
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
    Ok(Json(Details {
        files: files.collect(),
        descriptor: CollectionDescriptor::new(&gateway.links, collection),
    }))
}

pub async fn search(gateway: State, request: Parts) -> Result<Json<Value>> {
    list(&gateway, &request, Scope::Public).await
}

pub async fn mine(gateway: State, request: Parts) -> Result<Json<Value>> {
    list(&gateway, &request, Scope::OwnedBy(Caller::of(&gateway, &request)?.owner)).await
}

async fn list(gateway: &Gateway, request: &Parts, scope: Scope) -> Result<Json<Value>> {
    let page = paging::page(request, scope)?;
    let rows = gateway.library.catalog.collections(&page).await?;
    Ok(paging::reply("collections", &page, rows, |row| {
        CollectionDescriptor::new(&gateway.links, row)
    }))
}

pub async fn details(
    gateway: State,
    Path(infohash): Path<InfoHash>,
    request: Parts,
) -> Result<Json<Details>> {
    let collection =
        gateway.library.catalog.collection(infohash, Caller::if_any(&gateway, &request)?).await?;
    describe(
        &gateway,
        collection.ok_or_else(|| ApiError::not_found("there is no such collection here"))?,
    )
    .await
}

fn status<T>(added: &Added<T>) -> StatusCode {
    if added.is_new { StatusCode::CREATED } else { StatusCode::OK }
}

#[derive(Deserialize)]
struct PartQuery {
    #[serde(default, deserialize_with = "extract::optional")]
    name: Option<FileName>,
}

pub async fn upload_part(
    gateway: State,
    Path(id): Path<ContentId>,
    request: Parts,
    body: Body,
) -> Result<(StatusCode, Json<Value>)> {
    let caller = Caller::of(&gateway, &request)?;
    caller.check_payload(id)?;
    let offer = Offer {
        size: extract::header(&request.headers, "Content-Length")?,
        label: extract::header(&request.headers, "Content-Type")?,
        name: extract::query::<PartQuery>(&request)?.name,
        ..Offer::default()
    };
    let added = gateway
        .library
        .upload_part(caller.owner, id, offer, body::frames(body, gateway.idle_timeout()))
        .await?;
    Ok((status(&added), Json(json!({ "sha256": id, "size": added.item.size }))))
}

pub async fn discard_parts(gateway: State, request: Parts) -> Result<StatusCode> {
    gateway.library.discard_parts(Caller::of(&gateway, &request)?.owner).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn create(
    gateway: State,
    request: Parts,
    body: Body,
) -> Result<(StatusCode, Json<Details>)> {
    let caller = Caller::of(&gateway, &request)?;
    gateway.library.policy.check_uploader(caller.owner)?;
    let _turn = gateway.collecting.acquire().await;
    let added = gateway
        .library
        .collect(caller.owner, caller.json(&gateway, body, MAX_LIST_BYTES).await?)
        .await?;
    Ok((status(&added), describe(&gateway, added.item).await?))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Edit {
    visibility: Visibility,
}

pub async fn edit(
    gateway: State,
    Path(infohash): Path<InfoHash>,
    request: Parts,
    body: Body,
) -> Result<Json<CollectionDescriptor>> {
    let caller = Caller::of(&gateway, &request)?;
    let Edit { visibility } = caller.json(&gateway, body, SMALL_BODY).await?;
    let collection = gateway.library.publish_collection(caller.owner, infohash, visibility).await?;
    Ok(Json(CollectionDescriptor::new(&gateway.links, collection)))
}

pub async fn remove(
    gateway: State,
    Path(infohash): Path<InfoHash>,
    request: Parts,
) -> Result<StatusCode> {
    gateway.library.remove_collection(Caller::of(&gateway, &request)?.owner, infohash).await?;
    Ok(StatusCode::NO_CONTENT)
}
