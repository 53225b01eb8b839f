//! Load generators for the benchmarks that no packaged tool covers. Each subcommand except `sign`
//! prints its measurements as JSON.

mod announces;
mod coding;
mod crypto;
mod uploads;

use std::{net::SocketAddr, time::Duration};

use clap::Parser;
use serde_json::{Value, json};

#[derive(Parser)]
enum Load {
    /// Sends UDP announces for the infohashes that it reads from stdin.
    Udp { tracker: SocketAddr, seconds: u64 },
    /// Sends HTTP announces for the infohashes on stdin, with a new connection for each announce.
    Http { tracker: SocketAddr, seconds: u64 },
    /// Sends signed Blossom uploads of random content.
    Upload { gateway: SocketAddr, count: usize, size: usize, clients: usize },
    /// Times Reed-Solomon encoding and decoding of this many stripes.
    Coding { count: usize },
    /// Times the hashing and the encryption of this many pieces.
    Crypto { count: usize },
    /// Reads lines of "VERB SHA256" from stdin, and prints a Blossom Authorization header for each.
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
        Load::Crypto { count } => crypto::run(count),
        Load::Sign => return uploads::sign_lines(),
    };
    println!("{report}");
    Ok(())
}

fn report(count: usize, took: Duration) -> Value {
    json!({ "count": count, "seconds": took.as_secs_f64() })
}
