//! The parts of an origin's response that the cache stores besides the body, and the check of
//! whether a later response describes the same file.

use std::{
    collections::BTreeMap,
    time::{Duration, SystemTime},
};

use reqwest::{
    Response,
    header::{self, HeaderMap},
};
use url::Url;

use super::freshness::{Freshness, date};
use crate::{
    catalog::OriginCacheEntry,
    config::OriginConfig,
    content::ContentId,
    fetch::{RedirectChain, ResponseFileInfo},
};

/// The headers that are forwarded to clients from the final response, after any redirects.
const FILE_HEADERS: [&str; 2] = ["content-encoding", "content-disposition"];
/// The headers that are also forwarded from redirects, because the Hugging Face Hub sets them on
/// its redirects.
const HUB_HEADERS: [&str; 4] = ["x-repo-commit", "x-linked-etag", "x-linked-size", "x-error-code"];
/// A header whose value has more bytes than this is not stored.
const MAX_HEADER_VALUE_BYTES: usize = 4096;

/// The caching rules and headers of an origin's response. A cache entry stores them as JSON.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
#[serde(default)]
pub struct OriginReplyHeaders {
    freshness: Freshness,
    /// The freshness of each redirect that led to the response.
    redirects: Vec<Freshness>,
    /// The URL at which the redirects ended. The query is left out, because a signed query differs
    /// on every request.
    pub location: Option<Url>,
    /// The hash of the final URL's query.
    query_hash: Option<ContentId>,
    pub headers: BTreeMap<String, String>,
    /// The URL in the header `Link: <…>; rel="next"`.
    pub next_page: Option<Url>,
}

/// How a stored copy may be used, according to the origin's settings and its response headers.
#[derive(Clone, Copy)]
pub struct CacheRules {
    /// How long the copy is fresh, counted from when it was fetched or revalidated.
    pub fresh_for: Duration,
    pub must_revalidate: bool,
    pub is_uncacheable: bool,
}

impl OriginReplyHeaders {
    pub fn of(response: &Response) -> Self {
        let now = SystemTime::now();
        let redirects = response.extensions().get::<RedirectChain>().map_or(&[][..], |all| &all.0);
        let mut headers = BTreeMap::new();
        let mut copy_headers = |from: &HeaderMap, names: &[&str]| {
            for &name in names {
                let value = from.get(name).and_then(|value| str::from_utf8(value.as_bytes()).ok());
                if let Some(value) = value.filter(|value| value.len() <= MAX_HEADER_VALUE_BYTES) {
                    headers.entry(name.to_owned()).or_insert_with(|| value.to_owned());
                }
            }
        };
        redirects.iter().for_each(|(_, redirect)| copy_headers(redirect, &HUB_HEADERS));
        copy_headers(response.headers(), &HUB_HEADERS);
        copy_headers(response.headers(), &FILE_HEADERS);
        Self {
            freshness: Freshness::of(response.headers(), now),
            redirects: redirects
                .iter()
                .map(|(status, headers)| Freshness::of_redirect(*status, headers, now))
                .collect(),
            location: (!redirects.is_empty()).then(|| without_query(response.url())),
            query_hash: response.url().query().map(|query| ContentId::of(query.as_bytes())),
            headers,
            next_page: ResponseFileInfo::of(response).next_page,
        }
    }

    /// Parses the reply that is stored in an entry. An entry without a stored reply gets the
    /// default rules.
    pub fn of_entry(entry: &OriginCacheEntry) -> Self {
        entry.reply.as_deref().and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default()
    }

    pub fn to_json(&self) -> Option<String> {
        serde_json::to_string(self).ok()
    }

    /// Updates the stored rules and headers from a 304 that has revalidated the copy.
    pub fn renew(&mut self, response: &Response) {
        let new = Self::of(response);
        self.freshness = self.freshness.renewed(response.headers(), SystemTime::now());
        self.redirects = new.redirects;
        self.headers.extend(new.headers.into_iter().filter(|(name, _)| name.starts_with("x-")));
    }

    /// The age that the response already had when it was stored.
    pub fn age(&self) -> Duration {
        self.freshness.age()
    }

    pub fn add_age(&mut self, time: Duration) {
        self.freshness.add_age(time);
        self.redirects.iter_mut().for_each(|redirect| redirect.add_age(time));
    }

    /// The caching rules of the copy. The copy is fresh only while every redirect that led to it is
    /// fresh. An uncacheable redirect is followed again on each request, but the file that it leads
    /// to can still be cached.
    pub fn rules(&self, origin: &OriginConfig) -> CacheRules {
        if let Some(fresh_for) = origin.fresh_for {
            return CacheRules { fresh_for, must_revalidate: false, is_uncacheable: false };
        }
        let all = || self.redirects.iter().chain([&self.freshness]);
        CacheRules {
            fresh_for: all().map(Freshness::fresh_for).min().unwrap_or_default(),
            must_revalidate: all().any(|response| response.must_revalidate),
            is_uncacheable: self.freshness.is_uncacheable,
        }
    }
}

fn without_query(url: &Url) -> Url {
    let mut url = url.clone();
    url.set_query(None);
    url.set_fragment(None);
    let _ = (url.set_username(""), url.set_password(None));
    url
}

/// The response's `Last-Modified` date, if that date can serve as a validator. `None` if the file
/// was modified less than a second before the response was sent. The file could change again within
/// that second, and would keep the same date (RFC 9110, section 8.8.2.2).
pub fn trusted_last_modified(response: &Response) -> Option<String> {
    let modified = date(response.headers(), header::LAST_MODIFIED)?;
    let sent = date(response.headers(), header::DATE).unwrap_or_else(SystemTime::now);
    let is_reliable = modified + Duration::from_secs(1) <= sent;
    is_reliable.then(|| httpdate::fmt_http_date(modified))
}

/// Whether a 304, or the response to a HEAD request, describes the same file as the stored copy.
/// `None` if the two have no validator in common to compare.
pub fn describes_entry(entry: &OriginCacheEntry, response: &Response) -> Option<bool> {
    let new = OriginReplyHeaders::of(response);
    let stored = OriginReplyHeaders::of_entry(entry);
    if new.location != stored.location {
        return Some(false);
    }
    if let Some((ours, theirs)) = entry.etag.as_ref().zip(ResponseFileInfo::of(response).etag) {
        return Some(ours.trim_start_matches("W/") == theirs.trim_start_matches("W/"));
    }
    // A different query may select a different file that has the same date.
    if new.query_hash != stored.query_hash {
        return Some(false);
    }
    let ours = httpdate::parse_http_date(entry.last_modified.as_ref()?).ok()?;
    Some(ours == date(response.headers(), header::LAST_MODIFIED)?)
}

/// The headers of a conditional request that revalidates an entry.
pub fn conditional_headers(entry: &OriginCacheEntry) -> HeaderMap {
    [(header::IF_NONE_MATCH, &entry.etag), (header::IF_MODIFIED_SINCE, &entry.last_modified)]
        .into_iter()
        .filter_map(|(name, value)| Some((name, value.as_ref()?.parse().ok()?)))
        .collect()
}
