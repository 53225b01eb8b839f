//! Blossom: BUD-01 (get), 02 (upload), 04 (mirror), 05 (media), 06 (preflight) and 12 (list, delete).

use std::sync::Arc;

use axum::{
    Json,
    body::Body,
    http::{Method, Request, StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};

use futures_util::{Stream, stream};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use super::{
    Gateway, State,
    api::SMALL_BODY,
    auth::{self, Verb},
    body,
    descriptor::Descriptor,
    download,
    error::{ApiError, Result},
    extract::{self, Path},
    json_stream::{self, BATCH},
};
use crate::{
    catalog::{self, File, Page, Position, Scope},
    content::{ContentId, FileName, Owner, Timestamp, Visibility, parse_public_key},
    fetch::Web,
    library::{Added, Offer},
};

/// `<sha256>`, with any extension or none.
pub fn blob_id(segment: &str) -> Result<ContentId> {
    let hash = segment.split('.').next().unwrap_or_default();
    hash.parse().map_err(|reason| ApiError::not_found(format!("there is no such route ({reason})")))
}

/// The bytes with this SHA-256, which may have any extension.
#[utoipa::path(get, path = "/{blob}",
    responses((status = OK, description = "The bytes"), (status = PARTIAL_CONTENT, description = "The ranges that were asked for")))]
pub async fn get(gateway: State, Path(blob): Path<String>, request: Parts) -> Result<Response> {
    send(&gateway, blob_id(&blob)?, &request).await
}

/// The blob that a request gets, if it is a GET as clients spell it. The router takes the others.
pub fn plainly_asked<B>(request: &Request<B>) -> Option<ContentId> {
    let (hash, rest) = request.uri().path().strip_prefix('/')?.split_at_checked(64)?;
    let is_extension = rest.starts_with('.') && !rest.contains(['/', '%']);
    (request.method() == Method::GET && (rest.is_empty() || is_extension))
        .then(|| hash.parse().ok())?
}

pub async fn send(gateway: &Gateway, id: ContentId, request: &Parts) -> Result<Response> {
    let content = gateway.library.store.content(id).await?;
    let content =
        content.ok_or_else(|| ApiError::not_found("no blob with this SHA-256 is stored here"))?;
    let has_torrent = request.method == Method::HEAD && content.size > 0;
    let mut response =
        download::respond(gateway, request, content, &gateway.traffic.http_bytes).await?;
    // A GET goes without, because every byte of its head counts.
    if has_torrent {
        download::name_torrent(&mut response, &gateway.links.torrent(id));
    }
    Ok(response)
}

/// Ends your hold on a blob.
#[utoipa::path(delete, path = "/{blob}", security(("blossom" = [])),
    responses((status = OK, description = "`deleted`")))]
pub async fn delete(
    gateway: State,
    Path(blob): Path<String>,
    request: Parts,
) -> Result<Json<serde_json::Value>> {
    let id = blob_id(&blob)?;
    let grant = auth::blossom(&gateway, &request, Verb::Delete)?;
    if !grant.hashes.contains(&id) {
        return Err(ApiError::unauthorized(format!("the token has no x tag for {id}")));
    }
    download::check_preconditions(&gateway, &request, id).await?;
    gateway.library.remove_file(Owner::Key(grant.signer), id, false).await?;
    Ok(Json(serde_json::json!({ "deleted": id })))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct UploadQuery {
    #[serde(default, deserialize_with = "extract::optional")]
    name: Option<FileName>,
    #[serde(default, deserialize_with = "extract::optional")]
    visibility: Option<Visibility>,
}

/// The token is checked before all else: clients sign only when they get exactly 401.
fn offer(gateway: &Gateway, request: &Parts, verb: Verb) -> Result<Offer> {
    let (length_header, type_header) = match request.method {
        Method::HEAD => ("X-Content-Length", "X-Content-Type"),
        _ => ("Content-Length", "Content-Type"),
    };
    let unsigned = gateway.library.policy.uploads().anonymous
        && !request.headers.contains_key(header::AUTHORIZATION);
    let grant = if unsigned { None } else { Some(auth::blossom(gateway, request, verb)?) };
    let UploadQuery { name, visibility } = extract::query(request)?;
    Ok(Offer {
        signer: grant.as_ref().map(|grant| grant.signer),
        authorized: grant.map(|grant| grant.hashes),
        hash: extract::header(&request.headers, "X-SHA-256")?,
        size: extract::header(&request.headers, length_header)?,
        label: extract::header(&request.headers, type_header)?,
        name,
        visibility,
        ..Offer::default()
    })
}

/// Whether an upload would be taken, by its `X-SHA-256`, `X-Content-Length` and `X-Content-Type`.
#[utoipa::path(head, path = "/upload", security(("blossom" = []), ()), params(UploadQuery),
    responses((status = OK, description = "It would. A key with a quota is told its `X-Quota-Left`, in bytes")))]
