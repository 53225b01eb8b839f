//! The loads that no packaged tool makes. Each prints what it measured as JSON.

mod announces;
mod coding;
mod uploads;

use std::{net::SocketAddr, time::Duration};

use clap::Parser;
use serde_json::{Value, json};

#[derive(Parser)]
enum Load {
    /// Announces over UDP, for the infohashes on stdin.
    Udp { tracker: SocketAddr, seconds: u64 },
    /// The same over HTTP, with a new connection for each.
    Http { tracker: SocketAddr, seconds: u64 },
    /// Signed uploads of new content.
    Upload { gateway: SocketAddr, count: usize, size: usize, clients: usize },
    /// Codes this many stripes of a replica.
    Coding { count: usize },
    /// Answers each line of a verb and a SHA-256 with an Authorization header.
    Sign,
}

fn main() -> anyhow::Result<()> {
    let report = match Load::parse() {
        Load::Udp { tracker, seconds } => announces::udp(tracker, Duration::from_secs(seconds))?,
        Load::Http { tracker, seconds } => announces::http(tracker, Duration::from_secs(seconds))?,
        Load::Upload { gateway, count, size, clients } => {
            uploads::run(gateway, count, size, clients)?
        }
        Load::Coding { count } => coding::run(count),
        Load::Sign => return uploads::sign_lines(),
    };
    println!("{report}");
    Ok(())
}

fn report(count: usize, took: Duration) -> Value {
    json!({ "count": count, "seconds": took.as_secs_f64() })
}
