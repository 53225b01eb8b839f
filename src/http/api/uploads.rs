//! /api/uploads: resumable uploads. The protocol is tus 1.0, with its creation, termination and
//! expiration extensions.

use axum::{
    Json,
    body::Body,
    http::{HeaderMap, HeaderValue, StatusCode, request::Parts},
    response::{IntoResponse, Response},
};
use serde::Deserialize;
use utoipa::IntoParams;

use super::request::CancelQuery;
use crate::{
    api::UploadDetails,
    catalog::UploadRecord,
    content::{FileName, UploadId},
    http::{
        Gateway, GatewayState,
        auth::Requester,
        body,
        descriptor::describe_file,
        error::{ApiError, Result},
        extract::{self, Path},
    },
    library,
};

pub const PATH: &str = "/api/uploads";
const TUS_VERSION: HeaderValue = HeaderValue::from_static("1.0.0");
const PATCH_MEDIA_TYPE: &str = "application/offset+octet-stream";

/// Adds the headers that advertise the gateway's tus support to the reply to `OPTIONS`.
pub fn with_capability_headers(gateway: &Gateway, mut response: Response) -> Response {
    let headers = response.headers_mut();
    headers.insert("tus-extension", HeaderValue::from_static("creation,expiration,termination"));
    headers.insert("tus-max-size", gateway.library.policy().uploads().max_size.0.into());
    with_version_headers(response)
}

/// Adds the tus version headers, which the protocol requires on every reply.
pub fn with_version_headers(mut response: Response) -> Response {
    response.headers_mut().insert("tus-resumable", TUS_VERSION);
    response.headers_mut().insert("tus-version", TUS_VERSION);
    response
}

/// Authenticates the request, and checks that it uses the supported version of tus.
async fn caller(gateway: &Gateway, request: &Parts) -> Result<Requester> {
    let caller = Requester::uploading(gateway, request).await?;
    if request.headers.get("tus-resumable") != Some(&TUS_VERSION) {
        let message = "this route speaks tus, and needs the header Tus-Resumable: 1.0.0";
        return Err(ApiError::new(StatusCode::PRECONDITION_FAILED, "precondition_failed", message));
    }
    Ok(caller)
}

/// Changes the status of a transient error to 423 (Locked). When a HEAD fails with any other
/// status, tus-js-client assumes that the upload is lost and restarts from zero. After 423 it waits
/// and retries.
pub fn transient_as_locked(error: ApiError) -> ApiError {
    match error.status {
        StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS => {
            error.with_status(StatusCode::LOCKED)
        }
        _ => error,
    }
}

/// Parses an upload id. A malformed id gets 404 rather than 400, because 404 makes clients start a
/// new upload.
fn upload_id(text: &str) -> Result<UploadId> {
    Ok(text.parse().map_err(|_| library::Error::NoSuchUpload)?)
}

fn byte_count_header(request: &Parts, name: &str) -> Result<u64> {
    let missing = || ApiError::bad_request(format!("this needs {name}, as a number of bytes"));
    extract::header(&request.headers, name).ok().flatten().ok_or_else(missing)
}

/// Builds the tus reply, which has the upload's state in its headers.
fn reply(status: StatusCode, upload: library::Result<UploadRecord>) -> Result<Response> {
    let upload = match upload {
        Ok(upload) => upload,
        Err(error @ library::Error::WrongOffset { received, .. }) => {
            return Ok(([("upload-offset", received)], ApiError::from(error)).into_response());
        }
        // This error is 409 elsewhere, but a tus client takes 409 to mean "get the offset and
        // resume".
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

/// Starts a resumable upload. Its whole length counts against your quota from the start.
#[utoipa::path(post, path = "/api/uploads", security(("nostr" = []), ()),
    params(
        ("Tus-Resumable" = String, Header, example = "1.0.0"),
        ("Upload-Length" = u64, Header),
        ("Upload-Metadata" = Option<String>, Header, description = "`filename`, `filetype`, `visibility`, `sha256`, `if_held`, `resume` and `folder`"),
    ),
    responses((status = CREATED, description = "`Location` has the upload's URL, and `Upload-Offset` the offset to send from")))]
pub async fn create(gateway: GatewayState, request: Parts) -> Result<Response> {
    let owner = caller(&gateway, &request).await?.owner;
    if request.headers.contains_key("upload-concat") {
        return Err(ApiError::bad_request(
            "this gateway does not join uploads (Upload-Concat); turn off parallel uploads",
        ));
    }
    let length = byte_count_header(&request, "Upload-Length")?;
    let metadata = extract::header(&request.headers, "Upload-Metadata")?.unwrap_or_default();
    reply(
        StatusCode::CREATED,
        gateway.library.resumable_uploads().create_upload(owner, length, metadata).await,
    )
}

/// Returns the offset to resume from. Any `PATCH` of this upload that is still running is ended.
#[utoipa::path(head, path = "/api/uploads/{id}", security(("nostr" = []), ()),
    params(("Tus-Resumable" = String, Header, example = "1.0.0")),
    responses((status = OK, description = "`Upload-Offset`, and `X-SHA-256` if the upload has finished"),
        (status = LOCKED, description = "The offset is temporarily unavailable; retry")))]
