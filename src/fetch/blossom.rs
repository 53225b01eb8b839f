//! An HTTP client for one Blossom server from the settings, used to store and retrieve replicas.

use std::{net::SocketAddr, time::Duration};

use bytes::Bytes;
use nostr::Keys;
use reqwest::{
    Method, Response, StatusCode,
    header::{self, HeaderMap, HeaderName},
};
use tokio::time::sleep;
use url::Url;

use super::{
    FetchError, Fetcher, Result,
    http::{host, require_success, status_error},
};
use crate::{
    backoff::Backoff,
    config::ByteCount,
    content::{ContentId, auth_header},
};

/// How many times a request is retried after a 429 (Too Many Requests) response.
const MAX_RATE_LIMIT_RETRIES: u32 = 5;
/// If the server asks for a longer wait than this, the request is not retried.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(60);
/// The pauses to use when a 429 response has no `Retry-After` header.
const BACKOFF: Backoff = Backoff::doubling(Duration::from_secs(1), MAX_RETRY_AFTER).with_jitter();
/// How many blobs to request per page of a listing.
const PAGE_LENGTH: usize = 1000;
/// The largest listing response to accept. It is this large because a server without pagination
/// sends its whole list in one response.
const MAX_PAGE_SIZE: ByteCount = ByteCount(256_000_000);
const MAX_LISTED_BLOBS: usize = 20_000_000;

/// A client for one Blossom server. It signs every request with the gateway's Nostr key.
pub struct BlossomClient {
    fetcher: Fetcher,
    url: Url,
    keys: Keys,
    /// The socket address from which the server last responded.
    address: parking_lot::Mutex<Option<SocketAddr>>,
}

/// The hash and size of one blob, as a Blossom server reports them in a listing or after an upload.
#[derive(serde::Deserialize)]
pub struct ListedBlob {
    pub sha256: ContentId,
    pub size: u64,
}

/// The blobs that a Blossom server lists for the gateway's key.
pub struct BlobListing {
    pub blobs: Vec<ListedBlob>,
    /// Whether pagination reached an empty page, which proves that the list is complete. A server
    /// that ignores the cursor may have truncated its list without saying so.
    pub is_complete: bool,
}

/// The wait that the `Retry-After` header asks for. The header may be a number of seconds or a
/// date.
fn retry_after(response: &Response) -> Option<Duration> {
    let text = response.headers().get(header::RETRY_AFTER)?.to_str().ok()?.trim();
    text.parse().map(Duration::from_secs).ok().or_else(|| {
        let time = httpdate::parse_http_date(text).ok()?;
        Some(time.duration_since(std::time::SystemTime::now()).unwrap_or_default())
    })
}

impl BlossomClient {
    pub fn new(fetcher: &Fetcher, url: Url, keys: Keys) -> Self {
        Self { fetcher: fetcher.for_server(&url), url, keys, address: None.into() }
    }

    /// The IP address from which the server last responded, or its host name if it has not
    /// responded yet.
    pub fn ip_or_host(&self) -> String {
        self.address.lock().map_or_else(|| host(&self.url), |address| address.ip().to_string())
    }

