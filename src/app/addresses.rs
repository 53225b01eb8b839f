//! Works out the addresses under which clients and other gateways reach this gateway.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use crate::{
    config::{Config, PublicUrl, connectable_address},
    swarm::SwarmAddresses,
    torrent::GatewayLinks,
};

/// The address of the database server. It is on the network that the gateways of a cluster share, so
/// it tells which of this gateway's addresses the others can reach.
pub async fn database_address(config: &Config) -> IpAddr {
    let host =
        config.storage.database_url.as_ref().and_then(|url| url.0.host_str()).unwrap_or_default();
    let found =
        tokio::net::lookup_host(format!("{host}:0")).await.ok().and_then(|mut found| found.next());
    found.map_or(Ipv4Addr::LOCALHOST.into(), |address| address.ip())
}

/// The base URL, the trackers and the seeder address that go into URLs, magnets and .torrent files.
pub fn links(config: &Config, http: SocketAddr, swarm: SwarmAddresses) -> GatewayLinks {
    let base = config
        .http
        .public_url
        .as_ref()
        .map_or_else(|| format!("http://{}", connectable_address(http)), PublicUrl::origin);
    let outside = |bound: SocketAddr| match config.swarm_host() {
        Some(host) => format!("{host}:{}", bound.port()),
        None => connectable_address(bound).to_string(),
    };
    let trackers = vec![
        format!("{base}/announce"),
        format!("udp://{}/announce", outside(swarm.tracker)),
        format!("{}/announce", base.replacen("http", "ws", 1)),
    ];
    GatewayLinks { base, trackers, peer: Some(outside(swarm.seeder)) }
}
