//! Decompresses response bodies. The gateway asks for uncompressed responses, but some servers
//! apply a `Content-Encoding` anyway.

use std::{io, pin::Pin};

use async_compression::{
    tokio::bufread::{BrotliDecoder, DeflateDecoder, GzipDecoder, ZlibDecoder, ZstdDecoder},
    zstd::DParameter,
};
use futures_util::{StreamExt, TryStreamExt, stream};
use hyper::http;
use reqwest::{Body, Response, ResponseBuilderExt, header};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio_util::io::{ReaderStream, StreamReader};

use super::{FetchError, Fetcher, ResponseFileInfo, Result, http::host};

const MAX_ENCODINGS: usize = 3;

/// How many bytes at the start of a body are inspected to decide how to decode it.
const SAMPLE_SIZE: usize = 1024;
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];
/// RFC 9659 limits the window of zstd in HTTP to 8 MiB.
const MAX_ZSTD_WINDOW_LOG: u32 = 23;

/// A response extension that marks a body as decompressed by the gateway. Offsets in such a body do
/// not match the server's byte ranges.
#[derive(Clone)]
pub struct DecompressedBodyMarker;

/// A compression format that a `Content-Encoding` header can name.
#[derive(Clone, Copy, PartialEq)]
enum ContentEncoding {
    Gzip,
    Deflate,
    Brotli,
    Zstd,
}

/// The compressions named by `Content-Encoding`, in the order in which the server applied them.
/// Other values, such as `none` or `utf-8`, are ignored, as they are in browsers.
fn encodings(response: &Response) -> impl Iterator<Item = ContentEncoding> {
    let values = response.headers().get_all(header::CONTENT_ENCODING).into_iter();
    let names = values.filter_map(|value| value.to_str().ok()).flat_map(|it| it.split(','));
    names.filter_map(|name| match name.trim().to_ascii_lowercase().as_str() {
        "gzip" | "x-gzip" => Some(ContentEncoding::Gzip),
        "deflate" => Some(ContentEncoding::Deflate),
        "br" => Some(ContentEncoding::Brotli),
        "zstd" => Some(ContentEncoding::Zstd),
        _ => None,
    })
}

/// Whether the server compressed the file for transfer. Some servers also send `Content-Encoding`
/// for a file that is itself compressed, such as `app.tar.gz`. That does not count, because such a
/// file must be kept as it is.
pub fn is_encoded(response: &Response) -> bool {
    encodings(response).next().is_some_and(|encoding| was_applied_for_transfer(response, encoding))
}

/// Whether the server applied `encoding` only for the transfer. It did unless the file's name or
/// media type says that the file itself has that format.
fn was_applied_for_transfer(response: &Response, encoding: ContentEncoding) -> bool {
    let head = ResponseFileInfo::of(response);
    let name = head.name.map_or_else(|| response.url().path().to_owned(), |it| it.to_string());
    let name = name.to_ascii_lowercase();
    let label = head.content_type.unwrap_or_default().to_ascii_lowercase();
    let (endings, type_word) = match encoding {
        ContentEncoding::Gzip => (&[".gz", ".tgz", ".svgz"][..], "gzip"),
        ContentEncoding::Zstd => (&[".zst"][..], "zstd"),
        ContentEncoding::Brotli => (&[".br"][..], "brotli"),
        ContentEncoding::Deflate => return true,
    };
    !(endings.iter().any(|ending| name.ends_with(ending)) || label.contains(type_word))
}

/// Whether `sample` is the start of a gzip stream that contains another gzip stream.
async fn is_gzip_twice(sample: &[u8]) -> bool {
    let mut start = [0; 2];
    GzipDecoder::new(sample).read_exact(&mut start).await.is_ok() && start == GZIP_MAGIC
}

impl Fetcher {
    /// Wraps a complete (not ranged) response so that its body is decompressed as it is read. No
    /// size limit is applied here: the code that reads the body limits the decompressed size.
    pub(super) async fn decode_all(&self, mut response: Response) -> Result<Response> {
        let applied: Vec<_> = encodings(&response).collect();
        if applied.len() > MAX_ENCODINGS {
            let host = host(response.url());
            return Err(FetchError::Refused(format!(
                "{host} compresses over {MAX_ENCODINGS} times"
            )));
        }
        for (number, encoding) in applied.into_iter().enumerate().rev() {
            let is_for_transfer = number > 0 || was_applied_for_transfer(&response, encoding);
            response = self.decode(response, encoding, is_for_transfer).await?;
        }
        Ok(response)
    }

    async fn decode(
        &self,
        mut response: Response,
        encoding: ContentEncoding,
        is_for_transfer: bool,
    ) -> Result<Response> {
        let sample = self.read_at_least(&mut response, SAMPLE_SIZE).await?;
        let must_decode = match encoding {
            ContentEncoding::Gzip if !sample.starts_with(&GZIP_MAGIC) => {
                response.headers_mut().remove(header::CONTENT_ENCODING);
                false
            }
            ContentEncoding::Gzip => is_for_transfer || is_gzip_twice(&sample).await,
            _ => !sample.is_empty() && is_for_transfer,
        };
        // Some servers send `deflate` with a zlib header and others without, so detect the header.
        let has_zlib_header = sample
            .first_chunk()
            .is_some_and(|start| start[0] & 0x0f == 8 && u16::from_be_bytes(*start) % 31 == 0);

        let head = http::Response::builder().url(response.url().clone());
        let (mut head, ()) = head.body(()).map_err(io::Error::other)?.into_parts();
        head.headers = std::mem::take(response.headers_mut());
        head.extensions.extend(response.extensions().clone());
        let raw = stream::iter([Ok(sample)]).chain(response.bytes_stream());
        if !must_decode {
            return Ok(http::Response::from_parts(head, Body::wrap_stream(raw)).into());
        }
        let raw = StreamReader::new(raw.map_err(io::Error::other));
        let decoder: Pin<Box<dyn AsyncRead + Send>> = match encoding {
            ContentEncoding::Gzip => {
                let mut decoder = GzipDecoder::new(raw);
                decoder.multiple_members(true);
                Box::pin(decoder)
            }
            ContentEncoding::Deflate if has_zlib_header => Box::pin(ZlibDecoder::new(raw)),
            ContentEncoding::Deflate => Box::pin(DeflateDecoder::new(raw)),
            ContentEncoding::Brotli => Box::pin(BrotliDecoder::new(raw)),
            ContentEncoding::Zstd => {
                let window = DParameter::window_log_max(MAX_ZSTD_WINDOW_LOG);
                let mut decoder = ZstdDecoder::with_params(raw, &[window]);
                decoder.multiple_members(true);
                Box::pin(decoder)
            }
        };
        head.headers.remove(header::CONTENT_ENCODING);
        head.headers.remove(header::CONTENT_LENGTH);
        head.extensions.insert(DecompressedBodyMarker);
        let body = Body::wrap_stream(ReaderStream::with_capacity(decoder, 64 << 10));
        Ok(http::Response::from_parts(head, body).into())
    }
}
