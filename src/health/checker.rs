//! Runs the health probes and computes the overall score from their results.

use std::time::{Duration, Instant};

use tokio::sync::Mutex;

use super::{
    probes::{HealthProbes, RunningServices},
    report::{ComponentHealth, HealthByComponent, HealthReport, ScoredIssue},
};
use crate::supervisor::Supervisor;

/// The weight of each component in the overall score. A component that is switched off is left out
/// of the average.
const SCORE_WEIGHTS: [(&str, u32); 3] = [("webseed", 40), ("tracker", 35), ("dht", 25)];
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);
/// How long the results of the socket probes are cached. Anyone may request a health report, so
/// requests must not be able to trigger probes without limit.
const SOCKET_PROBE_TTL: Duration = Duration::from_secs(1);

/// Runs the health probes on request and combines their results into a report.
pub struct HealthChecker {
    probes: HealthProbes,
    /// The cached results of the socket probes, and when they were taken.
    cached_socket_probes: Mutex<Option<(Instant, HealthByComponent)>>,
}

impl HealthChecker {
    /// Creates a checker for these services and for the background tasks of `supervisor`.
    pub fn new(running: RunningServices, supervisor: Supervisor) -> anyhow::Result<Self> {
        Ok(Self {
            probes: HealthProbes::new(running, supervisor)?,
            cached_socket_probes: Mutex::default(),
        })
    }

    /// Whether an HTTP request with this `User-Agent` comes from a health probe. Probes are exempt
    /// from rate limits.
    pub fn is_probe(&self, user_agent: &[u8]) -> bool {
        user_agent == self.probes.user_agent.as_bytes()
    }

    /// Probes every component. The Nostr relays, the feed and following are reported only by the
    /// cluster's leader, because only the leader runs them.
    pub async fn report(&self) -> HealthReport {
        let started = Instant::now();
        let probes = &self.probes;
        let (mut parts, storage, catalog, jobs) = tokio::join!(
            self.probe_sockets(),
            run_probe(probes.storage()),
            run_probe(probes.catalog()),
            run_probe(probes.jobs())
        );
        parts.extend([("storage", storage), ("catalog", catalog), ("jobs", jobs)]);
        let leader_only = [
            ("relays", probes.relays().await),
            ("feed", probes.feed()),
            ("follow", probes.follow()),
        ];
        let leader_only = leader_only.into_iter().filter(|_| probes.cluster.is_leader());
        for (name, issues) in leader_only.chain([("dht", probes.dht()), ("tasks", probes.tasks())])
        {
            if let Some(issues) = issues {
                parts.insert(name, run_probe(async { issues }).await);
            }
        }
        if let Some(replicas) = probes.replicas() {
            let mut details = None;
            let mut part = run_probe(async {
                let (issues, more) = replicas
                    .health()
                    .await
                    .unwrap_or_else(|error| (vec![(25, error.to_string())], serde_json::json!({})));
                details = Some(more);
                issues
            })
            .await;
            part.details = details;
            parts.insert("replicas", part);
        }
        for name in ["storage", "webseed"] {
            parts.entry(name).and_modify(|part| part.add(probes.damage()));
        }

        let mut overall = ComponentHealth::new(started);
        for (name, part) in &parts {
            overall.add(part.issues.iter().map(|issue| (0, format!("{name}: {issue}"))));
        }
        let can_serve = ["storage", "catalog", "webseed"].iter().all(|name| parts[name].score > 0);
        overall.score = if can_serve { weighted_score(&parts) } else { 0 };
        HealthReport { overall, can_serve, parts }
    }

    /// Probes the web seed, the tracker and the seeder, or returns the cached results if they are
    /// recent.
    async fn probe_sockets(&self) -> HealthByComponent {
        let mut last = self.cached_socket_probes.lock().await;
        if let Some((_, parts)) = last.as_ref().filter(|(at, _)| at.elapsed() < SOCKET_PROBE_TTL) {
            return parts.clone();
        }
        let probes = &self.probes;
        let (webseed, tracker, seeder) = tokio::join!(
            run_probe(probes.webseed()),
            run_probe(probes.tracker()),
            run_probe(probes.seeder())
        );
        let parts = HealthByComponent::from([
            ("webseed", webseed),
            ("tracker", tracker),
            ("seeder", seeder),
        ]);
        *last = Some((Instant::now(), parts.clone()));
        parts
    }
}

/// Runs a probe with a timeout and records how long it took. A timeout scores 25 instead of 0,
/// because a slow component is probably overloaded and not broken.
async fn run_probe(probe: impl Future<Output = Vec<ScoredIssue>>) -> ComponentHealth {
    let started = Instant::now();
    let issues = tokio::time::timeout(PROBE_TIMEOUT, probe).await;
    let mut part = ComponentHealth::new(started);
    part.add(issues.unwrap_or_else(|_| vec![(25, format!("no answer within {PROBE_TIMEOUT:?}"))]));
    part
}

fn weighted_score(parts: &HealthByComponent) -> u32 {
    let on =
        || SCORE_WEIGHTS.iter().filter_map(|(name, weight)| Some((parts.get(name)?.score, weight)));
    on().map(|(score, weight)| score * weight).sum::<u32>()
        / on().map(|(_, weight)| weight).sum::<u32>()
}
