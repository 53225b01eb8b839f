//! Answers a request from the stored copy while that copy is fresh. Otherwise the request waits for
//! a fetch that all requests for the same URL share.

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, watch},
    time::{Instant, timeout_at},
};
use url::Url;

use super::{
    entries::OriginEntries,
    fetcher::OriginFetcher,
    site::{InflightFetch, OriginResponse, OriginState},
};
use crate::{
    catalog::OriginCacheEntry,
    config::{self, OriginConfig},
    content::{FileOrTorrentHash, Timestamp},
    fetch::{FetchError, Fetcher},
    library::{
        context::LibraryContext,
        error::{Error, Result},
    },
};

/// The most requests that the gateway sends to one origin at a time.
const MAX_CONCURRENT_REQUESTS: usize = 32;
/// The most URLs of one origin that may be fetching or waiting for a request slot.
const MAX_INFLIGHT_FETCHES: usize = 1000;
/// If the origin has not answered this long after a fetch began, the stale copy is served.
const SERVE_STALE_AFTER: Duration = Duration::from_secs(5);
/// The most entries that one transaction evicts.
const EVICTION_BATCH_SIZE: usize = 100;

/// The pull-through cache of the configured origins.
pub struct OriginCache {
    context: Arc<LibraryContext>,
    sites: HashMap<String, Arc<OriginState>>,
    entries: Arc<OriginEntries>,
}

/// A client's request for a file of an origin.
pub struct OriginRequest<'a> {
    pub origin: &'a str,
    /// The percent-encoded path below the origin's URL.
    pub path: &'a str,
    pub query: Option<&'a str>,
    /// A stored copy that is older than this must be revalidated before it is served.
    pub max_age: Option<Duration>,
}

impl OriginCache {
    pub(in crate::library) fn new(
        context: Arc<LibraryContext>,
        config: &config::FetchConfig,
        fetcher: &Fetcher,
    ) -> Self {
        let site = |origin: &OriginConfig| OriginState {
            origin: origin.clone(),
            fetcher: fetcher.for_origin(origin),
            request_slots: Semaphore::new(MAX_CONCURRENT_REQUESTS),
            fetches: Mutex::default(),
        };
        let sites = config.origins.iter().map(|it| (it.name.clone(), site(it).into())).collect();
        let entries = OriginEntries { context: Arc::clone(&context), last_used: Mutex::default() };
        Self { context, sites, entries: entries.into() }
    }

    /// The path on this gateway that serves a URL. If the URL is below several origins, the origin
    /// with the longest `url` is chosen.
    pub fn local_path(&self, url: &Url) -> Option<String> {
        let origins = self.sites.values().map(|site| &site.origin);
        let found = origins.filter_map(|origin| Some((origin.path_of(url)?, &origin.name)));
        let (path, name) = found.min_by_key(|(path, name)| (path.len(), *name))?;
        Some(format!("/origin/{name}/{path}"))
    }

    /// Like [`Self::local_path`], for a link on a page of the origin `name`. That origin is
    /// preferred if the link is below its URL.
    pub fn local_path_from(&self, name: &str, url: &Url) -> Option<String> {
        let origin = &self.sites.get(&name.to_ascii_lowercase())?.origin;
        let own = origin.path_of(url).map(|path| format!("/origin/{}/{path}", origin.name));
        own.or_else(|| self.local_path(url))
    }

    pub async fn get(self: &Arc<Self>, request: OriginRequest<'_>) -> Result<OriginResponse> {
        let site = self.sites.get(&request.origin.to_ascii_lowercase());
        let site = site.ok_or(Error::Unknown("this gateway has no origin of that name"))?;
        let url = site.origin.url_of_request(request.path, request.query).ok_or_else(|| {
            Error::Invalid("a path below an origin has up to 4,096 bytes, and no empty name, .. segment or backslash".into())
        })?;
        let max_age = request.max_age.filter(|_| site.origin.fresh_for.is_none());
        let response = match self.entries.origin_entry(site, &url).await? {
            Some(entry) if site.is_fresh(&url, &entry, max_age) => site.stored(&url, entry),
            stale => self.await_fetch(site, url, max_age, stale).await?,
        };
        match &response {
            OriginResponse::Stored(entry, _) if entry.is_taken_down => {
                return Err(Error::Blocked(FileOrTorrentHash::Content(entry.sha256)));
            }
            OriginResponse::Stored(entry, _) => {
                _ = self.entries.last_used.lock().insert(entry.id, Timestamp::now_in_milliseconds())
            }
            OriginResponse::Incoming(_) | OriginResponse::Refused(..) => {}
        }
        Ok(response)
    }

