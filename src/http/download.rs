//! Answers a GET or HEAD for some content. Every route that serves bytes comes through here.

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
    conditions::{Validators, Verdict},
    error::{ApiError, Result},
    range::{self, Selection},
    throttle,
    traffic::ByteCounter,
};
use crate::{
    content::{Content, ContentId, MediaType, Timestamp},
    gate::{Caller, Readable},
    store,
    torrent::escape,
};

/// Gives a page an origin of its own and no scripts, forms or plug-ins.
const SANDBOX: &str = "sandbox; script-src 'none'; object-src 'none'";

pub async fn respond(
    gateway: &Gateway,
    request: &Parts,
    content: Readable<Content>,
    sent: &ByteCounter,
) -> Result<Response> {
    let etag = etag(content.id);
    let validators = Validators::immutable(&etag, content.created_at);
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

/// The response to a request whose conditions leave nothing to send, if they do. `headers` are those
/// that a 304 repeats.
pub fn judge(
    request: &Parts,
    validators: &Validators<'_>,
    headers: &HeaderMap,
    size: Option<u64>,
) -> Result<Option<Response>> {
    match validators.judge(&request.headers) {
        Verdict::Proceed => Ok(None),
        Verdict::NotModified => {
            let mut headers = headers.clone();
            // axum would claim a length of zero for a body that it knows to be empty.
            headers.extend(size.map(|size| (header::CONTENT_LENGTH, size.into())));
            let body = Body::from_stream(stream::empty::<io::Result<Bytes>>());
            Ok(Some((StatusCode::NOT_MODIFIED, headers, body).into_response()))
        }
        Verdict::Failed => Err(precondition_failed()),
    }
}

/// The same as [`respond`] for a URL that has validators and caching headers of its own.
pub async fn respond_with(
    gateway: &Gateway,
    request: &Parts,
    content: Readable<Content>,
    validators: &Validators<'_>,
    mut headers: HeaderMap,
    sent: &ByteCounter,
) -> Result<Response> {
    headers.insert(header::ETAG, text(validators.etag));
    if let Some(response) = judge(request, validators, &headers, Some(content.size))? {
        return Ok(response);
    }
    headers.extend(validators.modified.map(|time| (header::LAST_MODIFIED, date(time))));
    describe(&mut headers, &content.media_type);

    let selection = match request.headers.get(header::RANGE) {
        Some(asked)
            if request.method == Method::GET && validators.allow_range(&request.headers) =>
        {
            range::select(asked.as_bytes(), content.size)
        }
        _ => Selection::Whole,
    };
    let size = content.size;
    let source = ContentBody { content, sent: sent.clone() };
    let (status, length, body) = match selection {
        Selection::Unsatisfiable => return Ok(unsatisfiable(size)),
        Selection::Whole if request.method == Method::HEAD => (StatusCode::OK, size, Body::empty()),
        Selection::Whole => (StatusCode::OK, size, source.body(0..size).await?),
        Selection::Parts(parts) => match &parts[..] {
            [part] => {
                headers.insert(header::CONTENT_RANGE, text(content_range(part, size)));
                (
                    StatusCode::PARTIAL_CONTENT,
                    part.end - part.start,
                    source.body(part.clone()).await?,
                )
            }
            _ => {
                // Damage at the start gets a status here too.
                Box::pin(source.content.read_first(&parts[0])).await?;
                let boundary = hex::encode(rand::random::<[u8; 16]>());
                headers.insert(
                    header::CONTENT_TYPE,
                    text(format!("multipart/byteranges; boundary={boundary}")),
                );
                let (length, body) = source.multipart(parts, &boundary);
                (StatusCode::PARTIAL_CONTENT, length, body)
            }
        },
    };
    headers.insert(header::CONTENT_LENGTH, length.into());
    let mut response = Response::new(throttle::paced(gateway, request, body));
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    Ok(response)
}

pub fn describe(headers: &mut HeaderMap, media_type: &MediaType) {
    headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    headers.insert(header::CONTENT_TYPE, text(media_type.as_str()));
    if !media_type.is_script_free() {
        headers.insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(SANDBOX));
    }
}

