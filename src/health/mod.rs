//! Checks the health of each component of the gateway. Network components are probed through their
//! real sockets, as a client would reach them.
//!
//! Anyone may read a health report, so a report never contains a content hash or an infohash.

mod alerts;
mod probes;

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

pub use alerts::keep_watch;
use serde::Serialize;
use tokio::sync::Mutex;

use self::probes::Probes;
use crate::{
    announce::Discovery, cluster::Cluster, content::Timestamp, library::Library, swarm::Swarm,
};

/// The weight of each component in the overall score. A component that is switched off is left out
/// of the average.
const WEIGHTS: [(&str, u32); 3] = [("webseed", 40), ("tracker", 35), ("dht", 25)];
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);
/// How long the results of the socket probes are cached. Anyone may request a health report, so
/// requests must not be able to trigger probes without limit.
const FRESH: Duration = Duration::from_secs(1);

/// One health problem: the highest score (0 to 100) that the component can have while the problem
/// lasts, and a description.
type Issue = (u32, String);
/// The health of each component, by the component's name in the API.
type Parts = BTreeMap<&'static str, Part>;

/// The health of one component, or of the whole gateway: a score from 0 to 100 and a list of
/// problems.
#[derive(Clone, Serialize)]
pub struct Part {
    pub is_healthy: bool,
    pub score: u32,
    pub issues: Vec<String>,
    last_checked: Timestamp,
    /// How long the probe took, in milliseconds.
    response_time: f64,
    /// Extra JSON fields that are specific to this component.
    #[serde(flatten)]
    details: Option<serde_json::Value>,
}

/// The body of `GET /api/health`: the overall health and the health of each component.
#[derive(Serialize)]
pub struct Report {
    #[serde(flatten)]
    pub overall: Part,
    /// Whether storage, the catalog and the web seed all work well enough to serve content.
    pub can_serve: bool,
    pub parts: Parts,
}

/// Handles to the services of a running gateway, and the address of its HTTP listener.
#[derive(Clone)]
pub struct Running {
    pub library: Arc<Library>,
    pub swarm: Arc<Swarm>,
    pub discovery: Arc<Discovery>,
    pub cluster: Arc<Cluster>,
    pub http: SocketAddr,
}

/// Runs the health probes on request and combines their results into a report.
pub struct Health {
    probes: Probes,
    /// The cached results of the socket probes, and when they were taken.
    sockets: Mutex<Option<(Instant, Parts)>>,
}

impl Health {
    pub fn new(running: Running) -> anyhow::Result<Self> {
        Ok(Self { probes: Probes::new(running)?, sockets: Mutex::default() })
    }

    /// Whether an HTTP request with this `User-Agent` comes from a health probe. Probes are exempt
    /// from rate limits.
    pub fn is_probe(&self, user_agent: &[u8]) -> bool {
        user_agent == self.probes.user_agent.as_bytes()
    }

    pub async fn report(&self) -> Report {
        let (started, probes) = (Instant::now(), &self.probes);
        let (mut parts, storage, catalog, jobs) = tokio::join!(
            self.socket_parts(),
            timed(probes.storage()),
            timed(probes.catalog()),
            timed(probes.jobs())
        );
        parts.extend([("storage", storage), ("catalog", catalog), ("jobs", jobs)]);
        let periodic = [
            ("relays", probes.relays().await),
            ("feed", probes.feed()),
            ("follow", probes.follow()),
        ];
        let periodic = periodic.into_iter().filter(|_| probes.cluster.leads());
        for (name, issues) in periodic.chain([("dht", probes.dht())]) {
            if let Some(issues) = issues {
                parts.insert(name, timed(async { issues }).await);
            }
        }
        if let Some(replicas) = probes.replicas() {
            let mut details = None;
            let part = timed(async {
                let (issues, more) = replicas
                    .health()
                    .await
                    .unwrap_or_else(|error| (vec![(25, error.to_string())], serde_json::json!({})));
                details = Some(more);
                issues
            })
            .await;
            parts.insert("replicas", Part { details, ..part });
        }
        for name in ["storage", "webseed"] {
            parts.entry(name).and_modify(|part| part.add(probes.damage()));
        }

        let mut overall = Part::new(started);
        for (name, part) in &parts {
            overall.add(part.issues.iter().map(|issue| (0, format!("{name}: {issue}"))));
        }
        let can_serve = ["storage", "catalog", "webseed"].iter().all(|name| parts[name].score > 0);
        overall.score = if can_serve { weighted(&parts) } else { 0 };
        Report { overall, can_serve, parts }
    }

    /// Probes the web seed, the tracker and the seeder, or returns the cached results if they are
    /// recent.
    async fn socket_parts(&self) -> Parts {
        let mut last = self.sockets.lock().await;
        if let Some((_, parts)) = last.as_ref().filter(|(at, _)| at.elapsed() < FRESH) {
            return parts.clone();
        }
        let probes = &self.probes;
        let (webseed, tracker, seeder) =
            tokio::join!(timed(probes.webseed()), timed(probes.tracker()), timed(probes.seeder()));
        last.insert((
            Instant::now(),
            Parts::from([("webseed", webseed), ("tracker", tracker), ("seeder", seeder)]),
        ))
        .1
        .clone()
    }
}

impl Part {
    fn new(started: Instant) -> Self {
        let response_time = started.elapsed().as_micros() as f64 / 1000.0;
        Self {
            is_healthy: true,
            score: 100,
            issues: Vec::new(),
            last_checked: Timestamp::now(),
            response_time,
            details: None,
        }
    }

    fn add(&mut self, issues: impl IntoIterator<Item = Issue>) {
        for (score, issue) in issues {
            self.is_healthy = false;
            self.score = self.score.min(score);
            self.issues.push(issue);
        }
    }
}

/// Runs a probe with a timeout and records how long it took. A timeout scores 25 instead of 0,
/// because a slow component is probably overloaded and not broken.
async fn timed(probe: impl Future<Output = Vec<Issue>>) -> Part {
    let started = Instant::now();
    let issues = tokio::time::timeout(PROBE_TIMEOUT, probe).await;
    let mut part = Part::new(started);
    part.add(issues.unwrap_or_else(|_| vec![(25, format!("no answer within {PROBE_TIMEOUT:?}"))]));
    part
}

fn weighted(parts: &Parts) -> u32 {
    let on = || WEIGHTS.iter().filter_map(|(name, weight)| Some((parts.get(name)?.score, weight)));
    on().map(|(score, weight)| score * weight).sum::<u32>()
        / on().map(|(_, weight)| weight).sum::<u32>()
}
