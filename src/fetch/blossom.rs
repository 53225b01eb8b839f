//! A client of one Blossom server that the operator has named.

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
    Fault, Fetcher, Result,
    http::{host, refusal, successful},
};
use crate::{
    backoff::Backoff,
    config::Size,
    content::{ContentId, token},
};

/// A server that asks us to slow down is waited for this often, and up to this long each time.
const WAITS: u32 = 5;
const MAX_WAIT: Duration = Duration::from_secs(60);
/// For a server that does not say how long to wait.
const BACKOFF: Backoff = Backoff::doubling(Duration::from_secs(1), MAX_WAIT).with_jitter();
const PAGE: usize = 1000;
/// A server that knows no pages sends its whole list at once.
const MAX_PAGE: Size = Size(256_000_000);
const MAX_LISTED: usize = 20_000_000;

pub struct Blossom {
    fetcher: Fetcher,
    url: Url,
    keys: Keys,
    /// Where it last answered from.
    address: parking_lot::Mutex<Option<SocketAddr>>,
}

#[derive(serde::Deserialize)]
pub struct Listed {
    pub sha256: ContentId,
    pub size: u64,
}

pub struct List {
    pub blobs: Vec<Listed>,
    /// Whether the server has paged to an empty page. One that ignores the cursor may have cut its
    /// reply short, and does not say so.
    pub has_ended: bool,
}

/// `Retry-After`, in seconds or as a date.
fn retry_after(response: &Response) -> Option<Duration> {
    let text = response.headers().get(header::RETRY_AFTER)?.to_str().ok()?.trim();
    text.parse().map(Duration::from_secs).ok().or_else(|| {
        let time = httpdate::parse_http_date(text).ok()?;
        Some(time.duration_since(std::time::SystemTime::now()).unwrap_or_default())
    })
}

impl Blossom {
    pub fn new(fetcher: &Fetcher, url: Url, keys: Keys) -> Self {
        Self { fetcher: fetcher.for_server(&url), url, keys, address: None.into() }
    }

    /// Its name, until it has answered.
    pub fn ip(&self) -> String {
        self.address.lock().map_or_else(|| host(&self.url), |address| address.ip().to_string())
    }

