//! The health report, in the shape in which the API returns it.

use std::{collections::BTreeMap, time::Instant};

use serde::Serialize;

use crate::content::Timestamp;

/// One health problem: the highest score (0 to 100) that the component can have while the problem
/// lasts, and a description.
pub type ScoredIssue = (u32, String);
/// The health of each component, by the component's name in the API.
pub type HealthByComponent = BTreeMap<&'static str, ComponentHealth>;

/// The health of one component, or of the whole gateway: a score from 0 to 100 and a list of
/// problems.
#[derive(Clone, Serialize)]
pub struct ComponentHealth {
    pub is_healthy: bool,
    pub score: u32,
    pub issues: Vec<String>,
    last_checked: Timestamp,
    /// How long the probe took, in milliseconds.
    response_time: f64,
    /// Extra JSON fields that are specific to this component.
    #[serde(flatten)]
    pub(super) details: Option<serde_json::Value>,
}

/// The body of `GET /api/health`: the overall health and the health of each component.
#[derive(Serialize)]
pub struct HealthReport {
    #[serde(flatten)]
    pub overall: ComponentHealth,
    /// Whether storage, the catalog and the web seed all work well enough to serve content.
    pub can_serve: bool,
    pub parts: HealthByComponent,
}

impl ComponentHealth {
    /// A healthy component whose probe began at `started` and has just finished.
    pub(super) fn new(started: Instant) -> Self {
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

    /// Records the issues, and lowers the score to the lowest of their scores.
    pub(super) fn add(&mut self, issues: impl IntoIterator<Item = ScoredIssue>) {
        for (score, issue) in issues {
            self.is_healthy = false;
            self.score = self.score.min(score);
            self.issues.push(issue);
        }
    }
}
