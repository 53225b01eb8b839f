//! `/status`: health by part. Its script draws the graphs, from the statistics routes.

use askama::Template;
use axum::{http::request::Parts, response::Response};

use super::{
    shell::{Shell, render},
    words,
};
use crate::{
    catalog::CatalogTotals,
    health::{ComponentHealth, HealthReport},
    http::{GatewayState, error::Result},
};

/// In the order shown. A part that is off is not in the report.
const PARTS: [(&str, &str); 12] = [
    ("storage", "Storage"),
    ("catalog", "Catalog"),
    ("webseed", "Web seed"),
    ("seeder", "Seeder"),
    ("tracker", "Tracker"),
    ("jobs", "Jobs"),
    ("replicas", "Replicas"),
    ("dht", "DHT"),
    ("relays", "Nostr relays"),
    ("feed", "DHT feed"),
    ("follow", "Following"),
    ("tasks", "Background tasks"),
];

#[derive(Template)]
#[template(path = "status.html")]
struct Page {
    shell: Shell,
    report: HealthReport,
    /// None if the catalog is what has failed.
    totals: Option<CatalogTotals>,
    uptime: u64,
}

impl Page {
    fn parts(&self) -> impl Iterator<Item = (&str, Option<&ComponentHealth>)> {
        // Background tasks are in the report only while one of them is dead. They are never off.
        let shown = PARTS
            .into_iter()
            .filter(|(part, _)| *part != "tasks" || self.report.parts.contains_key(part));
        shown.map(|(part, name)| (name, self.report.parts.get(part)))
    }
}

/// Status.
#[utoipa::path(get, path = "/status", responses((status = OK, description = "A page")))]
pub async fn page(gateway: GatewayState, request: Parts) -> Result<Response> {
    let shell = Shell::new(&gateway, &request, "/status").await;
    render(&Page {
        shell: shell.unwrap_or(Shell { section: "/status", viewer: None }),
        report: gateway.health.report().await,
        totals: gateway.library.statistics().totals().await.ok(),
        uptime: gateway.traffic.uptime().as_secs(),
    })
}
