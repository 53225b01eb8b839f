//! Responds to a GET or HEAD of some content. Every route that serves content uses this module.

use std::{
    io::{self, Write},
    ops::Range,
    time::SystemTime,
};

use axum::{
    body::Body,
    http::{HeaderMap, HeaderValue, Method, StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use httpdate::HttpDate;

use super::{
    Gateway,
    conditions::{CacheValidators, PreconditionOutcome},
    error::{ApiError, Result},
    range::{self, RangeSelection},
    throttle,
    traffic::ByteCounter,
};
use crate::{
    content::{Content, ContentId, MediaType, Timestamp},
    gate::{Caller, Readable},
    store,
    torrent::escape,
};

/// The Content-Security-Policy for content that could contain scripts. The policy gives the content
/// a unique origin, and disables scripts, forms and plug-ins.
const SANDBOX_POLICY: &str = "sandbox; script-src 'none'; object-src 'none'";

/// Responds with stored content at a URL whose bytes never change. The bytes of the body are added
/// to `sent` as they are sent.
pub async fn respond(
    gateway: &Gateway,
    request: &Parts,
    content: Readable<Content>,
    sent: &ByteCounter,
) -> Result<Response> {
    let etag = etag(content.id);
    let validators = CacheValidators::immutable(&etag, content.created_at);
    let mut headers = HeaderMap::with_capacity(12);
    headers.insert(
        header::CACHE_CONTROL,
        HeaderValue::from_static("public, max-age=31536000, immutable"),
    );
    if let Some(sunset) =
        gateway.library.retention().sunset(&content, request.method == Method::GET).await?
    {
        headers.insert("sunset", date(sunset));
    }
    respond_with(gateway, request, content, &validators, headers, sent).await
}

/// Evaluates the request's conditions. Returns a 304 response with `headers` if the client's copy
/// is current, an error if a precondition fails, and None if the content should be sent.
pub fn conditional_response(
    request: &Parts,
    validators: &CacheValidators<'_>,
    headers: &HeaderMap,
    size: Option<u64>,
) -> Result<Option<Response>> {
    match validators.evaluate(&request.headers) {
        PreconditionOutcome::Proceed => Ok(None),
        PreconditionOutcome::NotModified => {
            let mut headers = headers.clone();
            // The body is a stream because axum would set `Content-Length: 0` for a body that it
            // knows to be empty.
            headers.extend(size.map(|size| (header::CONTENT_LENGTH, size.into())));
            let body = Body::from_stream(stream::empty::<io::Result<Bytes>>());
            Ok(Some((StatusCode::NOT_MODIFIED, headers, body).into_response()))
        }
        PreconditionOutcome::Failed => Err(precondition_failed()),
    }
}

/// The same as [`respond`], but the caller chooses the validators and the caching headers.
pub async fn respond_with(
    gateway: &Gateway,
    request: &Parts,
    content: Readable<Content>,
    validators: &CacheValidators<'_>,
    mut headers: HeaderMap,
    sent: &ByteCounter,
) -> Result<Response> {
    headers.insert(header::ETAG, header_value(validators.etag));
    if let Some(response) = conditional_response(request, validators, &headers, Some(content.size))?
    {
        return Ok(response);
    }
    headers.extend(validators.modified.map(|time| (header::LAST_MODIFIED, date(time))));
    add_content_headers(&mut headers, &content.media_type);

    let selection = match request.headers.get(header::RANGE) {
        Some(range_header)
            if request.method == Method::GET && validators.allow_range(&request.headers) =>
        {
            range::select(range_header.as_bytes(), content.size)
        }
        _ => RangeSelection::Whole,
    };
    let size = content.size;
    let source = ContentBody { content, sent: sent.clone() };
    let (status, length, body) = match selection {
        RangeSelection::Unsatisfiable => return Ok(unsatisfiable(size)),
        RangeSelection::Whole if request.method == Method::HEAD => {
            (StatusCode::OK, size, Body::empty())
        }
        RangeSelection::Whole => (StatusCode::OK, size, source.body(0..size).await?),
        RangeSelection::Parts(parts) => match &parts[..] {
            [part] => {
                headers.insert(header::CONTENT_RANGE, header_value(content_range(part, size)));
                (
                    StatusCode::PARTIAL_CONTENT,
                    part.end - part.start,
                    source.body(part.clone()).await?,
                )
            }
            _ => {
                // Read the first bytes now, so that damage there causes an error status, as it does
                // for a single range.
                Box::pin(source.content.read_first(&parts[0])).await?;
                let boundary = hex::encode(rand::random::<[u8; 16]>());
                headers.insert(
                    header::CONTENT_TYPE,
                    header_value(format!("multipart/byteranges; boundary={boundary}")),
                );
                let (length, body) = source.multipart(parts, &boundary);
                (StatusCode::PARTIAL_CONTENT, length, body)
            }
        },
    };
    headers.insert(header::CONTENT_LENGTH, length.into());
    let mut response = Response::new(throttle::limit_bandwidth(gateway, request, body));
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    Ok(response)
}

/// Adds `Accept-Ranges` and `Content-Type`, and sandboxes any type that could run scripts.
pub fn add_content_headers(headers: &mut HeaderMap, media_type: &MediaType) {
    headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    headers.insert(header::CONTENT_TYPE, header_value(media_type.as_str()));
    if !media_type.is_script_free() {
        headers.insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(SANDBOX_POLICY));
    }
}

/// Describes a response body that is not stored content, such as a generated ZIP or a file that is
/// still downloading from an origin.
pub struct GeneratedBodyInfo<'a> {
    pub media_type: &'a MediaType,
    pub size: Option<u64>,
    /// If this is None, a request with `If-Range` gets the whole body.
    pub validators: Option<&'a CacheValidators<'a>>,
}

