//! The one rule for addresses that come from outside: unless `fetch.allow_private` is set, they must
//! be on the open internet. It judges the address that is dialled, never a name.

use std::{
    io,
    net::{IpAddr, SocketAddr},
};

use ipnet::IpNet;

use crate::content::address::is_public;

/// All that [`Guard::allows`] refuses, for a library that dials by itself. A test keeps the two equal.
const REFUSED: [&str; 13] = [
    "0.0.0.0/8",
    "10.0.0.0/8",
    "100.64.0.0/10",
    "127.0.0.0/8",
    "169.254.0.0/16",
    "172.16.0.0/12",
    "192.168.0.0/16",
    "224.0.0.0/3",
    "::/3",
    "2001::/32",
    "2002::/16",
    "4000::/2",
    "8000::/1",
];

#[derive(Clone, Copy)]
pub struct Guard {
    pub allow_private: bool,
}

impl Guard {
    /// For an address that the operator, or the user at the terminal, has named.
    pub const TRUSTING: Self = Self { allow_private: true };

    /// Where there is something to refuse, a name is resolved here and its address is dialled, so
    /// that no second look-up can lead elsewhere. IPv4 comes first, as more machines have it.
    pub async fn host_to_dial(self, host: &str, port: u16) -> io::Result<String> {
        if self.allow_private {
            return Ok(host.to_owned());
        }
        let found = tokio::net::lookup_host((host, port)).await?;
        let allowed = found.filter(|&address| self.allows(address)).min_by_key(SocketAddr::is_ipv6);
        allowed.map(|address| address.ip().to_string()).ok_or_else(|| {
            io::Error::other("it is at a private address, which needs fetch.allow_private")
        })
    }

    pub fn allows(self, address: SocketAddr) -> bool {
        // Teredo and 6to4 carry an IPv4 address inside, which may be a private one.
        let is_tunnel = |ip| matches!(ip, IpAddr::V6(ip) if matches!(ip.segments(), [0x2001, 0, ..] | [0x2002, ..]));
        address.port() != 0
            && (self.allow_private || (is_public(address.ip()) && !is_tunnel(address.ip())))
    }

    pub fn refused_networks(self) -> impl Iterator<Item = IpNet> {
        REFUSED
            .into_iter()
            .filter(move |_| !self.allow_private)
            .filter_map(|network| network.parse().ok())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const GUARD: Guard = Guard { allow_private: false };

    #[test]
    fn a_private_address_is_refused_in_every_spelling() {
        let allows = |ip: &str| GUARD.allows(SocketAddr::new(ip.parse().unwrap(), 80));
        assert!(["203.0.113.1", "2001:db8::1"].into_iter().all(allows));
        let disguised = [
            "::ffff:127.0.0.1",
            "::10.0.0.1",
            "64:ff9b::a00:1",
            "2002:a00:1::",
            "2001:0:1::1",
            "0.0.0.0",
            "::",
        ];
        assert!(
            !disguised
                .into_iter()
                .chain(["127.0.0.1", "169.254.0.1", "192.168.0.1", "fe80::1", "255.255.255.255"])
                .any(allows)
        );
    }

    proptest! {
        #![proptest_config(crate::properties::config())]

        #[test]
        fn the_list_of_networks_says_the_same(v4: u32, v6: u128, near in 0..REFUSED.len()) {
            let network: IpNet = REFUSED[near].parse().unwrap();
            for ip in [IpAddr::from(v4.to_be_bytes()), v6.to_be_bytes().into(), network.network(), network.broadcast()] {
                let is_listed = GUARD.refused_networks().any(|network| network.contains(&ip));
                prop_assert_eq!(is_listed, !GUARD.allows(SocketAddr::new(ip, 80)), "{}", ip);
            }
        }
    }
}
