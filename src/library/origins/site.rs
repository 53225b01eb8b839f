//! One configured origin, with the fetches from it that are in progress.

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, watch},
    time::Instant,
};
use url::Url;

use super::{arrival::Arrival, reply::Reply, version::Version};
use crate::{
    catalog::OriginEntry,
    config::Origin,
    content::Timestamp,
    fetch::{Fault, Fetcher},
};

pub(super) struct Site {
    pub origin: Origin,
    pub fetcher: Fetcher,
    pub turns: Semaphore,
    pub flights: Mutex<HashMap<Url, Flight>>,
}

#[derive(Clone)]
pub(super) struct Flight {
    pub started: Instant,
    pub answer: watch::Receiver<Option<std::result::Result<Answer, Fault>>>,
}

#[derive(Clone)]
pub enum Answer {
    Stored(Arc<OriginEntry>, Arc<Version>),
    Arriving(Arc<Arrival>),
    /// The origin has no such file, or will not give it.
    Refused(reqwest::StatusCode, Arc<Reply>),
}

impl Site {
    /// The stored copy, with what is left of its lifetime. Nothing is if the clock has gone back.
    pub fn version_of(&self, url: &Url, entry: &OriginEntry) -> Version {
        let mut version = Version::new(&self.origin, url, Reply::of_entry(entry));
        version.etag.clone_from(&entry.etag);
        version.last_modified.clone_from(&entry.last_modified);
        version.rules.fresh_for = version.rules.fresh_for.saturating_sub(age(entry));
        version
    }

    pub fn stored(&self, url: &Url, entry: OriginEntry) -> Answer {
        let version = self.version_of(url, &entry);
        Answer::Stored(entry.into(), version.into())
    }

    pub fn is_fresh(&self, url: &Url, entry: &OriginEntry, max_age: Option<Duration>) -> bool {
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
