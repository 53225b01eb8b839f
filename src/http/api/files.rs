//! Listing, inspecting, editing and removing files: /api/files and /api/users/me/files.

use axum::{
    Json,
    body::Body,
    http::{StatusCode, request::Parts},
};

use super::{
    discover,
    json::SortedJson,
    paging::{self, PageQuery},
    request::RemoveQuery,
};
use crate::{
    api::{FileDescriptor, FileDetails, FilePage, ItemEditRequest},
    catalog::{AnnouncementSubject, FileRecord, ListScope},
    content::{Content, ContentId, FileName, Owner, Visibility},
    gate::Caller,
    http::{
        Gateway, GatewayState,
        auth::Requester,
        body::MAX_SMALL_BODY_BYTES,
        descriptor::describe_file,
        error::{ApiError, Result},
        extract::{self, Path},
    },
    library,
};

async fn file_details(
    gateway: &Gateway,
    content: &Content,
    file: FileRecord,
) -> Result<Json<FileDetails>> {
    let subject = AnnouncementSubject::Files(file.content);
    let announcements =
        discover::announcements(gateway, subject, file.owner, file.visibility).await?;
    Ok(Json(FileDetails {
        descriptor: describe_file(&gateway.links, file),
        storage: content.layout.as_str(),
        pieces: content.pieces().count(),
        announcements,
    }))
}

/// Lists the public files, newest first.
#[utoipa::path(get, path = "/api/files", params(PageQuery),
    responses((status = OK, body = FilePage)))]
pub async fn search(gateway: GatewayState, request: Parts) -> Result<SortedJson<FilePage>> {
    list(&gateway, &request, Caller::Anyone, ListScope::Public).await
}

/// Lists your files, newest first.
#[utoipa::path(get, path = "/api/users/me/files", security(("nostr" = [])), params(PageQuery),
    responses((status = OK, body = FilePage)))]
pub async fn mine(gateway: GatewayState, request: Parts) -> Result<SortedJson<FilePage>> {
    let owner = Requester::of(&gateway, &request).await?.owner;
    list(&gateway, &request, owner.into(), ListScope::OwnedBy(owner)).await
}

async fn list(
    gateway: &Gateway,
    request: &Parts,
    caller: Caller,
    scope: ListScope,
) -> Result<SortedJson<FilePage>> {
    let page = paging::page(request, scope)?;
    let files = gateway.library.lists().files(caller, &page).await?;
    let (files, next_cursor) =
        paging::split(&page, files, |file| describe_file(&gateway.links, file));
    Ok(SortedJson(FilePage { files, next_cursor }))
}

/// Returns a file's details. For another user's unlisted file, the name and the torrent are hidden.
#[utoipa::path(get, path = "/api/files/{sha256}", security(("nostr" = []), ()),
    responses((status = OK, body = FileDetails)))]
pub async fn details(
    gateway: GatewayState,
    Path(id): Path<ContentId>,
    request: Parts,
) -> Result<Json<FileDetails>> {
    let viewer = Requester::if_any(&gateway, &request).await?.map(|caller| caller.owner);
    let content = gateway.library.open(viewer.into(), id).await?;
    let content =
        content.ok_or_else(|| ApiError::not_found("no file with this SHA-256 is stored here"))?;
    let media = content.media().await?;
    let file = content.visible_file().await?.unwrap_or_else(|| FileRecord {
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
    file_details(&gateway, &content, file).await
}

/// Returns the details of your file.
#[utoipa::path(get, path = "/api/users/me/files/{sha256}", security(("nostr" = [])),
    responses((status = OK, body = FileDetails)))]
pub async fn my_details(
    gateway: GatewayState,
    Path(id): Path<ContentId>,
    request: Parts,
) -> Result<Json<FileDetails>> {
    let owner = Requester::of(&gateway, &request).await?.owner;
    let content =
        gateway.library.open(owner.into(), id).await?.ok_or(library::Error::NoSuchFile)?;
    let file = content.own_file().await?.ok_or(library::Error::NoSuchFile)?;
    file_details(&gateway, &content, file).await
}

/// Renames your file, or changes its visibility.
#[utoipa::path(patch, path = "/api/users/me/files/{sha256}", security(("nostr" = [])),
    request_body = ItemEditRequest, responses((status = OK, body = FileDescriptor)))]
pub async fn edit(
    gateway: GatewayState,
    Path(id): Path<ContentId>,
    request: Parts,
    body: Body,
) -> Result<Json<FileDescriptor>> {
    let caller = Requester::of(&gateway, &request).await?;
    let edit: ItemEditRequest = caller.json(&gateway, body, MAX_SMALL_BODY_BYTES).await?;
    let file = gateway.library.files().edit_file(caller.owner, id, edit).await?;
    Ok(Json(describe_file(&gateway.links, file)))
}

/// Removes your file.
#[utoipa::path(delete, path = "/api/users/me/files/{sha256}", security(("nostr" = [])),
    params(RemoveQuery), responses((status = NO_CONTENT, description = "The file is removed")))]
pub async fn remove(
    gateway: GatewayState,
    Path(id): Path<ContentId>,
    request: Parts,
) -> Result<StatusCode> {
    let owner = Requester::of(&gateway, &request).await?.owner;
    let RemoveQuery { only_own } = extract::query(&request)?;
    gateway.library.files().remove_file(owner, id, only_own).await?;
    Ok(StatusCode::NO_CONTENT)
}
