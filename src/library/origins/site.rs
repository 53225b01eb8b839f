//! One configured origin, with the fetches from it that are in progress.

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, watch},
    time::Instant,
};
use url::Url;

use super::{
    incoming_file::IncomingOriginFile, reply::OriginReplyHeaders, version::OriginFileVersion,
};
use crate::{
    catalog::OriginCacheEntry,
    config::OriginConfig,
    content::Timestamp,
    fetch::{FetchError, Fetcher},
};

/// The settings of one origin, and the state of the requests to it.
pub(super) struct OriginState {
    pub origin: OriginConfig,
    pub fetcher: Fetcher,
    /// Limits the number of concurrent requests to the origin.
    pub request_slots: Semaphore,
    pub fetches: Mutex<HashMap<Url, InflightFetch>>,
}

/// A fetch in progress, which every request for the same URL waits for.
#[derive(Clone)]
pub(super) struct InflightFetch {
    pub started: Instant,
    /// `None` until the fetch has a response or an error for the waiting requests.
    pub response: watch::Receiver<Option<std::result::Result<OriginResponse, FetchError>>>,
}

/// The origin cache's response to a request.
#[derive(Clone)]
pub enum OriginResponse {
    /// The file is in the cache.
    Stored(Arc<OriginCacheEntry>, Arc<OriginFileVersion>),
    /// The file is being downloaded, and can be read while the download continues.
    Incoming(Arc<IncomingOriginFile>),
    /// The origin has no such file, or denies access to it.
    Refused(reqwest::StatusCode, Arc<OriginReplyHeaders>),
}

impl OriginState {
    /// The metadata of a stored copy, with the lifetime that remains. If the clock has been set
    /// back to before the copy was last checked, no lifetime remains.
    pub fn version_of(&self, url: &Url, entry: &OriginCacheEntry) -> OriginFileVersion {
        let mut version =
            OriginFileVersion::new(&self.origin, url, OriginReplyHeaders::of_entry(entry));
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

/// The time since the origin last sent or revalidated the entry.
fn age(entry: &OriginCacheEntry) -> Duration {
    Timestamp::now_in_milliseconds()
        .checked_sub(entry.checked_at)
        .map_or(Duration::MAX, Duration::from_millis)
}
