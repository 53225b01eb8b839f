//! The UDP tracker (BEP-15 and 41).
//!
//! The source address of a UDP packet can be forged. Until a sender proves with a valid connection
//! id that it receives our packets, it gets only a few replies per second, and no reply is longer
//! than the request.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    sync::Arc,
    time::Instant,
};

use bytes::Buf;

use super::service::{DEFAULT_WANTED, FailureReason, MAX_SCRAPED, Tracker, TrackerProtocol};
use crate::{
    content::{
        InfoHash,
        address::{client_network, is_public},
    },
    swarm::{
        compact::put_compact,
        responder::UdpResponder,
        table::{ANNOUNCE_INTERVAL, AnnounceEvent, AnnounceRequest, PeerTransport},
    },
};

pub const PROTOCOL_ID: u64 = 0x0417_2710_1980;
const CONNECT: u32 = 0;
const ANNOUNCE: u32 = 1;
const SCRAPE: u32 = 2;
const ERROR: u32 = 3;
/// The largest reply in bytes. A packet of this size is never fragmented, even over IPv6.
const MAX_REPLY: usize = 1232;
/// A connection id is valid in the period in which it was issued and in the next period. BEP-15
/// lets clients use an id for one minute, but real clients use it far longer.
const PERIOD_SECONDS: u64 = 600;
const MAX_UNPROVEN_A_SECOND: u8 = 50;

/// The action and the arguments of a packet sent to the UDP tracker.
#[derive(Debug, PartialEq)]
pub enum UdpTrackerRequest {
    Connect,
    Announce { announce: AnnounceRequest, ip: Ipv4Addr, port: u16 },
    Scrape(Vec<InfoHash>),
    Invalid(FailureReason),
}

/// A parsed packet sent to the UDP tracker: the two ids from its header, and the request.
#[derive(Debug, PartialEq)]
pub struct UdpTrackerPacket {
    connection: u64,
    transaction: u32,
    request: UdpTrackerRequest,
}

pub fn parse(mut bytes: &[u8]) -> Option<UdpTrackerPacket> {
    let connection = bytes.try_get_u64().ok()?;
    let action = bytes.try_get_u32().ok()?;
    let transaction = bytes.try_get_u32().ok()?;
    let request = match action {
        CONNECT if connection == PROTOCOL_ID => UdpTrackerRequest::Connect,
        ANNOUNCE => parse_announce(bytes)
            .unwrap_or(UdpTrackerRequest::Invalid("an announce is at least 98 bytes")),
        SCRAPE if bytes.len() < 20 => {
            UdpTrackerRequest::Invalid("name an infohash: this tracker does not list its torrents")
        }
        SCRAPE => UdpTrackerRequest::Scrape(
            bytes.as_chunks().0.iter().take(MAX_SCRAPED).map(|&hash| hash.into()).collect(),
        ),
        _ => UdpTrackerRequest::Invalid("unknown action"),
    };
    Some(UdpTrackerPacket { connection, transaction, request })
}

/// Parses an announce's body. Trailing BEP-41 options are ignored: they carry the URL's path, which
/// this tracker does not use.
fn parse_announce(bytes: &[u8]) -> Option<UdpTrackerRequest> {
    let (&infohash, bytes) = bytes.split_first_chunk()?;
    let (&peer_id, bytes) = bytes.split_first_chunk()?;
    let mut fields = bytes.get(..42)?;
    let _downloaded = fields.get_u64();
    let left = fields.get_u64();
    let _uploaded = fields.get_u64();
    let event = match fields.get_u32() {
        1 => AnnounceEvent::Completed,
        3 => AnnounceEvent::Stopped,
        _ => AnnounceEvent::Update,
    };
    let ip = fields.get_u32().into();
    let _key = fields.get_u32();
    let wanted = fields.get_i32().try_into().unwrap_or(DEFAULT_WANTED);
    let announce =
        AnnounceRequest { infohash: infohash.into(), peer_id, is_seed: left == 0, event, wanted };
    Some(UdpTrackerRequest::Announce { announce, ip, port: fields.get_u16() })
}

