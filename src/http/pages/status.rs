//! `/status`: the page that shows the health of each component. The page's script draws the graphs
//! with data from the statistics routes.

use askama::Template;
use axum::{http::request::Parts, response::Response};

use super::{
    layout::{PageLayout, render},
    words,
};
use crate::{
    catalog::CatalogTotals,
    health::{ComponentHealth, HealthReport},
    http::{GatewayState, error::Result},
};

/// Each component's key in the health report and its label, in display order. A disabled component
/// is missing from the report.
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
struct StatusPage {
    layout: PageLayout,
    report: HealthReport,
    /// None if the catalog cannot be read.
    totals: Option<CatalogTotals>,
    uptime: u64,
}

impl StatusPage {
    fn parts(&self) -> impl Iterator<Item = (&str, Option<&ComponentHealth>)> {
        // The report has `tasks` only while a background task has died. Background tasks cannot be
        // disabled, so hide the row instead of showing it as off.
        let shown = PARTS
            .into_iter()
            .filter(|(part, _)| *part != "tasks" || self.report.parts.contains_key(part));
        shown.map(|(part, name)| (name, self.report.parts.get(part)))
    }
}

/// Shows the status page.
#[utoipa::path(get, path = "/status", responses((status = OK, description = "A page")))]
pub async fn page(gateway: GatewayState, request: Parts) -> Result<Response> {
    let layout = PageLayout::new(&gateway, &request, "/status").await;
    render(&StatusPage {
        layout: layout.unwrap_or(PageLayout { section: "/status", viewer: None }),
        report: gateway.health.report().await,
        totals: gateway.library.statistics().totals().await.ok(),
        uptime: gateway.traffic.uptime().as_secs(),
    })
}