pub async fn preflight(gateway: State, request: Parts) -> Result<Response> {
    let offer = offer(&gateway, &request, Verb::Upload)?;
    let signer = offer.signer;
    let mut response =
        gateway.library.admit_file(offer).await.map(drop).map_err(ApiError::from).into_response();
    if let Some(key) = signer
        && let Some(left) = gateway.library.quota_left(Owner::Key(key)).await?
    {
        response.headers_mut().insert("x-quota-left", left.into());
    }
    Ok(response)
}

/// Stores a file.
#[utoipa::path(put, path = "/upload", security(("blossom" = []), ()), params(UploadQuery),
    request_body(content_type = "*/*"),
    responses((status = CREATED, body = Descriptor), (status = OK, description = "It was here already", body = Descriptor)))]
pub async fn upload(
    gateway: State,
    request: Parts,
    body: Body,
) -> Result<(StatusCode, Json<Descriptor>)> {
    let admitted = gateway.library.admit_file(offer(&gateway, &request, Verb::Upload)?).await?;
    let added = gateway.library.upload_file(admitted, body::frames(&gateway, body)).await?;
    Ok((status(&gateway, &added), Json(Descriptor::new(&gateway.links, added.item))))
}

/// Whether an image or a video would be taken.
#[utoipa::path(head, path = "/media", security(("blossom" = []), ()), params(UploadQuery),
    responses((status = OK, description = "It would")))]
pub async fn preflight_media(gateway: State, request: Parts) -> Result<StatusCode> {
    gateway.library.admit_media(offer(&gateway, &request, Verb::Media)?).await?;
    Ok(StatusCode::OK)
}

/// Stores a cleaned copy of an image or a video.
#[utoipa::path(put, path = "/media", security(("blossom" = []), ()), params(UploadQuery),
    request_body(content_type = "*/*"),
    responses((status = CREATED, body = Descriptor), (status = OK, description = "It was here already", body = Descriptor)))]
pub async fn upload_media(
    gateway: State,
    request: Parts,
    body: Body,
) -> Result<(StatusCode, Json<Descriptor>)> {
    // The bytes decide what this is, so a wrong label is no reason to refuse it.
    let offer = Offer { label: None, ..offer(&gateway, &request, Verb::Media)? };
    let admitted = gateway.library.admit_media(offer).await?;
    let (added, original) =
        gateway.library.upload_media(admitted, body::frames(&gateway, body)).await?;
    Ok((status(&gateway, &added), Json(Descriptor::of_copy(&gateway.links, added.item, original))))
}

#[derive(Deserialize, ToSchema)]
struct Mirror {
    url: String,
}

/// Stores the file that is at a URL.
#[utoipa::path(put, path = "/mirror", security(("blossom" = []), ()), params(UploadQuery), request_body = Mirror,
    responses((status = CREATED, body = Descriptor), (status = OK, description = "It was here already", body = Descriptor)))]
