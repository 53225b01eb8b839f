//! Serves `/metrics` for Prometheus. Each component keeps its own counters, and this module reads
//! them on every request.

use std::fmt;

use axum::{http::header, response::IntoResponse};
use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, MetricEncoder, NoLabelSet, text},
    metrics::MetricType::{self, Counter, Gauge, Histogram},
    registry::Registry,
};

use super::{Gateway, GatewayState, error::Result, traffic::RequestTotals};
use crate::catalog::{
    AnnouncePayload, ImportPayload, JobPayload, MirrorPayload, ThumbnailPayload, TranscodePayload,
};

type Labels = Vec<(&'static str, String)>;

/// One metric, with a sample for each combination of labels.
#[derive(Debug)]
struct MetricFamily {
    kind: MetricType,
    name: &'static str,
    help: &'static str,
    samples: Vec<(Labels, u64)>,
}

/// The values of all metrics at the time of one request.
#[derive(Debug)]
struct MetricsSnapshot {
    families: Vec<MetricFamily>,
    requests: RequestTotals,
}

/// Returns the gateway's counters and gauges in the OpenMetrics text format.
#[utoipa::path(get, path = "/metrics", responses((status = OK, description = "As docs/reference/monitoring.md lists them")))]
pub async fn metrics(gateway: GatewayState) -> Result<impl IntoResponse> {
    let mut snapshot = MetricsSnapshot { families: Vec::new(), requests: gateway.traffic.totals() };
    snapshot.read_memory(&gateway).await;
    // If the catalog has failed, still serve the other metrics, because that is when the operator
    // needs them most.
    if let Err(error) = snapshot.read_catalog(&gateway).await {
        tracing::warn!("some metrics are missing: {}", error.message);
    }
    let mut registry = Registry::with_prefix("seedhead");
    let mut text = String::new();
    registry.register_collector(Box::new(snapshot));
    let _ = text::encode(&mut text, &registry);
    let media_type = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    Ok(([(header::CONTENT_TYPE, media_type), (header::CACHE_CONTROL, "no-store")], text))
}

impl MetricsSnapshot {
    /// Adds a metric that has a single value and no labels.
    fn add(&mut self, kind: MetricType, name: &'static str, help: &'static str, value: u64) {
        self.families.push(MetricFamily { kind, name, help, samples: vec![(Vec::new(), value)] });
    }

    /// Adds a metric that has a sample for each value of `label`.
    fn add_labelled(
        &mut self,
        kind: MetricType,
        name: &'static str,
        help: &'static str,
        label: &'static str,
        values: impl IntoIterator<Item = (impl ToString, u64)>,
    ) {
        let samples = values
            .into_iter()
            .map(|(label_value, value)| (vec![(label, label_value.to_string())], value));
        self.families.push(MetricFamily { kind, name, help, samples: samples.collect() });
    }

    /// Adds the metrics that need no catalog query.
    async fn read_memory(&mut self, gateway: &Gateway) {
        let statistics = gateway.library.statistics();
        let traffic = &gateway.traffic;
        let health = gateway.health.report().await;
        let cache = statistics.piece_cache();
        let seeder = gateway.swarm.seeder.stats();
        let table = gateway.swarm.tracker.stats().table;
        self.add_labelled(
            Gauge,
            "build",
            "The version that is running",
            "version",
            [(env!("CARGO_PKG_VERSION"), 1)],
        );
        self.add(Gauge, "uptime_seconds", "Time since start-up", traffic.uptime().as_secs());
        self.add(Gauge, "can_serve", "1 if content can be served", health.can_serve.into());
        let scores = health.parts.iter().map(|(name, part)| (name, part.score.into()));
        self.add_labelled(Gauge, "health_score", "From 0 to 100", "part", scores);
        let classes =
            (1..).zip(self.requests.by_class).map(|(class, count)| (format!("{class}xx"), count));
        self.add_labelled(Counter, "http_requests", "Requests answered", "status", classes);
        let sent = [
            ("http", traffic.http_bytes.get()),
            ("webseed", traffic.webseed_bytes.get()),
            ("peer_wire", seeder.bytes_sent),
        ];
        self.add_labelled(Counter, "sent_bytes", "Content sent", "protocol", sent);
        self.add(Counter, "cache_hits", "Pieces found in the cache", cache.hits);
        self.add(Counter, "cache_misses", "Pieces read from disk", cache.misses);
        self.add(Gauge, "cache_bytes", "The size of the cache", cache.size);
        self.add(
            Gauge,
            "seeder_connections",
            "Peers connected to the seeder",
            seeder.connections as u64,
        );
        self.add(Gauge, "tracker_swarms", "Swarms that the tracker knows", table.swarms as u64);
        self.add(Gauge, "tracker_peers", "Peers that the tracker knows", table.peers as u64);
        self.add(
            Gauge,
            "damaged_contents",
            "Content known to be damaged",
            statistics.count_damaged() as u64,
        );
        if let Ok(free) = statistics.free_space().await {
            self.add(Gauge, "disk_free_bytes", "Free space on the data folder's disk", free);
        }
    }

    async fn read_catalog(&mut self, gateway: &Gateway) -> Result<()> {
        let statistics = gateway.library.statistics();
        let totals = statistics.totals().await?;
        self.add(Gauge, "stored_bytes", "The size of all distinct content", totals.bytes);
        self.add_labelled(Gauge, "files", "Files stored", "kind", totals.files_by_kind);
        self.add(Gauge, "collections", "Folders stored", totals.collections);
        self.add(
            Gauge,
            "open_reports",
            "Reports that wait for an admin",
            statistics.count_open_reports().await?,
        );
        let scrubbed =
            gateway.library.integrity().scrub_state().await?.finished_at.map_or(0, |time| time.0);
        self.add(
            Gauge,
            "last_scrub_timestamp_seconds",
            "When the last scrub ended, or 0",
            scrubbed,
        );
        let mut samples = Vec::new();
        for kind in [
            AnnouncePayload::KIND,
            ImportPayload::KIND,
            MirrorPayload::KIND,
            ThumbnailPayload::KIND,
            TranscodePayload::KIND,
        ] {
            let counts = statistics.job_counts(kind).await?;
            for (state, count) in
                [("queued", counts.queued), ("running", counts.running), ("failed", counts.failed)]
            {
                samples.push((vec![("kind", kind.to_owned()), ("state", state.to_owned())], count));
            }
        }
        self.families.push(MetricFamily {
            kind: Gauge,
            name: "jobs",
            help: "Jobs in the queue",
            samples,
        });
        Ok(())
    }
}

impl Collector for MetricsSnapshot {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        for MetricFamily { kind, name, help, samples } in &self.families {
            let mut family = encoder.encode_descriptor(name, help, None, *kind)?;
            let encode_sample = |metric: &mut MetricEncoder, value: &u64| match kind {
                Counter => metric.encode_counter::<NoLabelSet, _, u64>(value, None),
                _ => metric.encode_gauge(value),
            };
            for (labels, value) in samples {
                match labels.is_empty() {
                    true => encode_sample(&mut family, value)?,
                    false => encode_sample(&mut family.encode_family(labels)?, value)?,
                }
            }
        }
        let RequestTotals { by_class, total_latency, latencies } = &self.requests;
        encoder
            .encode_descriptor(
                "http_request_duration_seconds",
                "Time to a reply's headers",
                None,
                Histogram,
            )?
            .encode_histogram::<NoLabelSet>(
                total_latency.as_secs_f64(),
                by_class.iter().sum(),
                latencies,
                None,
            )
    }
}
