//! /api/imports.

use std::{convert::Infallible, ops::Range, sync::Arc};

use axum::{
    Json,
    body::{Body, HttpBody},
    http::{StatusCode, request::Parts},
    response::{IntoResponse, Response},
};
use futures_util::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::{IntoParams, ToSchema};

use super::{
    CancelQuery,
    collections::{self, room_for},
};
use crate::{
    catalog::{Collection, File, Import},
    content::{
        ContentId, FileName, ImportId, RelativePath, Target, Timestamp, Visibility, in_memory,
    },
    http::{
        Gateway, State,
        auth::{self, Caller},
        body,
        descriptor::{CollectionDescriptor, Descriptor},
        error::{ApiError, Result},
        extract::{self, Path},
        json_stream::{self, BATCH},
    },
    library::{NewImport, Pick},
    store,
    torrent::{MAX_FILES, MAX_METAINFO, Metainfo, Torrent, index_ranges},
};

const MIRRORED_SHOWN: usize = 1000;

#[derive(Serialize, ToSchema)]
#[schema(as = Import)]
pub struct Summary {
    id: ImportId,
    /// Empty for a .torrent that was uploaded.
    source: String,
    name: Option<FileName>,
    /// `queued`, `running`, `done` or `failed`.
    status: String,
    /// From 0 to 100, or null when it is not known.
    progress: Option<i64>,
    /// Why it failed, or why it is queued again.
    error: Option<String>,
    size: Option<u64>,
    /// Null for the gateway's default.
    visibility: Option<Visibility>,
    created: Timestamp,
    #[serde(skip_serializing_if = "Option::is_none")]
    mirror: Option<String>,
}

impl From<Import> for Summary {
    fn from(import: Import) -> Self {
        let status = import.status().to_owned();
        let job = import.job.filter(|_| status != "done");
        let (progress, error) = job.map_or((Some(100), None), |job| (job.progress, job.error));
        let Import {
            id, source, title: name, size, created_at: created, mirror, visibility, ..
        } = import;
        Self { id, source, name, status, progress, error, size, visibility, created, mirror }
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct ListQuery {
    /// For admins: the newest imports of the mirrors, in place of your own.
    #[serde(default, deserialize_with = "extract::optional")]
    mirrors: Option<bool>,
}

/// Your imports, newest first.
#[utoipa::path(get, path = "/api/imports", security(("nostr" = [])), params(ListQuery),
    responses((status = OK, description = "`imports`, each an Import")))]
pub async fn list(gateway: State, request: Parts) -> Result<Json<Value>> {
    let (owner, catalog) = (Caller::of(&gateway, &request).await?.owner, &gateway.library.catalog);
    let imports = if extract::query::<ListQuery>(&request)?.mirrors == Some(true) {
        auth::require_admin(&gateway, owner)?;
        catalog.mirrored(MIRRORED_SHOWN).await?
    } else {
        catalog.imports(owner).await?
    };
    Ok(Json(json!({ "imports": imports.into_iter().map(Summary::from).collect::<Vec<_>>() })))
}

/// These go with a body that is a .torrent.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct TorrentQuery {
    #[serde(default, deserialize_with = "extract::optional")]
    visibility: Option<Visibility>,
    /// Indexes, as in `0,2,6-8`, or `none`.
    #[serde(default, deserialize_with = "extract::optional")]
    select: Option<String>,
}

fn indexes(list: &str) -> Result<Vec<Pick>> {
    let ranges = if list == "none" { Some(Vec::new()) } else { index_ranges(list) };
    let ranges = ranges.ok_or_else(|| ApiError::bad_request("select is like 0,2,6-8, or none"))?;
    Ok(ranges.into_iter().flatten().take(2 * MAX_FILES + 1).map(Pick::Index).collect())
}

/// Starts to fetch a source, or the files of the .torrent that is the body.
#[utoipa::path(post, path = "/api/imports", security(("nostr" = [])), params(TorrentQuery),
    request_body(content((NewImport = "application/json"), ("application/x-bittorrent"))),
    responses((status = ACCEPTED, body = Summary)))]
pub async fn start(
    gateway: State,
    request: Parts,
    body: Body,
) -> Result<(StatusCode, Json<Summary>)> {
    let caller = Caller::of(&gateway, &request).await?;
    let _room = room_for(&gateway, &caller, body.size_hint().upper()).await?;
    let bytes = body::whole(&gateway, body, in_memory(MAX_METAINFO.0)).await?;
    caller.check_payload(ContentId::of(&bytes))?;
    let label = extract::header::<String>(&request.headers, "Content-Type")?.unwrap_or_default();
    let (new, uploaded) = if bytes.starts_with(b"d") || label.ends_with("bittorrent") {
        let TorrentQuery { visibility, select } = extract::query(&request)?;
        let new = NewImport {
            visibility,
            select: select.as_deref().map(indexes).transpose()?,
            ..NewImport::default()
        };
        (new, Some(Metainfo::parse(bytes.into()).map_err(ApiError::bad_request)?))
    } else {
        (body::json(&bytes)?, None)
    };
    let import = gateway.library.start_import(caller.owner, new, uploaded).await?;
    Ok((StatusCode::ACCEPTED, Json(import.into())))
}

