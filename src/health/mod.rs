//! How each part of the gateway is doing, from real probes.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use serde::Serialize;

use crate::{content::Timestamp, library::Library};

#[derive(Clone, Serialize)]
pub struct Part {
    pub is_healthy: bool,
    pub score: u8,
    pub issues: Vec<String>,
    pub last_checked: Timestamp,
    /// Milliseconds.
    pub response_time: f64,
}

#[derive(Serialize)]
pub struct Report {
    pub is_healthy: bool,
    pub can_serve: bool,
    pub parts: BTreeMap<&'static str, Part>,
}

pub struct Health {
    library: Arc<Library>,
    started: Instant,
}

impl Health {
    pub fn new(library: Arc<Library>) -> Arc<Self> {
        Arc::new(Self { library, started: Instant::now() })
    }

    pub fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    pub async fn report(&self) -> Report {
        let storage = probe(async {
            let damaged = self.library.store.damage.contents().len();
            let mut issues = Vec::from_iter(
                self.library.store.probe().await.err().map(|error| (50, error.to_string())),
            );
            if damaged > 0 {
                issues.push((50, format!("damaged pieces in {damaged} stored file(s); uploading a file again repairs it, and /api/diagnostics lists them")));
            }
            issues
        });
        let catalog = probe(async {
            Vec::from_iter(
                self.library.catalog.totals().await.err().map(|error| (0, error.to_string())),
            )
        });
        let parts = BTreeMap::from([("storage", storage.await), ("catalog", catalog.await)]);
        Report {
            is_healthy: parts.values().all(|part| part.is_healthy),
            can_serve: parts.values().all(|part| part.score > 0),
            parts,
        }
    }
}

/// Runs a check that returns each issue with the score that it leaves.
async fn probe(check: impl Future<Output = Vec<(u8, String)>>) -> Part {
    let started = Instant::now();
    let (scores, issues): (Vec<u8>, Vec<String>) = check.await.into_iter().unzip();
    Part {
        is_healthy: issues.is_empty(),
        score: scores.into_iter().min().unwrap_or(100),
        issues,
        last_checked: Timestamp::now(),
        response_time: started.elapsed().as_secs_f64() * 1000.0,
    }
}
