//! One configured origin, with the fetches from it that are in progress.

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, watch},
    time::Instant,
};
use url::Url;

use super::{arrival::IncomingFile, reply::Reply, version::OriginFileVersion};
use crate::{
    catalog::OriginCacheEntry,
    config::OriginSite,
    content::Timestamp,
    fetch::{FetchError, Fetcher},
};

pub(super) struct Site {
    pub origin: OriginSite,
    pub fetcher: Fetcher,
    pub turns: Semaphore,
    pub flights: Mutex<HashMap<Url, InflightFetch>>,
}

#[derive(Clone)]
pub(super) struct InflightFetch {
    pub started: Instant,
    pub answer: watch::Receiver<Option<std::result::Result<OriginResponse, FetchError>>>,
}

#[derive(Clone)]
pub enum OriginResponse {
    Stored(Arc<OriginCacheEntry>, Arc<OriginFileVersion>),
    Arriving(Arc<IncomingFile>),
    /// The origin has no such file, or will not give it.
    Refused(reqwest::StatusCode, Arc<Reply>),
}

impl Site {
    /// The stored copy, with what is left of its lifetime. Nothing is if the clock has gone back.
    pub fn version_of(&self, url: &Url, entry: &OriginCacheEntry) -> OriginFileVersion {
        let mut version = OriginFileVersion::new(&self.origin, url, Reply::of_entry(entry));
        version.etag.clone_from(&entry.etag);
        version.last_modified.clone_from(&entry.last_modified);
        version.rules.fresh_for = version.rules.fresh_for.saturating_sub(age(entry));
        version
    }

    pub fn stored(&self, url: &Url, entry: OriginCacheEntry) -> OriginResponse {
        let version = self.version_of(url, &entry);
        OriginResponse::Stored(entry.into(), version.into())
    }

    pub fn is_fresh(&self, url: &Url, entry: &OriginCacheEntry, max_age: Option<Duration>) -> bool {
        let version = self.version_of(url, entry);
        let age = age(entry).saturating_add(version.reply.age());
        max_age.is_none_or(|max_age| age < max_age) && !version.rules.fresh_for.is_zero()
    }
}

/// Since the origin last sent or confirmed it.
fn age(entry: &OriginCacheEntry) -> Duration {
    Timestamp::now_in_milliseconds()
        .checked_sub(entry.checked_at)
        .map_or(Duration::MAX, Duration::from_millis)
}
