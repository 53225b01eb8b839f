//! `/metrics`, for Prometheus. The parts keep their own counts, and this reads them when it is asked.

use std::fmt;

use axum::{http::header, response::IntoResponse};
use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, MetricEncoder, NoLabelSet, text},
    metrics::MetricType::{self, Counter, Gauge, Histogram},
    registry::Registry,
};

use super::{Gateway, GatewayState, error::Result, traffic::Totals};
use crate::catalog::{
    AnnouncePayload, ImportPayload, JobPayload, MirrorPayload, ThumbnailPayload, TranscodePayload,
};

type Labels = Vec<(&'static str, String)>;

#[derive(Debug)]
struct Family {
    kind: MetricType,
    name: &'static str,
    help: &'static str,
    samples: Vec<(Labels, u64)>,
}

#[derive(Debug)]
struct Reading {
    families: Vec<Family>,
    requests: Totals,
}

/// Counters and gauges, in the OpenMetrics text format.
#[utoipa::path(get, path = "/metrics", responses((status = OK, description = "As docs/reference/monitoring.md lists them")))]
pub async fn metrics(gateway: GatewayState) -> Result<impl IntoResponse> {
    let mut reading = Reading { families: Vec::new(), requests: gateway.traffic.totals() };
    reading.read_memory(&gateway).await;
    // What is known without the catalog is most wanted when that has failed.
    if let Err(error) = reading.read_catalog(&gateway).await {
        tracing::warn!("some metrics are missing: {}", error.message);
    }
    let (mut registry, mut text) = (Registry::with_prefix("seedhead"), String::new());
    registry.register_collector(Box::new(reading));
    let _ = text::encode(&mut text, &registry);
    let media_type = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    Ok(([(header::CONTENT_TYPE, media_type), (header::CACHE_CONTROL, "no-store")], text))
}

impl Reading {
    fn one(&mut self, kind: MetricType, name: &'static str, help: &'static str, value: u64) {
        self.families.push(Family { kind, name, help, samples: vec![(Vec::new(), value)] });
    }

    fn by(
        &mut self,
        kind: MetricType,
        name: &'static str,
        help: &'static str,
        label: &'static str,
        values: impl IntoIterator<Item = (impl ToString, u64)>,
    ) {
        let samples =
            values.into_iter().map(|(word, value)| (vec![(label, word.to_string())], value));
        self.families.push(Family { kind, name, help, samples: samples.collect() });
    }

    async fn read_memory(&mut self, gateway: &Gateway) {
        let (statistics, traffic, health) =
            (gateway.library.statistics(), &gateway.traffic, gateway.health.report().await);
        let (cache, seeder, table) = (
            statistics.piece_cache(),
            gateway.swarm.seeder.stats(),
            gateway.swarm.tracker.stats().table,
        );
        self.by(
            Gauge,
            "build",
            "The version that is running",
            "version",
            [(env!("CARGO_PKG_VERSION"), 1)],
        );
        self.one(Gauge, "uptime_seconds", "Time since start-up", traffic.uptime().as_secs());
        self.one(Gauge, "can_serve", "1 if content can be served", health.can_serve.into());
        let scores = health.parts.iter().map(|(name, part)| (name, part.score.into()));
        self.by(Gauge, "health_score", "From 0 to 100", "part", scores);
        let classes =
            (1..).zip(self.requests.by_class).map(|(class, count)| (format!("{class}xx"), count));
        self.by(Counter, "http_requests", "Requests answered", "status", classes);
        let sent = [
            ("http", traffic.http_bytes.get()),
            ("webseed", traffic.webseed_bytes.get()),
            ("peer_wire", seeder.bytes_sent),
        ];
        self.by(Counter, "sent_bytes", "Content sent", "protocol", sent);
        self.one(Counter, "cache_hits", "Pieces found in the cache", cache.hits);
        self.one(Counter, "cache_misses", "Pieces read from disk", cache.misses);
        self.one(Gauge, "cache_bytes", "The size of the cache", cache.size);
        self.one(
            Gauge,
            "seeder_connections",
            "Peers connected to the seeder",
            seeder.connections as u64,
        );
        self.one(Gauge, "tracker_swarms", "Swarms that the tracker knows", table.swarms as u64);
        self.one(Gauge, "tracker_peers", "Peers that the tracker knows", table.peers as u64);
        self.one(
            Gauge,
            "damaged_contents",
            "Content known to be damaged",
            statistics.count_damaged() as u64,
        );
        if let Ok(free) = statistics.free_space().await {
            self.one(Gauge, "disk_free_bytes", "Free space on the data folder's disk", free);
        }
    }

    async fn read_catalog(&mut self, gateway: &Gateway) -> Result<()> {
        let statistics = gateway.library.statistics();
        let totals = statistics.totals().await?;
        self.one(Gauge, "stored_bytes", "The size of all distinct content", totals.bytes);
        self.by(Gauge, "files", "Files stored", "kind", totals.files_by_kind);
        self.one(Gauge, "collections", "Folders stored", totals.collections);
        self.one(
            Gauge,
            "open_reports",
            "Reports that wait for an admin",
            statistics.count_open_reports().await?,
        );
        let scrubbed =
            gateway.library.integrity().scrub_state().await?.finished_at.map_or(0, |time| time.0);
        self.one(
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
        self.families.push(Family {
            kind: Gauge,
            name: "jobs",
            help: "Jobs in the queue",
            samples,
        });
        Ok(())
    }
}

impl Collector for Reading {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        for Family { kind, name, help, samples } in &self.families {
            let mut family = encoder.encode_descriptor(name, help, None, *kind)?;
            let put = |to: &mut MetricEncoder, value: &u64| match kind {
                Counter => to.encode_counter::<NoLabelSet, _, u64>(value, None),
                _ => to.encode_gauge(value),
            };
            for (labels, value) in samples {
                match labels.is_empty() {
                    true => put(&mut family, value)?,
                    false => put(&mut family.encode_family(labels)?, value)?,
                }
            }
        }
        let Totals { by_class, spent, latencies } = &self.requests;
        encoder
            .encode_descriptor(
                "http_request_duration_seconds",
                "Time to a reply's headers",
                None,
                Histogram,
            )?
            .encode_histogram::<NoLabelSet>(
                spent.as_secs_f64(),
                by_class.iter().sum(),
                latencies,
                None,
            )
    }
}
