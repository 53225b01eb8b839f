//! The hash that names what a moderation or retention action applies to.

use std::{fmt, str::FromStr};

use super::{ContentId, InfoHash};

/// Either a file's SHA-256 or a torrent's infohash. When parsing, the length tells which it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum FileOrTorrentHash {
    Content(ContentId),
    Torrent(InfoHash),
}

impl FileOrTorrentHash {
    pub fn as_bytes(&self) -> &[u8] {
        match self {
            Self::Content(id) => id.as_bytes(),
            Self::Torrent(infohash) => infohash.as_bytes(),
        }
    }
}

impl TryFrom<&[u8]> for FileOrTorrentHash {
    type Error = String;

    fn try_from(bytes: &[u8]) -> Result<Self, String> {
        bytes.try_into().map(Self::Torrent).or_else(|_| bytes.try_into().map(Self::Content))
    }
}

/// Accepts a bare hash, or takes the first hash from a URL or magnet link, because abuse reports
/// usually contain links.
impl FromStr for FileOrTorrentHash {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut words = text.split(|c: char| !c.is_ascii_alphanumeric());
        let target = words.find_map(|word| hex::decode(word).ok()?[..].try_into().ok());
        target.ok_or("give a SHA-256, an infohash, or a link or magnet that has one")
    }
}

impl fmt::Display for FileOrTorrentHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.as_bytes()))
    }
}

impl serde::Serialize for FileOrTorrentHash {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> serde::Deserialize<'de> for FileOrTorrentHash {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
proptest::proptest! {
    #![proptest_config(crate::proptest_config::config())]

    #[test]
    fn a_hash_is_found_in_any_link(hash in "[0-9a-f]{40}|[0-9a-f]{64}", before in " ?(https://x.example/(f/|webseed/)?|magnet:\\?xt=urn:btih:)?", after in "(\\.png|/zip|&dn=a)? ?") {
        let read = format!("{before}{}{after}", hash.to_uppercase()).parse::<FileOrTorrentHash>();
        proptest::prop_assert_eq!(&read.unwrap().to_string(), &hash);
        let longer = format!("{before}{hash}0{after}");
        proptest::prop_assert!(longer.parse::<FileOrTorrentHash>().is_err());
    }
}
