//! /api/imports: starting, watching and cancelling downloads that the gateway runs in the
//! background.

use std::{convert::Infallible, ops::Range, sync::Arc};

use axum::{
    Json,
    body::{Body, HttpBody},
    http::{StatusCode, request::Parts},
    response::{IntoResponse, Response},
};
use futures_util::{StreamExt, stream};
use serde::Deserialize;
use utoipa::IntoParams;

use super::{
    collections::{acquire_list_permit, respond_with_files},
    json::SortedJson,
    request::CancelQuery,
};
use crate::{
    api::{
        FileSelector, ImportContents, ImportDetails, ImportEdit, ImportList, ImportRequest,
        ImportSummary, ImportedFile, SelectableFile,
    },
    catalog::{Collection, FileRecord, ImportRecord},
    content::{ContentId, FileOrTorrentHash, ImportId, Visibility, to_usize},
    gate::Readable,
    http::{
        Gateway, GatewayState,
        auth::{self, Requester},
        body,
        descriptor::{describe_collection, describe_file},
        error::{ApiError, Result},
        extract::{self, Path},
        json_stream::{self, BATCH},
    },
    store,
    torrent::{MAX_FILES, MAX_METAINFO, Metainfo, Torrent, index_ranges},
};

/// The most imports of mirrors that one reply lists.
const MAX_MIRROR_IMPORTS: usize = 1000;

fn summarize(import: ImportRecord) -> ImportSummary {
    let status = import.status().to_owned();
    let job = import.job.filter(|_| status != "done");
    let (progress, error) = job.map_or((Some(100), None), |job| (job.progress, job.error));
    ImportSummary {
        id: import.id,
        source: import.source,
        name: import.title,
        status,
        progress,
        error,
        size: import.size,
        visibility: import.visibility,
        created: import.created_at,
        mirror: import.mirror,
    }
}

/// The query of a request that lists imports.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct ImportListQuery {
    /// For admins: list the newest imports that mirrors have started, instead of your own imports.
    #[serde(default, deserialize_with = "extract::optional")]
    mirrors: Option<bool>,
}

/// Lists your imports, newest first.
#[utoipa::path(get, path = "/api/imports", security(("nostr" = [])), params(ImportListQuery),
    responses((status = OK, body = ImportList)))]
pub async fn list(gateway: GatewayState, request: Parts) -> Result<SortedJson<ImportList>> {
    let owner = Requester::of(&gateway, &request).await?.owner;

    let imports = if extract::query::<ImportListQuery>(&request)?.mirrors == Some(true) {
        let admin = auth::require_admin(&gateway, owner)?;
        gateway.library.imports().list_mirrored(admin, MAX_MIRROR_IMPORTS).await?
    } else {
        gateway.library.imports().list(owner).await?
    };
    Ok(SortedJson(ImportList { imports: imports.into_iter().map(summarize).collect() }))
}

/// The options of an import whose request body is a .torrent file, and so cannot carry them as
/// JSON.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct TorrentImportQuery {
    #[serde(default, deserialize_with = "extract::optional")]
    visibility: Option<Visibility>,
    /// With a .torrent as the body: the indexes of the files to fetch, as in `0,2,6-8`, or `none`.
    #[serde(default, deserialize_with = "extract::optional")]
    select: Option<String>,
}

fn parse_indexes(list: &str) -> Result<Vec<FileSelector>> {
    let ranges = if list == "none" { Some(Vec::new()) } else { index_ranges(list) };
    let ranges = ranges.ok_or_else(|| ApiError::bad_request("select is like 0,2,6-8, or none"))?;
    Ok(ranges.into_iter().flatten().take(2 * MAX_FILES + 1).map(FileSelector::Index).collect())
}

/// Starts an import. The body is either JSON that names a source, or a .torrent file.
#[utoipa::path(post, path = "/api/imports", security(("nostr" = [])), params(TorrentImportQuery),
    request_body(content((ImportRequest = "application/json"), ("application/x-bittorrent"))),
    responses((status = ACCEPTED, body = ImportSummary)))]
pub async fn start(
    gateway: GatewayState,
    request: Parts,
    body: Body,
) -> Result<(StatusCode, Json<ImportSummary>)> {
    let caller = Requester::of(&gateway, &request).await?;
    let _list_permit = acquire_list_permit(&gateway, &caller, body.size_hint().upper()).await?;
    let bytes = body::read_all(&gateway, body, to_usize(MAX_METAINFO.0)).await?;
    caller.check_payload(ContentId::of(&bytes))?;
    let label = extract::header::<String>(&request.headers, "Content-Type")?.unwrap_or_default();
    let (new, uploaded) = if bytes.starts_with(b"d") || label.ends_with("bittorrent") {
        let TorrentImportQuery { visibility, select } = extract::query(&request)?;
        let new = ImportRequest {
            visibility,
            select: select.as_deref().map(parse_indexes).transpose()?,
            ..ImportRequest::default()
        };
        (new, Some(Metainfo::parse(bytes.into()).map_err(ApiError::bad_request)?))
    } else {
        (body::json(&bytes)?, None)
    };
    let import = gateway.library.imports().start_import(caller.owner, new, uploaded).await?;
    Ok((StatusCode::ACCEPTED, Json(summarize(import))))
}