/// Responds with the bytes that `read` produces. A request for several ranges gets the whole body.
pub fn respond_unstored<S: Stream<Item = io::Result<Bytes>> + Send + 'static>(
    gateway: &Gateway,
    request: &Parts,
    GeneratedBodyInfo { media_type, size, validators }: GeneratedBodyInfo<'_>,
    sent: &ByteCounter,
    read: impl FnOnce(Range<u64>) -> S,
) -> Response {
    let mut headers = HeaderMap::new();
    add_content_headers(&mut headers, media_type);
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    let mut status = StatusCode::OK;
    let mut part = 0..size.unwrap_or(u64::MAX);
    if let Some((size, range_header)) = size.zip(request.headers.get(header::RANGE))
        && request.method == Method::GET
        && validators.map_or(!request.headers.contains_key(header::IF_RANGE), |validators| {
            validators.allow_range(&request.headers)
        })
    {
        match range::select(range_header.as_bytes(), size) {
            RangeSelection::Unsatisfiable => return unsatisfiable(size),
            RangeSelection::Parts(parts) if parts.len() == 1 => {
                status = StatusCode::PARTIAL_CONTENT;
                part = parts[0].clone();
                headers.insert(header::CONTENT_RANGE, header_value(content_range(&part, size)));
            }
            _ => {}
        }
    }
    headers.extend(size.map(|_| (header::CONTENT_LENGTH, (part.end - part.start).into())));
    let sent = sent.clone();
    let body = Body::from_stream(read(part).inspect_ok(move |bytes| sent.add(bytes.len())));
    (status, headers, throttle::limit_bandwidth(gateway, request, body)).into_response()
}

/// Adds a `Link` header that points to a .torrent file for the same bytes (RFC 6249).
pub fn add_torrent_link(response: &mut Response, url: &str) {
    let link = format!("<{url}>; rel=\"describedby\"; type=\"application/x-bittorrent\"");
    if let Ok(link) = link.parse() {
        response.headers_mut().append(header::LINK, link);
    }
}

/// Checks the conditional headers of a request that would change this content, such as a DELETE.
pub async fn check_preconditions(gateway: &Gateway, request: &Parts, id: ContentId) -> Result<()> {
    let Some(content) = gateway.library.open(Caller::Anyone, id).await? else { return Ok(()) };
    let is_allowed =
        CacheValidators::immutable(&etag(id), content.created_at).allow_change(&request.headers);
    if is_allowed { Ok(()) } else { Err(precondition_failed()) }
}

