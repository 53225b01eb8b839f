//! What an IP address says about who has it.

use std::net::{IpAddr, Ipv6Addr};

/// Whether it can be a host on the open internet, as opposed to this machine or a private network.
pub fn is_public(ip: IpAddr) -> bool {
    match ip.to_canonical() {
        IpAddr::V4(ip) => {
            // "This network", carrier-grade NAT, and multicast with the reserved block above it.
            let special = matches!(ip.octets(), [0, ..] | [100, 64..=127, ..] | [224..=255, ..]);
            !(special || ip.is_loopback() || ip.is_private() || ip.is_link_local())
        }
        IpAddr::V6(ip) => (0x2000..0x4000).contains(&ip.segments()[0]),
    }
}

/// The unit that limits count in: an IPv4 address, or an IPv6 /64, which is what one customer gets.
pub fn subscriber(ip: IpAddr) -> IpAddr {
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
