//! `seedhead status`. It fails when the gateway cannot serve content, so it can be a health check.

use std::time::Duration;

use anyhow::{Result, ensure};
use reqwest::Method;
use serde_json::{Value, json};

use super::{Options, client::Client, field, say, size};
use crate::content::printable;

pub async fn run(options: &Options) -> Result<()> {
    let client = Client::new(options)?;
    let node = client.get("/api/node").await?;
    let health = client.unsigned(Method::GET, client.url("/api/health", &[]));
    let health: Value = client.send_unchecked(health).await?.json().await?;
    let stats = client.get("/api/stats").await.unwrap_or_default();
    let p2p = client.get("/api/p2p/stats").await?;
    let me = if client.has_key() {
        client.get_signed("/api/users/me", &[]).await.unwrap_or_default()
    } else {
        Value::Null
    };
    if options.json {
        say(json!({ "node": node, "health": health, "stats": stats, "p2p": p2p, "me": me }))?;
    } else {
        say(format_args!("Seedhead {} at {}", field(&node, "version"), field(&node, "url")))?;
        for (label, text) in rows(&client, &node, &health, &stats, &p2p, &me) {
            say(format_args!("  {label:<8} {text}"))?;
        }
        if me["admin"] == true && health["is_healthy"] == false {
            let diagnostics = client.get_signed("/api/diagnostics", &[]).await?;
            let mut damaged =
                diagnostics["damaged"].as_array().into_iter().flatten().filter_map(Value::as_str);
            damaged.try_for_each(|hash| say(format_args!("  Damaged  {}", printable(hash))))?;
        }
    }
    ensure!(
        health["can_serve"] == true,
        "the gateway cannot serve content; its log has the details"
    );
    Ok(())
}

fn rows(
    client: &Client,
    node: &Value,
    health: &Value,
    stats: &Value,
    p2p: &Value,
    me: &Value,
) -> Vec<(&'static str, String)> {
    let mut rows = vec![(
        "Health",
        if health["is_healthy"] == true { "good" } else { "needs attention" }.to_owned(),
    )];
    let issues = health["issues"].as_array().into_iter().flatten().filter_map(Value::as_str);
    rows.extend(issues.map(|issue| ("", printable(issue))));
    if let Some(uptime) = stats["uptime"].as_u64() {
        let (stored, cache, videos) =
            (&stats["stored"], &stats["cache"], &stats["jobs"]["transcode"]);
        let [http, webseed, peers] =
            ["http", "webseed", "peer_wire"].map(|way| size(&stats["bytes_sent"][way]));
        let hits = cache["hit_ratio"].as_f64().unwrap_or_default() * 100.0;
        rows.extend([
            ("Up", humantime::format_duration(Duration::from_secs(uptime)).to_string()),
            (
                "Stored",
                format!(
                    "{} (files: {}, collections: {})",
                    size(&stored["bytes"]),
                    stored["files"],
                    stored["collections"]
                ),
            ),
            ("Sent", format!("{http} by HTTP, {webseed} by web seed, {peers} by the seeder")),
            (
                "Videos",
                format!(
                    "{} converting, {} waiting, {} failed",
                    videos["running"], videos["queued"], videos["failed"]
                ),
            ),
            (
                "Cache",
                format!(
                    "{} of {}, {hits:.0}% hits",
                    size(&cache["size"]),
                    size(&cache["capacity"])
                ),
            ),
        ]);
    }
    let (tracker, seeder, dht) = (&p2p["tracker"], &p2p["seeder"], &p2p["dht"]);
    rows.push((
        "Swarms",
        format!(
            "{} (peers: {}, connected to the seeder: {})",
            tracker["swarms"], tracker["peers"], seeder["connections"]
        ),
    ));
    rows.push((
        "DHT",
        if dht["enabled"] == true {
            format!("{} nodes known", dht["nodes"])
        } else {
            "off".to_owned()
        },
    ));
    let replicas = &health["parts"]["replicas"];
    if let Some(servers) = replicas["servers"].as_array() {
        let margin = replicas["can_lose"]
            .as_u64()
            .map(|count| format!(", of which {count} could be lost at the last audit"));
        rows.push((
            "Replicas",
            format!(
                "on {} servers{}; {} waiting",
                servers.len(),
                margin.unwrap_or_default(),
                replicas["waiting"]
            ),
        ));
    }
    if let Some(alive @ 2..) = node["gateways"]["alive"].as_u64() {
        let leader = if node["gateways"]["this_one_leads"] == true { "this" } else { "another" };
        rows.push(("Cluster", format!("{alive} gateways; {leader} one does the periodic work")));
    }
    rows.push(("Gateway", field(node, "npub")));
    if me.is_object() {
        let quota = if me["quota"].is_null() {
            "no quota".to_owned()
        } else {
            format!("quota {}", size(&me["quota"]))
        };
        rows.push((
            "You",
            format!("{}: {} used, {quota}", client.npub().unwrap_or_default(), size(&me["used"])),
        ));
        if me["unfinished"].as_u64() > Some(0) {
            rows.push((
                "",
                format!(
                    "{} is in unfinished uploads; `seedhead rm --unfinished` frees it",
                    size(&me["unfinished"])
                ),
            ));
        }
    }
    rows
}
