//! Decides whether the host name or URL in a token refers to this gateway. Comparing with the Host
//! header is not enough, because an attacker who replays another server's token can also send that
//! server's name as the Host.

use std::net::IpAddr;

use url::{Host, Url};

pub struct SiteOrigin {
    /// The gateway's public URL.
    pub base: String,
    /// The IP address that the HTTP listener is bound to.
    listen: IpAddr,
}

impl SiteOrigin {
    pub fn new(base: &str, listen: IpAddr) -> Self {
        Self { base: base.to_owned(), listen }
    }

    /// Whether a host name, or a URL, names this gateway. Ports are ignored.
    pub fn is_named_by(&self, server: &str) -> bool {
        let host = |text: &str| {
            let authority = text.split_once("://").map_or(text, |(_, rest)| rest);
            Url::parse(&format!("http://{authority}")).ok()?.host().map(|host| host.to_owned())
        };
        host(server).is_some_and(|named| self.is_local(&named) || Some(named) == host(&self.base))
    }

    /// Whether `url` is at the public URL, or at the local address that the request came to.
    pub fn serves(&self, url: &Url, host_header: Option<&str>) -> bool {
        let is_at = |base: &str| Url::parse(base).is_ok_and(|base| base.origin() == url.origin());
        let local = url.host().is_some_and(|host| self.is_local(&host.to_owned()));
        is_at(&self.base)
            || (local && host_header.is_some_and(|host| is_at(&format!("http://{host}"))))
    }

    fn is_local(&self, host: &Host) -> bool {
        match *host {
            Host::Domain(ref name) => name == "localhost",
            Host::Ipv4(ip) => ip.is_loopback() || self.listen == ip,
            Host::Ipv6(ip) => ip.is_loopback() || self.listen == ip,
        }
    }
}
