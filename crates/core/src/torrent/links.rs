//! Builds URLs, magnets and .torrent files from the gateway's current public addresses.

use std::fmt::{Display, Write};

use bytes::Bytes;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

use super::stored::{Torrent, TorrentSummary};
use crate::{
    bencode::{BencodeValue, encode_dict_around},
    content::{ContentId, InfoHash},
};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// Percent-encodes every byte except the characters that are safe in any part of a URL.
pub fn escape(text: &(impl AsRef<[u8]> + ?Sized)) -> impl Display {
    percent_encode(text.as_ref(), RESERVED)
}

/// The gateway's public addresses, from which its URLs, magnets and .torrent files are built.
#[derive(Clone, Debug)]
pub struct GatewayLinks {
    /// The gateway's URL, with no slash at the end.
    pub base: String,
    pub trackers: Vec<String>,
    /// Our seeder's public address, as `host:port`.
    pub peer: Option<String>,
}

impl GatewayLinks {
    pub fn blob(&self, id: ContentId, extension: &str) -> String {
        format!("{}/{id}.{extension}", self.base)
    }

    /// The URL of a .torrent file. `hash` is the infohash, or the SHA-256 of a single-file
    /// torrent's file.
    pub fn torrent(&self, hash: impl Display) -> String {
        format!("{}/torrent/{hash}.torrent", self.base)
    }

    pub fn page(&self, infohash: InfoHash) -> String {
        format!("{}/f/{infohash}", self.base)
    }

    /// The torrent's web-seed URL (BEP-19). For a single-file torrent the URL includes the file
    /// name, because WebTorrent does not append the name itself.
    pub fn webseed(&self, torrent: &TorrentSummary) -> String {
        if torrent.is_folder {
            format!("{}/webseed/{}/", self.base, torrent.infohash)
        } else {
            self.download(torrent, "")
        }
    }

    /// The download URL of the file at `path` in a torrent. `path` is empty for a single-file
    /// torrent.
    pub fn download(&self, torrent: &TorrentSummary, path: &str) -> String {
        let mut url =
            format!("{}/webseed/{}/{}", self.base, torrent.infohash, escape(&torrent.name));
        for part in path.split_terminator('/') {
            let _ = write!(url, "/{}", escape(part));
        }
        url
    }

    pub fn magnet(&self, torrent: &TorrentSummary) -> String {
        let TorrentSummary { infohash, name, size, .. } = torrent;
        let mut magnet = format!("magnet:?xt=urn:btih:{infohash}&dn={}&xl={size}", escape(name));
        for tracker in &self.trackers {
            let _ = write!(magnet, "&tr={}", escape(tracker));
        }
        let _ = write!(magnet, "&ws={}", escape(&self.webseed(torrent)));
        let _ = write!(magnet, "&xs={}", escape(&self.torrent(*infohash)));
        if let Some(peer) = &self.peer {
            // Not percent-encoded, because libtorrent does not decode this parameter.
            let _ = write!(magnet, "&x.pe={peer}");
        }
        magnet
    }

    /// Builds the .torrent file as three consecutive parts. The middle part is the info dictionary,
    /// which can be large, and is shared rather than copied.
    pub fn metainfo(&self, torrent: &Torrent) -> [Bytes; 3] {
        let webseed = self.webseed(&torrent.summary);
        let tiers = BencodeValue::list(
            self.trackers.iter().map(|tracker| BencodeValue::list([tracker.as_str()])),
        );
        let mut entries = vec![
            ("announce-list", tiers),
            ("created by", "Seedhead".into()),
            ("url-list", BencodeValue::list([webseed.as_str()])),
        ];
        entries.extend(self.trackers.first().map(|tracker| ("announce", tracker.as_str().into())));
        // The info dictionary must stay byte for byte what was hashed, so it is not encoded again.
        let [before, after] = encode_dict_around("info", &mut entries);
        [before.into(), torrent.info.clone(), after.into()]
    }
}
