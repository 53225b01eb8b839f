//! The HTTP tracker (BEP-3, 7, 23 and 48): parses a query string and builds the bencoded reply.

use std::{
    borrow::Cow,
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
    str::FromStr,
};

use super::service::{
    DEFAULT_WANTED, FailureReason, MAX_SCRAPED, MIN_INTERVAL, Tracker, TrackerProtocol,
};
use crate::{
    bencode::{BencodeValue, write_dict},
    content::InfoHash,
    swarm::{
        compact::put_compact,
        peer_id::PeerId,
        table::{ANNOUNCE_INTERVAL, AnnounceEvent, AnnounceRequest, PeerTransport, SwarmCounts},
    },
};

/// Enough bytes for everything in an announce reply except the peers themselves.
const REPLY_OVERHEAD: usize = 160;
const BAD_INFOHASH: FailureReason = "info_hash must be 20 bytes, percent-encoded";

/// The parsed query string of an HTTP announce.
#[derive(Debug, PartialEq)]
pub struct HttpAnnounceQuery {
    announce: AnnounceRequest,
    port: u16,
    ip: Option<IpAddr>,
    compact: bool,
    with_ids: bool,
}

/// Splits a query string into keys and percent-decoded values. A form parser would not do: the
/// values are binary, and clients send a literal `+` unescaped, which a form parser reads as a
/// space.
fn pairs(query: &str) -> impl Iterator<Item = (&str, Cow<'_, [u8]>)> {
    query.split('&').map(|pair| {
        let (key, value) = pair.split_once('=').unwrap_or((pair, ""));
        (key, percent_encoding::percent_decode_str(value).into())
    })
}

fn parsed<T: FromStr>(value: &[u8]) -> Option<T> {
    str::from_utf8(value).ok()?.parse().ok()
}

pub fn parse_announce(query: &str) -> Result<HttpAnnounceQuery, FailureReason> {
    let mut infohash = None;
    let mut peer_id = None;
    let mut port = None;
    let mut ip = None;
    let mut is_seed = false;
    let mut event = AnnounceEvent::Update;
    let mut wanted = DEFAULT_WANTED;
    let mut compact = true;
    let mut with_ids = true;
    for (key, value) in pairs(query) {
        match (key, &*value) {
            ("info_hash", value) => infohash = InfoHash::try_from(value).ok(),
            ("peer_id", value) => peer_id = value.try_into().ok(),
            ("port", value) => port = parsed(value),
            ("ip", value) => ip = parsed(value),
            ("left", value) => is_seed = parsed(value) == Some(0u8),
            ("numwant", value) => wanted = parsed(value).unwrap_or(DEFAULT_WANTED),
            ("event", b"completed") => event = AnnounceEvent::Completed,
            ("event", b"stopped") => event = AnnounceEvent::Stopped,
            ("compact", b"0") => compact = false,
            ("no_peer_id", value) => with_ids = value == b"0",
            _ => {}
        }
    }
    let infohash = infohash.ok_or(BAD_INFOHASH)?;
    let peer_id = peer_id.ok_or("peer_id must be 20 bytes, percent-encoded")?;
    let port = port.ok_or("port must be a number from 0 to 65535")?;
    Ok(HttpAnnounceQuery {
        announce: AnnounceRequest { infohash, peer_id, is_seed, event, wanted },
        port,
        ip,
        compact,
        with_ids,
    })
}

pub fn parse_scrape(query: &str) -> Result<Vec<InfoHash>, FailureReason> {
    let named = pairs(query).filter(|(key, _)| *key == "info_hash").take(MAX_SCRAPED);
    let infohashes: Result<Vec<_>, _> =
        named.map(|(_, value)| InfoHash::try_from(&*value)).collect();
    match infohashes.map_err(|_| BAD_INFOHASH)? {
        none if none.is_empty() => {
            Err("name an info_hash: this tracker does not list its torrents")
        }
        infohashes => Ok(infohashes),
    }
}

/// Answers an announce. The query's `ip` parameter is ignored unless `may_claim` is true. Pass
/// false when a proxy forwarded the request without a valid client address.
pub async fn announce(tracker: &Tracker, query: &str, client: IpAddr, may_claim: bool) -> Vec<u8> {
    let answer = async {
        let query = parse_announce(query)?;
        let address =
            SocketAddr::new(tracker.peer_ip(client, query.ip.filter(|_| may_claim)), query.port);
        let mut strings = [Vec::new(), Vec::new()];
        let mut listed = Vec::new();
        let put = |address: SocketAddr, id: &Option<_>| match query.compact {
            true => put_compact(&mut strings[usize::from(address.is_ipv6())], address),
            false => write_peer(&mut listed, address, id.filter(|_| query.with_ids)),
        };
        let counts = tracker.announce(TrackerProtocol::Http, query.announce, address, put).await?;
        let [v4, v6] = strings;
        let capacity = REPLY_OVERHEAD + v4.len() + v6.len() + listed.len();
        let peers = if query.compact { v4[..].into() } else { BencodeValue::EncodedItems(&listed) };
        let mut reply = Vec::with_capacity(capacity);
        write_reply(&mut reply, counts, peers, &v6);
        Ok(reply)
    };
    answer.await.unwrap_or_else(failure)
}

