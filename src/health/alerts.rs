//! Tells the operator when health crosses their threshold, once each way.

use std::{sync::Arc, time::Duration};

use super::{Health, Report};
use crate::config;

const TIME_LIMIT: Duration = Duration::from_secs(10);

impl Report {
    /// The overall score leaves some parts out, and any of them can be what matters.
    fn lowest_score(&self) -> usize {
        self.parts.values().map(|part| part.score).fold(self.overall.score, u32::min) as usize
    }
}

pub async fn keep_watch(health: Arc<Health>, settings: config::Health) {
    let Some(threshold) = settings.threshold.or(settings.webhook.as_ref().map(|_| 100)) else {
        return;
    };
    let (mut was_low, mut told_low) = (false, false);
    loop {
        tokio::time::sleep(settings.interval).await;
        let report = health.report().await;
        let (score, issues) = (report.lowest_score(), report.overall.issues.join("; "));
        let is_low = score < threshold;
        let text = match is_low {
            true => format!("health has fallen to {score}: {issues}"),
            false => format!("health is back at {score}"),
        };
        match (std::mem::replace(&mut was_low, is_low), is_low) {
            (false, true) => tracing::warn!("{text}"),
            (true, false) => tracing::info!("{text}"),
            _ => {}
        }
        if let Some(webhook) = settings.webhook.as_ref().filter(|_| told_low != is_low) {
            let body = serde_json::json!({ "is_low": is_low, "score": score, "text": text, "health": report });
            match post(webhook, &body).await {
                Ok(()) => told_low = is_low,
                Err(error) => tracing::warn!(
                    "the health webhook failed, and will be tried again: {}",
                    error.without_url()
                ),
            }
        }
    }
}

async fn post(url: &url::Url, body: &serde_json::Value) -> reqwest::Result<()> {
    let client = reqwest::Client::builder().no_proxy().timeout(TIME_LIMIT);
    // So that a machine without root certificates can still use plain HTTP.
    let client = if url.scheme() == "http" { client.tls_certs_only([]) } else { client };
    client.build()?.post(url.clone()).json(body).send().await?.error_for_status().map(drop)
}
