//! The settings of the seeder, the tracker and the DHT.
//!
//! Their defaults depend on whether the gateway is live, that is, whether its public URL is on the
//! open internet. A gateway that is not live binds loopback and does not join the DHT.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    path::PathBuf,
    time::Duration,
};

use super::{
    Error,
    raw_settings::RawSettings,
    values::{HostName, HostPort},
};

/// The default DHT bootstrap nodes of a gateway whose public URL is on the open internet.
pub const PUBLIC_ROUTERS: [&str; 3] =
    ["dht.libtorrent.org:25401", "dht.transmissionbt.com:6881", "router.bittorrent.com:6881"];

/// A socket address to bind, with the name of its setting for use in error messages.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ListenAddress {
    pub address: SocketAddr,
    pub setting: &'static str,
    /// Whether the operator left the setting unset. If a default address cannot be bound, the
    /// gateway may fall back to another address. It never replaces an address that the operator
    /// chose.
    pub is_default: bool,
}

impl ListenAddress {
    fn read(
        raw: &mut RawSettings,
        setting: &'static str,
        ip: IpAddr,
        port: u16,
    ) -> Result<Self, Error> {
        let chosen = raw.optional(setting)?;
        Ok(Self {
            address: chosen.unwrap_or((ip, port).into()),
            setting,
            is_default: chosen.is_none(),
        })
    }
}

/// The `[seeder]` section of the settings: the built-in BitTorrent peer that uploads stored
/// content.
#[derive(Clone, Debug, PartialEq)]
pub struct SeederConfig {
    pub listen: ListenAddress,
    pub public_host: Option<HostName>,
    pub upload_slots: usize,
    pub max_connections: usize,
    pub max_per_address: usize,
    pub idle_timeout: Duration,
    pub port_mapping: bool,
    pub local_discovery: bool,
}

/// The `[tracker]` section of the settings: the built-in BitTorrent tracker.
#[derive(Clone, Debug, PartialEq)]
pub struct TrackerConfig {
    pub udp_listen: ListenAddress,
    pub open: bool,
    pub max_peers: usize,
    pub geoip_database: Option<PathBuf>,
}

/// The `[dht]` section of the settings: the gateway's node in the BitTorrent DHT.
#[derive(Clone, Debug, PartialEq)]
pub struct DhtConfig {
    pub listen: ListenAddress,
    /// The nodes through which to join the DHT. If the list is empty, the DHT is off.
    pub bootstrap: Vec<HostPort>,
    pub lookups_per_minute: usize,
}

fn default_ip(is_live: bool) -> IpAddr {
    if is_live { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::LOCALHOST.into() }
}

impl SeederConfig {
    pub(super) fn read(raw: &mut RawSettings, is_live: bool) -> Result<Self, Error> {
        Ok(Self {
            listen: ListenAddress::read(raw, "seeder.listen", default_ip(is_live), 6881)?,
            public_host: raw.optional("seeder.public_host")?,
            upload_slots: raw.get("seeder.upload_slots", 32)?,
            max_connections: raw.get("seeder.max_connections", 500)?,
            max_per_address: raw.get("seeder.max_per_address", 32)?,
            idle_timeout: raw.get("seeder.idle_timeout", Duration::from_secs(180))?,
            port_mapping: raw.get("seeder.port_mapping", false)?,
            local_discovery: raw.get("seeder.local_discovery", false)?,
        })
    }
}

impl TrackerConfig {
    pub(super) fn read(raw: &mut RawSettings, is_live: bool) -> Result<Self, Error> {
        Ok(Self {
            udp_listen: ListenAddress::read(raw, "tracker.udp_listen", default_ip(is_live), 6969)?,
            open: raw.get("tracker.open", false)?,
            max_peers: raw.get("tracker.max_peers", 100_000)?,
            geoip_database: raw.path("tracker.geoip_database", None)?,
        })
    }
}

impl DhtConfig {
    pub(super) fn read(raw: &mut RawSettings, is_live: bool) -> Result<Self, Error> {
        let ip = if is_live { Ipv4Addr::UNSPECIFIED } else { Ipv4Addr::LOCALHOST };
        let listen = ListenAddress::read(raw, "dht.listen", ip.into(), 6883)?;
        if listen.address.is_ipv6() {
            return Err(Error(
                "dht.listen: the DHT is IPv4 only; give an address such as \"0.0.0.0:6883\"".into(),
            ));
        }
        let routers = PUBLIC_ROUTERS
            .iter()
            .filter(|_| is_live)
            .map(|&router| HostPort(router.into()))
            .collect();
        Ok(Self {
            listen,
            bootstrap: raw.get("dht.bootstrap", routers)?,
            lookups_per_minute: raw.get("dht.lookups_per_minute", 120)?,
        })
    }
}
