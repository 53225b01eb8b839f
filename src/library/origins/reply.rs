//! What the cache keeps of an origin's response besides its body, and whether a later one confirms it.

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
    config::OriginSite,
    content::ContentId,
    fetch::{FileHeaders, RedirectChain},
};

/// Passed on from the last response.
const FILE_HEADERS: [&str; 2] = ["content-encoding", "content-disposition"];
/// Passed on from the redirects too, which is where the Hugging Face Hub puts them.
const HUB_HEADERS: [&str; 4] = ["x-repo-commit", "x-linked-etag", "x-linked-size", "x-error-code"];
const MAX_VALUE: usize = 4096;

#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
#[serde(default)]
pub struct Reply {
    freshness: Freshness,
    /// Of each redirect that led to it.
    redirects: Vec<Freshness>,
    /// Where the redirects ended. The query is left out: a signed one differs every time.
    pub location: Option<Url>,
    /// The hash of that query.
    query_hash: Option<ContentId>,
    pub headers: BTreeMap<String, String>,
    /// From `Link: <…>; rel="next"`.
    pub next_page: Option<Url>,
}

/// How a copy may be used, given the origin's settings and what the origin has said.
#[derive(Clone, Copy)]
pub struct CacheRules {
    /// From the moment that the copy was fetched or confirmed.
    pub fresh_for: Duration,
    pub must_revalidate: bool,
    pub is_uncacheable: bool,
}

impl Reply {
    pub fn of(response: &Response) -> Self {
        let now = SystemTime::now();
        let redirects = response.extensions().get::<RedirectChain>().map_or(&[][..], |all| &all.0);
        let mut headers = BTreeMap::new();
        let mut take = |from: &HeaderMap, names: &[&str]| {
            for &name in names {
                let value = from.get(name).and_then(|value| str::from_utf8(value.as_bytes()).ok());
                if let Some(value) = value.filter(|value| value.len() <= MAX_VALUE) {
                    headers.entry(name.to_owned()).or_insert_with(|| value.to_owned());
                }
            }
        };
        redirects.iter().for_each(|(_, redirect)| take(redirect, &HUB_HEADERS));
        take(response.headers(), &HUB_HEADERS);
        take(response.headers(), &FILE_HEADERS);
        Self {
            freshness: Freshness::of(response.headers(), now),
            redirects: redirects
                .iter()
                .map(|(status, headers)| Freshness::of_redirect(*status, headers, now))
                .collect(),
            location: (!redirects.is_empty()).then(|| without_query(response.url())),
            query_hash: response.url().query().map(|query| ContentId::of(query.as_bytes())),
            headers,
            next_page: FileHeaders::of(response).next_page,
        }
    }

    /// An entry from before replies were kept has the default rules.
    pub fn of_entry(entry: &OriginCacheEntry) -> Self {
        entry.reply.as_deref().and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default()
    }

    pub fn to_json(&self) -> Option<String> {
        serde_json::to_string(self).ok()
    }

    /// Takes in a 304 that has confirmed the copy.
    pub fn renew(&mut self, response: &Response) {
        let new = Self::of(response);
        self.freshness = self.freshness.renewed(response.headers(), SystemTime::now());
        self.redirects = new.redirects;
        self.headers.extend(new.headers.into_iter().filter(|(name, _)| name.starts_with("x-")));
    }

    /// When it was stored.
    pub fn age(&self) -> Duration {
        self.freshness.age()
    }

    pub fn add_age(&mut self, time: Duration) {
        self.freshness.add_age(time);
        self.redirects.iter_mut().for_each(|redirect| redirect.add_age(time));
    }

    /// The copy is fresh only while every redirect to it is. A redirect that may not be stored is
    /// followed each time, and the file that it leads to can still be kept.
    pub fn rules(&self, origin: &OriginSite) -> CacheRules {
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

/// None if the file was changed within the second of the response. It could change again within that
/// second, and would keep the same date (RFC 9110, section 8.8.2.2).
pub fn trusted_last_modified(response: &Response) -> Option<String> {
    let modified = date(response.headers(), header::LAST_MODIFIED)?;
    let sent = date(response.headers(), header::DATE).unwrap_or_else(SystemTime::now);
    let is_settled = modified + Duration::from_secs(1) <= sent;
    is_settled.then(|| httpdate::fmt_http_date(modified))
}

/// Whether a 304, or the response to a HEAD, is about the stored copy. None if it has nothing to compare.
pub fn is_about(entry: &OriginCacheEntry, response: &Response) -> Option<bool> {
    let new = Reply::of(response);
    let stored = Reply::of_entry(entry);
    if new.location != stored.location {
        return Some(false);
    }
    if let Some((ours, theirs)) = entry.etag.as_ref().zip(FileHeaders::of(response).etag) {
        return Some(ours.trim_start_matches("W/") == theirs.trim_start_matches("W/"));
    }
    // Another query may name another file of the same date.
    if new.query_hash != stored.query_hash {
        return Some(false);
    }
    let ours = httpdate::parse_http_date(entry.last_modified.as_ref()?).ok()?;
    Some(ours == date(response.headers(), header::LAST_MODIFIED)?)
}

pub fn conditions(entry: &OriginCacheEntry) -> HeaderMap {
    [(header::IF_NONE_MATCH, &entry.etag), (header::IF_MODIFIED_SINCE, &entry.last_modified)]
        .into_iter()
        .filter_map(|(name, value)| Some((name, value.as_ref()?.parse().ok()?)))
        .collect()
}