    async fn ask(
        &self,
        method: Method,
        path: &str,
        (verb, blob): (&str, Option<ContentId>),
        more: &[(&'static str, String)],
        body: Option<Bytes>,
    ) -> Result<Response> {
        let url = self.url.join(path).map_err(|error| Fault::Refused(error.to_string()))?;
        let token = ("authorization", token::blossom(&self.keys, verb, blob, &host(&self.url)));
        let header = |(name, value): &(&'static str, String)| {
            Some((HeaderName::from_static(name), value.parse().ok()?))
        };
        let headers: HeaderMap = more.iter().chain([&token]).filter_map(header).collect();
        let mut refusals = 0;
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
            refusals += 1;
            // A Seedhead answers 429 with a reason and no time for a quota, which no wait will mend.
            let is_unexplained = !response.headers().contains_key("x-reason");
            let pause = match response.status() {
                StatusCode::TOO_MANY_REQUESTS => retry_after(&response)
                    .or_else(|| is_unexplained.then(|| BACKOFF.pause_after(refusals))),
                _ => None,
            };
            match pause.filter(|pause| *pause <= MAX_WAIT && refusals <= WAITS) {
                Some(pause) => sleep(pause).await,
                None => return Ok(response),
            }
        }
    }

    /// Whether it would take a blob (BUD-06). A server need not know this question.
    pub async fn preflight(&self, id: ContentId, size: usize, media_type: &str) -> Result<()> {
        let more = [
            ("x-sha-256", id.to_string()),
            ("x-content-length", size.to_string()),
            ("x-content-type", media_type.into()),
        ];
        let response = self.ask(Method::HEAD, "/upload", ("upload", Some(id)), &more, None).await?;
        match response.status().as_u16() {
            200..300 | 404 | 405 | 501 => Ok(()),
            _ => Err(refusal(&response)),
        }
    }

    pub async fn put(&self, id: ContentId, bytes: Bytes, media_type: &str) -> Result<()> {
        let more = [("x-sha-256", id.to_string()), ("content-type", media_type.into())];
        let response =
            self.ask(Method::PUT, "/upload", ("upload", Some(id)), &more, Some(bytes)).await?;
        if !response.status().is_success() {
            return Err(refusal(&response));
        }
        let descriptor = self.fetcher.read_body(response, Size(1_000_000)).await?;
        match serde_json::from_slice::<Listed>(&descriptor) {
            Ok(Listed { sha256, .. }) if sha256 == id => Ok(()),
            _ => Err(Fault::Refused(format!(
                "{} did not say that it has stored what it was sent",
                host(&self.url)
            ))),
        }
    }

    /// The bytes have this hash.
    pub async fn get(&self, id: ContentId, limit: Size) -> Result<Bytes> {
        let response =
            self.ask(Method::GET, &format!("/{id}"), ("get", Some(id)), &[], None).await?;
        let bytes = self.fetcher.read_body(successful(response)?, limit).await?;
        let checking =
            tokio::task::spawn_blocking(move || (ContentId::of(&bytes) == id).then_some(bytes));
        checking
            .await
            .ok()
            .flatten()
            .ok_or_else(|| Fault::Refused(format!("{} sent wrong bytes", host(&self.url))))
    }

    pub async fn look_for(&self, id: ContentId) -> Result<()> {
        successful(self.ask(Method::HEAD, &format!("/{id}"), ("get", Some(id)), &[], None).await?)
            .map(drop)
    }

    /// A blob that is not there counts as deleted.
    pub async fn delete(&self, id: ContentId) -> Result<()> {
        let response =
            self.ask(Method::DELETE, &format!("/{id}"), ("delete", Some(id)), &[], None).await?;
        match response.status().as_u16() {
            200..300 | 404 | 410 => Ok(()),
            _ => Err(refusal(&response)),
        }
    }

    /// One page of what our key has there (BUD-12). A server may ignore both arguments.
    pub async fn page(&self, limit: usize, after: Option<ContentId>) -> Result<Vec<Listed>> {
        let cursor = after.map(|last| format!("&cursor={last}")).unwrap_or_default();
        let path = format!("/list/{}?limit={limit}{cursor}", self.keys.public_key());
        let response = self.ask(Method::GET, &path, ("list", None), &[], None).await?;
        let body = self.fetcher.read_whole(response, MAX_PAGE).await?;
        // Servers that are written in Go send `null` for an empty list.
        serde_json::from_slice(&body)
            .map(Option::unwrap_or_default)
            .map_err(|_| Fault::Refused(format!("{} sent no list of blobs", host(&self.url))))
    }

    /// Whether the server lists something and honours the cursor, so that `list` gets everything.
    pub async fn pages_its_list(&self) -> bool {
        let Ok(first) = self.page(1, None).await else { return false };
        let Some(last) = first.last() else { return false };
        let next = self.page(1, Some(last.sha256)).await;
        next.is_ok_and(|next| {
            next.iter().all(|blob| first.iter().all(|it| it.sha256 != blob.sha256))
        })
    }

    /// All that the server will list.
    pub async fn list(&self) -> Result<List> {
        let mut blobs = Vec::<Listed>::new();
        let mut seen = std::collections::HashSet::new();
        while blobs.len() < MAX_LISTED {
            let page = match self.page(PAGE, blobs.last().map(|last| last.sha256)).await {
                Err(fault) if !blobs.is_empty() && !fault.is_passing() => break,
                page => page?,
            };
            if page.is_empty() {
                return Ok(List { blobs, has_ended: true });
            }
            let before = blobs.len();
            blobs.extend(page.into_iter().filter(|blob| seen.insert(blob.sha256)));
            if blobs.len() == before {
                break;
            }
        }
        Ok(List { blobs, has_ended: false })
    }
}