/// Issues and checks UDP tracker connection ids, and rate-limits senders that have no valid id. An
/// id is a keyed hash of the IP address and the time, so nothing is stored per client. The port is
/// not hashed, because clients reuse an id across sockets.
struct ConnectionIdIssuer {
    key: [u8; 32],
    second: u64,
    /// How many replies were sent in the current second to senders without a valid id, indexed by a
    /// hash of the sender's address.
    replies: Vec<u8>,
}

impl ConnectionIdIssuer {
    fn new() -> Self {
        Self { key: rand::random(), second: 0, replies: vec![0; 1 << 16] }
    }

    fn id(&self, ip: IpAddr, period: u64) -> u64 {
        let ip = match ip {
            IpAddr::V4(ip) => ip.to_ipv6_mapped(),
            IpAddr::V6(ip) => ip,
        };
        let mut input = [0; 24];
        input[..16].copy_from_slice(&ip.octets());
        input[16..].copy_from_slice(&period.to_le_bytes());
        (&blake3::keyed_hash(&self.key, &input).as_bytes()[..]).get_u64()
    }

    fn may_answer_unproven(&mut self, ip: IpAddr, second: u64) -> bool {
        if !is_public(ip) {
            return true;
        }
        if std::mem::replace(&mut self.second, second) != second {
            self.replies.fill(0);
        }
        let [a, b, ..] = self.id(client_network(ip), u64::MAX - second).to_le_bytes();
        let count = &mut self.replies[usize::from(u16::from_le_bytes([a, b]))];
        *count = count.saturating_add(1);
        *count <= MAX_UNPROVEN_A_SECOND
    }

    fn issue(&self, ip: IpAddr, second: u64) -> u64 {
        self.id(ip, second / PERIOD_SECONDS)
    }

    fn is_valid(&self, id: u64, ip: IpAddr, second: u64) -> bool {
        let period = second / PERIOD_SECONDS;
        id == self.id(ip, period) || id == self.id(ip, period.saturating_sub(1))
    }
}

pub async fn serve(mut socket: UdpResponder, tracker: Arc<Tracker>) {
    let started = Instant::now();
    let mut issuer = ConnectionIdIssuer::new();
    let mut buffer = [0; 2048];
    loop {
        let Ok((packet, return_path)) = socket.receive(&mut buffer).await else { continue };
        let Some(UdpTrackerPacket { connection, transaction, request }) = parse(packet) else {
            continue;
        };
        let ip = return_path.address.ip().to_canonical();
        let second = started.elapsed().as_secs();
        let is_proven = issuer.is_valid(connection, ip, second);
        if !is_proven
            && (matches!(request, UdpTrackerRequest::Invalid(_))
                || !issuer.may_answer_unproven(ip, second))
        {
            continue;
        }
        let (action, body) = match request {
            UdpTrackerRequest::Connect => {
                (CONNECT, Ok(issuer.issue(ip, second).to_be_bytes().to_vec()))
            }
            // This reply is shorter than the shortest scrape request, so it cannot amplify traffic.
            // Without any reply, libtorrent would wait 105 seconds before retrying.
            _ if !is_proven => (ERROR, Err("connection id expired")),
            UdpTrackerRequest::Announce { announce, ip: claimed, port } => {
                let address = SocketAddr::new(tracker.peer_ip(ip, Some(claimed.into())), port);
                (ANNOUNCE, answer_announce(&tracker, announce, address, ip.is_ipv4()).await)
            }
            UdpTrackerRequest::Scrape(infohashes) => {
                (SCRAPE, Ok(answer_scrape(&tracker, infohashes).await))
            }
            UdpTrackerRequest::Invalid(reason) => (ERROR, Err(reason)),
        };
        let (action, body) =
            body.map_or_else(|reason| (ERROR, reason.into()), |body| (action, body));
        let reply = [&action.to_be_bytes()[..], &transaction.to_be_bytes(), &body].concat();
        socket.answer(&return_path, &reply);
    }
}