#[derive(Serialize)]
struct Member {
    #[serde(flatten)]
    descriptor: Descriptor,
    path: RelativePath,
}

/// An import, with the `files` that it has made, each a Descriptor, and their `collection` if any.
#[utoipa::path(get, path = "/api/imports/{id}", security(("nostr" = [])), responses((status = OK, body = Summary)))]
pub async fn details(gateway: State, Path(id): Path<ImportId>, request: Parts) -> Result<Response> {
    let (library, viewer) = (&gateway.library, Caller::of(&gateway, &request).await?.owner);
    let import = library.import(viewer, id).await?;
    let (owner, result, mut head) = (import.owner, import.result, json!(Summary::from(import)));
    if let Some(Target::Torrent(infohash)) = result
        && let Some(collection) = library.catalog.collection(infohash, Some(owner)).await?
        && let Some(torrent) =
            library.store.torrent(infohash).await?.filter(|_| collection.owner == owner)
    {
        head["collection"] = json!(CollectionDescriptor::new(&gateway.links, collection.clone()));
        return Ok(collections::with_files(gateway, head, collection, torrent, members));
    }
    let file = match result {
        Some(Target::Content(id)) => library.catalog.file(owner, id).await?,
        _ => None,
    };
    head["files"] =
        file.map(|file| json!(Descriptor::new(&gateway.links, file))).into_iter().collect();
    Ok(Json(head).into_response())
}

/// Each has the links of the collection's torrent.
async fn members(
    gateway: Arc<Gateway>,
    collection: Collection,
    torrent: Arc<Torrent>,
    range: Range<usize>,
) -> store::Result<Vec<Member>> {
    let library = &gateway.library;
    let (paths, mut members) =
        (library.catalog.collection_paths(&collection, range.clone()).await?, Vec::new());
    for (path, file) in paths.into_iter().zip(&torrent.files()[range]) {
        let content = library.store.content(file.content).await?.ok_or(store::Error::Gone)?;
        let file = File {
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
        members.push(Member { descriptor: Descriptor::new(&gateway.links, file), path });
    }
    Ok(members)
}

/// The files of an import's torrent, to select from.
#[utoipa::path(get, path = "/api/imports/{id}/contents", security(("nostr" = [])),
    responses((status = OK, description = "`files`, each with `index`, `path` and `size`")))]
pub async fn contents(
    gateway: State,
    Path(id): Path<ImportId>,
    request: Parts,
) -> Result<Response> {
    let (library, viewer) = (&gateway.library, Caller::of(&gateway, &request).await?.owner);
    let known = library.metainfo_of(&library.import(viewer, id).await?).await?;
    let known = known.ok_or_else(|| {
        ApiError::not_found("this import has no list of files yet, or has made its own")
    })?;
    let files = stream::iter(known.info.files)
        .map(|file| json!({ "index": file.index, "path": file.path, "size": file.size }));
    Ok(json_stream::respond(
        "{\"files\":".into(),
        files.chunks(BATCH).map(Ok::<_, Infallible>),
        "}",
    ))
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct ImportEdit {
    select: Option<Vec<Pick>>,
    /// Only `unlisted`, and with no `select`.
    visibility: Option<Visibility>,
}

/// Runs an import that has failed or has only listed its files, perhaps with another selection.
/// With `visibility`, it only unlists what the import will make, and answers 409 if that is made already.
#[utoipa::path(patch, path = "/api/imports/{id}", security(("nostr" = [])), request_body = ImportEdit,
    responses((status = OK, body = Summary)))]
pub async fn restart(
    gateway: State,
    Path(id): Path<ImportId>,
    request: Parts,
    body: Body,
) -> Result<Json<Summary>> {
    let caller = Caller::of(&gateway, &request).await?;
    let _room = room_for(&gateway, &caller, body.size_hint().upper()).await?;
    let library = &gateway.library;
    let import = match caller.json(&gateway, body, in_memory(MAX_METAINFO.0)).await? {
        ImportEdit { select, visibility: None } => {
            library.restart_import(caller.owner, id, select).await?
        }
        ImportEdit { select: None, visibility: Some(Visibility::Unlisted) } => {
            library.unlist_import(caller.owner, id).await?
        }
        _ => {
            let message =
                "an import's visibility can be changed only to unlisted, and with no select";
            return Err(ApiError::bad_request(message));
        }
    };
    Ok(Json(import.into()))
}

/// Cancels an import, or forgets one that has ended. The files that it has made stay.
#[utoipa::path(delete, path = "/api/imports/{id}", security(("nostr" = [])),
    params(CancelQuery), responses((status = NO_CONTENT, description = "It is gone")))]
pub async fn remove(
    gateway: State,
    Path(id): Path<ImportId>,
    request: Parts,
) -> Result<StatusCode> {
    let owner = Caller::of(&gateway, &request).await?.owner;
    let CancelQuery { if_finished } = extract::query(&request)?;
    gateway.library.remove_import(owner, id, if_finished).await?;
    Ok(StatusCode::NO_CONTENT)
}
