//! One HTTP request and its redirects. They are followed here, so that each is judged on its own.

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
/// Less than this within the idle timeout counts as nothing.
pub const TRICKLE: usize = 4 << 10;
/// Of those that one redirect sets.
const MAX_COOKIES: usize = 50;

/// The status and headers of each redirect that led to a response. It is among the response's
/// extensions if there was any.
#[derive(Clone, Default)]
pub struct Redirects(pub Vec<(reqwest::StatusCode, HeaderMap)>);

/// The cookies of one chain of redirects. Each goes back only to the host that set it.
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

/// With the guard and without. Each is made on first use, because reading the root certificates is slow.
#[derive(Default)]
pub struct Clients([OnceLock<Result<Client>>; 2]);

fn client(guard: Guard, proxy: Option<&Proxy>) -> reqwest::Result<Client> {
    let builder = || {
        // A proxy from the environment would resolve names where the guard cannot see them.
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
    // A machine without root certificates can still use plain HTTP.
    builder()?.build().or_else(|_| builder()?.tls_certs_only([]).build())
}

pub fn host(url: &Url) -> String {
    url.host_str().unwrap_or_default().to_owned()
}

/// Says what is at the bottom of an error, unless the guard is.
pub fn explain(url: &Url, error: &reqwest::Error) -> Fault {
    let causes = || std::iter::successors(Some(error as &dyn Error), |&error| error.source());
    let cause = causes().skip(1).last().map_or("it failed".into(), ToString::to_string);
    let what = if error.is_connect() { "cannot reach" } else { "lost the connection to" };
    let fault = causes().find_map(|cause| cause.downcast_ref::<Fault>()).cloned();
    fault.unwrap_or_else(|| Fault::Unavailable(format!("{what} {}: {cause}", host(url))))
}

pub fn refusal(response: &Response) -> Fault {
    let reason = response.headers().get("x-reason").map(|reason| {
        let reason =
            percent_decode(&reason.as_bytes()[..reason.len().min(400)]).decode_utf8_lossy();
        format!(" ({})", printable(&reason))
    });
    Fault::Status(host(response.url()), response.status(), reason.unwrap_or_default())
}

pub fn successful(response: Response) -> Result<Response> {
    match response.status().as_u16() {
        200 | 206 => Ok(response),
        _ => Err(refusal(&response)),
    }
}

impl Fetcher {
    /// Fails if the guard would refuse this URL as its name resolves now.
    pub async fn check(&self, url: &Url) -> Result<()> {
        match timeout(CONNECT_TIMEOUT, self.guard.resolve(&host(url), 0)).await {
            Ok(Err(private @ Fault::Private(_))) => Err(private),
            _ => Ok(()),
        }
    }

    /// The reply at the end of the redirects, whatever its status. A whole body is decoded.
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
        // An address in the URL is dialled without asking the resolver.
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

    pub(super) fn silence(&self, url: &Url) -> Fault {
        let time = humantime::format_duration(self.idle_timeout);
        Fault::Unavailable(format!("{} sent next to nothing for {time}", host(url)))
    }

    /// A small body, such as a .torrent or a tracker's reply.
    pub async fn read_whole(&self, response: Response, limit: Size) -> Result<Bytes> {
        self.read_body(successful(response)?, limit).await
    }

    /// The same, whatever the status.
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

    /// Returns fewer bytes only at the end of the body. They must come within the idle timeout.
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
