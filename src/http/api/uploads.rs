//! /api/uploads: tus 1.0, with its creation, termination and expiration extensions.

use axum::{
    Json,
    body::Body,
    http::{HeaderMap, HeaderValue, StatusCode, request::Parts},
    response::{IntoResponse, Response},
};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::CancelQuery;
use crate::{
    catalog::Upload,
    content::{ContentId, FileName, Timestamp, UploadId},
    http::{
        Gateway, State,
        auth::Caller,
        body,
        descriptor::Descriptor,
        error::{ApiError, Result},
        extract::{self, Path},
    },
    library,
};

pub const PATH: &str = "/api/uploads";
const VERSION: HeaderValue = HeaderValue::from_static("1.0.0");
const BYTES: &str = "application/offset+octet-stream";

/// The answer to `OPTIONS`.
pub fn capabilities(gateway: &Gateway, mut response: Response) -> Response {
    let headers = response.headers_mut();
    headers.insert("tus-extension", HeaderValue::from_static("creation,expiration,termination"));
    headers.insert("tus-max-size", gateway.library.policy.uploads().max_size.0.into());
    versioned(response)
}

pub fn versioned(mut response: Response) -> Response {
    response.headers_mut().insert("tus-resumable", VERSION);
    response.headers_mut().insert("tus-version", VERSION);
    response
}

async fn caller(gateway: &Gateway, request: &Parts) -> Result<Caller> {
    let caller = Caller::uploading(gateway, request).await?;
    if request.headers.get("tus-resumable") != Some(&VERSION) {
        let message = "this route speaks tus, and needs the header Tus-Resumable: 1.0.0";
        return Err(ApiError::new(StatusCode::PRECONDITION_FAILED, "precondition_failed", message));
    }
    Ok(caller)
}

/// tus-js-client takes any failure of a HEAD for a lost upload, and starts again from zero. The one
/// status at which it waits and asks again is 423.
pub fn as_locked(error: ApiError) -> ApiError {
    match error.status {
        StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS => {
            error.with_status(StatusCode::LOCKED)
        }
        _ => error,
    }
}

/// Clients start again when they get 404, so no id is malformed.
fn upload_id(text: &str) -> Result<UploadId> {
    Ok(text.parse().map_err(|_| library::Error::NoSuchUpload)?)
}

fn number(request: &Parts, name: &str) -> Result<u64> {
    let missing = || ApiError::bad_request(format!("this needs {name}, as a number of bytes"));
    extract::header(&request.headers, name).ok().flatten().ok_or_else(missing)
}

fn reply(status: StatusCode, upload: library::Result<Upload>) -> Result<Response> {
    let upload = match upload {
        Ok(upload) => upload,
        Err(error @ library::Error::WrongOffset { received, .. }) => {
            return Ok(([("upload-offset", received)], ApiError::from(error)).into_response());
        }
        // To a tus client, 409 means "ask for the offset and go on".
        Err(error @ library::Error::WrongHash { .. }) => {
            return Err(ApiError::new(
                StatusCode::UNPROCESSABLE_ENTITY,
                "wrong_hash",
                error.to_string(),
            ));
        }
        Err(error) => return Err(error.into()),
    };
    let mut headers = HeaderMap::new();
    headers.insert("upload-offset", upload.progress.received.into());
    headers.insert("upload-length", upload.length.into());
    let texts = [
        ("location", (status == StatusCode::CREATED).then(|| format!("{PATH}/{}", upload.id))),
        ("upload-expires", Some(httpdate::fmt_http_date(upload.expires_at.into()))),
        ("x-sha-256", upload.content.map(|id| id.to_string())),
        (
            "upload-metadata",
            Some(upload.metadata).filter(|text| !text.is_empty() && status == StatusCode::OK),
        ),
    ];
    for (name, text) in texts {
        if let Some(value) = text.and_then(|text| HeaderValue::try_from(text).ok()) {
            headers.insert(name, value);
        }
    }
    Ok((status, headers).into_response())
}

/// Starts a resumable upload, which takes its whole length from the quota.
#[utoipa::path(post, path = "/api/uploads", security(("nostr" = []), ()),
    params(
        ("Tus-Resumable" = String, Header, example = "1.0.0"),
        ("Upload-Length" = u64, Header),
        ("Upload-Metadata" = Option<String>, Header, description = "`filename`, `filetype`, `visibility`, `sha256`, `if_held`, `resume` and `folder`"),
    ),
    responses((status = CREATED, description = "Its URL is in `Location`, and where to go on from in `Upload-Offset`")))]
pub async fn create(gateway: State, request: Parts) -> Result<Response> {
    let owner = caller(&gateway, &request).await?.owner;
    if request.headers.contains_key("upload-concat") {
        return Err(ApiError::bad_request(
            "this gateway does not join uploads (Upload-Concat); turn off parallel uploads",
        ));
    }
    let length = number(&request, "Upload-Length")?;
    let metadata = extract::header(&request.headers, "Upload-Metadata")?.unwrap_or_default();
    reply(StatusCode::CREATED, gateway.library.create_upload(owner, length, metadata).await)
}

/// Where to go on from. It ends any `PATCH` of this upload that is still open.
#[utoipa::path(head, path = "/api/uploads/{id}", security(("nostr" = []), ()),
    params(("Tus-Resumable" = String, Header, example = "1.0.0")),
    responses((status = OK, description = "`Upload-Offset`, and `X-SHA-256` if it is finished"),
        (status = LOCKED, description = "The gateway cannot tell just now; ask again")))]
