//! Parses what a user asks to download: an HTTP URL, a `blossom:` URI, a magnet link or a bare
//! hash. This module does no I/O.

use std::str::FromStr;

use percent_encoding::percent_decode_str;
use url::Url;

use crate::{
    content::{ContentId, FileName, InfoHash, parse_public_key},
    torrent::Magnet,
};

const MAX_SOURCE_BYTES: usize = 32_000;
const MAX_SERVERS: usize = 10;
const MAX_AUTHORS: usize = 5;

/// Where to download something from: over HTTP, or from a BitTorrent swarm.
#[derive(Clone, Debug, PartialEq)]
pub enum DownloadSource {
    Http(HttpSource),
    Magnet(Magnet),
}

/// A file to download over HTTP: the URLs to try, and what is known about the file in advance.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct HttpSource {
    /// Alternative URLs of the same file, in the order in which to try them. The list is empty if
    /// the user gave only a hash.
    pub urls: Vec<Url>,
    /// Nostr keys whose Blossom servers may also have the file.
    pub authors: Vec<nostr::PublicKey>,
    pub hash: Option<ContentId>,
    pub size: Option<u64>,
    /// The file name to use if the server does not supply one.
    pub name: Option<FileName>,
    /// Whether the URL points to a .torrent, so that the files in that torrent are what the user
    /// wants.
    pub is_torrent: bool,
}

/// Parses the hash from a Blossom blob name, which is `<sha256>` or `<sha256>.<extension>`.
fn blob_hash(name: &str) -> Option<ContentId> {
    let (hash, extension) = name.split_once('.').unwrap_or((name, ""));
    hash.parse().ok().filter(|_| !extension.trim_start_matches("tar.").contains('.'))
}

impl HttpSource {
    pub fn from_url(text: &str) -> Result<Self, String> {
        let url =
            Url::parse(text.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let mut url = url.ok_or("this is not an http or https URL")?;
        url.set_fragment(None);
        let last = url.path_segments().and_then(Iterator::last).unwrap_or_default();
        let name = percent_decode_str(last).decode_utf8_lossy().into_owned();
        Ok(Self {
            urls: vec![url],
            hash: blob_hash(&name),
            name: name.parse().ok(),
            ..Self::default()
        })
    }

    /// Parses an HTTP URL and detects whether it means a torrent. A link to a gateway's share page
    /// or to a collection in its API is replaced by the URL of the matching .torrent.
    fn from_link(text: &str) -> Result<Self, String> {
        let web = Self::from_url(text)?;
        let url = &web.urls[0];
        let shared = ["/f/", "/api/collections/"].iter().find_map(|start| {
            url.path().strip_prefix(start)?.trim_end_matches('/').parse::<InfoHash>().ok()
        });
        let torrent = shared.and_then(|hash| url.join(&format!("/torrent/{hash}.torrent")).ok());
        if torrent.is_none() && !url.path().to_ascii_lowercase().ends_with(".torrent") {
            return Ok(web);
        }
        Ok(Self {
            urls: torrent.map_or(web.urls, |url| vec![url]),
            is_torrent: true,
            ..Self::default()
        })
    }

    /// Parses the part of a Blossom URI (BUD-10) that follows `blossom:`.
    fn from_blossom_uri(text: &str) -> Result<Self, String> {
        let (name, query) = text.split_once('?').unwrap_or((text, ""));
        let hash =
            blob_hash(name).ok_or("a blossom: URI starts with a SHA-256 and an extension")?;
        let name = name.to_ascii_lowercase().parse().ok();
        let mut web = Self { hash: Some(hash), name, ..Self::default() };
        for (key, value) in url::form_urlencoded::parse(query.as_bytes()) {
            match &*key {
                "sz" => web.size = Some(value.parse().map_err(|_| "sz is a number of bytes")?),
                "as" if web.authors.len() < MAX_AUTHORS => {
                    web.authors.extend(parse_public_key(&value))
                }
                "xs" if web.urls.len() >= 2 * MAX_SERVERS => {}
                "xs" if value.contains("://") => web.add_server(&value),
                "xs" => ["https", "http"]
                    .iter()
                    .for_each(|it| web.add_server(&format!("{it}://{value}"))),
                _ => {}
            }
        }
        Ok(web)
    }

    /// Adds the URL at which the Blossom server `server` would serve this file. Does nothing if the
    /// file's hash is unknown or `server` is not an HTTP URL.
    pub fn add_server(&mut self, server: &str) {
        let Some((hash, server)) = self.hash.zip(Self::from_url(server).ok()) else { return };
        let extension = self.name.as_ref().and_then(FileName::extension);
        let dotted = extension.map(|extension| format!(".{extension}")).unwrap_or_default();
        self.urls.extend(server.urls[0].join(&format!("/{hash}{dotted}")));
    }
}

impl FromStr for DownloadSource {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.len() > MAX_SOURCE_BYTES {
            return Err(format!("a source has at most {MAX_SOURCE_BYTES} bytes"));
        }
        // Strip the quotes, angle brackets and whitespace that mail and chat programs put around a
        // link.
        let text = text.trim_matches(|c: char| c.is_whitespace() || "\u{feff}<>\"".contains(c));
        let (scheme, rest) = text.split_once(':').unwrap_or_default();
        match scheme.to_ascii_lowercase().as_str() {
            "magnet" => text.parse().map(Self::Magnet),
            "blossom" => HttpSource::from_blossom_uri(rest.trim_start_matches('/')).map(Self::Http),
            "http" | "https" => HttpSource::from_link(text).map(Self::Http),
            _ if blob_hash(text).is_some() => HttpSource::from_blossom_uri(text).map(Self::Http),
            _ if text.parse::<InfoHash>().is_ok() => format!("magnet:?xt=urn:btih:{text}").parse(),
            _ => Err("a source is an http or https URL, a blossom: URI, a magnet or a hash".into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn web(text: &str) -> HttpSource {
        let Ok(DownloadSource::Http(web)) = text.parse() else { panic!("{text}") };
        web
    }

    #[test]
    fn a_blossom_uri_names_its_servers_in_order() {
        let hash = "ab".repeat(32);
        let web = web(&format!("blossom:{hash}.pdf?xs=a.test&as=00&xs=http://b.test/x&sz=7"));
        let urls: Vec<_> = web.urls.iter().map(|url| url.as_str().replace(&hash, "H")).collect();
        assert_eq!(urls, ["https://a.test/H.pdf", "http://a.test/H.pdf", "http://b.test/H.pdf"]);
        assert_eq!((web.hash, web.size), (hash.parse().ok(), Some(7)));
    }

    #[test]
    fn a_share_page_stands_for_its_torrent() {
        let hash = "ab".repeat(20);
        let page = format!("http://a/f/{hash}?page=2");
        let file = format!("http://a/torrent/{hash}.torrent");
        assert!(web(&page).is_torrent && web(&page) == web(&file));
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn a_hash_is_found_however_it_was_pasted(hash in "[0-9a-fA-F]{64}", before in "[ \u{feff}<]?(BLOSSOM:|HTTPS://a/b/)?", after in "(\\.png)?[>\r\n]{0,2}") {
            prop_assert_eq!(web(&format!("{before}{hash}{after}")).hash, hash.parse().ok());
        }

        #[test]
        fn only_http_is_ever_fetched(text in "(blossom:a{64}\\?xs=)?(file|http|ftp)?(:|://)?(?s).{0,6}") {
            if let Ok(DownloadSource::Http(web)) = text.parse() {
                prop_assert!(web.urls.iter().all(|url| url.scheme().starts_with("http") && url.has_host()));
            }
        }
    }
}
