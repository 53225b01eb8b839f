//! Signed requests to a gateway, with failures put in one line.

use std::{error::Error, time::Duration};

use anyhow::{Context, Result, anyhow, bail};
use nostr::Keys;
use reqwest::{Method, RequestBuilder, Response, header};
use serde_json::Value;
use tokio::time::timeout;
use url::{Host, Url};

use super::Options;
use crate::{
    config::{key_file, reachable},
    content::{ContentId, token},
};

/// For the answer to a request that does no lengthy work, and then for each part of any answer.
const PATIENCE: Duration = Duration::from_secs(60);

/// A failure that may well be over in a moment.
#[derive(Debug, thiserror::Error)]
#[error("{cause}; {remedy}")]
pub struct Passing {
    pub cause: String,
    remedy: &'static str,
}

/// The gateway's no, which another try would get too.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refused(String);

pub struct Client {
    http: reqwest::Client,
    server: Url,
    /// Or why there is none, which matters only when a signature is needed.
    keys: Result<Keys, String>,
}

impl Client {
    pub fn new(options: &Options) -> Result<Self> {
        let server = server(options)?;
        let keys = match &options.key {
            Some(file) => Ok(key_file::read(file)?),
            None => options.config().and_then(|config| Ok(config.keys()?)).map_err(|error| {
                format!("no key to sign with ({error}); give the gateway's --config FILE, or a --key FILE made with `seedhead key new`")
            }),
        };
        let mut http = reqwest::Client::builder()
            .http1_only()
            .user_agent(concat!("seedhead/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(Duration::from_secs(15))
            .redirect(reqwest::redirect::Policy::none());
        if is_loopback(&server) {
            http = http.no_proxy();
        }
        if server.scheme() == "http" {
            // So that a machine without root certificates can still use plain HTTP.
            http = http.tls_certs_only([]);
        }
        Ok(Self { http: http.build()?, server, keys })
    }

    pub fn npub(&self) -> Option<String> {
        self.keys.as_ref().ok().map(key_file::npub)
    }

    pub fn has_key(&self) -> bool {
        self.keys.is_ok()
    }

    pub fn url(&self, path: &str, query: &[(&str, &str)]) -> Url {
        let mut url = self.server.clone();
        url.set_path(path);
        if !query.is_empty() {
            url.query_pairs_mut().extend_pairs(query);
        }
        url
    }

    pub fn unsigned(&self, method: Method, url: Url) -> RequestBuilder {
        self.http.request(method, url)
    }

    /// A request under /api (NIP-98).
    pub fn signed(
        &self,
        method: Method,
        url: Url,
        payload: Option<ContentId>,
    ) -> Result<RequestBuilder> {
        self.with_token(method, url, payload.map(|hash| ("payload", hash.to_string())))
    }

    /// A request whose token cannot be used a second time.
    pub async fn challenged(&self, method: Method, path: &str) -> Result<RequestBuilder> {
        let asking = self.unsigned(Method::POST, self.url("/api/session/challenge", &[]));
        let event = self.quick_json(asking).await?;
        let mut tags = event["tags"].as_array().into_iter().flatten();
        let challenge = tags.find(|tag| tag[0] == "challenge").and_then(|tag| tag[1].as_str());
        self.with_token(
            method,
            self.url(path, &[]),
            challenge.map(|text| ("challenge", text.to_owned())),
        )
    }

    fn with_token(
        &self,
        method: Method,
        url: Url,
        tag: Option<(&str, String)>,
    ) -> Result<RequestBuilder> {
        let mut tags = vec![("u", url.to_string()), ("method", method.to_string())];
        tags.extend(tag);
        Ok(self
            .unsigned(method, url)
            .header(header::AUTHORIZATION, token::signed(self.keys()?, 27235, "", tags)))
    }

    pub fn signed_json(&self, method: Method, path: &str, body: &Value) -> Result<RequestBuilder> {
        let body = body.to_string();
        let request =
            self.signed(method, self.url(path, &[]), Some(ContentId::of(body.as_bytes())))?;
        Ok(request.header(header::CONTENT_TYPE, "application/json").body(body))
    }

    /// A Blossom token (BUD-11) that is good for one upload to this gateway.
    pub fn upload_token(&self, id: ContentId) -> Result<String> {
        Ok(token::blossom(
            self.keys()?,
            "upload",
            Some(id),
            self.server.host_str().unwrap_or_default(),
        ))
    }

    fn keys(&self) -> Result<&Keys> {
        self.keys.as_ref().map_err(|reason| anyhow!("{reason}"))
    }

    pub async fn get(&self, path: &str) -> Result<Value> {
        self.quick_json(self.unsigned(Method::GET, self.url(path, &[]))).await
    }

    pub async fn get_signed(&self, path: &str, query: &[(&str, &str)]) -> Result<Value> {
        self.quick_json(self.signed(Method::GET, self.url(path, query), None)?).await
    }

    async fn quick_json(&self, request: RequestBuilder) -> Result<Value> {
        let sending = timeout(PATIENCE, self.send(request)).await;
        self.read_json(sending.map_err(|_| self.no_answer())??).await
    }

    pub async fn json(&self, request: RequestBuilder) -> Result<Value> {
        self.read_json(self.send(request).await?).await
    }

    fn no_answer(&self) -> Passing {
        let cause = format!("the answer from {} broke off, or never came", self.server);
        Passing { cause, remedy: "try again" }
    }

    async fn read_json(&self, mut response: Response) -> Result<Value> {
        let mut body = Vec::new();
        loop {
            match timeout(PATIENCE, response.chunk()).await {
                Ok(Ok(Some(bytes))) => body.extend_from_slice(&bytes),
                Ok(Ok(None)) => break,
                _ => bail!(self.no_answer()),
            }
        }
        serde_json::from_slice(&body).map_err(|_| {
            anyhow!("{} did not answer with JSON; is it a Seedhead gateway?", self.server)
        })
    }

    /// Fails unless the status is a success.
    pub async fn send(&self, request: RequestBuilder) -> Result<Response> {
        let response = self.send_unchecked(request).await?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let header = |name| {
            response.headers().get(name).map(|value| String::from_utf8_lossy(value.as_bytes()))
        };
        let (cause, remedy) = match (header("x-reason"), header("location")) {
            (Some(reason), _) => {
                let reason = percent_encoding::percent_decode_str(&reason).decode_utf8_lossy();
                (format!("{reason} ({status})"), None)
            }
            (None, Some(location)) => {
                bail!("{} redirects to {location}; give that address as --server", self.server)
            }
            (None, None) => (
                format!("{} answered {status}", self.server),
                Some("is it a Seedhead gateway, and does its proxy allow this?"),
            ),
        };
        // A resumable upload that is out of step is told where it is, and a hasty client when to come back.
        let is_passing = matches!(status.as_u16(), 408 | 502..=504)
            || ["upload-offset", "retry-after"].into_iter().any(|name| header(name).is_some());
        match remedy {
            _ if is_passing => bail!(Passing { cause, remedy: remedy.unwrap_or("try again") }),
            Some(remedy) => bail!("{cause}; {remedy}"),
            None if status.is_client_error() => bail!(Refused(cause)),
            None => bail!(cause),
        }
    }

    pub async fn send_unchecked(&self, request: RequestBuilder) -> Result<Response> {
        let response = request.send().await.map_err(|error| {
            let causes = std::iter::successors(Some(&error as &dyn Error), |&error| error.source());
            let (server, cause) =
                (&self.server, causes.last().map(ToString::to_string).unwrap_or_default());
            match error.is_connect() {
                true => Passing {
                    cause: format!("cannot reach a gateway at {server} ({cause})"),
                    remedy: "start one with `seedhead serve`, or give --server URL",
                },
                false => Passing {
                    cause: format!("the request to {server} broke off ({cause})"),
                    remedy: "try again",
                },
            }
        });
        Ok(response?)
    }
}

/// The gateway that the options name.
pub fn server(options: &Options) -> Result<Url> {
    match &options.server {
        Some(server) => parse_server(server),
        None => parse_server(&format!("http://{}", reachable(options.config()?.http.listen))),
    }
}

/// An address without a scheme is taken as HTTPS if it is a bare domain name, else as HTTP.
fn parse_server(text: &str) -> Result<Url> {
    let text = text.trim();
    let guess = || {
        let plain = Url::parse(&format!("http://{text}"))?;
        let named = matches!(plain.host(), Some(Host::Domain(_)))
            && plain.port().is_none()
            && !is_loopback(&plain);
        if named { Url::parse(&format!("https://{text}")) } else { Ok(plain) }
    };
    let url = if text.contains("://") { Url::parse(text) } else { guess() };
    url.ok().filter(|url| matches!(url.scheme(), "http" | "https")).with_context(|| {
        format!("{text:?} is not a gateway's address; write it like https://files.example.org")
    })
}

fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(ip)) => ip.is_loopback(),
        Some(Host::Ipv6(ip)) => ip.is_loopback(),
        None => false,
    }
}