/// Bytes that are not stored content.
pub struct Unstored<'a> {
    pub media_type: &'a MediaType,
    pub size: Option<u64>,
    /// With none, a request with `If-Range` gets all of the bytes.
    pub validators: Option<&'a Validators<'a>>,
}

/// Sends one range, or all.
pub fn respond_unstored<S: Stream<Item = io::Result<Bytes>> + Send + 'static>(
    gateway: &Gateway,
    request: &Parts,
    Unstored { media_type, size, validators }: Unstored<'_>,
    sent: &ByteCounter,
    read: impl FnOnce(Range<u64>) -> S,
) -> Response {
    let mut headers = HeaderMap::new();
    describe(&mut headers, media_type);
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    let (mut status, mut part) = (StatusCode::OK, 0..size.unwrap_or(u64::MAX));
    if let Some((size, asked)) = size.zip(request.headers.get(header::RANGE))
        && request.method == Method::GET
        && validators.map_or(!request.headers.contains_key(header::IF_RANGE), |validators| {
            validators.allow_range(&request.headers)
        })
    {
        match range::select(asked.as_bytes(), size) {
            Selection::Unsatisfiable => return unsatisfiable(size),
            Selection::Parts(parts) if parts.len() == 1 => {
                (status, part) = (StatusCode::PARTIAL_CONTENT, parts[0].clone());
                headers.insert(header::CONTENT_RANGE, text(content_range(&part, size)));
            }
            _ => {}
        }
    }
    headers.extend(size.map(|_| (header::CONTENT_LENGTH, (part.end - part.start).into())));
    let sent = sent.clone();
    let body = Body::from_stream(read(part).inspect_ok(move |bytes| sent.add(bytes.len())));
    (status, headers, throttle::paced(gateway, request, body)).into_response()
}

/// Says where there is a .torrent of the same bytes (RFC 6249).
pub fn name_torrent(response: &mut Response, url: &str) {
    let link = format!("<{url}>; rel=\"describedby\"; type=\"application/x-bittorrent\"");
    if let Ok(link) = link.parse() {
        response.headers_mut().append(header::LINK, link);
    }
}

/// For a request that would change what a GET of this content gives.
pub async fn check_preconditions(gateway: &Gateway, request: &Parts, id: ContentId) -> Result<()> {
    let Some(content) = gateway.library.open(Caller::Anyone, id).await? else { return Ok(()) };
    let holds = Validators::immutable(&etag(id), content.created_at).allow_change(&request.headers);
    if holds { Ok(()) } else { Err(precondition_failed()) }
}

pub fn etag(id: ContentId) -> [u8; 66] {
    let mut quoted = [b'"'; 66];
    let _ = hex::encode_to_slice(id.as_bytes(), &mut quoted[1..65]);
    quoted
}

fn date(time: Timestamp) -> HeaderValue {
    let mut date = [0; "Sun, 06 Nov 1994 08:49:37 GMT".len()];
    let _ = write!(&mut date[..], "{}", HttpDate::from(SystemTime::from(time)));
    text(date)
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

    /// Reads the first bytes before the headers go out, so that damage there gets a status and a
    /// reason. Damage further on ends the connection short of the promised length.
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

    fn multipart(self, parts: Vec<Range<u64>>, boundary: &str) -> (u64, Body) {
        let head = |part: &Range<u64>| {
            let (media_type, range) =
                (&self.content.media_type, content_range(part, self.content.size));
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

/// A Content-Disposition that saves under `name` (RFC 6266). Browsers read `filename*`. curl reads only
/// `filename`, where it takes raw UTF-8 and knows no escapes.
pub fn attachment(name: &str) -> HeaderValue {
    let plain = name.replace(|c: char| c.is_control() || matches!(c, '"' | '\\'), "_");
    text(format!("attachment; filename=\"{plain}\"; filename*=UTF-8''{}", escape(name)))
}

fn text(value: impl AsRef<[u8]>) -> HeaderValue {
    HeaderValue::from_bytes(value.as_ref()).expect("these headers have no control characters")
}
