//! Sends a single HTTP request, reads response bodies with an idle timeout, and turns HTTP failures
//! into fetch errors. Every request is checked by the address guard.

use std::error::Error;

use bytes::{Bytes, BytesMut};
use percent_encoding::percent_decode;
use reqwest::{
    Method, Response,
    header::{self, HeaderMap},
};
use tokio::time::timeout;
use url::{Host, Url};

use super::{
    AddressGuard, FetchError, Fetcher, Result,
    client::{CONNECT_TIMEOUT, build_client},
};
use crate::{
    config::{ByteCount, SocksProxy},
    content::printable,
    stall,
};

/// A response must deliver at least this many bytes per idle timeout, or it counts as stalled.
/// Otherwise a server could hold a download open by sending one byte at a time.
pub const MIN_PROGRESS_BYTES: usize = 4 << 10;

/// The status and headers of each redirect that led to a response. It is stored in the response's
/// extensions, and is absent if there was no redirect.
#[derive(Clone, Default)]
pub struct RedirectChain(pub Vec<(reqwest::StatusCode, HeaderMap)>);

pub fn host(url: &Url) -> String {
    url.host_str().unwrap_or_default().to_owned()
}

/// Converts a failed request into a fetch error that names the host and the root cause. If the
/// address guard caused the failure, returns the guard's error unchanged.
pub fn request_error(url: &Url, error: &reqwest::Error) -> FetchError {
    let causes = || std::iter::successors(Some(error as &dyn Error), |&error| error.source());
    let cause = causes().skip(1).last().map_or("it failed".into(), ToString::to_string);
    let what = if error.is_connect() { "cannot reach" } else { "lost the connection to" };
    let fault = causes().find_map(|cause| cause.downcast_ref::<FetchError>()).cloned();
    fault.unwrap_or_else(|| FetchError::Unavailable(format!("{what} {}: {cause}", host(url))))
}

/// The error for a response with an unwanted status. It includes the start of Blossom's `X-Reason`
/// header, if there is one.
pub fn status_error(response: &Response) -> FetchError {
    let reason = response.headers().get("x-reason").map(|reason| {
        let reason =
            percent_decode(&reason.as_bytes()[..reason.len().min(400)]).decode_utf8_lossy();
        format!(" ({})", printable(&reason))
    });
    FetchError::Status(host(response.url()), response.status(), reason.unwrap_or_default())
}

/// Passes on a 200 or 206 response, and turns any other status into an error.
pub fn require_success(response: Response) -> Result<Response> {
    match response.status().as_u16() {
        200 | 206 => Ok(response),
        _ => Err(status_error(&response)),
    }
}

impl Fetcher {
    /// Fails if the URL's host currently resolves only to addresses that the guard forbids. A
    /// lookup that fails or times out is not an error here.
    pub async fn check_address(&self, url: &Url) -> Result<()> {
        match timeout(CONNECT_TIMEOUT, self.guard.resolve(&host(url), 0)).await {
            Ok(Err(private @ FetchError::PrivateAddress(_))) => Err(private),
            _ => Ok(()),
        }
    }

    /// Sends one request without following redirects.
    ///
    /// The configured origin site or Blossom server is exempt from the address guard, and its
    /// credentials are sent to no other host.
    pub(super) async fn send_once(
        &self,
        method: Method,
        url: &Url,
        mut headers: HeaderMap,
        body: Option<Bytes>,
    ) -> Result<Response> {
        let origin = self.origin.as_deref().filter(|origin| origin.url.origin() == url.origin());
        if origin.is_some_and(|origin| !origin.contains(url)) {
            return Err(FetchError::Refused(format!(
                "{} redirects out of the origin's path",
                host(url)
            )));
        }
        let is_server = self.server.as_ref().map(|server| *server == url.origin());
        if is_server == Some(false) {
            headers.remove(header::AUTHORIZATION);
        }
        let guard = if origin.is_some() || is_server == Some(true) {
            AddressGuard::TRUSTING
        } else {
            self.guard
        };
        // The HTTP client does not call the guard's resolver for a URL with a literal IP address,
        // so check that address here.
        let is_allowed = match url.host() {
            Some(Host::Ipv4(ip)) => guard.allows(ip.into()),
            Some(Host::Ipv6(ip)) => guard.allows(ip.into()),
            _ => true,
        };
        if !is_allowed {
            return Err(FetchError::PrivateAddress(host(url)));
        }
        let client = self.clients.cell_for(guard).get_or_init(|| {
            build_client(guard, self.proxy.as_ref()).map_err(|error| request_error(url, &error))
        });
        let mut request = client.clone()?.request(method, url.clone()).headers(headers);
        if let Some(credentials) = origin.and_then(|origin| origin.authorization.as_deref()) {
            request = request.header(header::AUTHORIZATION, credentials);
        }
        let request = request.header(header::ACCEPT_ENCODING, "identity");
        let answer = stall::send(request, body.map(|body| vec![body]), self.idle_timeout).await;
        answer.ok_or_else(|| self.stall_error(url))?.map_err(|error| match &self.proxy {
            Some(SocksProxy { address, .. }) if error.is_connect() => {
                FetchError::Unavailable(format!(
                    "{}; check the proxy at {address}, and its password",
                    request_error(url, &error)
                ))
            }
            _ => request_error(url, &error),
        })
    }

    /// The error for a server that sent too little within the idle timeout.
    pub(super) fn stall_error(&self, url: &Url) -> FetchError {
        let time = humantime::format_duration(self.idle_timeout);
        FetchError::Unavailable(format!("{} sent next to nothing for {time}", host(url)))
    }

    /// Reads a small response body, such as a .torrent or a tracker's reply, into memory. Fails if
    /// the status is not 200 or 206, or if the body is larger than `limit`.
    pub async fn read_whole(&self, response: Response, limit: ByteCount) -> Result<Bytes> {
        self.read_body(require_success(response)?, limit).await
    }

    /// Like [`Self::read_whole`], but accepts any status.
    pub(super) async fn read_body(
        &self,
        mut response: Response,
        limit: ByteCount,
    ) -> Result<Bytes> {
        let mut body = BytesMut::new();
        loop {
            let bytes = self.read_at_least(&mut response, MIN_PROGRESS_BYTES).await?;
            body.extend_from_slice(&bytes);
            if body.len() as u64 > limit.0 {
                return Err(FetchError::Refused(format!(
                    "{} sent over {limit}",
                    host(response.url())
                )));
            }
            if bytes.len() < MIN_PROGRESS_BYTES {
                return Ok(body.freeze());
            }
        }
    }

    /// Reads at least `count` bytes of the body, or fewer if the body ends first. Fails if that
    /// takes longer than the idle timeout.
    pub(super) async fn read_at_least(
        &self,
        response: &mut Response,
        count: usize,
    ) -> Result<Bytes> {
        let url = response.url().clone();
        let reading = async {
            let mut read = BytesMut::new();
            while read.len() < count
                && let Some(bytes) =
                    response.chunk().await.map_err(|error| request_error(&url, &error))?
            {
                read.extend_from_slice(&bytes);
            }
            Ok(read.freeze())
        };
        timeout(self.idle_timeout, reading).await.map_err(|_| self.stall_error(&url))?
    }
}
