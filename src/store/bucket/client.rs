//! Configures the S3 client from the `AWS_*` environment variables. Its requests time out when they
//! make no progress, not after a fixed duration.

use std::{io, sync::OnceLock, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use hyper::body::Body;
use object_store::{
    ClientConfigKey, ClientOptions, RetryConfig,
    aws::{AmazonS3Builder, AmazonS3ConfigKey as Key},
    client::{
        HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
        HttpService, ReqwestConnector,
    },
};
use reqwest::{Certificate, NoProxy, Proxy, header::CONTENT_LENGTH};

use crate::{config::S3Url, stall};

/// How long a request may make no progress, unless `AWS_TIMEOUT` sets another limit.
const IDLE_TIMEOUT: Duration = Duration::from_secs(20);
/// A request body up to this size is sent well within the idle timeout, even on a slow connection.
const MAX_SMALL_BODY_BYTES: usize = 32 << 10;

/// Like `AmazonS3Builder::from_env`, except that an empty variable counts as unset, and spaces
/// around a value are ignored.
pub fn builder(url: &S3Url) -> io::Result<AmazonS3Builder> {
    let mut builder = AmazonS3Builder::new();
    let mut idle_timeout = IDLE_TIMEOUT;
    for (name, value) in std::env::vars_os() {
        let name = name.to_string_lossy().to_lowercase();
        let value = value.to_string_lossy();
        match name.parse().ok().filter(|_| name.starts_with("aws_") && !value.trim().is_empty()) {
            Some(Key::Client(ClientConfigKey::Timeout)) => {
                idle_timeout = humantime::parse_duration(value.trim())
                    .map_err(|error| io::Error::other(format!("AWS_TIMEOUT: {error}")))?;
            }
            Some(key) => builder = builder.with_config(key, value.trim()),
            None => {}
        }
    }
    if let Some(endpoint) =
        [Key::S3Endpoint, Key::Endpoint].iter().find_map(|key| builder.get_config_value(key))
    {
        let is_plain = match url::Url::parse(&endpoint).as_ref().map(url::Url::scheme) {
            Ok("http") => true,
            Ok("https") => false,
            _ => {
                return Err(io::Error::other(
                    "AWS_ENDPOINT_URL must start with https:// or http://",
                ));
            }
        };
        let no_certificates = Key::Client(ClientConfigKey::NoSystemCertificates);
        let needs_no_tls = is_plain && builder.get_config_value(&Key::AccessKeyId).is_some();
        builder = builder
            .with_allow_http(is_plain)
            .with_config(no_certificates, needs_no_tls.to_string());
    }
    // Turn off the library's retries. `Bucket::send` retries instead, with the back-off that the
    // whole program uses.
    let no_retries = RetryConfig { max_retries: 0, ..RetryConfig::default() };
    Ok(builder
        .with_bucket_name(&url.bucket)
        .with_retry(no_retries)
        .with_http_connector(IdleTimeoutConnector { idle_timeout }))
}

/// Gives the S3 library HTTP clients whose requests time out only when they make no progress.
#[derive(Debug)]
struct IdleTimeoutConnector {
    idle_timeout: Duration,
}

impl HttpConnector for IdleTimeoutConnector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let options = options.clone().with_timeout_disabled().with_read_timeout(self.idle_timeout);
        let standard = ReqwestConnector::default().connect(&options)?;
        Ok(HttpClient::new(IdleTimeoutClient {
            standard,
            uploader: OnceLock::new(),
            options,
            idle_timeout: self.idle_timeout,
        }))
    }
}

/// Sends S3 requests with an idle timeout. reqwest's read timeout also runs while a request body is
/// being sent, so large bodies go through a second client that has no read timeout.
#[derive(Debug)]
struct IdleTimeoutClient {
    standard: HttpClient,
    /// The client for large bodies. It is created on first use, because loading the root
    /// certificates is slow.
    uploader: OnceLock<reqwest::Client>,
    options: ClientOptions,
    idle_timeout: Duration,
}

impl IdleTimeoutClient {
    /// Returns the client for large bodies, which has the same proxy and certificate settings as
    /// the standard client.
    fn uploader(&self) -> reqwest::Result<&reqwest::Client> {
        if let Some(client) = self.uploader.get() {
            return Ok(client);
        }
        let option = |key| self.options.get_config_value(&key);
        let is_on = |key| {
            option(key).is_some_and(|value| {
                ["1", "true", "on", "yes", "y"].contains(&value.to_lowercase().as_str())
            })
        };
        let mut builder = reqwest::Client::builder()
            .connect_timeout(self.idle_timeout)
            .https_only(!is_on(ClientConfigKey::AllowHttp))
            .danger_accept_invalid_certs(is_on(ClientConfigKey::AllowInvalidCertificates));
        if let Some(agent) = option(ClientConfigKey::UserAgent) {
            builder = builder.user_agent(agent);
        }
        if let Some(url) = option(ClientConfigKey::ProxyUrl) {
            let excluded =
                option(ClientConfigKey::ProxyExcludes).and_then(|list| NoProxy::from_string(&list));
            builder = builder.proxy(Proxy::all(url)?.no_proxy(excluded));
        }
        let extra = option(ClientConfigKey::ProxyCaCertificate)
            .map(|pem| Certificate::from_pem(pem.as_bytes()))
            .transpose()?;
        builder = match is_on(ClientConfigKey::NoSystemCertificates) {
            true => builder.tls_certs_only(extra),
            false => builder.tls_certs_merge(extra),
        };
        let client = builder.build()?;
        Ok(self.uploader.get_or_init(|| client))
    }
}

#[async_trait]
impl HttpService for IdleTimeoutClient {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        if request.body().content_length() <= MAX_SMALL_BODY_BYTES {
            return self.standard.execute(request).await;
        }
        let (mut head, mut body) = request.into_parts();
        let frames = stream::poll_fn(|context| std::pin::Pin::new(&mut body).poll_frame(context));
        let parts: Vec<Bytes> =
            frames.try_filter_map(async |frame| Ok(frame.into_data().ok())).try_collect().await?;
        head.headers.remove(CONTENT_LENGTH);
        let failed = |error: reqwest::Error| {
            let kind = if error.is_connect() {
                HttpErrorKind::Connect
            } else {
                HttpErrorKind::Interrupted
            };
            HttpError::new(kind, error.without_url())
        };
        let stalled = || {
            HttpError::new(
                HttpErrorKind::Timeout,
                io::Error::other(format!("no progress for {:?}", self.idle_timeout)),
            )
        };
        let request = self
            .uploader()
            .map_err(failed)?
            .request(head.method, head.uri.to_string())
            .headers(head.headers);
        let mut reply = stall::send(request, Some(parts), self.idle_timeout)
            .await
            .ok_or_else(stalled)?
            .map_err(failed)?;
        let status = reply.status();
        let headers = std::mem::take(reply.headers_mut());
        let body = tokio::time::timeout(self.idle_timeout, reply.bytes())
            .await
            .map_err(|_| stalled())?
            .map_err(failed)?;
        let mut response = HttpResponse::new(body.into());
        *response.status_mut() = status;
        *response.headers_mut() = headers;
        Ok(response)
    }
}
