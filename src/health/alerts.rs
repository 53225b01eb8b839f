//! Alerts the operator, in the log and through a webhook, when a new problem takes a component's
//! score below `health.threshold`, and again when no problem is left.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use super::{HealthChecker, HealthReport};
use crate::config;

const WEBHOOK_TIMEOUT: Duration = Duration::from_secs(10);

/// A set of health problems. Each is a component's name and the [`problem_key`] of one of its
/// issues.
type ProblemSet = BTreeSet<(&'static str, String)>;

impl HealthReport {
    /// The lowest score of any component or of the whole gateway. Alerts report this score because
    /// the overall score ignores some components.
    fn lowest_score(&self) -> usize {
        self.parts.values().map(|part| part.score).fold(self.overall.score, u32::min) as usize
    }

    fn problems(&self, threshold: usize) -> ProblemSet {
        let low = self.parts.iter().filter(|(_, part)| (part.score as usize) < threshold);
        low.flat_map(|(name, part)| part.issues.iter().map(|issue| (*name, problem_key(issue))))
            .collect()
    }
}

/// Reduces an issue's text to a key that identifies the problem. The cause after the colon and all
/// numbers are removed, because they can change while the problem stays the same.
fn problem_key(issue: &str) -> String {
    let subject = issue.split_once(": ").map_or(issue, |(subject, _)| subject);
    subject.split(' ').filter(|word| !word.starts_with(|c: char| c.is_ascii_digit())).collect()
}

/// Whether to alert an operator who was last told of the problems `known`: either `now` has a new
/// problem, or the last problem has just gone.
fn should_alert(known: &ProblemSet, now: &ProblemSet) -> bool {
    !now.is_subset(known) || (now.is_empty() && !known.is_empty())
}

/// Checks health every `health.interval` and sends alerts. Returns at once if neither a threshold
/// nor a webhook is set. A webhook call that fails is retried at the next check.
pub async fn run_alerts(health: Arc<HealthChecker>, settings: config::HealthConfig) {
    let Some(threshold) = settings.threshold.or(settings.webhook.as_ref().map(|_| 100)) else {
        return;
    };
    let mut logged = ProblemSet::new();
    let mut posted = ProblemSet::new();
    loop {
        tokio::time::sleep(settings.interval).await;
        let report = health.report().await;
        let score = report.lowest_score();
        let issues = report.overall.issues.join("; ");
        let problems = report.problems(threshold);
        let is_low = !problems.is_empty();
        let text = match is_low {
            true => format!("health has fallen to {score}: {issues}"),
            false => format!("health is back at {score}"),
        };
        match (should_alert(&logged, &problems), is_low) {
            (true, true) => tracing::warn!("{text}"),
            (true, false) => tracing::info!("{text}"),
            _ => {}
        }
        logged.clone_from(&problems);
        if let Some(webhook) =
            settings.webhook.as_ref().filter(|_| should_alert(&posted, &problems))
        {
            let body = serde_json::json!({ "is_low": is_low, "score": score, "text": text, "health": report });
            if let Err(error) = post(webhook, &body).await {
                let error = error.without_url();
                tracing::warn!("the health webhook failed, and will be tried again: {error}");
                continue;
            }
        }
        posted = problems;
    }
}

async fn post(url: &url::Url, body: &serde_json::Value) -> reqwest::Result<()> {
    let client = reqwest::Client::builder().no_proxy().timeout(WEBHOOK_TIMEOUT);
    // Skip loading root certificates for plain HTTP, so that the webhook also works on a machine
    // that has none.
    let client = if url.scheme() == "http" { client.tls_certs_only([]) } else { client };
    client.build()?.post(url.clone()).json(body).send().await?.error_for_status().map(drop)
}