/// Appends one peer's dictionary, for a client that asked for a non-compact peer list.
fn write_peer(out: &mut Vec<u8>, address: SocketAddr, id: Option<PeerId>) {
    let ip = address.ip().to_string();
    let ip = ("ip", ip.as_str().into());
    let port = ("port", u32::from(address.port()).into());
    match id {
        Some(id) => write_dict(out, &mut [ip, ("peer id", id[..].into()), port]),
        None => write_dict(out, &mut [ip, port]),
    }
}

/// Appends the reply to an announce. `peers6` is left out if there is no IPv6 peer.
fn write_reply(out: &mut Vec<u8>, counts: SwarmCounts, peers: BencodeValue, v6: &[u8]) {
    let mut entries = [
        ("complete", counts.seeders.into()),
        ("downloaded", counts.completed.into()),
        ("incomplete", counts.leechers.into()),
        ("interval", ANNOUNCE_INTERVAL.as_secs().into()),
        ("min interval", MIN_INTERVAL.as_secs().into()),
        ("peers", peers),
        ("peers6", v6.into()),
    ];
    let used = entries.len() - usize::from(v6.is_empty());
    write_dict(out, &mut entries[..used]);
}

pub async fn scrape(tracker: &Tracker, query: &str) -> Vec<u8> {
    let infohashes = match parse_scrape(query) {
        Ok(infohashes) => infohashes,
        Err(reason) => return failure(reason),
    };
    let mut files = BTreeMap::new();
    for infohash in &infohashes {
        if let Some(counts) = tracker.scrape(*infohash, PeerTransport::Socket).await {
            let counts = [
                ("complete", counts.seeders),
                ("downloaded", counts.completed),
                ("incomplete", counts.leechers),
            ];
            files.insert(
                &infohash.as_bytes()[..],
                BencodeValue::dict(counts.map(|(name, count)| (name, count.into()))),
            );
        }
    }
    BencodeValue::dict([("files", BencodeValue::Dict(files))]).encode()
}

fn failure(reason: FailureReason) -> Vec<u8> {
    BencodeValue::dict([("failure reason", reason.into())]).encode()
}

#[cfg(test)]
mod tests {
    use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
    use proptest::prelude::*;

    use super::*;

    const AS_CLIENTS_DO: &AsciiSet = &NON_ALPHANUMERIC.remove(b'+').remove(b'=');

    #[test]
    fn an_announce_reply_has_exactly_these_bytes() {
        let counts = SwarmCounts { seeders: 1, leechers: 2, completed: 3 };
        let head =
            "d8:completei1e10:downloadedi3e10:incompletei2e8:intervali900e12:min intervali30e";
        let reply = |peers: BencodeValue, v6: &[u8]| {
            let mut out = Vec::new();
            write_reply(&mut out, counts, peers, v6);
            String::from_utf8(out).unwrap()
        };
        assert_eq!(reply("abcdef".into(), b""), format!("{head}5:peers6:abcdefe"));
        assert_eq!(reply("".into(), b"v6"), format!("{head}5:peers0:6:peers62:v6e"));

        let mut listed = Vec::new();
        write_peer(&mut listed, ([10, 0, 0, 1], 7).into(), Some([b'x'; 20]));
        write_peer(&mut listed, ([10, 0, 0, 2], 8).into(), None);
        let peers =
            "ld2:ip8:10.0.0.17:peer id20:xxxxxxxxxxxxxxxxxxxx4:porti7eed2:ip8:10.0.0.24:porti8eee";
        assert_eq!(
            reply(BencodeValue::EncodedItems(&listed), b""),
            format!("{head}5:peers{peers}e")
        );
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn binary_values_read_back(mut infohash: [u8; 20], peer_id: [u8; 20], port: u16, left: u128) {
            infohash[..2].copy_from_slice(b"+=");
            let [hash, id] = [&infohash, &peer_id].map(|bytes| percent_encode(bytes, AS_CLIENTS_DO));
            let text = format!("key=%FF%&info_hash={hash}&peer_id={id}&port={port}&left={left}&numwant=-1");
            let announce = AnnounceRequest { infohash: infohash.into(), peer_id, is_seed: left == 0, event: AnnounceEvent::Update, wanted: 50 };
            prop_assert_eq!(parse_announce(&text), Ok(HttpAnnounceQuery { announce, port, ip: None, compact: true, with_ids: true }));
            prop_assert_eq!(parse_scrape(&text), Ok(vec![infohash.into()]));
        }

        #[test]
        fn without_a_whole_infohash_there_is_a_refusal(text in "(&(info_hash|peer_id|port|left|ip)=?[%0-9a-fé]{0,9}){0,6}") {
            prop_assert_eq!(parse_announce(&text), Err(BAD_INFOHASH));
            prop_assert!(parse_scrape(&text).is_err());
        }
    }
}