/// The entity tag of some content, which is its SHA-256 in quotes.
pub fn etag(id: ContentId) -> [u8; 66] {
    let mut quoted = [b'"'; 66];
    let _ = hex::encode_to_slice(id.as_bytes(), &mut quoted[1..65]);
    quoted
}

fn date(time: Timestamp) -> HeaderValue {
    let mut date = [0; "Sun, 06 Nov 1994 08:49:37 GMT".len()];
    let _ = write!(&mut date[..], "{}", HttpDate::from(SystemTime::from(time)));
    header_value(date)
}

fn precondition_failed() -> ApiError {
    ApiError::new(
        StatusCode::PRECONDITION_FAILED,
        "precondition_failed",
        "a condition of the request does not hold for this content",
    )
}

/// Some content, and the counter that its bytes are added to as they are sent.
struct ContentBody {
    content: Readable<Content>,
    sent: ByteCounter,
}

impl ContentBody {
    fn read(&self, range: Range<u64>) -> impl Stream<Item = store::Result<Bytes>> + use<> {
        let sent = self.sent.clone();
        self.content.read(range).inspect_ok(move |bytes| sent.add(bytes.len()))
    }

    /// Builds the body for one range. The first bytes are read before the headers are sent, so that
    /// damage there causes an error status with a reason. Damage further on closes the connection
    /// before `Content-Length` bytes have been sent.
    async fn body(self, mut range: Range<u64>) -> Result<Body> {
        if range.is_empty() {
            return Ok(Body::empty());
        }
        let first = self.content.read_first(&range).await?;
        self.sent.add(first.len());
        range.start += first.len() as u64;
        if range.is_empty() {
            return Ok(first.into());
        }
        Ok(Body::from_stream(stream::iter([Ok(first)]).chain(self.read(range))))
    }

    /// Builds a `multipart/byteranges` body, and returns it with its length.
    fn multipart(self, parts: Vec<Range<u64>>, boundary: &str) -> (u64, Body) {
        let head = |part: &Range<u64>| {
            let media_type = &self.content.media_type;
            let range = content_range(part, self.content.size);
            Bytes::from(format!(
                "\r\n--{boundary}\r\nContent-Type: {media_type}\r\nContent-Range: {range}\r\n\r\n"
            ))
        };
        let mut sections: Vec<_> = parts.into_iter().map(|part| (head(&part), part)).collect();
        sections.push((format!("\r\n--{boundary}--\r\n").into(), 0..0));
        let length =
            sections.iter().map(|(head, part)| head.len() as u64 + part.end - part.start).sum();
        let section = move |(head, part)| stream::iter([Ok(head)]).chain(self.read(part));
        (length, Body::from_stream(stream::iter(sections).flat_map(section)))
    }
}

fn content_range(part: &Range<u64>, size: u64) -> String {
    format!("bytes {}-{}/{size}", part.start, part.end - 1)
}

fn unsatisfiable(size: u64) -> Response {
    let message =
        format!("the range is malformed or lies outside the content, which has {size} bytes");
    let error = ApiError::new(StatusCode::RANGE_NOT_SATISFIABLE, "range_not_satisfiable", message);
    ([(header::CONTENT_RANGE, format!("bytes */{size}"))], error).into_response()
}

/// Builds a Content-Disposition header that saves the download as `name` (RFC 6266). Browsers read
/// `filename*`. curl reads only `filename`, in which it accepts raw UTF-8 and decodes no escapes.
pub fn attachment(name: &str) -> HeaderValue {
    let plain = name.replace(|c: char| c.is_control() || matches!(c, '"' | '\\'), "_");
    header_value(format!("attachment; filename=\"{plain}\"; filename*=UTF-8''{}", escape(name)))
}

fn header_value(value: impl AsRef<[u8]>) -> HeaderValue {
    HeaderValue::from_bytes(value.as_ref()).expect("these headers have no control characters")
}