    /// Waits for the shared fetch of a URL. If the fetch is slow or fails with a transient error,
    /// the `stale` copy is served instead, unless the caching rules forbid that.
    async fn await_fetch(
        self: &Arc<Self>,
        site: &Arc<OriginState>,
        url: Url,
        max_age: Option<Duration>,
        stale: Option<OriginCacheEntry>,
    ) -> Result<OriginResponse> {
        let inflight = self.join_or_start_fetch(site, url.clone(), max_age);
        let started = inflight.as_ref().map_or_else(Instant::now, |inflight| inflight.started);
        let waiting = async {
            let busy = || {
                FetchError::Unavailable("too many files are on their way from this origin".into())
            };
            let mut response = inflight.ok_or_else(busy)?.response;
            let response = response.wait_for(Option::is_some).await.ok().and_then(|it| it.clone());
            response.ok_or_else(busy)?
        };
        let stale = stale.filter(|entry| !site.version_of(&url, entry).rules.must_revalidate);
        let Some(stale) = stale else { return Ok(waiting.await?) };
        match timeout_at(started + SERVE_STALE_AFTER, waiting).await {
            Ok(Ok(response)) => Ok(response),
            Ok(Err(error)) if !error.is_transient() => Err(error.into()),
            _ => Ok(site.stored(&url, stale)),
        }
    }

    /// Returns the fetch in progress for a URL, or starts a new fetch. `None` if the origin has too
    /// many fetches in progress. A fetch continues after the clients that requested it have
    /// disconnected.
    fn join_or_start_fetch(
        self: &Arc<Self>,
        site: &Arc<OriginState>,
        url: Url,
        max_age: Option<Duration>,
    ) -> Option<InflightFetch> {
        let mut fetches = site.fetches.lock();
        if fetches.contains_key(&url) || fetches.len() >= MAX_INFLIGHT_FETCHES {
            return fetches.get(&url).cloned();
        }
        let (sender, response) = watch::channel(None);
        let inflight = InflightFetch { started: Instant::now(), response };
        fetches.insert(url.clone(), inflight.clone());
        tokio::spawn(
            OriginFetcher {
                context: Arc::clone(&self.context),
                entries: Arc::clone(&self.entries),
            }
            .run(Arc::clone(site), url, max_age, sender),
        );
        Some(inflight)
    }

    pub async fn save_last_used(&self) -> Result<()> {
        if self.entries.last_used.lock().is_empty() {
            return Ok(());
        }
        let mut tx = self.context.catalog.begin().await?;
        self.entries.write_last_used(&mut tx).await?;
        Ok(tx.commit().await?)
    }

    /// Evicts entries until each origin fits its current budget, and evicts all entries of origins
    /// that are no longer configured.
    pub async fn evict_over_budget(self: &Arc<Self>) -> Result<()> {
        let this = Arc::clone(self);
        self.context
            .change(async move {
                for (name, ..) in this.context.catalog.origin_totals().await? {
                    let budget = this.sites.get(&name).map(|site| site.origin.budget.0);
                    let mut fits = false;
                    while !fits {
                        let mut tx = this.context.begin_removal().await?;
                        this.entries.write_last_used(&mut tx).await?;
                        fits = tx.evict_origin_entries(&name, budget, EVICTION_BATCH_SIZE).await?;
                        tx.commit().await?;
                    }
                }
                Ok(())
            })
            .await
    }
}
