//! Writes the compact peer format, which is an IP address and a port as raw bytes.

use std::net::{IpAddr, SocketAddr};

/// Appends an address in the compact peer format: BEP-23 for IPv4, BEP-7 for IPv6.
pub fn put_compact(out: &mut Vec<u8>, address: SocketAddr) {
    match address.ip() {
        IpAddr::V4(ip) => out.extend(ip.octets()),
        IpAddr::V6(ip) => out.extend(ip.octets()),
    }
    out.extend(address.port().to_be_bytes());
}

/// Encodes addresses as two compact peer lists: the IPv4 addresses, then the IPv6 addresses.
pub fn compact(addresses: impl IntoIterator<Item = SocketAddr>) -> [Vec<u8>; 2] {
    let mut strings = [Vec::new(), Vec::new()];
    for address in addresses {
        put_compact(&mut strings[usize::from(address.is_ipv6())], address);
    }
    strings
}