/// Builds the body of an announce reply. It lists only IPv4 peers if the request came over IPv4
/// (`v4`), and only IPv6 peers otherwise.
async fn answer_announce(
    tracker: &Tracker,
    announce: AnnounceRequest,
    address: SocketAddr,
    v4: bool,
) -> Result<Vec<u8>, FailureReason> {
    let mut body = Vec::with_capacity(MAX_REPLY);
    body.extend([0; 12]);
    let put = |address: SocketAddr, _: &_| {
        // The 8 bytes are for the action and the transaction id, which precede the body.
        if address.is_ipv4() == v4 && 8 + body.len() + if v4 { 6 } else { 18 } <= MAX_REPLY {
            put_compact(&mut body, address);
        }
    };
    let counts = tracker.announce(TrackerProtocol::Udp, announce, address, put).await?;
    let interval = u32::try_from(ANNOUNCE_INTERVAL.as_secs()).unwrap_or(u32::MAX);
    let head = [interval, counts.leechers, counts.seeders].map(u32::to_be_bytes);
    body[..12].copy_from_slice(head.as_flattened());
    Ok(body)
}

async fn answer_scrape(tracker: &Tracker, infohashes: Vec<InfoHash>) -> Vec<u8> {
    let mut body = Vec::new();
    for infohash in infohashes {
        let counts = tracker.scrape(infohash, PeerTransport::Socket).await.unwrap_or_default();
        body.extend(
            [counts.seeders, counts.completed, counts.leechers]
                .into_iter()
                .flat_map(u32::to_be_bytes),
        );
    }
    body
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn an_id_is_for_one_address_and_ten_to_twenty_minutes() {
        let issuer = ConnectionIdIssuer::new();
        let ip = [203, 0, 113, 1].into();
        let id = issuer.issue(ip, 599);
        assert!(issuer.is_valid(id, ip, 599) && issuer.is_valid(id, ip, 1199));
        assert!(
            !issuer.is_valid(id, ip, 1200) && !issuer.is_valid(id, [203, 0, 113, 2].into(), 599)
        );
        assert!(!ConnectionIdIssuer::new().is_valid(id, ip, 599));
    }

    #[test]
    fn forged_packets_bring_a_victim_only_a_trickle() {
        let mut issuer = ConnectionIdIssuer::new();
        let victim = [203, 0, 113, 1].into();
        for second in [1, 2] {
            assert_eq!(
                (0..1000).filter(|_| issuer.may_answer_unproven(victim, second)).count(),
                50
            );
        }
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn what_follows_an_announce_changes_nothing(body: [u8; 82], options: Vec<u8>) {
            let packet = [&[0; 11][..], &[1, 0, 0, 0, 7], &body].concat();
            let read = parse(&packet).unwrap();
            let UdpTrackerRequest::Announce { announce, port, .. } = read.request else { panic!() };
            prop_assert_eq!((&announce.infohash.as_bytes()[..], port.to_be_bytes()), (&body[..20], [body[80], body[81]]));
            prop_assert_eq!(parse(&[packet, options].concat()), Some(read));
        }

        #[test]
        fn any_packet_with_a_header_is_read(action in 0..5u32, tail in prop::collection::vec(any::<u8>(), 0..1600)) {
            let packet = [&PROTOCOL_ID.to_be_bytes()[..], &action.to_be_bytes(), &tail].concat();
            prop_assert_eq!(parse(&packet).is_some(), packet.len() >= 16);
            let request = parse(&packet).map(|packet| packet.request);
            prop_assert!(!matches!(request, Some(UdpTrackerRequest::Scrape(hashes)) if hashes.len() > MAX_SCRAPED));
        }
    }
}
