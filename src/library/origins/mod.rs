//! The origin cache. A URL is asked of its origin by one task at a time, however many want it, and
//! only a file that has come whole is stored.

mod arrival;
mod flight;
mod freshness;
mod reply;

use std::{collections::HashMap, sync::Arc, time::Duration};

pub use arrival::Arrival;
pub use freshness::max_age_of_request;
use parking_lot::Mutex;
use reply::{CacheRules, Reply};
use tokio::{
    sync::{Semaphore, watch},
    time::{Instant, timeout_at},
};
use url::Url;

use super::{Error, Library, Result};
use crate::{
    catalog::{OriginEntry, Transaction},
    config::{self, Origin},
    content::{Target, Timestamp},
    fetch::{Fault, Fetcher},
};

/// Requests to one origin at once, and how many URLs may be under way or waiting for a turn.
const TURNS: usize = 32;
const MAX_FLIGHTS: usize = 1000;
/// If an origin has not answered by then, the stored copy is served.
const PATIENCE: Duration = Duration::from_secs(5);
const EVICTED_AT_ONCE: usize = 100;

pub struct Origins {
    sites: HashMap<String, Arc<Site>>,
    /// When each entry was last served, since that was written to the catalog.
    used: Mutex<HashMap<i64, u64>>,
}

struct Site {
    origin: Origin,
    fetcher: Fetcher,
    turns: Semaphore,
    flights: Mutex<HashMap<Url, Flight>>,
}

#[derive(Clone)]
struct Flight {
    started: Instant,
    answer: watch::Receiver<Option<std::result::Result<Answer, Fault>>>,
}

#[derive(Clone)]
pub enum Answer {
    Stored(Arc<OriginEntry>, Arc<Version>),
    Arriving(Arc<Arrival>),
    /// The origin has no such file, or will not give it.
    Refused(reqwest::StatusCode, Arc<Reply>),
}

/// What a client is told about a file of an origin, besides its bytes.
pub struct Version {
    /// The origin's own validators.
    pub etag: Option<String>,
    pub last_modified: Option<String>,
    pub reply: Reply,
    /// With `fresh_for` counted from now.
    pub rules: CacheRules,
    /// Where the origin has the file, after any redirects.
    pub url: Url,
}

impl Version {
    fn new(origin: &Origin, url: &Url, reply: Reply) -> Self {
        Self {
            etag: None,
            last_modified: None,
            rules: reply.rules(origin),
            url: reply.location.as_ref().unwrap_or(url).clone(),
            reply,
        }
    }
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

impl Origins {
    pub fn new(config: &config::Fetch, fetcher: &Fetcher) -> Self {
        let site = |origin: &Origin| Site {
            origin: origin.clone(),
            fetcher: fetcher.for_origin(origin),
            turns: Semaphore::new(TURNS),
            flights: Mutex::default(),
        };
        let sites = config.origins.iter().map(|it| (it.name.clone(), site(it).into())).collect();
        Self { sites, used: Mutex::default() }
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

    async fn save_uses(&self, tx: &mut Transaction) -> Result<()> {
        let used = std::mem::take(&mut *self.used.lock());
        for (id, time) in used {
            tx.note_origin_used(id, time).await?;
        }
        Ok(())
    }
}

impl Site {
    /// The stored copy, with what is left of its lifetime. Nothing is if the clock has gone back.
    fn version_of(&self, url: &Url, entry: &OriginEntry) -> Version {
        let mut version = Version::new(&self.origin, url, Reply::of_entry(entry));
        version.etag.clone_from(&entry.etag);
        version.last_modified.clone_from(&entry.last_modified);
        version.rules.fresh_for = version.rules.fresh_for.saturating_sub(age(entry));
        version
    }

    fn stored(&self, url: &Url, entry: OriginEntry) -> Answer {
        let version = self.version_of(url, &entry);
        Answer::Stored(entry.into(), version.into())
    }

