//! The arguments of `seedhead get`.

use std::{net::SocketAddr, path::PathBuf};

use crate::{
    config::{ByteCount, ByteRate, SocksProxy, parse_option},
    content::ContentId,
};

/// The arguments of `seedhead get`.
#[derive(clap::Args)]
pub struct GetArgs {
    /// A URL, a magnet, a .torrent, a blossom: URI, or a SHA-256 or an infohash at --server
    pub source: String,
    /// The path to save to, or a folder to save into [default: the download's name, in the current folder]
    #[arg(short, long, value_name = "PATH")]
    pub output: Option<PathBuf>,
    /// Keep seeding after the download, until stopped
    #[arg(long)]
    pub seed: bool,
    /// Download no faster than this, such as "5 MB/s"
    #[arg(long, visible_alias = "rate-limit", value_name = "RATE", value_parser = parse_option::<ByteRate>)]
    pub limit_rate: Option<ByteRate>,
    /// Refuse a download that is larger than this
    #[arg(long, value_name = "SIZE", value_parser = parse_option::<ByteCount>, default_value = "10 TB")]
    pub max_size: ByteCount,
    /// The SHA-256 that the file must have
    #[arg(long, value_name = "HASH")]
    pub sha256: Option<ContentId>,
    /// Send everything through this SOCKS5 proxy, such as socks5://127.0.0.1:9050
    #[arg(long, value_name = "URL")]
    pub proxy: Option<SocksProxy>,
    /// A Nostr relay to ask for the servers of a blossom: URI's author [default: nostr.relays]
    #[arg(long, value_name = "URL")]
    pub relay: Vec<nostr::RelayUrl>,
    /// Ask the public DHT for the peers of a magnet or a .torrent [default: only if dht.bootstrap is set]
    #[arg(long, conflicts_with = "proxy")]
    pub dht: bool,
    /// The address on which to accept peers [default: a free port on every interface]
    #[arg(long, value_name = "ADDRESS", conflicts_with = "proxy")]
    pub listen: Option<SocketAddr>,
}