pub async fn mirror(
    gateway: State,
    request: Parts,
    body: Body,
) -> Result<(StatusCode, Json<Descriptor>)> {
    let offer = offer(&gateway, &request, Verb::Upload)?;
    let Mirror { url } = body::json(&body::whole(&gateway, body, SMALL_BODY).await?)?;
    let web =
        Web::of_url(&url).map_err(|reason| ApiError::bad_request(format!("url: {reason}")))?;
    let added = gateway.library.mirror(offer, web).await?;
    Ok((status(&gateway, &added), Json(Descriptor::new(&gateway.links, added.item))))
}

fn status(gateway: &Gateway, added: &Added<File>) -> StatusCode {
    if added.is_new && !gateway.library.policy.uploads().always_answer_200 {
        StatusCode::CREATED
    } else {
        StatusCode::OK
    }
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct ListQuery {
    #[serde(default, deserialize_with = "extract::optional")]
    cursor: Option<ContentId>,
    #[serde(default, deserialize_with = "extract::optional")]
    limit: Option<usize>,
    #[serde(default, deserialize_with = "extract::optional")]
    since: Option<u64>,
    #[serde(default, deserialize_with = "extract::optional")]
    until: Option<u64>,
}

/// A key's files. Another key's token sees only the public ones.
#[utoipa::path(get, path = "/list/{pubkey}", security(("blossom" = [])), params(ListQuery),
    responses((status = OK, body = Vec<Descriptor>)))]
pub async fn list(gateway: State, Path(pubkey): Path<String>, request: Parts) -> Result<Response> {
    let grant = auth::blossom(&gateway, &request, Verb::List)?;
    let key = parse_public_key(&pubkey).map_err(ApiError::bad_request)?;
    let query: ListQuery = extract::query(&request)?;
    let (owner, is_own) = (Owner::Key(key), key == grant.signer);
    let page = Page {
        scope: if is_own { Scope::OwnedBy(owner) } else { Scope::PublishedBy(owner) },
        search: String::new(),
        since: query.since.map(Timestamp),
        until: query.until.map(Timestamp),
        after: match query.cursor {
            Some(cursor) => Some(position(&gateway, owner, is_own, cursor).await?),
            None => None,
        },
        limit: query.limit.unwrap_or(usize::MAX),
    };
    Ok(json_stream::respond(String::new(), batches(gateway.0, page), ""))
}

async fn position(
    gateway: &Gateway,
    owner: Owner,
    is_own: bool,
    cursor: ContentId,
) -> Result<Position> {
    match gateway.library.catalog.position_of_file(owner, cursor).await? {
        Some((position, visibility)) if is_own || visibility == Visibility::Public => Ok(position),
        _ => Err(ApiError::bad_request(
            "the cursor is not in this list; it may have been removed, so start again",
        )),
    }
}

/// Clients take a short page for the last one, so a list has no upper limit. It is streamed instead.
fn batches(
    gateway: Arc<Gateway>,
    page: Page,
) -> impl Stream<Item = catalog::Result<Vec<Descriptor>>> {
    stream::try_unfold((gateway, page), |(gateway, mut page)| async move {
        let files = gateway
            .library
            .catalog
            .files(&Page { limit: page.limit.min(BATCH), ..page.clone() })
            .await?;
        let Some(&(last, _)) = files.last() else { return Ok(None) };
        page.after = Some(last);
        page.limit -= files.len();
        let batch =
            files.into_iter().map(|(_, file)| Descriptor::new(&gateway.links, file)).collect();
        Ok(Some((batch, (gateway, page))))
    })
}

#[cfg(test)]
proptest::proptest! {
    #![proptest_config(crate::properties::config())]

    #[test]
    fn the_short_way_agrees_with_the_router(path in "/[0-9a-fA-F]{63,65}[./x%]{0,3}", query in "(\\?[a/%]{0,2})?") {
        let asked = plainly_asked(&Request::get(format!("{path}{query}")).body(()).unwrap());
        let routed = blob_id(&path[1..]).ok().filter(|_| !path[1..].contains(['/', '%']));
        proptest::prop_assert_eq!(asked, routed);
    }
}
