//! The HTTP client that commands use to talk to a gateway. It signs requests, parses replies, and turns
//! each failure into a one-line message that says what to do.

use std::{error::Error, time::Duration};

use anyhow::{Context, Result, anyhow, bail};
use nostr::Keys;
use reqwest::{Method, RequestBuilder, Response, header};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::json;
use tokio::time::timeout;
use url::{Host, Url};

use super::{options::GlobalOptions, reply::JsonReply};
use crate::{
    api::UnsignedEvent,
    config::{connectable_address, key_file},
    content::{ContentId, auth_header},
};

/// How long to wait for the headers of a reply that should be quick, and for each chunk of any JSON body.
const READ_TIMEOUT: Duration = Duration::from_secs(60);

/// A failure that a retry may fix, such as a lost connection or a 503.
#[derive(Debug, thiserror::Error)]
#[error("{cause}; {remedy}")]
pub struct TransientError {
    pub cause: String,
    remedy: &'static str,
}

/// The gateway has rejected a request with a 4xx status, and would reject a retry too.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct RequestRefused(String);

/// An HTTP client for one gateway, with the key that signs its requests.
pub struct Client {
    http: reqwest::Client,
    server: Url,
    /// The signing key, or the message that explains why there is none. The message is shown only if a
    /// request needs a signature.
    keys: Result<Keys, String>,
}

impl Client {
    pub fn new(options: &GlobalOptions) -> Result<Self> {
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
            // Skip loading the system's root certificates, so that plain HTTP works on a machine without any.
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

    /// Starts a request with a NIP-98 token, as the routes under /api need. `payload` is the body's hash.
    pub fn signed(
        &self,
        method: Method,
        url: Url,
        payload: Option<ContentId>,
    ) -> Result<RequestBuilder> {
        self.with_token(method, url, payload.map(|hash| ("payload", hash.to_string())))
    }

    /// Starts a request whose token contains a new challenge from the gateway, so it cannot be replayed.
    pub async fn challenged(&self, method: Method, path: &str) -> Result<RequestBuilder> {
        let asking = self.unsigned(Method::POST, self.url("/api/session/challenge", &[]));
        let event: UnsignedEvent = self.json_with_timeout(asking).await?.body;
        let challenge = event.tag("challenge");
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
            .header(header::AUTHORIZATION, auth_header::signed(self.keys()?, 27235, "", tags)))
    }

    /// Builds a request with a JSON body, and a NIP-98 token that covers the body.
    pub fn signed_json(
        &self,
        method: Method,
        path: &str,
        body: &impl Serialize,
    ) -> Result<RequestBuilder> {
        let body = json!(body).to_string();
        let request =
            self.signed(method, self.url(path, &[]), Some(ContentId::of(body.as_bytes())))?;
        Ok(request.header(header::CONTENT_TYPE, "application/json").body(body))
    }

    /// A Blossom token (BUD-11) that allows uploading this one blob to this gateway.
    pub fn upload_token(&self, id: ContentId) -> Result<String> {
        Ok(auth_header::blossom(
            self.keys()?,
            "upload",
            Some(id),
            self.server.host_str().unwrap_or_default(),
        ))
    }

    fn keys(&self) -> Result<&Keys> {
        self.keys.as_ref().map_err(|reason| anyhow!("{reason}"))
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<JsonReply<T>> {
        self.json_with_timeout(self.unsigned(Method::GET, self.url(path, &[]))).await
    }

    pub async fn get_signed<T: DeserializeOwned>(
        &self,
        path: &str,
        query: &[(&str, &str)],
    ) -> Result<JsonReply<T>> {
        self.json_with_timeout(self.signed(Method::GET, self.url(path, query), None)?).await
    }

    async fn json_with_timeout<T: DeserializeOwned>(
        &self,
        request: RequestBuilder,
    ) -> Result<JsonReply<T>> {
        let sending = timeout(READ_TIMEOUT, self.send(request)).await;
        self.read_json(sending.map_err(|_| self.no_answer())??).await
    }

    /// Sends a request and parses the reply. The gateway may take any time to start replying.
    pub async fn json<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<JsonReply<T>> {
        self.read_json(self.send(request).await?).await
    }

    fn no_answer(&self) -> TransientError {
        let cause = format!("the answer from {} broke off, or never came", self.server);
        TransientError { cause, remedy: "try again" }
    }

    async fn read_json<T: DeserializeOwned>(&self, mut response: Response) -> Result<JsonReply<T>> {
        let mut body = Vec::new();
        loop {
            match timeout(READ_TIMEOUT, response.chunk()).await {
                Ok(Ok(Some(bytes))) => body.extend_from_slice(&bytes),
                Ok(Ok(None)) => break,
                _ => bail!(self.no_answer()),
            }
        }
        let json = serde_json::from_slice(&body).map_err(|_| {
            anyhow!("{} did not answer with JSON; is it a Seedhead gateway?", self.server)
        })?;
        JsonReply::parse(json).map_err(|error| {
            anyhow!("{} sent an unexpected reply ({error}); is it a Seedhead gateway?", self.server)
        })
    }

    /// Sends a request, and turns any status other than 2xx into an error.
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
        // Two headers also mark a failure as transient: Upload-Offset corrects the offset of a resumable
        // upload, and Retry-After says when to retry.
        let is_transient = matches!(status.as_u16(), 408 | 502..=504)
            || ["upload-offset", "retry-after"].into_iter().any(|name| header(name).is_some());
        match remedy {
            _ if is_transient => {
                bail!(TransientError { cause, remedy: remedy.unwrap_or("try again") })
            }
            Some(remedy) => bail!("{cause}; {remedy}"),
            None if status.is_client_error() => bail!(RequestRefused(cause)),
            None => bail!(cause),
        }
    }

    /// Sends a request, and returns the response whatever its status.
    pub async fn send_unchecked(&self, request: RequestBuilder) -> Result<Response> {
        let response = request.send().await.map_err(|error| {
            let causes = std::iter::successors(Some(&error as &dyn Error), |&error| error.source());
            let server = &self.server;
            let cause = causes.last().map(ToString::to_string).unwrap_or_default();
            match error.is_connect() {
                true => TransientError {
                    cause: format!("cannot reach a gateway at {server} ({cause})"),
                    remedy: "start one with `seedhead serve`, or give --server URL",
                },
                false => TransientError {
                    cause: format!("the request to {server} broke off ({cause})"),
                    remedy: "try again",
                },
            }
        });
        Ok(response?)
    }
}

/// The URL of the gateway to talk to: `--server`, or else the local gateway's listening address.
pub fn server(options: &GlobalOptions) -> Result<Url> {
    match &options.server {
        Some(server) => parse_server(server),
        None => {
            parse_server(&format!("http://{}", connectable_address(options.config()?.http.listen)))
        }
    }
}

/// Parses `--server`. Without a scheme, a domain name with no port means HTTPS, and anything else HTTP.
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
