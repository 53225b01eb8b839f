//! `seedhead status`: prints a gateway's health and statistics. The command fails if the gateway cannot
//! serve content, so it can be used as a health check.

use std::time::Duration;

use anyhow::{Result, ensure};
use reqwest::Method;
use serde_json::json;

use super::{client::Client, options::GlobalOptions, output::print_result, reply::JsonReply};
use crate::{
    api::{CurrentUser, Diagnostics, GatewayHealth, GatewayStats, NodeInfo, P2pStats},
    config::ByteCount,
    content::printable,
};

/// One line of the output: a label and a text. An empty label continues the previous line's topic.
type StatusRow = (&'static str, String);

pub async fn run(options: &GlobalOptions) -> Result<()> {
    let client = Client::new(options)?;
    let node = client.get::<NodeInfo>("/api/node").await?;
    // An unhealthy gateway sends its report with the status 503.
    let health = client.unsigned(Method::GET, client.url("/api/health", &[]));
    let health: JsonReply<GatewayHealth> = client.send_unchecked(health).await?.json().await?;
    let stats = client.get::<GatewayStats>("/api/stats").await.ok();
    let p2p = client.get::<P2pStats>("/api/p2p/stats").await?;
    let me = if client.has_key() {
        client.get_signed::<CurrentUser>("/api/users/me", &[]).await.ok()
    } else {
        None
    };
    if options.json {
        print_result(json!({
            "node": node.json,
            "health": health.json,
            "stats": stats.map(|stats| stats.json),
            "p2p": p2p.json,
            "me": me.map(|me| me.json),
        }))?;
    } else {
        let node = node.body;
        print_result(printable(&format!("Seedhead {} at {}", node.version, node.url)))?;
        let mut rows = health_rows(&health.body);
        rows.extend(stats.iter().flat_map(|stats| stats_rows(&stats.body)));
        rows.extend(p2p_rows(&p2p.body));
        rows.extend(replica_row(&health.body));
        rows.extend(node_rows(&node));
        rows.extend(me.iter().flat_map(|me| user_rows(&client, &me.body)));
        for (label, text) in rows {
            print_result(format_args!("  {label:<8} {text}"))?;
        }
        if me.is_some_and(|me| me.body.admin) && !health.body.overall.is_healthy {
            let diagnostics: Diagnostics = client.get_signed("/api/diagnostics", &[]).await?.body;
            for hash in diagnostics.damaged {
                print_result(format_args!("  Damaged  {hash}"))?;
            }
        }
    }
    ensure!(health.body.can_serve, "the gateway cannot serve content; its log has the details");
    Ok(())
}

fn health_rows(health: &GatewayHealth) -> Vec<StatusRow> {
    let verdict = if health.overall.is_healthy { "good" } else { "needs attention" };
    let mut rows = vec![("Health", verdict.to_owned())];
    rows.extend(health.overall.issues.iter().map(|issue| ("", printable(issue))));
    rows
}

fn stats_rows(stats: &GatewayStats) -> [StatusRow; 5] {
    let GatewayStats { stored, cache, bytes_sent: sent, .. } = stats;
    let videos = stats.jobs.get("transcode").copied().unwrap_or_default();
    let [http, webseed, peers] = [sent.http, sent.webseed, sent.peer_wire].map(ByteCount);
    let hits = cache.hit_ratio * 100.0;
    [
        ("Up", humantime::format_duration(Duration::from_secs(stats.uptime)).to_string()),
        (
            "Stored",
            format!(
                "{} (files: {}, collections: {})",
                ByteCount(stored.bytes),
                stored.files,
                stored.collections
            ),
        ),
        ("Sent", format!("{http} by HTTP, {webseed} by web seed, {peers} by the seeder")),
        (
            "Videos",
            format!(
                "{} converting, {} waiting, {} failed",
                videos.running, videos.queued, videos.failed
            ),
        ),
        (
            "Cache",
            format!("{} of {}, {hits:.0}% hits", ByteCount(cache.size), ByteCount(cache.capacity)),
        ),
    ]
}

fn p2p_rows(P2pStats { tracker, seeder, dht }: &P2pStats) -> [StatusRow; 2] {
    let swarms = format!(
        "{} (peers: {}, connected to the seeder: {})",
        tracker.swarms, tracker.peers, seeder.connections
    );
    let dht = if dht.enabled { format!("{} nodes known", dht.nodes) } else { "off".to_owned() };
    [("Swarms", swarms), ("DHT", dht)]
}

fn replica_row(health: &GatewayHealth) -> Option<StatusRow> {
    let replicas = health.parts.get("replicas")?.replicas.as_ref()?;
    let margin = match replicas.can_lose {
        Some(count @ 0..) => format!(", of which {count} could be lost at the last audit"),
        _ => String::new(),
    };
    let servers = replicas.servers.len();
    Some(("Replicas", format!("on {servers} servers{margin}; {} waiting", replicas.waiting)))
}

fn node_rows(node: &NodeInfo) -> Vec<StatusRow> {
    let mut rows = Vec::new();
    if let alive @ 2.. = node.gateways.alive {
        let leader = if node.gateways.this_one_leads { "this" } else { "another" };
        rows.push(("Cluster", format!("{alive} gateways; {leader} one does the periodic work")));
    }
    rows.push(("Gateway", printable(&node.npub)));
    rows
}

fn user_rows(client: &Client, me: &CurrentUser) -> Vec<StatusRow> {
    let npub = client.npub().unwrap_or_default();
    let quota =
        me.quota.map_or("no quota".to_owned(), |quota| format!("quota {}", ByteCount(quota)));
    let mut rows = vec![("You", format!("{npub}: {} used, {quota}", ByteCount(me.used)))];
    if me.unfinished > 0 {
        let size = ByteCount(me.unfinished);
        rows.push((
            "",
            format!("{size} is in unfinished uploads; `seedhead rm --unfinished` frees it"),
        ));
    }
    rows
}
