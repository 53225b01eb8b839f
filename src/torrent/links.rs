//! Today's addresses, and the URLs, magnets and .torrent files made from them.

use std::fmt::{Display, Write};

use bytes::Bytes;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

use super::{Summary, Torrent, bencode::Value};
use crate::content::{ContentId, InfoHash};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// Percent-encodes all but the characters that are safe anywhere in a URL.
pub fn escape(text: &(impl AsRef<[u8]> + ?Sized)) -> impl Display {
    percent_encode(text.as_ref(), RESERVED)
}

#[derive(Clone, Debug)]
pub struct Links {
    /// The gateway's URL, with no slash at the end.
    pub base: String,
    pub trackers: Vec<String>,
    /// Our seeder, as `host:port`.
    pub peer: Option<String>,
}

impl Links {
    pub fn blob(&self, id: ContentId, extension: &str) -> String {
        format!("{}/{id}.{extension}", self.base)
    }

    /// By its infohash, or by its one file's SHA-256.
    pub fn torrent(&self, hash: impl Display) -> String {
        format!("{}/torrent/{hash}.torrent", self.base)
    }

    pub fn page(&self, infohash: InfoHash) -> String {
        format!("{}/f/{infohash}", self.base)
    }

    /// The BEP-19 URL. WebTorrent appends nothing to that of a single file, so it names the file.
    pub fn webseed(&self, torrent: &Summary) -> String {
        if torrent.is_folder {
            format!("{}/webseed/{}/", self.base, torrent.infohash)
        } else {
            self.download(torrent, "")
        }
    }

    /// The URL of one file of a torrent, by name.
    pub fn download(&self, torrent: &Summary, path: &str) -> String {
        let mut url =
            format!("{}/webseed/{}/{}", self.base, torrent.infohash, escape(&torrent.name));
        for part in path.split_terminator('/') {
            let _ = write!(url, "/{}", escape(part));
        }
        url
    }

    pub fn magnet(&self, torrent: &Summary) -> String {
        let Summary { infohash, name, size, .. } = torrent;
        let mut magnet = format!("magnet:?xt=urn:btih:{infohash}&dn={}&xl={size}", escape(name));
        for tracker in &self.trackers {
            let _ = write!(magnet, "&tr={}", escape(tracker));
        }
        let _ = write!(magnet, "&ws={}", escape(&self.webseed(torrent)));
        let _ = write!(magnet, "&xs={}", escape(&self.torrent(*infohash)));
        if let Some(peer) = &self.peer {
            // libtorrent does not unescape this one.
            let _ = write!(magnet, "&x.pe={peer}");
        }
        magnet
    }

    /// The .torrent file in three parts, so that the large one is shared and not copied.
    pub fn metainfo(&self, torrent: &Torrent) -> [Bytes; 3] {
        let webseed = self.webseed(&torrent.summary);
        // The info dictionary must stay byte for byte what was hashed, so it is spliced in between
        // the keys that sort before and after it.
        let tiers =
            Value::list(self.trackers.iter().map(|tracker| Value::list([tracker.as_str()])));
        let first = self.trackers.first().map(|tracker| ("announce", tracker.as_str().into()));
        let before = Value::dict(
            [("announce-list", tiers), ("created by", "Seedhead".into())].into_iter().chain(first),
        )
        .encode();
        let after = Value::dict([("url-list", Value::list([webseed.as_str()]))]).encode();
        let before = [&before[..before.len() - 1], b"4:info"].concat();
        [before.into(), torrent.info.clone(), Bytes::from(after).slice(1..)]
    }
}
