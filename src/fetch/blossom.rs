//! A client of one Blossom server that the operator has named.

use std::{net::SocketAddr, time::Duration};

use bytes::{Bytes, BytesMut};
use nostr::Keys;
use reqwest::{
    Method, Response, StatusCode,
    header::{self, HeaderMap, HeaderName},
};
use tokio::time::{sleep, timeout};
use url::Url;

use super::{
    Fault, Fetcher, Result,
    http::{explain, host, refusal, successful},
};
use crate::{
    config::Size,
    content::{ContentId, token},
};

/// A server that asks us to slow down is waited for this often, and up to this long each time.
const WAITS: usize = 5;
const MAX_WAIT: u64 = 60;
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
        let mut waits = 0..WAITS;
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
            let seconds = response
                .headers()
                .get(header::RETRY_AFTER)
                .and_then(|it| it.to_str().ok()?.parse().ok());
            match seconds.filter(|_| response.status() == StatusCode::TOO_MANY_REQUESTS) {
                Some(seconds @ ..=MAX_WAIT) if waits.next().is_some() => {
                    sleep(Duration::from_secs(seconds)).await
                }
                _ => return Ok(response),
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
        let descriptor = self.read(response, Size(1_000_000)).await?;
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
        let bytes = self.read(successful(response)?, limit).await?;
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

    async fn page(&self, query: &str) -> Result<Response> {
        let path = format!("/list/{}?{query}", self.keys.public_key());
        successful(self.ask(Method::GET, &path, ("list", None), &[], None).await?)
    }

    /// Whether it says no when asked for our list, which a server may turn off.
    pub async fn refuses_to_list(&self) -> bool {
        self.page("limit=1").await.is_err_and(|fault| !fault.is_passing())
    }

    /// All that our key has there (BUD-12).
    pub async fn list(&self) -> Result<Vec<Listed>> {
        let (mut all, mut seen) = (Vec::<Listed>::new(), std::collections::HashSet::new());
        while all.len() < MAX_LISTED {
            let cursor =
                all.last().map(|last| format!("&cursor={}", last.sha256)).unwrap_or_default();
            let response = self.page(&format!("limit={PAGE}{cursor}")).await?;
            let page: Vec<Listed> = serde_json::from_slice(&self.read(response, MAX_PAGE).await?)
                .map_err(|_| {
                Fault::Refused(format!("{} sent no list of blobs", host(&self.url)))
            })?;
            let before = all.len();
            all.extend(page.into_iter().filter(|blob| seen.insert(blob.sha256)));
            if all.len() == before {
                return Ok(all);
            }
        }
        Err(Fault::Refused(format!("{} lists over {MAX_LISTED} blobs", host(&self.url))))
    }

    /// It has `fetch.idle_timeout` for each megabyte.
    async fn read(&self, mut response: Response, limit: Size) -> Result<Bytes> {
        let mut body = BytesMut::new();
        loop {
            let goal = body.len() + 1_000_000;
            let reading = async {
                while body.len() < goal {
                    match response.chunk().await.map_err(|error| explain(&self.url, &error))? {
                        Some(bytes) => body.extend_from_slice(&bytes),
                        None => return Ok::<_, Fault>(true),
                    }
                }
                Ok(false)
            };
            let is_over = timeout(self.fetcher.idle_timeout, reading)
                .await
                .map_err(|_| self.fetcher.silence(&self.url))??;
            if body.len() as u64 > limit.0 {
                return Err(Fault::Refused(format!("{} sent over {limit}", host(&self.url))));
            }
            if is_over {
                return Ok(body.freeze());
            }
        }
    }
}
