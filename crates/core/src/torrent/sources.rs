//! Parses magnets and .torrent files from any source: which torrent each one names, and where that
//! torrent can be found.

use std::{ops::RangeInclusive, str::FromStr};

use bytes::Bytes;
use url::Url;

use super::info::{InfoDict, MAX_METAINFO};
use crate::{
    bencode::{BencodeValue, RawBencode},
    content::InfoHash,
};

/// The most entries kept in each list of [`PeerSources`]. Further entries are ignored.
const MAX_SOURCES: usize = 500;

/// The places where a magnet or .torrent file says that a torrent's peers and data can be found.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct PeerSources {
    pub trackers: Vec<Url>,
    pub web_seeds: Vec<Url>,
    /// URLs from which the .torrent file may be downloaded.
    pub metainfo: Vec<Url>,
    pub peers: Vec<(String, u16)>,
}

fn push<T: PartialEq>(list: &mut Vec<T>, source: Option<T>) {
    let is_new = |source: &T| list.len() < MAX_SOURCES && !list.contains(source);
    let source = source.filter(is_new);
    list.extend(source);
}

fn url(text: &str, also: &str) -> Option<Url> {
    let url = Url::parse(text.trim()).ok().filter(Url::has_host)?;
    ["http", "https", also].contains(&url.scheme()).then_some(url)
}

impl PeerSources {
    /// Adds one source, given as a magnet parameter and its value. Unusable sources, such as
    /// WebSocket trackers, are ignored.
    fn add(&mut self, key: &str, value: &str) {
        let peer = || {
            let (host, port) = value.rsplit_once(':')?;
            Some((host.trim_matches(['[', ']']).to_owned(), port.parse().ok()?))
        };
        match key {
            "tr" => push(&mut self.trackers, url(value, "udp")),
            "ws" => push(&mut self.web_seeds, url(value, "")),
            "xs" | "as" => push(&mut self.metainfo, url(value, "")),
            "x.pe" => push(&mut self.peers, peer()),
            _ => {}
        }
    }

    pub fn extend(&mut self, other: Self) {
        other.trackers.into_iter().for_each(|url| push(&mut self.trackers, Some(url)));
        other.web_seeds.into_iter().for_each(|url| push(&mut self.web_seeds, Some(url)));
    }
}

/// A parsed magnet link.
#[derive(Clone, Debug, PartialEq)]
pub struct Magnet {
    pub infohash: InfoHash,
    pub name: Option<String>,
    pub sources: PeerSources,
    /// The indexes of the files that the magnet selects (BEP-53). An empty list selects all files.
    pub only: Vec<RangeInclusive<usize>>,
}

/// Parses a list of indexes and ranges, such as `0,2,6-8`.
pub fn index_ranges(text: &str) -> Option<Vec<RangeInclusive<usize>>> {
    let range = |item: &str| {
        let (first, last) = item.split_once('-').unwrap_or((item, item));
        Some(first.trim().parse().ok()?..=last.trim().parse().ok()?).filter(|it| !it.is_empty())
    };
    text.split(',').filter(|item| !item.trim().is_empty()).map(range).collect()
}

fn infohash(urn: &str) -> Option<InfoHash> {
    let urn = urn.trim().to_ascii_uppercase();
    let hash = urn.strip_prefix("URN:BTIH:")?;
    let base32 = || data_encoding::BASE32.decode(hash.as_bytes()).ok()?[..].try_into().ok();
    hash.parse().ok().or_else(base32)
}

impl FromStr for Magnet {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (_, query) = text
            .split_once('?')
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("magnet:"))
            .ok_or("a magnet starts with magnet:?")?;
        let mut found = None;
        let mut name = None;
        let mut sources = PeerSources::default();
        let mut only = Vec::new();
        for (key, value) in url::form_urlencoded::parse(query.as_bytes()) {
            // A magnet copied from HTML source has `&amp;` for `&`, and some magnets number their
            // keys, as in `tr.1`.
            let key = key.trim_start_matches("amp;").to_ascii_lowercase();
            match key.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.') {
                "xt" => found = found.or(infohash(&value)),
                "dn" => name = Some(value.into_owned()),
                "so" => only.extend(index_ranges(&value).ok_or("a magnet's so is like 0,2,6-8")?),
                key => sources.add(key, &value),
            }
        }
        let wanted = "a magnet needs xt=urn:btih: and a v1 infohash, in 40 hex digits or base32";
        Ok(Self { infohash: found.ok_or(wanted)?, name, sources, only })
    }
}

