//! Finds the IP address of the client that sent a request, which may have come through proxies.

use std::{
    net::{IpAddr, SocketAddr},
    sync::Once,
};

use axum::http::{HeaderMap, HeaderName, request::Parts};
use ipnet::IpNet;

use crate::content::address::is_public;

const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ClientAddress {
    pub ip: IpAddr,
    /// False if a trusted proxy forwarded the request with a client address that cannot be parsed.
    /// `ip` is then the proxy's address.
    pub is_certain: bool,
}

impl ClientAddress {
    /// The address that `front` has stored in the request's extensions.
    pub fn of(request: &Parts) -> Self {
        *request.extensions.get().expect("the front gives every request its address")
    }

    /// Finds the client's address, given the address of the TCP peer and the trusted proxies.
    pub fn find(connected: IpAddr, headers: &HeaderMap, trusted: &[IpNet]) -> Self {
        if trusted.is_empty() && !is_public(connected) && headers.contains_key(FORWARDED_FOR) {
            static WARNING: Once = Once::new();
            WARNING.call_once(|| {
                tracing::warn!("{connected} looks like a proxy; add it to http.trusted_proxies, or its clients share one set of limits, and peers cannot find each other");
            });
        }
        Self::through_proxies(connected, headers, trusted)
    }

    /// Reads `X-Forwarded-For` from right to left, up to the first address that is not a trusted
    /// proxy. Each proxy appends the address that it saw, so the client could have forged any entry
    /// further left.
    fn through_proxies(mut ip: IpAddr, headers: &HeaderMap, trusted: &[IpNet]) -> Self {
        let lines = headers.get_all(FORWARDED_FOR).into_iter().rev();
        let mut hops = lines.flat_map(|line| line.as_bytes().rsplit(|&byte| byte == b','));
        while trusted.iter().any(|net| net.contains(&ip))
            && let Some(hop) = hops.next()
        {
            let hop = str::from_utf8(hop.trim_ascii()).unwrap_or_default();
            let bare = hop.trim_start_matches('[').trim_end_matches(']').parse();
            match bare.or_else(|_| hop.parse().map(|with_port: SocketAddr| with_port.ip())) {
                Ok(hop) => ip = hop.to_canonical(),
                Err(_) => return Self { ip, is_certain: false },
            }
        }
        Self { ip, is_certain: true }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn client(connected: &str, lines: &[&str]) -> ClientAddress {
        let headers = lines
            .iter()
            .map(|line| ("x-forwarded-for".parse().unwrap(), line.parse().unwrap()))
            .collect();
        ClientAddress::through_proxies(
            connected.parse().unwrap(),
            &headers,
            &["10.0.0.0/8".parse().unwrap()],
        )
    }

    #[test]
    fn a_hop_may_have_a_port_or_brackets_and_nonsense_stops_the_walk() {
        for (hop, ip) in [
            ("203.0.113.1:555", "203.0.113.1"),
            ("[2001:db8::1]", "2001:db8::1"),
            ("::ffff:203.0.113.1", "203.0.113.1"),
        ] {
            assert_eq!(client("10.0.0.1", &[hop]).ip.to_string(), ip);
        }
        assert_eq!(
            client("10.0.0.1", &["203.0.113.1, unknown"]),
            ClientAddress { ip: [10, 0, 0, 1].into(), is_certain: false }
        );
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn nothing_that_a_client_writes_changes_its_address(forged in "([ -~]{0,9}|10\\.0\\.0\\.9|198\\.51\\.100\\.1)(,[ -~]{0,5})?") {
            let real = ClientAddress { ip: [203, 0, 113, 1].into(), is_certain: true };
            prop_assert_eq!(&client("203.0.113.1", &[&forged]), &real);
            prop_assert_eq!(&client("10.0.0.1", &[&format!("{forged}, 203.0.113.1,10.0.0.2")]), &real);
            prop_assert_eq!(&client("10.0.0.1", &[&forged, "203.0.113.1"]), &real);
        }
    }
}