    /// Sends a request with a Blossom token for `verb` and `blob`, and retries it if the server is
    /// rate limiting. Only "get" requests follow redirects.
    async fn send_signed(
        &self,
        method: Method,
        path: &str,
        (verb, blob): (&str, Option<ContentId>),
        extra_headers: &[(&'static str, String)],
        body: Option<Bytes>,
    ) -> Result<Response> {
        let url = self.url.join(path).map_err(|error| FetchError::Refused(error.to_string()))?;
        let token =
            ("authorization", auth_header::blossom(&self.keys, verb, blob, &host(&self.url)));
        let header = |(name, value): &(&'static str, String)| {
            Some((HeaderName::from_static(name), value.parse().ok()?))
        };
        let headers: HeaderMap = extra_headers.iter().chain([&token]).filter_map(header).collect();
        let mut attempts = 0;
        loop {
            let response = match verb {
                "get" => self.fetcher.send(method.clone(), &url, headers.clone()).await?,
                _ => {
                    self.fetcher
                        .send_once(method.clone(), &url, headers.clone(), body.clone())
                        .await?
                }
            };
            if response.url().origin() == url.origin() {
                *self.address.lock() = response.remote_addr();
            }
            attempts += 1;
            // A Seedhead server reports an exceeded quota as 429 with `X-Reason` and no
            // `Retry-After`. Waiting would not help, so that response is not retried.
            let is_unexplained = !response.headers().contains_key("x-reason");
            let pause = match response.status() {
                StatusCode::TOO_MANY_REQUESTS => retry_after(&response)
                    .or_else(|| is_unexplained.then(|| BACKOFF.pause_after(attempts))),
                _ => None,
            };
            match pause
                .filter(|pause| *pause <= MAX_RETRY_AFTER && attempts <= MAX_RATE_LIMIT_RETRIES)
            {
                Some(pause) => sleep(pause).await,
                None => return Ok(response),
            }
        }
    }

    /// Asks whether the server would accept a blob (BUD-06). Also succeeds if the server does not
    /// implement this check.
    pub async fn preflight(&self, id: ContentId, size: usize, media_type: &str) -> Result<()> {
        let extra_headers = [
            ("x-sha-256", id.to_string()),
            ("x-content-length", size.to_string()),
            ("x-content-type", media_type.into()),
        ];
        let response = self
            .send_signed(Method::HEAD, "/upload", ("upload", Some(id)), &extra_headers, None)
            .await?;
        match response.status().as_u16() {
            200..300 | 404 | 405 | 501 => Ok(()),
            _ => Err(status_error(&response)),
        }
    }

    /// Uploads a blob, and checks that the server's reply names the same hash.
    pub async fn put(&self, id: ContentId, bytes: Bytes, media_type: &str) -> Result<()> {
        let extra_headers = [("x-sha-256", id.to_string()), ("content-type", media_type.into())];
        let response = self
            .send_signed(Method::PUT, "/upload", ("upload", Some(id)), &extra_headers, Some(bytes))
            .await?;
        if !response.status().is_success() {
            return Err(status_error(&response));
        }
        let descriptor = self.fetcher.read_body(response, ByteCount(1_000_000)).await?;
        match serde_json::from_slice::<ListedBlob>(&descriptor) {
            Ok(ListedBlob { sha256, .. }) if sha256 == id => Ok(()),
            _ => Err(FetchError::Refused(format!(
                "{} did not say that it has stored what it was sent",
                host(&self.url)
            ))),
        }
    }

    /// Downloads a blob of at most `limit` bytes, and verifies that its SHA-256 is `id`.
    pub async fn get(&self, id: ContentId, limit: ByteCount) -> Result<Bytes> {
        let response =
            self.send_signed(Method::GET, &format!("/{id}"), ("get", Some(id)), &[], None).await?;
        let bytes = self.fetcher.read_body(require_success(response)?, limit).await?;
        let checking =
            tokio::task::spawn_blocking(move || (ContentId::of(&bytes) == id).then_some(bytes));
        checking
            .await
            .ok()
            .flatten()
            .ok_or_else(|| FetchError::Refused(format!("{} sent wrong bytes", host(&self.url))))
    }

    /// Checks with a HEAD request that the server has the blob.
    pub async fn check_exists(&self, id: ContentId) -> Result<()> {
        require_success(
            self.send_signed(Method::HEAD, &format!("/{id}"), ("get", Some(id)), &[], None).await?,
        )
        .map(drop)
    }

    /// Deletes a blob. Also succeeds if the server does not have the blob.
    pub async fn delete(&self, id: ContentId) -> Result<()> {
        let response = self
            .send_signed(Method::DELETE, &format!("/{id}"), ("delete", Some(id)), &[], None)
            .await?;
        match response.status().as_u16() {
            200..300 | 404 | 410 => Ok(()),
            _ => Err(status_error(&response)),
        }
    }

    /// Fetches one page of the blobs that the gateway's key has on the server (BUD-12). A server
    /// may ignore both `limit` and `after`.
    pub async fn list_page(
        &self,
        limit: usize,
        after: Option<ContentId>,
    ) -> Result<Vec<ListedBlob>> {
        let cursor = after.map(|last| format!("&cursor={last}")).unwrap_or_default();
        let path = format!("/list/{}?limit={limit}{cursor}", self.keys.public_key());
        let response = self.send_signed(Method::GET, &path, ("list", None), &[], None).await?;
        let body = self.fetcher.read_whole(response, MAX_PAGE_SIZE).await?;
        // Servers written in Go send `null` for an empty list.
        serde_json::from_slice(&body)
            .map(Option::unwrap_or_default)
            .map_err(|_| FetchError::Refused(format!("{} sent no list of blobs", host(&self.url))))
    }

    /// Whether the server lists at least one blob and supports the pagination cursor, so that
    /// [`Self::list`] can return every blob.
    pub async fn supports_pagination(&self) -> bool {
        let Ok(first) = self.list_page(1, None).await else { return false };
        let Some(last) = first.last() else { return false };
        let next = self.list_page(1, Some(last.sha256)).await;
        next.is_ok_and(|next| {
            next.iter().all(|blob| first.iter().all(|it| it.sha256 != blob.sha256))
        })
    }

    /// Fetches pages until the list ends, the server stops sending new blobs, or `MAX_LISTED_BLOBS`
    /// is reached.
    pub async fn list(&self) -> Result<BlobListing> {
        let mut blobs = Vec::<ListedBlob>::new();
        let mut seen = std::collections::HashSet::new();
        while blobs.len() < MAX_LISTED_BLOBS {
            let page = match self.list_page(PAGE_LENGTH, blobs.last().map(|last| last.sha256)).await
            {
                Err(fault) if !blobs.is_empty() && !fault.is_transient() => break,
                page => page?,
            };
            if page.is_empty() {
                return Ok(BlobListing { blobs, is_complete: true });
            }
            let before = blobs.len();
            blobs.extend(page.into_iter().filter(|blob| seen.insert(blob.sha256)));
            if blobs.len() == before {
                break;
            }
        }
        Ok(BlobListing { blobs, is_complete: false })
    }
}
