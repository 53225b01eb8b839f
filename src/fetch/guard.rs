//! Protects against server-side request forgery (SSRF). Unless `fetch.allow_private` is set, the
//! gateway connects to a host that a user or a remote party named only if the host is on the open
//! internet.
//!
//! The check applies to the IP address that is connected to, never to the host name.

use std::net::{IpAddr, SocketAddr};

use reqwest::dns::{Name, Resolve, Resolving};

use super::{FetchError, Result};
use crate::content::{address::is_public, printable};

/// Decides which IP addresses an outgoing connection may go to. It also acts as the HTTP client's
/// DNS resolver, and filters out the forbidden addresses.
#[derive(Clone, Copy)]
pub struct AddressGuard {
    pub allow_private: bool,
}

impl AddressGuard {
    /// A guard that allows every address. Use it only for hosts that the operator or the
    /// command-line user named.
    pub const TRUSTING: Self = Self { allow_private: true };

    /// Resolves `host` and returns the allowed addresses, of which there is at least one. IPv4
    /// addresses come first, because more machines can reach them.
    ///
    /// Connect to these addresses and not to the name: a second DNS lookup could return a forbidden
    /// address.
    pub async fn resolve(self, host: &str, port: u16) -> Result<Vec<SocketAddr>> {
        let found = tokio::net::lookup_host((host.trim_matches(['[', ']']), port)).await;
        let found = found.map_err(|_| {
            FetchError::Unavailable(format!("no host {} is known", printable(host)))
        })?;
        let mut allowed: Vec<_> = found.filter(|address| self.allows(address.ip())).collect();
        allowed.sort_by_key(SocketAddr::is_ipv6);
        if allowed.is_empty() {
            Err(FetchError::PrivateAddress(printable(host)))
        } else {
            Ok(allowed)
        }
    }

    pub fn allows(self, ip: IpAddr) -> bool {
        // Teredo and 6to4 addresses embed an IPv4 address, which could be private, so both are
        // refused.
        let is_tunnel =
            matches!(ip, IpAddr::V6(ip) if matches!(ip.segments(), [0x2001, 0, ..] | [0x2002, ..]));
        self.allow_private || (is_public(ip) && !is_tunnel)
    }
}

impl Resolve for AddressGuard {
    fn resolve(&self, name: Name) -> Resolving {
        let guard = *self;
        Box::pin(
            async move { Ok(Box::new(guard.resolve(name.as_str(), 0).await?.into_iter()) as _) },
        )
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const GUARD: AddressGuard = AddressGuard { allow_private: false };

    #[test]
    fn a_private_address_is_refused_in_every_spelling() {
        let allows = |ip: &str| GUARD.allows(ip.parse().unwrap());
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
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn no_address_of_a_private_network_passes_inside_another(
            (network, bits) in prop::sample::select(&[(0x0a00_0000_u32, 24), (0x7f00_0000, 24), (0xa9fe_0000, 16), (0xac10_0000, 20), (0xc0a8_0000, 16)][..]),
            host: u32,
        ) {
            let ip = network | (host & ((1 << bits) - 1));
            let wide = u128::from(ip);
            prop_assert!(!GUARD.allows(ip.to_be_bytes().into()));
            for wrapped in [wide, 0xffff << 32 | wide, 0x64_ff9b << 96 | wide, 0x2002 << 112 | wide << 80] {
                prop_assert!(!GUARD.allows(wrapped.to_be_bytes().into()), "{:x}", wrapped);
            }
        }
    }
}