/// The v1 infohash that a magnet names.
pub fn magnet_infohash(magnet: &str) -> Option<InfoHash> {
    magnet.parse().ok().map(|magnet: Magnet| magnet.infohash)
}

/// A parsed .torrent file, together with its original bytes.
#[derive(Debug)]
pub struct Metainfo {
    pub bytes: Bytes,
    pub info: InfoDict,
    pub sources: PeerSources,
}

impl Metainfo {
    pub fn parse(bytes: Bytes) -> Result<Self, String> {
        if bytes.len() as u64 > MAX_METAINFO.0 {
            return Err(format!("a .torrent is at most {MAX_METAINFO}"));
        }
        let dict = RawBencode::split(&bytes).map(|(dict, _)| dict);
        let (dict, info) = dict
            .and_then(|dict| Some((dict, dict.get("info")?)))
            .ok_or("this is not a .torrent file, or not a whole one")?;
        let mut sources = PeerSources::default();
        for (field, key) in [("announce", "tr"), ("announce-list", "tr"), ("url-list", "ws")] {
            // Torrents in the wild have each of these fields as a string, a list, or a list of
            // lists.
            let with_items = |value| std::iter::once(value).chain(RawBencode::items(value));
            let values = dict.get(field).into_iter().flat_map(with_items).flat_map(with_items);
            values
                .filter_map(RawBencode::text)
                .take(4 * MAX_SOURCES)
                .for_each(|it| sources.add(key, it));
        }
        Ok(Self { info: InfoDict::parse(bytes.slice_ref(info.encoded()))?, sources, bytes })
    }

    /// Wraps a bare info dictionary in a .torrent file that has no trackers or web seeds.
    pub fn of_info(info: &[u8]) -> Result<Self, String> {
        Self::parse(BencodeValue::dict([("info", BencodeValue::Encoded(info))]).encode().into())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::{
        super::{GatewayLinks, Torrent},
        *,
    };
    use crate::content::ContentId;

    #[test]
    fn a_magnet_is_read_as_people_paste_it() {
        let text = "MAGNET:?xt.1=urn:btmh:1220ab&amp;XT.2=urn:BTIH:vov2xk5lvov2xk5lvov2xk5lvov2xk5l\
                    &amp;tr.1=udp://t:1&tr=wss://t&x.pe=[::1]:2&so=0,2-3&ws=file:///etc";
        let Magnet { infohash, sources, only, .. } = text.parse().unwrap();
        assert_eq!((infohash, only), ([0xab; 20].into(), vec![0..=0, 2..=3]));
        let trackers = vec!["udp://t:1".parse().unwrap()];
        let peers = vec![("::1".into(), 2)];
        assert_eq!(sources, PeerSources { trackers, peers, ..PeerSources::default() });
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn our_own_links_read_back(name in "[a é&=+]{1,9}") {
            let torrent = Torrent::single(name.clone(), ContentId::of(b""), 3, &[1; 20]);
            let links = GatewayLinks { base: "http://a".into(), trackers: vec!["udp://a:1".into()], peer: None };
            let magnet: Magnet = links.magnet(&torrent.summary).parse().unwrap();
            let file = Metainfo::parse(links.metainfo(&torrent).concat().into()).unwrap();
            prop_assert_eq!((magnet.infohash, magnet.name), (file.info.infohash, Some(name)));
            prop_assert_eq!(PeerSources { metainfo: Vec::new(), ..magnet.sources }, file.sources);
        }

        #[test]
        fn no_magnet_leads_to_another_scheme(rest in "(&(tr|ws|xs|so|x\\.pe)=(file|udp|http)?(://|:|-|,|9{21})?.{0,2}){0,5}") {
            if let Ok(Magnet { sources, .. }) = format!("magnet:?xt=urn:btih:{}{rest}", "a".repeat(40)).parse() {
                prop_assert!(sources.web_seeds.iter().chain(&sources.metainfo).all(|url| url.scheme() == "http"));
                prop_assert!(sources.trackers.iter().all(|url| url.scheme() != "file"));
            }
        }
    }
}
