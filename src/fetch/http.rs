//! Sends a single HTTP request, reads response bodies with an idle timeout, and turns HTTP failures
//! into fetch errors. Every request is checked by the address guard.

use std::{collections::HashMap, error::Error, sync::OnceLock, time::Duration};

use bytes::{Bytes, BytesMut};
use cookie_store::CookieStore;
use percent_encoding::percent_decode;
use reqwest::{
    Client, Method, Response,
    header::{self, HeaderMap},
};
use tokio::time::timeout;
use url::{Host, Url};

use super::{Fault, Fetcher, Guard, Result};
use crate::{
    config::{Proxy, Size},
    content::printable,
    stall,
};

const MAX_REDIRECTS: usize = 10;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);
/// A response must deliver at least this many bytes per idle timeout, or it counts as stalled.
/// Otherwise a server could hold a download open by sending one byte at a time.
pub const TRICKLE: usize = 4 << 10;
/// The most cookies to accept from one redirect response.
const MAX_COOKIES: usize = 50;

/// The status and headers of each redirect that led to a response. It is stored in the response's
/// extensions, and is absent if there was no redirect.
#[derive(Clone, Default)]
pub struct Redirects(pub Vec<(reqwest::StatusCode, HeaderMap)>);

/// The cookies that were set during one chain of redirects. Each cookie is sent back only to the
/// host that set it.
#[derive(Default)]
struct Cookies(HashMap<String, CookieStore>);

impl Cookies {
    fn keep(&mut self, response: &Response) {
        let store = self.0.entry(host(response.url())).or_default();
        for line in response.headers().get_all(header::SET_COOKIE).iter().take(MAX_COOKIES) {
            let _ = store.parse(&String::from_utf8_lossy(line.as_bytes()), response.url());
        }
    }

    fn header_for(&self, url: &Url) -> Option<header::HeaderValue> {
        let pairs = self.0.get(&host(url))?.get_request_values(url);
        let pairs: Vec<_> = pairs.map(|(name, value)| format!("{name}={value}")).collect();
        pairs.join("; ").parse().ok().filter(|_| !pairs.is_empty())
    }
}

/// Two HTTP clients: one that refuses private addresses and one that allows them. Each is built on
/// first use, because loading the root certificates is slow.
#[derive(Default)]
pub struct Clients([OnceLock<Result<Client>>; 2]);