pub async fn offset(
    gateway: GatewayState,
    Path(id): Path<String>,
    request: Parts,
) -> Result<Response> {
    let owner = caller(&gateway, &request).await.map_err(transient_as_locked)?.owner;
    let upload = gateway.library.resumable_uploads().current_offset(owner, upload_id(&id)?).await;
    reply(StatusCode::OK, upload).map_err(transient_as_locked)
}

/// Appends bytes to an upload. The request that completes the upload also creates the file.
#[utoipa::path(patch, path = "/api/uploads/{id}", security(("nostr" = []), ()),
    params(("Tus-Resumable" = String, Header, example = "1.0.0"), ("Upload-Offset" = u64, Header)),
    request_body(content_type = "application/offset+octet-stream"),
    responses((status = NO_CONTENT, description = "`Upload-Offset` bytes are on disk. A finished upload also has `X-SHA-256`")))]
pub async fn append(
    gateway: GatewayState,
    Path(id): Path<String>,
    request: Parts,
    body: Body,
) -> Result<Response> {
    let owner = caller(&gateway, &request).await?.owner;
    let id = upload_id(&id)?;
    let label: String = extract::header(&request.headers, "Content-Type")?.unwrap_or_default();
    if !label.to_ascii_lowercase().starts_with(PATCH_MEDIA_TYPE) {
        let message = format!("the Content-Type of an upload's bytes is {PATCH_MEDIA_TYPE}");
        return Err(ApiError::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "unsupported", message));
    }
    let append_request = library::UploadAppendRequest {
        offset: byte_count_header(&request, "Upload-Offset")?,
        length: extract::header(&request.headers, "Content-Length")?,
        body: Box::pin(body::frames(&gateway, body)),
    };
    reply(
        StatusCode::NO_CONTENT,
        gateway.library.resumable_uploads().append_to_upload(owner, id, append_request).await,
    )
}

/// Cancels an upload. If the upload has finished, the file that it created is kept.
#[utoipa::path(delete, path = "/api/uploads/{id}", security(("nostr" = []), ()),
    params(("Tus-Resumable" = String, Header, example = "1.0.0"), CancelQuery),
    responses((status = NO_CONTENT, description = "The upload is removed")))]
pub async fn cancel(
    gateway: GatewayState,
    Path(id): Path<String>,
    request: Parts,
) -> Result<StatusCode> {
    let owner = caller(&gateway, &request).await?.owner;
    let CancelQuery { if_finished } = extract::query(&request)?;
    gateway.library.resumable_uploads().cancel_upload(owner, upload_id(&id)?, if_finished).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Acts as the method in `X-HTTP-Method-Override`, for clients that cannot send `PATCH` or
/// `DELETE`.
#[utoipa::path(post, path = "/api/uploads/{id}", security(("nostr" = []), ()),
    params(("X-HTTP-Method-Override" = String, Header)),
    request_body(description = "Only for `PATCH`", content_type = "application/offset+octet-stream"),
    responses((status = "2XX", description = "The reply of the method that the header names")))]
pub async fn overridden(
    gateway: GatewayState,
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

/// Returns the progress of an upload, and the file that it created.
#[utoipa::path(get, path = "/api/uploads/{id}", security(("nostr" = []), ()), responses((status = OK, body = UploadDetails)))]
pub async fn details(
    gateway: GatewayState,
    Path(id): Path<String>,
    request: Parts,
) -> Result<Json<UploadDetails>> {
    let owner = Requester::uploading(&gateway, &request).await?.owner;
    let upload = gateway.library.resumable_uploads().upload(owner, upload_id(&id)?).await?;
    let file = gateway.library.resumable_uploads().uploaded_file(&upload).await?;
    Ok(Json(UploadDetails {
        offset: upload.progress.received,
        length: upload.length,
        expires: upload.expires_at,
        sha256: upload.content,
        // An unsigned uploader must not learn what others have uploaded.
        was_held: upload.was_held && upload.owner.key().is_some(),
        file: file.map(|file| describe_file(&gateway.links, file)),
    }))
}

/// The query parameter that selects the uploads of one folder.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct FolderUploadsQuery {
    /// Cancel only the uploads with this `folder` in their metadata, and discard the parts that
    /// they created.
    #[serde(default, deserialize_with = "extract::optional")]
    folder: Option<FileName>,
}

/// Cancels all of your unfinished uploads.
#[utoipa::path(delete, path = "/api/uploads", security(("nostr" = []), ()), params(FolderUploadsQuery, CancelQuery),
    responses((status = NO_CONTENT, description = "The uploads are cancelled")))]
pub async fn cancel_all(gateway: GatewayState, request: Parts) -> Result<StatusCode> {
    let FolderUploadsQuery { folder } = extract::query(&request)?;
    // All unsigned uploads share one owner, so an unsigned caller may cancel only one named folder.
    let caller = match folder {
        Some(_) => Requester::uploading(&gateway, &request).await?,
        None => Requester::of(&gateway, &request).await?,
    };
    let CancelQuery { if_finished } = extract::query(&request)?;
    gateway.library.resumable_uploads().cancel_uploads(caller.owner, folder, if_finished).await?;
    Ok(StatusCode::NO_CONTENT)
}