/// Returns an import, with the files that it has stored and the collection that it has created, if
/// any.
#[utoipa::path(get, path = "/api/imports/{id}", security(("nostr" = [])), responses((status = OK, body = ImportDetails)))]
pub async fn details(
    gateway: GatewayState,
    Path(id): Path<ImportId>,
    request: Parts,
) -> Result<Response> {
    let library = &gateway.library;
    let viewer = Requester::of(&gateway, &request).await?.owner;
    let import = library.imports().import(viewer, id).await?;
    let owner = import.owner;
    let result = import.result;
    let mut details =
        ImportDetails { summary: summarize(import), collection: None, files: Vec::new() };
    if let Some(FileOrTorrentHash::Torrent(infohash)) = result
        && let Some(torrent) = library.open(owner.into(), infohash).await?
        && let Some(collection) = torrent.collection().await?.filter(|found| found.owner == owner)
    {
        details.collection = Some(describe_collection(&gateway.links, collection.clone()));
        return Ok(respond_with_files(gateway, &details, collection, torrent, describe_files));
    }
    let file = match result {
        Some(FileOrTorrentHash::Content(id)) => library.files().file(owner, id).await?,
        _ => None,
    };
    let descriptor = file.map(|file| describe_file(&gateway.links, file));
    details.files.extend(descriptor.map(|descriptor| ImportedFile { descriptor, path: None }));
    Ok(SortedJson(details).into_response())
}

/// Describes the collection's files at the positions in `range`. The files have no torrents of
/// their own, so each descriptor has the links of the collection's torrent.
async fn describe_files(
    gateway: Arc<Gateway>,
    collection: Collection,
    torrent: Readable<Torrent>,
    range: Range<usize>,
) -> store::Result<Vec<ImportedFile>> {
    let paths = torrent.paths_in(&collection, range.clone()).await?;
    let mut files = Vec::new();
    for (path, index) in paths.into_iter().zip(range) {
        let content = torrent.open_file(index).await?;
        let file = FileRecord {
            owner: collection.owner,
            content: content.id,
            size: content.size,
            name: path.name(),
            media_type: content.media_type.clone(),
            visibility: collection.visibility,
            uploaded_at: collection.uploaded_at,
            torrent: Some(collection.torrent.clone()),
            media: None,
        };
        files.push(ImportedFile {
            descriptor: describe_file(&gateway.links, file),
            path: Some(path),
        });
    }
    Ok(files)
}

/// Lists the files in an import's torrent, so that you can select some of them.
#[utoipa::path(get, path = "/api/imports/{id}/contents", security(("nostr" = [])),
    responses((status = OK, body = ImportContents)))]
pub async fn contents(
    gateway: GatewayState,
    Path(id): Path<ImportId>,
    request: Parts,
) -> Result<Response> {
    let library = &gateway.library;
    let viewer = Requester::of(&gateway, &request).await?.owner;
    let metainfo =
        library.imports().stored_metainfo(&library.imports().import(viewer, id).await?).await?;
    let metainfo = metainfo.ok_or_else(|| {
        ApiError::not_found("this import has no list of files yet, or has made its own")
    })?;
    let files = stream::iter(metainfo.info.files).map(|file| SelectableFile {
        index: file.index,
        path: file.path,
        size: file.size,
    });
    let batches = files.chunks(BATCH).map(Ok::<_, Infallible>);
    Ok(json_stream::object_with_files(&ImportContents { files: Vec::new() }, batches))
}

/// Restarts an import that has failed or has only listed its files, optionally with a new
/// selection.
///
/// With `visibility`, the import is not restarted: its result will be unlisted instead. That fails
/// with 409 if the import has already finished.
#[utoipa::path(patch, path = "/api/imports/{id}", security(("nostr" = [])), request_body = ImportEdit,
    responses((status = OK, body = ImportSummary)))]
pub async fn restart(
    gateway: GatewayState,
    Path(id): Path<ImportId>,
    request: Parts,
    body: Body,
) -> Result<Json<ImportSummary>> {
    let caller = Requester::of(&gateway, &request).await?;
    let _list_permit = acquire_list_permit(&gateway, &caller, body.size_hint().upper()).await?;
    let library = &gateway.library;
    let import = match caller.json(&gateway, body, to_usize(MAX_METAINFO.0)).await? {
        ImportEdit { select, visibility: None } => {
            library.imports().restart_import(caller.owner, id, select).await?
        }
        ImportEdit { select: None, visibility: Some(Visibility::Unlisted) } => {
            library.imports().unlist_import(caller.owner, id).await?
        }
        _ => {
            let message =
                "an import's visibility can be changed only to unlisted, and with no select";
            return Err(ApiError::bad_request(message));
        }
    };
    Ok(Json(summarize(import)))
}

/// Cancels an import, or removes the record of one that has ended. Files that it has stored are
/// kept.
#[utoipa::path(delete, path = "/api/imports/{id}", security(("nostr" = [])),
    params(CancelQuery), responses((status = NO_CONTENT, description = "The import is removed")))]
pub async fn remove(
    gateway: GatewayState,
    Path(id): Path<ImportId>,
    request: Parts,
) -> Result<StatusCode> {
    let owner = Requester::of(&gateway, &request).await?.owner;
    let CancelQuery { if_finished } = extract::query(&request)?;
    gateway.library.imports().remove_import(owner, id, if_finished).await?;
    Ok(StatusCode::NO_CONTENT)
}
