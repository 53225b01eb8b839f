//! Answers a request from a stored copy while that is fresh, and otherwise from one shared fetch.

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, watch},
    time::{Instant, timeout_at},
};
use url::Url;

use super::{
    entries::OriginEntries,
    flight::OriginFetcher,
    site::{InflightFetch, OriginResponse, Site},
};
use crate::{
    catalog::OriginCacheEntry,
    config::{self, OriginSite},
    content::{TargetHash, Timestamp},
    fetch::{FetchError, Fetcher},
    library::{
        backend::Backend,
        error::{Error, Result},
    },
};

/// Requests to one origin at once, and how many URLs may be under way or waiting for a turn.
const TURNS: usize = 32;
const MAX_FLIGHTS: usize = 1000;
/// If an origin has not answered by then, the stored copy is served.
const PATIENCE: Duration = Duration::from_secs(5);
const EVICTED_AT_ONCE: usize = 100;

/// The pull-through cache of the configured origins.
pub struct OriginCache {
    backend: Arc<Backend>,
    sites: HashMap<String, Arc<Site>>,
    entries: Arc<OriginEntries>,
}

/// What a client asks of an origin.
pub struct OriginRequest<'a> {
    pub origin: &'a str,
    /// Percent-encoded.
    pub path: &'a str,
    pub query: Option<&'a str>,
    /// An older copy must be confirmed by the origin first.
    pub max_age: Option<Duration>,
}

impl OriginCache {
    pub(in crate::library) fn new(
        backend: Arc<Backend>,
        config: &config::FetchConfig,
        fetcher: &Fetcher,
    ) -> Self {
        let site = |origin: &OriginSite| Site {
            origin: origin.clone(),
            fetcher: fetcher.for_origin(origin),
            turns: Semaphore::new(TURNS),
            flights: Mutex::default(),
        };
        let sites = config.origins.iter().map(|it| (it.name.clone(), site(it).into())).collect();
        let entries = OriginEntries { backend: Arc::clone(&backend), used: Mutex::default() };
        Self { backend, sites, entries: entries.into() }
    }

    /// The path on this gateway that serves a URL. Of several origins that have it, the one with the
    /// longest `url` is taken.
    pub fn local_path(&self, url: &Url) -> Option<String> {
        let origins = self.sites.values().map(|site| &site.origin);
        let found = origins.filter_map(|origin| Some((origin.path_of(url)?, &origin.name)));
        let (path, name) = found.min_by_key(|(path, name)| (path.len(), *name))?;
        Some(format!("/origin/{name}/{path}"))
    }

    /// The same, for a link on a page of the origin `name`. It stays with that origin if it can.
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
        let answer = match self.entries.origin_entry(site, &url).await? {
            Some(entry) if site.is_fresh(&url, &entry, max_age) => site.stored(&url, entry),
            stale => self.await_flight(site, url, max_age, stale).await?,
        };
        match &answer {
            OriginResponse::Stored(entry, _) if entry.is_taken_down => {
                return Err(Error::Blocked(TargetHash::Content(entry.sha256)));
            }
            OriginResponse::Stored(entry, _) => {
                _ = self.entries.used.lock().insert(entry.id, Timestamp::now_in_milliseconds())
            }
            OriginResponse::Arriving(_) | OriginResponse::Refused(..) => {}
        }
        Ok(answer)
    }

    async fn await_flight(
        self: &Arc<Self>,
        site: &Arc<Site>,
        url: Url,
        max_age: Option<Duration>,
        stale: Option<OriginCacheEntry>,
    ) -> Result<OriginResponse> {
        let flight = self.join_flight(site, url.clone(), max_age);
        let started = flight.as_ref().map_or_else(Instant::now, |flight| flight.started);
        let answering = async {
            let busy = || {
                FetchError::Unavailable("too many files are on their way from this origin".into())
            };
            let mut answer = flight.ok_or_else(busy)?.answer;
            let answer = answer.wait_for(Option::is_some).await.ok().and_then(|it| it.clone());
            answer.ok_or_else(busy)?
        };
        let stale = stale.filter(|entry| !site.version_of(&url, entry).rules.must_revalidate);
        let Some(stale) = stale else { return Ok(answering.await?) };
        match timeout_at(started + PATIENCE, answering).await {
            Ok(Ok(answer)) => Ok(answer),
            Ok(Err(fault)) if !fault.is_transient() => Err(fault.into()),
            _ => Ok(site.stored(&url, stale)),
        }
    }

    /// None if there are too many. It goes on when those who asked have left.
    fn join_flight(
        self: &Arc<Self>,
        site: &Arc<Site>,
        url: Url,
        max_age: Option<Duration>,
    ) -> Option<InflightFetch> {
        let mut flights = site.flights.lock();
        if flights.contains_key(&url) || flights.len() >= MAX_FLIGHTS {
            return flights.get(&url).cloned();
        }
        let (tell, answer) = watch::channel(None);
        let flight = InflightFetch { started: Instant::now(), answer };
        flights.insert(url.clone(), flight.clone());
        tokio::spawn(
            OriginFetcher {
                backend: Arc::clone(&self.backend),
                entries: Arc::clone(&self.entries),
            }
            .fly(Arc::clone(site), url, max_age, tell),
        );
        Some(flight)
    }

    pub async fn save_last_used(&self) -> Result<()> {
        if self.entries.used.lock().is_empty() {
            return Ok(());
        }
        let mut tx = self.backend.catalog.begin().await?;
        self.entries.save_uses(&mut tx).await?;
        Ok(tx.commit().await?)
    }

    /// Holds each origin to the budget that it has now, and drops those that are no longer set.
    pub async fn evict_over_budget(self: &Arc<Self>) -> Result<()> {
        let this = Arc::clone(self);
        self.backend
            .change(async move {
                for (name, ..) in this.backend.catalog.origin_totals().await? {
                    let budget = this.sites.get(&name).map(|site| site.origin.budget.0);
                    let mut fits = false;
                    while !fits {
                        let mut tx = this.backend.begin_removal().await?;
                        this.entries.save_uses(&mut tx).await?;
                        fits = tx.evict_origin_entries(&name, budget, EVICTED_AT_ONCE).await?;
                        tx.commit().await?;
                    }
                }
                Ok(())
            })
            .await
    }
}