pub async fn offset(gateway: State, Path(id): Path<String>, request: Parts) -> Result<Response> {
    let owner = caller(&gateway, &request).await.map_err(as_locked)?.owner;
    let upload = gateway.library.settle_upload(owner, upload_id(&id)?).await;
    reply(StatusCode::OK, upload).map_err(as_locked)
}

/// Adds bytes to an upload. The last of them make the file.
#[utoipa::path(patch, path = "/api/uploads/{id}", security(("nostr" = []), ()),
    params(("Tus-Resumable" = String, Header, example = "1.0.0"), ("Upload-Offset" = u64, Header)),
    request_body(content_type = "application/offset+octet-stream"),
    responses((status = NO_CONTENT, description = "`Upload-Offset` bytes are on disk. With the last comes `X-SHA-256`")))]
pub async fn append(
    gateway: State,
    Path(id): Path<String>,
    request: Parts,
    body: Body,
) -> Result<Response> {
    let (owner, id) = (caller(&gateway, &request).await?.owner, upload_id(&id)?);
    let label: String = extract::header(&request.headers, "Content-Type")?.unwrap_or_default();
    if !label.to_ascii_lowercase().starts_with(BYTES) {
        let message = format!("the Content-Type of an upload's bytes is {BYTES}");
        return Err(ApiError::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "unsupported", message));
    }
    let more = library::More {
        offset: number(&request, "Upload-Offset")?,
        length: extract::header(&request.headers, "Content-Length")?,
        body: Box::pin(body::frames(&gateway, body)),
    };
    reply(StatusCode::NO_CONTENT, gateway.library.append_to_upload(owner, id, more).await)
}

/// Cancels an upload. What a finished one made stays.
#[utoipa::path(delete, path = "/api/uploads/{id}", security(("nostr" = []), ()),
    params(("Tus-Resumable" = String, Header, example = "1.0.0"), CancelQuery),
    responses((status = NO_CONTENT, description = "It is gone")))]
pub async fn cancel(gateway: State, Path(id): Path<String>, request: Parts) -> Result<StatusCode> {
    let owner = caller(&gateway, &request).await?.owner;
    let CancelQuery { if_finished } = extract::query(&request)?;
    gateway.library.cancel_upload(owner, upload_id(&id)?, if_finished).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// For clients that cannot send `PATCH` or `DELETE`.
#[utoipa::path(post, path = "/api/uploads/{id}", security(("nostr" = []), ()),
    params(("X-HTTP-Method-Override" = String, Header)),
    responses((status = "2XX", description = "As for the method that is named")))]
pub async fn overridden(
    gateway: State,
    id: Path<String>,
    request: Parts,
    body: Body,
) -> Result<Response> {
    let method: Option<String> = extract::header(&request.headers, "X-HTTP-Method-Override")?;
    Ok(match method.unwrap_or_default().to_ascii_uppercase().as_str() {
        "HEAD" => offset(gateway, id, request).await.into_response(),
        "PATCH" => append(gateway, id, request, body).await.into_response(),
        "DELETE" => cancel(gateway, id, request).await.into_response(),
        _ => {
            return Err(ApiError::bad_request(
                "X-HTTP-Method-Override must be HEAD, PATCH or DELETE",
            ));
        }
    })
}

#[derive(Serialize, ToSchema)]
pub struct UploadDetails {
    offset: u64,
    length: u64,
    expires: Timestamp,
    /// Once it is finished.
    sha256: Option<ContentId>,
    /// The file that it made.
    file: Option<Descriptor>,
    /// Whether you had that file before this upload.
    was_held: bool,
}

/// How far an upload is, and the file that it made.
#[utoipa::path(get, path = "/api/uploads/{id}", security(("nostr" = []), ()), responses((status = OK, body = UploadDetails)))]
pub async fn details(
    gateway: State,
    Path(id): Path<String>,
    request: Parts,
) -> Result<Json<UploadDetails>> {
    let owner = Caller::uploading(&gateway, &request).await?.owner;
    let upload = gateway.library.upload(owner, upload_id(&id)?).await?;
    let file = gateway.library.uploaded_file(&upload).await?;
    Ok(Json(UploadDetails {
        offset: upload.progress.received,
        length: upload.length,
        expires: upload.expires_at,
        sha256: upload.content,
        // An unsigned uploader must not learn what others have uploaded.
        was_held: upload.was_held && upload.owner.key().is_some(),
        file: file.map(|file| Descriptor::new(&gateway.links, file)),
    }))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Which {
    /// Only the uploads with this `folder` in their metadata, and the parts that they made.
    #[serde(default, deserialize_with = "extract::optional")]
    folder: Option<FileName>,
}

/// Cancels all of your unfinished uploads.
#[utoipa::path(delete, path = "/api/uploads", security(("nostr" = []), ()), params(Which, CancelQuery),
    responses((status = NO_CONTENT, description = "They are gone")))]
pub async fn cancel_all(gateway: State, request: Parts) -> Result<StatusCode> {
    let Which { folder } = extract::query(&request)?;
    // Unsigned uploads are many people's.
    let caller = match folder {
        Some(_) => Caller::uploading(&gateway, &request).await?,
        None => Caller::of(&gateway, &request).await?,
    };
    let CancelQuery { if_finished } = extract::query(&request)?;
    gateway.library.cancel_uploads(caller.owner, folder, if_finished).await?;
    Ok(StatusCode::NO_CONTENT)
}
