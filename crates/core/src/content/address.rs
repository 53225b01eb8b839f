//! Classifies IP addresses: whether an address is public, and which addresses count as one client.

use std::net::{IpAddr, Ipv6Addr};

/// Whether `ip` can belong to a host on the open internet, as opposed to this machine or a private
/// network.
pub fn is_public(ip: IpAddr) -> bool {
    match ip.to_canonical() {
        IpAddr::V4(ip) => {
            // The reserved ranges 0.0.0.0/8, 100.64.0.0/10 (carrier-grade NAT), and everything from
            // 224.0.0.0 up (multicast and future use).
            let special = matches!(ip.octets(), [0, ..] | [100, 64..=127, ..] | [224..=255, ..]);
            !(special || ip.is_loopback() || ip.is_private() || ip.is_link_local())
        }
        IpAddr::V6(ip) => (0x2000..0x4000).contains(&ip.segments()[0]),
    }
}

/// The address under which per-client limits count `ip`. An IPv4 address stands for itself. An IPv6
/// address is cut to its /64 prefix, because one customer usually has a whole /64.
pub fn client_network(ip: IpAddr) -> IpAddr {
    match ip.to_canonical() {
        IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
        v4 => v4,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn private_addresses_are_known_in_every_spelling() {
        let public = |ip: &str| is_public(ip.parse().unwrap());
        assert!(
            ["203.0.113.1", "100.128.0.1", "2001:db8::1", "::ffff:203.0.113.1"]
                .into_iter()
                .all(public)
        );
        let private = [
            "127.8.0.1",
            "0.0.0.0",
            "10.0.0.1",
            "172.31.0.1",
            "192.168.0.1",
            "169.254.0.1",
            "100.64.0.1",
        ];
        assert!(
            !private
                .into_iter()
                .chain(["::1", "::", "fd00::1", "fe80::1", "::ffff:10.0.0.1"])
                .any(public)
        );
    }
}
