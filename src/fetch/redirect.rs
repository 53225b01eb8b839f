//! Follows HTTP redirects. This is not left to the HTTP client, so that every hop is checked by the
//! address guard and receives only the credentials and cookies that belong to its host.

use std::collections::HashMap;

use cookie_store::CookieStore;
use reqwest::{
    Method, Response,
    header::{self, HeaderMap},
};
use url::Url;

use super::{FetchError, Fetcher, RedirectChain, Result, http::host};

const MAX_REDIRECTS: usize = 10;
/// The most cookies to accept from one redirect response.
const MAX_COOKIES: usize = 50;

/// The cookies that were set during one chain of redirects. Each cookie is sent back only to the
/// host that set it.
#[derive(Default)]
struct RedirectCookies(HashMap<String, CookieStore>);

impl RedirectCookies {
    fn store_from(&mut self, response: &Response) {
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

impl Fetcher {
    /// Sends a request, follows redirects, and returns the final response whatever its status. The
    /// body of a 200 response to a GET is decompressed if necessary.
    pub async fn send(&self, method: Method, url: &Url, headers: HeaderMap) -> Result<Response> {
        let mut url = url.clone();
        let mut cookies = RedirectCookies::default();
        let mut redirects = RedirectChain::default();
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
            cookies.store_from(&response);
            redirects.0.push((response.status(), response.headers().clone()));
            let next = url.join(&String::from_utf8_lossy(location.as_bytes())).ok();
            url =
                next.filter(|next| matches!(next.scheme(), "http" | "https")).ok_or_else(|| {
                    FetchError::Refused(format!(
                        "{} redirects to what is no http or https URL",
                        host(&url)
                    ))
                })?;
        }
        Err(FetchError::Refused(format!(
            "{} redirects more than {MAX_REDIRECTS} times",
            host(&url)
        )))
    }

    pub async fn get(&self, url: &Url) -> Result<Response> {
        self.send(Method::GET, url, HeaderMap::new()).await
    }
}
