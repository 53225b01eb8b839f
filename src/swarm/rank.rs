//! Scores peers for an announcing client, so that the tracker can return the most useful peers
//! first. No I/O.

use std::{net::IpAddr, time::Duration};

use super::geo::GeoPoint;

/// How the tracker learned of a peer: from the peer's own announce, or from a DHT lookup.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PeerDiscoverySource {
    Tracker,
    Dht,
}

/// A peer's IP address and, if the GeoIP database knows it, the peer's geographic position.
#[derive(Clone, Copy)]
pub struct PeerLocation {
    pub ip: IpAddr,
    pub position: Option<GeoPoint>,
}

/// How many of the seeder's connections with one IP address ended in success and in failure.
#[derive(Clone, Copy, Default)]
pub struct PeerTransferHistory {
    pub succeeded: u16,
    pub failed: u16,
}

/// The facts about a peer from which its score is computed.
#[derive(Clone, Copy)]
pub struct PeerCandidate {
    pub location: PeerLocation,
    pub origin: PeerDiscoverySource,
    pub history: PeerTransferHistory,
    /// How often the tracker has recently returned this peer to clients. See [`decay`].
    pub load: f32,
    /// How close the peer's entry is to expiring: 0 right after an announce, 1 at expiry.
    pub staleness: f32,
}

/// Scores how useful `peer` is likely to be to `client`, from 0 (worst) to 1 (best).
#[inline]
pub fn score(client: PeerLocation, peer: &PeerCandidate) -> f32 {
    let succeeded = f32::from(peer.history.succeeded);
    let failed = f32::from(peer.history.failed);
    0.30 * nearness(client, peer.location)
        + 0.25 * if peer.origin == PeerDiscoverySource::Tracker { 1.0 } else { 0.5 }
        + 0.20 * (succeeded + 1.0) / (succeeded + failed + 2.0)
        + 0.15 / (1.0 + peer.load / 4.0)
        + 0.10 * (1.0 - peer.staleness.min(1.0))
}

/// The factor by which a peer's load shrinks over `elapsed`. The load halves every five minutes.
pub fn decay(elapsed: Duration) -> f32 {
    (-elapsed.as_secs_f32() / 300.0).exp2()
}

#[inline]
fn nearness(a: PeerLocation, b: PeerLocation) -> f32 {
    if let Some((a, b)) = a.position.zip(b.position) {
        return 1.0 / (1.0 + a.kilometres_to(b) / 1000.0);
    }
    // Without positions, compare address prefixes. A shared /24 (or /48 in IPv6) gets the full
    // score, because a longer shared prefix says nothing more about distance.
    let (shared, enough) = match (a.ip, b.ip) {
        (IpAddr::V4(a), IpAddr::V4(b)) => ((a.to_bits() ^ b.to_bits()).leading_zeros(), 24),
        (IpAddr::V6(a), IpAddr::V6(b)) => ((a.to_bits() ^ b.to_bits()).leading_zeros(), 48),
        _ => return 0.0,
    };
    shared.min(enough) as f32 * (1.0 / enough as f32)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(ip: &str) -> PeerLocation {
        PeerLocation { ip: ip.parse().unwrap(), position: None }
    }

    #[test]
    fn each_factor_has_its_weight() {
        let client = at("203.0.113.1");
        let perfect = PeerTransferHistory { succeeded: u16::MAX, failed: 0 };
        let best = PeerCandidate {
            location: at("203.0.113.9"),
            origin: PeerDiscoverySource::Tracker,
            history: perfect,
            load: 0.0,
            staleness: 0.0,
        };
        for (peer, expected) in [
            (best, 1.0),
            (PeerCandidate { location: at("203.0.255.9"), ..best }, 0.9),
            (PeerCandidate { location: at("2001:db8::1"), ..best }, 0.7),
            (PeerCandidate { origin: PeerDiscoverySource::Dht, ..best }, 0.875),
            (PeerCandidate { history: PeerTransferHistory::default(), ..best }, 0.9),
            (
                PeerCandidate {
                    history: PeerTransferHistory { succeeded: 0, failed: u16::MAX },
                    ..best
                },
                0.8,
            ),
            (PeerCandidate { load: 1e9, ..best }, 0.85),
            (PeerCandidate { staleness: 1.0, ..best }, 0.9),
        ] {
            assert!((score(client, &peer) - expected).abs() < 0.001, "{expected}");
        }
    }

    #[test]
    fn distance_outranks_the_address_where_both_places_are_known() {
        let [paris, london, sydney] = [(48.857, 2.352), (51.507, -0.128), (-33.868, 151.209)]
            .map(|(a, b)| GeoPoint::new(a, b));
        assert!((paris.kilometres_to(london) - 344.0).abs() < 2.0);
        let placed = |ip, position| PeerLocation { position: Some(position), ..at(ip) };
        let client = placed("203.0.113.1", paris);
        assert!(
            nearness(client, placed("2001:db8::1", london))
                > nearness(client, placed("203.0.113.2", sydney))
        );
    }
}