fn client(guard: Guard, proxy: Option<&Proxy>) -> reqwest::Result<Client> {
    let builder = || {
        // Ignore proxies from environment variables. A proxy would resolve host names itself, which
        // would bypass the address guard.
        let builder = Client::builder()
            .http1_only()
            .no_proxy()
            .user_agent(concat!("seedhead/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(CONNECT_TIMEOUT)
            .pool_max_idle_per_host(4)
            .redirect(reqwest::redirect::Policy::none())
            .dns_resolver(guard);
        let Some(Proxy { address, login }) = proxy else { return Ok(builder) };
        let proxy = reqwest::Proxy::all(format!("socks5h://{address}"))?;
        reqwest::Result::Ok(builder.proxy(match login {
            Some((user, password)) => proxy.basic_auth(user, password),
            None => proxy,
        }))
    };
    // If the root certificates cannot be loaded, build a client without them, so that plain HTTP
    // still works.
    builder()?.build().or_else(|_| builder()?.tls_certs_only([]).build())
}

pub fn host(url: &Url) -> String {
    url.host_str().unwrap_or_default().to_owned()
}

/// Converts a failed request into a fetch error that names the host and the root cause. If the
/// address guard caused the failure, returns the guard's error unchanged.
pub fn explain(url: &Url, error: &reqwest::Error) -> Fault {
    let causes = || std::iter::successors(Some(error as &dyn Error), |&error| error.source());
    let cause = causes().skip(1).last().map_or("it failed".into(), ToString::to_string);
    let what = if error.is_connect() { "cannot reach" } else { "lost the connection to" };
    let fault = causes().find_map(|cause| cause.downcast_ref::<Fault>()).cloned();
    fault.unwrap_or_else(|| Fault::Unavailable(format!("{what} {}: {cause}", host(url))))
}

/// The error for a response with an unwanted status. It includes the start of Blossom's `X-Reason`
/// header, if there is one.
pub fn refusal(response: &Response) -> Fault {
    let reason = response.headers().get("x-reason").map(|reason| {
        let reason =
            percent_decode(&reason.as_bytes()[..reason.len().min(400)]).decode_utf8_lossy();
        format!(" ({})", printable(&reason))
    });
    Fault::Status(host(response.url()), response.status(), reason.unwrap_or_default())
}

/// Passes on a 200 or 206 response, and turns any other status into an error.
pub fn successful(response: Response) -> Result<Response> {
    match response.status().as_u16() {
        200 | 206 => Ok(response),
        _ => Err(refusal(&response)),
    }
}

impl Fetcher {
    /// Fails if the URL's host currently resolves only to addresses that the guard forbids. A
    /// lookup that fails or times out is not an error here.
    pub async fn check(&self, url: &Url) -> Result<()> {
        match timeout(CONNECT_TIMEOUT, self.guard.resolve(&host(url), 0)).await {
            Ok(Err(private @ Fault::Private(_))) => Err(private),
            _ => Ok(()),
        }
    }

    /// Sends a request, follows redirects, and returns the final response whatever its status. The
    /// body of a 200 response to a GET is decompressed if necessary.
    pub async fn send(&self, method: Method, url: &Url, headers: HeaderMap) -> Result<Response> {
        let mut url = url.clone();
        let mut cookies = Cookies::default();
        let mut redirects = Redirects::default();
        for _ in 0..=MAX_REDIRECTS {
            let mut headers = headers.clone();
            headers.extend(cookies.header_for(&url).map(|value| (header::COOKIE, value)));
            let mut response = self.send_once(method.clone(), &url, headers, None).await?;
            let is_redirect = matches!(response.status().as_u16(), 301..=303 | 307 | 308);
            let Some(location) = response.headers().get(header::LOCATION).filter(|_| is_redirect)
            else {
                if !redirects.0.is_empty() {
                    response.extensions_mut().insert(redirects);
                }
                let is_whole = method == Method::GET && response.status() == 200;
                return if is_whole {
                    Box::pin(self.decode_all(response)).await
                } else {
                    Ok(response)
                };
            };
            cookies.keep(&response);
            redirects.0.push((response.status(), response.headers().clone()));
            let next = url.join(&String::from_utf8_lossy(location.as_bytes())).ok();
            url =
                next.filter(|next| matches!(next.scheme(), "http" | "https")).ok_or_else(|| {
                    Fault::Refused(format!(
                        "{} redirects to what is no http or https URL",
                        host(&url)
                    ))
                })?;
        }
        Err(Fault::Refused(format!("{} redirects more than {MAX_REDIRECTS} times", host(&url))))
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
            return Err(Fault::Refused(format!(
                "{} redirects out of the origin's path",
                host(url)
            )));
        }
        let is_server = self.server.as_ref().map(|server| *server == url.origin());
        if is_server == Some(false) {
            headers.remove(header::AUTHORIZATION);
        }
        let guard =
            if origin.is_some() || is_server == Some(true) { Guard::TRUSTING } else { self.guard };
        // The HTTP client does not call the guard's resolver for a URL with a literal IP address,
        // so check that address here.
        let is_allowed = match url.host() {
            Some(Host::Ipv4(ip)) => guard.allows(ip.into()),
            Some(Host::Ipv6(ip)) => guard.allows(ip.into()),
            _ => true,
        };
        if !is_allowed {
            return Err(Fault::Private(host(url)));
        }
        let client = self.clients.0[usize::from(guard.allow_private)].get_or_init(|| {
            client(guard, self.proxy.as_ref()).map_err(|error| explain(url, &error))
        });
        let mut request = client.clone()?.request(method, url.clone()).headers(headers);
        if let Some(credentials) = origin.and_then(|origin| origin.authorization.as_deref()) {
            request = request.header(header::AUTHORIZATION, credentials);
        }
        let request = request.header(header::ACCEPT_ENCODING, "identity");
        let answer = stall::send(request, body.map(|body| vec![body]), self.idle_timeout).await;
        answer.ok_or_else(|| self.silence(url))?.map_err(|error| match &self.proxy {
            Some(Proxy { address, .. }) if error.is_connect() => Fault::Unavailable(format!(
                "{}; check the proxy at {address}, and its password",
                explain(url, &error)
            )),
            _ => explain(url, &error),
        })
    }

    /// The error for a server that sent too little within the idle timeout.
    pub(super) fn silence(&self, url: &Url) -> Fault {
        let time = humantime::format_duration(self.idle_timeout);
        Fault::Unavailable(format!("{} sent next to nothing for {time}", host(url)))
    }

    /// Reads a small response body, such as a .torrent or a tracker's reply, into memory. Fails if
    /// the status is not 200 or 206, or if the body is larger than `limit`.
    pub async fn read_whole(&self, response: Response, limit: Size) -> Result<Bytes> {
        self.read_body(successful(response)?, limit).await
    }

    /// Like [`Self::read_whole`], but accepts any status.
    pub(super) async fn read_body(&self, mut response: Response, limit: Size) -> Result<Bytes> {
        let mut body = BytesMut::new();
        loop {
            let bytes = self.read_at_least(&mut response, TRICKLE).await?;
            body.extend_from_slice(&bytes);
            if body.len() as u64 > limit.0 {
                return Err(Fault::Refused(format!("{} sent over {limit}", host(response.url()))));
            }
            if bytes.len() < TRICKLE {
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
                    response.chunk().await.map_err(|error| explain(&url, &error))?
            {
                read.extend_from_slice(&bytes);
            }
            Ok(read.freeze())
        };
        timeout(self.idle_timeout, reading).await.map_err(|_| self.silence(&url))?
    }

    pub async fn get(&self, url: &Url) -> Result<Response> {
        self.send(Method::GET, url, HeaderMap::new()).await
    }
}
