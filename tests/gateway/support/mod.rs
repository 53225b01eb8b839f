//! Helpers that the tests share: gateways, clients, mock servers and test data.

pub mod backing;
mod bencode;
mod capped_host;
mod fault_proxy;
mod ffmpeg;
mod gateway;
mod metainfo;
mod peer;
mod raw;
mod relay;
mod reply;
mod site;
mod tus;
mod user;

use std::time::{Duration, Instant, SystemTime};

pub use backing::Backing;
pub use bencode::{bdecode, latin1};
pub use capped_host::{CappedHost, ListOrder};
pub use fault_proxy::FaultProxy;
pub use ffmpeg::{Ffmpeg, H264, PICTURE, TONE};
pub use gateway::{Folder, IDENTITY, TestGateway, failure, success};
pub use metainfo::ForeignTorrent;
pub use peer::Peer;
pub use raw::RawHttp;
pub use relay::{TestRelay, tags};
pub use reply::{Reply, SendRequest};
pub use site::{Page, Site};
pub use tus::Tus;
pub use user::{User, auth_header};

/// The size of a piece and of a chunk.
pub const PIECE: usize = 2 << 20;
/// The chunk threshold of every test gateway. Like the default threshold, it is not a multiple of
/// the piece size.
pub const THRESHOLD: usize = 5_000_000;
/// The setting that lets a gateway fetch from the tests' mock servers, which listen on loopback.
pub const ALLOW_LOOPBACK: (&str, &str) = ("fetch.allow_private", "true");

/// Returns pseudo-random bytes. The same seed gives the same bytes, and no two pieces are equal.
pub fn bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

pub fn sha256(bytes: &[u8]) -> String {
    hex::encode(aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, bytes))
}

/// Returns the magnet link of `item`, reduced to its infohash and the parameters named in `keys`.
pub fn magnet_with(item: &serde_json::Value, keys: &[&str]) -> String {
    let is_kept = |field: &&str| {
        field.starts_with("magnet:") || keys.contains(&field.split('=').next().unwrap())
    };
    text(&item["magnet"]).split('&').filter(is_kept).collect::<Vec<_>>().join("&")
}

pub fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

pub fn text(value: &serde_json::Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text"))
}

/// Polls `condition` until it is true. Panics after three minutes, with `what` in the message.
pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(180);
    while !condition().await {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

pub fn infohash(item: &serde_json::Value) -> Vec<u8> {
    hex::decode(text(&item["infohash"])).unwrap()
}

/// Decodes a compact peer list (BEP-23 or BEP-7) whose entries have `size` bytes each.
pub fn decode_compact_peers(bytes: &[u8], size: usize) -> Vec<String> {
    let address = |entry: &[u8]| {
        let (ip, port) = entry.split_last_chunk().unwrap();
        let ip = <[u8; 4]>::try_from(ip)
            .map_or_else(|_| <[u8; 16]>::try_from(ip).unwrap().into(), std::net::IpAddr::from);
        std::net::SocketAddr::new(ip, u16::from_be_bytes(*port)).to_string()
    };
    bytes.chunks(size).map(address).collect()
}

pub fn contains(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|window| window == part)
}

pub fn flip_a_bit(file: &std::path::Path, at: usize) {
    let mut stored = std::fs::read(file).unwrap();
    stored[at] ^= 1;
    std::fs::write(file, stored).unwrap();
}

pub async fn gzip(content: &[u8]) -> Vec<u8> {
    let mut encoder = async_compression::tokio::bufread::GzipEncoder::new(content);
    let mut encoded = Vec::new();
    tokio::io::copy(&mut encoder, &mut encoded).await.unwrap();
    encoded
}