    fn is_fresh(&self, url: &Url, entry: &OriginEntry, max_age: Option<Duration>) -> bool {
        let version = self.version_of(url, entry);
        let age = age(entry).saturating_add(version.reply.age());
        max_age.is_none_or(|max_age| age < max_age) && !version.rules.fresh_for.is_zero()
    }
}

/// Since the origin last sent or confirmed it.
fn age(entry: &OriginEntry) -> Duration {
    Timestamp::now_in_milliseconds()
        .checked_sub(entry.checked_at)
        .map_or(Duration::MAX, Duration::from_millis)
}

impl Library {
    pub async fn ask_origin(self: &Arc<Self>, request: OriginRequest<'_>) -> Result<Answer> {
        let site = self.origins.sites.get(&request.origin.to_ascii_lowercase());
        let site = site.ok_or(Error::Unknown("this gateway has no origin of that name"))?;
        let url = site.origin.url_of_request(request.path, request.query).ok_or_else(|| {
            Error::Invalid("a path below an origin has up to 4,096 bytes, and no empty name, .. segment or backslash".into())
        })?;
        let max_age = request.max_age.filter(|_| site.origin.fresh_for.is_none());
        let answer = match self.origin_entry(site, &url).await? {
            Some(entry) if site.is_fresh(&url, &entry, max_age) => site.stored(&url, entry),
            stale => self.await_flight(site, url, max_age, stale).await?,
        };
        match &answer {
            Answer::Stored(entry, _) if entry.is_taken_down => {
                return Err(Error::Blocked(Target::Content(entry.sha256)));
            }
            Answer::Stored(entry, _) => {
                _ = self.origins.used.lock().insert(entry.id, Timestamp::now_in_milliseconds())
            }
            Answer::Arriving(_) | Answer::Refused(..) => {}
        }
        Ok(answer)
    }

    /// One that was taken down counts only while it is blocked, and a damaged one is fetched again.
    async fn origin_entry(&self, site: &Site, url: &Url) -> Result<Option<OriginEntry>> {
        let Some(entry) = self.catalog.origin_entry(&site.origin.name, url.as_str()).await? else {
            return Ok(None);
        };
        let is_void = match entry.is_taken_down {
            true => !self.catalog.is_blocked(Target::Content(entry.sha256)).await?,
            false => self.store.damage.has(entry.sha256),
        };
        Ok((!is_void).then_some(entry))
    }

    async fn await_flight(
        self: &Arc<Self>,
        site: &Arc<Site>,
        url: Url,
        max_age: Option<Duration>,
        stale: Option<OriginEntry>,
    ) -> Result<Answer> {
        let flight = self.join_flight(site, url.clone(), max_age);
        let started = flight.as_ref().map_or_else(Instant::now, |flight| flight.started);
        let answering = async {
            let busy =
                || Fault::Unavailable("too many files are on their way from this origin".into());
            let mut answer = flight.ok_or_else(busy)?.answer;
            let answer = answer.wait_for(Option::is_some).await.ok().and_then(|it| it.clone());
            answer.ok_or_else(busy)?
        };
        let stale = stale.filter(|entry| !site.version_of(&url, entry).rules.must_revalidate);
        let Some(stale) = stale else { return Ok(answering.await?) };
        match timeout_at(started + PATIENCE, answering).await {
            Ok(Ok(answer)) => Ok(answer),
            Ok(Err(fault)) if !fault.is_passing() => Err(fault.into()),
            _ => Ok(site.stored(&url, stale)),
        }
    }

    /// None if there are too many. It goes on when those who asked have left.
    fn join_flight(
        self: &Arc<Self>,
        site: &Arc<Site>,
        url: Url,
        max_age: Option<Duration>,
    ) -> Option<Flight> {
        let mut flights = site.flights.lock();
        if flights.contains_key(&url) || flights.len() >= MAX_FLIGHTS {
            return flights.get(&url).cloned();
        }
        let (tell, answer) = watch::channel(None);
        let flight = Flight { started: Instant::now(), answer };
        flights.insert(url.clone(), flight.clone());
        tokio::spawn(Arc::clone(self).fly(Arc::clone(site), url, max_age, tell));
        Some(flight)
    }

    pub async fn save_origin_uses(&self) -> Result<()> {
        if self.origins.used.lock().is_empty() {
            return Ok(());
        }
        let mut tx = self.catalog.begin().await?;
        self.origins.save_uses(&mut tx).await?;
        self.commit(tx).await
    }

    /// Holds each origin to the budget that it has now, and drops those that are no longer set.
    pub async fn tidy_origins(self: &Arc<Self>) -> Result<()> {
        self.change(|library| async move {
            for (name, ..) in library.catalog.origin_totals().await? {
                let budget = library.origins.sites.get(&name).map(|site| site.origin.budget.0);
                let mut fits = false;
                while !fits {
                    let mut tx = library.begin_removal().await?;
                    library.origins.save_uses(&mut tx).await?;
                    fits = tx.evict(&name, budget, EVICTED_AT_ONCE).await?;
                    library.commit(tx).await?;
                }
            }
            Ok(())
        })
        .await
    }
}
