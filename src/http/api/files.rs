//! /api/files and /api/users/me/files.

use axum::{
    Json,
    body::Body,
    http::{StatusCode, request::Parts},
};
use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;

use super::{
    RemoveQuery, SMALL_BODY,
    discover::{self, Announcement},
    paging,
};
use crate::{
    catalog::{File, Scope, Subject},
    content::{Content, ContentId, FileName, Owner, Visibility},
    http::{
        Gateway, State,
        auth::Caller,
        descriptor::Descriptor,
        error::{ApiError, Result},
        extract::{self, Path},
    },
    library,
};

#[derive(Serialize, ToSchema)]
pub struct Details {
    #[serde(flatten)]
    descriptor: Descriptor,
    storage: &'static str,
    pieces: usize,
    announcements: Vec<Announcement>,
}

impl Details {
    async fn of(gateway: &Gateway, content: &Content, file: File) -> Result<Json<Self>> {
        let announcements = discover::announcements(
            gateway,
            Subject::Files(file.content),
            file.owner,
            file.visibility,
        )
        .await?;
        let descriptor = Descriptor::new(&gateway.links, file);
        Ok(Json(Self {
            descriptor,
            storage: content.layout.as_str(),
            pieces: content.pieces().count(),
            announcements,
        }))
    }
}

/// Public files, newest first.
#[utoipa::path(get, path = "/api/files", params(paging::Query),
    responses((status = OK, description = "`files`, each a Descriptor, and `next_cursor`")))]
pub async fn search(gateway: State, request: Parts) -> Result<Json<Value>> {
    list(&gateway, &request, Scope::Public).await
}

/// Your files, newest first.
#[utoipa::path(get, path = "/api/users/me/files", security(("nostr" = [])), params(paging::Query),
    responses((status = OK, description = "`files`, each a Descriptor, and `next_cursor`")))]
pub async fn mine(gateway: State, request: Parts) -> Result<Json<Value>> {
    list(&gateway, &request, Scope::OwnedBy(Caller::of(&gateway, &request).await?.owner)).await
}

async fn list(gateway: &Gateway, request: &Parts, scope: Scope) -> Result<Json<Value>> {
    let page = paging::page(request, scope)?;
    let files = gateway.library.catalog.files(&page).await?;
    Ok(paging::reply("files", &page, files, |file| Descriptor::new(&gateway.links, file)))
}

/// A file's details. The name of someone else's unlisted file is left out.
#[utoipa::path(get, path = "/api/files/{sha256}", security(("nostr" = []), ()),
    responses((status = OK, body = Details)))]
pub async fn details(
    gateway: State,
    Path(id): Path<ContentId>,
    request: Parts,
) -> Result<Json<Details>> {
    let viewer = Caller::if_any(&gateway, &request).await?.map(|caller| caller.owner);
    let content = gateway.library.store.content(id).await?;
    let content =
        content.ok_or_else(|| ApiError::not_found("no file with this SHA-256 is stored here"))?;
    let media = gateway.library.catalog.media(id).await?;
    let file = gateway.library.visible_file(&content, viewer).await?.unwrap_or_else(|| File {
        owner: Owner::anonymous(None, Visibility::Unlisted),
        content: id,
        size: content.size,
        name: FileName::for_nameless(id, &content.media_type),
        media_type: content.media_type.clone(),
        visibility: Visibility::Unlisted,
        uploaded_at: content.created_at,
        torrent: None,
        media,
    });
    Details::of(&gateway, &content, file).await
}

/// The details of your file.
#[utoipa::path(get, path = "/api/users/me/files/{sha256}", security(("nostr" = [])),
    responses((status = OK, body = Details)))]
pub async fn my_details(
    gateway: State,
    Path(id): Path<ContentId>,
    request: Parts,
) -> Result<Json<Details>> {
    let file =
        gateway.library.catalog.file(Caller::of(&gateway, &request).await?.owner, id).await?;
    let (file, content) =
        file.zip(gateway.library.store.content(id).await?).ok_or(library::Error::NoSuchFile)?;
    Details::of(&gateway, &content, file).await
}

/// Renames your file, or changes its visibility.
#[utoipa::path(patch, path = "/api/users/me/files/{sha256}", security(("nostr" = [])),
    request_body = library::Edit, responses((status = OK, body = Descriptor)))]
pub async fn edit(
    gateway: State,
    Path(id): Path<ContentId>,
    request: Parts,
    body: Body,
) -> Result<Json<Descriptor>> {
    let caller = Caller::of(&gateway, &request).await?;
    let file = gateway
        .library
        .edit_file(caller.owner, id, caller.json(&gateway, body, SMALL_BODY).await?)
        .await?;
    Ok(Json(Descriptor::new(&gateway.links, file)))
}

/// Removes your file.
#[utoipa::path(delete, path = "/api/users/me/files/{sha256}", security(("nostr" = [])),
    params(RemoveQuery), responses((status = NO_CONTENT, description = "It is gone")))]
pub async fn remove(
    gateway: State,
    Path(id): Path<ContentId>,
    request: Parts,
) -> Result<StatusCode> {
    let owner = Caller::of(&gateway, &request).await?.owner;
    let RemoveQuery { only_own } = extract::query(&request)?;
    gateway.library.remove_file(owner, id, only_own).await?;
    Ok(StatusCode::NO_CONTENT)
}
