//! The replica servers: tracks the recent failures of each, and logs requests for the reports.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use nostr::Keys;
use parking_lot::Mutex;
use serde::Serialize;

use crate::{
    backoff::Backoff,
    config::Config,
    fetch::{self, BlossomClient, FetchError, Fetcher},
};

/// After this many failures in a row, a server is suspended for a while.
const FAILURES_TO_SUSPEND: u32 = 3;
const SUSPEND_FOR: Duration = Duration::from_secs(300);
/// A report keeps up to this many successful requests for each server, and as many failed ones.
const MAX_LOGGED_REQUESTS: usize = 50;

/// The back-off between a restore's attempts at a request.
pub const BACKOFF: Backoff = Backoff::doubling(Duration::from_millis(250), Duration::from_secs(4));

/// A Blossom server that stores replicas, with its client and its recent failures.
pub struct ReplicaHost {
    /// The server's URL, without a trailing slash.
    pub name: String,
    pub client: BlossomClient,
    suspend_for: Duration,
    retry_for: Duration,
    failures: Mutex<Option<FailureStreak>>,
}

/// A replica server's run of consecutive failed requests. One success ends it.
struct FailureStreak {
    in_a_row: u32,
    at: Instant,
    /// The time since which every request has failed with a transient error.
    unavailable_since: Option<Instant>,
    last_error: String,
}

/// All the configured replica servers.
pub struct ReplicaHosts(Vec<ReplicaHost>);

impl ReplicaHosts {
    pub fn new(config: &Config, keys: &Keys) -> Self {
        let fetcher = Fetcher::new(&config.fetch);
        let host = |url: &crate::config::PublicUrl| ReplicaHost {
            name: url.origin(),
            client: BlossomClient::new(&fetcher, url.url().clone(), keys.clone()),
            suspend_for: SUSPEND_FOR.min(config.replicas.audit_interval),
            retry_for: config.replicas.retry_for,
            failures: Mutex::default(),
        };
        Self(config.replicas.servers.iter().map(host).collect())
    }

    pub fn all(&self) -> &[ReplicaHost] {
        &self.0
    }

    /// Finds a server by its URL. Returns `None` if the server is no longer in the settings.
    pub fn named(&self, name: &str) -> Option<&ReplicaHost> {
        self.0.iter().find(|host| host.name == name)
    }
}

impl ReplicaHost {
    /// Whether the server has failed repeatedly and recently. A suspended server is sent no shards,
    /// and is asked for a shard only as a last resort.
    pub fn is_suspended(&self) -> bool {
        self.failures.lock().as_ref().is_some_and(|it| {
            it.in_a_row >= FAILURES_TO_SUSPEND && it.at.elapsed() < self.suspend_for
        })
    }

    /// Whether the server has been unavailable for longer than a restore waits
    /// (`replicas.retry_for`).
    pub fn is_given_up(&self) -> bool {
        let unavailable_since =
            self.failures.lock().as_ref().and_then(|failures| failures.unavailable_since);
        unavailable_since.is_some_and(|since| since.elapsed() >= self.retry_for)
    }

    /// Whether a restore should retry a request that failed with `fault`.
    pub fn may_recover_from(&self, fault: &FetchError) -> bool {
        fault.is_transient() && !self.is_given_up()
    }

    /// Makes a request, and retries transient failures until the server is given up on.
    pub async fn retrying<T>(&self, call: impl AsyncFn() -> fetch::Result<T>) -> fetch::Result<T> {
        let mut retries = BACKOFF.retries(self.retry_for);
        loop {
            let outcome = call().await;
            self.record_result(outcome.as_ref().err());
            if !(outcome.as_ref().is_err_and(|fault| self.may_recover_from(fault))
                && retries.wait().await)
            {
                return outcome;
            }
        }
    }

    /// Returns the error of the last request to the server, or `None` if that request succeeded.
    pub fn last_error(&self) -> Option<String> {
        self.failures.lock().as_ref().map(|failures| failures.last_error.clone())
    }

    /// Records the result of a request: its error, or `None` for a success.
    pub fn record_result(&self, fault: Option<&FetchError>) {
        let mut failures = self.failures.lock();
        let in_a_row = failures.as_ref().map_or(0, |failures| failures.in_a_row).saturating_add(1);
        let unavailable_since = failures
            .as_ref()
            .and_then(|failures| failures.unavailable_since)
            .unwrap_or_else(Instant::now);
        *failures = fault.map(|fault| FailureStreak {
            unavailable_since: fault.is_transient().then_some(unavailable_since),
            in_a_row,
            at: Instant::now(),
            last_error: without_hashes(&fault.to_string()),
        });
        if let Some(FailureStreak { in_a_row: FAILURES_TO_SUSPEND, last_error, .. }) = &*failures {
            tracing::warn!(
                "the replica server {} keeps failing, and is set aside for a while: {last_error}",
                self.name
            );
        }
    }
}

/// Replaces hashes in a message with an ellipsis. A server's error may name a blob, and anyone can
/// read the health report.
pub fn without_hashes(text: &str) -> String {
    let is_hash = |word: &str| word.bytes().filter(u8::is_ascii_hexdigit).count() >= 64;
    text.split(' ').map(|word| if is_hash(word) { "…" } else { word }).collect::<Vec<_>>().join(" ")
}

/// One request to a replica server, as it appears in a store or retrieve report.
#[derive(Serialize)]
pub struct ReplicaRequestRecord {
    ip: String,
    address: String,
    /// How many blobs the request was for.
    keys: usize,
    success: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
    duration_ms: u128,
}

/// The requests that one upload or retrieval of shards has made, grouped by the server's IP
/// address.
#[derive(Default)]
pub struct ReplicaRequestLog(Mutex<BTreeMap<String, Vec<ReplicaRequestRecord>>>);

impl ReplicaRequestLog {
    pub async fn send<T>(
        &self,
        host: &ReplicaHost,
        call: impl Future<Output = fetch::Result<T>>,
    ) -> fetch::Result<T> {
        let started = Instant::now();
        let outcome = call.await;
        self.record(host, started, outcome.as_ref().err());
        outcome
    }

    pub fn record(&self, host: &ReplicaHost, started: Instant, fault: Option<&FetchError>) {
        host.record_result(fault);
        let call = ReplicaRequestRecord {
            ip: host.client.ip_or_host(),
            address: host.name.clone(),
            keys: 1,
            success: fault.is_none(),
            error: fault.map(|fault| without_hashes(&fault.to_string())),
            duration_ms: started.elapsed().as_millis(),
        };
        let mut all = self.0.lock();
        let calls = all.entry(call.ip.clone()).or_default();
        if calls
            .iter()
            .filter(|other| (other.success, &other.address) == (call.success, &call.address))
            .count()
            < MAX_LOGGED_REQUESTS
        {
            calls.push(call);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }

    pub fn by_ip(&self) -> serde_json::Value {
        serde_json::json!(*self.0.lock())
    }
}
