//! Works out the addresses at which a given client can reach our seeder. Tracker replies need IP
//! addresses, and a server behind NAT does not have its public IP address on any interface, so the
//! public host name is resolved through DNS.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;

use super::peer_id::{PeerId, SEEDER_ID_PREFIX, new_peer_id};
use crate::content::address::is_public;

const REFRESH_INTERVAL: Duration = Duration::from_secs(300);
const RETRY_DELAY: Duration = Duration::from_secs(15);
const MAX_ADDRESSES: usize = 4;

/// Our seeder's peer id, and the addresses at which clients can reach the seeder.
pub struct SeederAddress {
    pub peer_id: PeerId,
    bound: SocketAddr,
    /// The public host name to resolve, or None if the bound address is all that clients need.
    host: Option<String>,
    is_configured: bool,
    resolved: Mutex<Vec<IpAddr>>,
    issue: Mutex<Option<String>>,
}

impl SeederAddress {
    /// `is_configured` is true if the operator set `seeder.public_host`, and then `host` is always
    /// used. Otherwise `host` comes from the public URL and is only a guess, which is ignored when
    /// the seeder is bound to a loopback or public address.
    pub fn new(bound: SocketAddr, host: Option<String>, is_configured: bool) -> Self {
        let host =
            host.filter(|_| is_configured || !(bound.ip().is_loopback() || is_public(bound.ip())));
        Self {
            peer_id: new_peer_id(SEEDER_ID_PREFIX),
            bound,
            host,
            is_configured,
            resolved: Mutex::default(),
            issue: Mutex::default(),
        }
    }

    pub fn port(&self) -> u16 {
        self.bound.port()
    }

    pub fn for_client(&self, client: IpAddr) -> Vec<SocketAddr> {
        let mut ips = self.resolved.lock().clone();
        if ips.is_empty() || !is_public(client) {
            ips.extend(self.local_for(client).filter(|local| !ips.contains(local)));
        }
        ips.into_iter().map(|ip| SocketAddr::new(ip, self.port())).collect()
    }

    pub fn is_ours(&self, address: SocketAddr) -> bool {
        address.port() == self.port() && self.for_client(address.ip()).contains(&address)
    }

    fn local_for(&self, client: IpAddr) -> Option<IpAddr> {
        match (self.bound.ip(), client) {
            (bound, _) if !bound.is_unspecified() => Some(bound),
            (_, client) if !self.listens_on(client) => {
                client.is_loopback().then_some(Ipv4Addr::LOCALHOST.into())
            }
            (_, client) => route_to(client),
        }
    }

    fn listens_on(&self, ip: IpAddr) -> bool {
        self.bound.ip() == Ipv6Addr::UNSPECIFIED || self.bound.is_ipv4() == ip.is_ipv4()
    }

    pub fn issue(&self) -> Option<String> {
        self.issue.lock().clone()
    }

    pub async fn keep_resolving(self: Arc<Self>) {
        let Some(host) = &self.host else { return };
        loop {
            let found = tokio::net::lookup_host(format!("{host}:0")).await.map(|found| {
                // Skip loopback results for a guessed host: /etc/hosts often maps a machine's own
                // name to 127.0.1.1.
                let usable = found
                    .map(|address| address.ip())
                    .filter(|&ip| self.is_configured || (!ip.is_loopback() && self.listens_on(ip)));
                usable.take(MAX_ADDRESSES).collect::<Vec<_>>()
            });
            let issue = match found {
                Ok(ips) if !ips.is_empty() => {
                    *self.resolved.lock() = ips;
                    None
                }
                _ => Some(format!(
                    "{host} does not resolve to an address for the seeder; check DNS, or set seeder.public_host"
                )),
            };
            let pause = if issue.is_some() { RETRY_DELAY } else { REFRESH_INTERVAL };
            *self.issue.lock() = issue;
            tokio::time::sleep(pause).await;
        }
    }
}

/// Asks the kernel which local address it would use to reach `ip`. No packet is sent.
pub fn route_to(ip: IpAddr) -> Option<IpAddr> {
    let any = if ip.is_ipv4() {
        IpAddr::from(Ipv4Addr::UNSPECIFIED)
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    let socket = UdpSocket::bind((any, 0)).ok()?;
    socket.connect((ip, 9)).ok()?;
    Some(socket.local_addr().ok()?.ip())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn given(bound: &str, client: &str) -> Vec<String> {
        let own = SeederAddress::new(bound.parse().unwrap(), None, false);
        *own.resolved.lock() = vec![[203, 0, 113, 1].into()];
        own.for_client(client.parse().unwrap()).iter().map(ToString::to_string).collect()
    }

    #[test]
    fn a_neighbour_also_gets_the_local_address() {
        assert_eq!(given("192.168.1.5:6881", "198.51.100.7"), ["203.0.113.1:6881"]);
        assert_eq!(
            given("192.168.1.5:6881", "192.168.1.9"),
            ["203.0.113.1:6881", "192.168.1.5:6881"]
        );
        assert_eq!(given("0.0.0.0:6881", "127.0.0.1"), ["203.0.113.1:6881", "127.0.0.1:6881"]);
    }
}
