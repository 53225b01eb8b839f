//! Extracts a downloaded file's size, name, type and validators from the response headers. This
//! module does no I/O.

use reqwest::{Response, header};
use url::Url;

use super::{HttpSource, RedirectChain, disposition, header_parameters::parameter};
use crate::content::FileName;

const TORRENT_MEDIA_TYPE: &str = "application/x-bittorrent";
/// Extensions of pages and server-side scripts. A URL that ends in one of these, such as
/// `download.php`, does not give the file's real name.
const SCRIPT_EXTENSIONS: [&str; 12] =
    ["php", "asp", "aspx", "ashx", "jsp", "cgi", "do", "pl", "cfm", "action", "htm", "html"];
/// Longer header values are ignored. The limit matters because validators are stored and later sent
/// back to the server.
const MAX_HEADER_BYTES: usize = 1024;

/// What the headers of an HTTP response say about the file that is being downloaded.
#[derive(Clone, Debug, Default)]
pub struct ResponseFileInfo {
    /// The size of the whole file, even if the response has only a range of it.
    pub size: Option<u64>,
    /// The offset in the file at which the body starts. `None` if a 206 response has no valid
    /// `Content-Range`.
    pub start: Option<u64>,
    /// The `Content-Type` header.
    pub content_type: Option<String>,
    /// The file name from `Content-Disposition`, if the server sent one.
    pub name: Option<FileName>,
    /// The file name in the final URL, if the request was redirected.
    pub redirect_name: Option<FileName>,
    pub etag: Option<String>,
    pub last_modified: Option<String>,
    /// The URL of a .torrent for the same file, from a `Link` header.
    pub torrent: Option<Url>,
    /// The URL of the next page of a paginated listing, from a `Link` header.
    pub next_page: Option<Url>,
}

impl ResponseFileInfo {
    pub fn of(response: &Response) -> Self {
        let all = |name| {
            let values = response.headers().get_all(name).into_iter();
            values.map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned())
        };
        let one = |name| all(name).next().filter(|text| text.len() <= MAX_HEADER_BYTES);
        let (start, size) = match response.status().as_u16() {
            206 => one(header::CONTENT_RANGE).and_then(|text| content_range(&text)).unzip(),
            _ => (Some(0), one(header::CONTENT_LENGTH).map(|text| text.parse().ok())),
        };
        Self {
            size: size.flatten(),
            start,
            content_type: one(header::CONTENT_TYPE),
            name: response
                .headers()
                .get_all(header::CONTENT_DISPOSITION)
                .into_iter()
                .find_map(|value| disposition::file_name(value.as_bytes())),
            redirect_name: response.extensions().get::<RedirectChain>().and_then(|_| {
                HttpSource::from_url(response.url().as_str())
                    .ok()
                    .filter(|web| web.hash.is_none())?
                    .name
            }),
            etag: one(header::ETAG),
            last_modified: one(header::LAST_MODIFIED),
            torrent: all(header::LINK)
                .find_map(|text| response.url().join(torrent_link(&text)?).ok()),
            next_page: all(header::LINK)
                .find_map(|text| response.url().join(link_with(&text, &[("rel", "next")])?).ok()),
        }
    }

    /// The name that the server gives the file: from `Content-Disposition`, or else from the URL
    /// that it redirected to.
    ///
    /// `asked` is the name in the requested URL. The redirect's name is ignored if `asked` is a
    /// Blossom hash, or if `asked` looks like a real file name and the redirect's name has no
    /// extension, as is typical of a storage key.
    pub fn server_file_name(&self, asked: Option<&FileName>) -> Option<FileName> {
        let is_blob = asked
            .and_then(|name| name.as_str().get(..64))
            .is_some_and(|start| start.parse::<crate::content::ContentId>().is_ok());
        let names_a_file = asked.and_then(FileName::extension).is_some_and(|extension| {
            !SCRIPT_EXTENSIONS.contains(&extension.to_ascii_lowercase().as_str())
        });
        let is_better = |name: &FileName| !is_blob && (name.extension().is_some() || !names_a_file);
        self.name.clone().or_else(|| self.redirect_name.clone().filter(is_better))
    }

    /// The value to send as `If-Range`: the `ETag`, or else `Last-Modified`. A weak `ETag` is
    /// skipped, because it does not guarantee identical bytes.
    pub fn validator(&self) -> Option<String> {
        self.etag.clone().filter(|tag| !tag.starts_with("W/")).or(self.last_modified.clone())
    }

    /// Whether the `Content-Type` says that the file is a .torrent.
    pub fn is_torrent(&self) -> bool {
        self.content_type
            .as_ref()
            .is_some_and(|label| label.to_ascii_lowercase().starts_with(TORRENT_MEDIA_TYPE))
    }
}

/// Parses a `Content-Range` value into the offset of the first byte and, if known, the size of the
/// whole file.
fn content_range(text: &str) -> Option<(u64, Option<u64>)> {
    let (range, size) = text.get("bytes ".len()..)?.split_once('/')?;
    Some((range.split_once('-')?.0.trim().parse().ok()?, size.trim().parse().ok()))
}

/// The URL in a `Link` header that points to a .torrent of the same file (Metalink/HTTP, RFC 6249).
fn torrent_link(links: &str) -> Option<&str> {
    link_with(links, &[("rel", "describedby"), ("type", TORRENT_MEDIA_TYPE)])
}

/// The first URL in a `Link` header that has all of the given parameters.
fn link_with<'a>(links: &'a str, parameters: &[(&str, &str)]) -> Option<&'a str> {
    let mut links = links.split('<').filter_map(|link| link.split_once('>'));
    let has_all = |rest: &str| {
        parameters.iter().all(|(name, wanted)| {
            let value = parameter(rest.trim_end_matches([',', ' ']), name);
            value.is_some_and(|value| value.eq_ignore_ascii_case(wanted))
        })
    };
    links.find(|(_, rest)| has_all(rest)).map(|(url, _)| url)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_torrent_is_found_among_other_links() {
        let links = r#"<a>; rel=describedby; type="text/xml", </b,c>; REL="describedby"; type=application/x-bittorrent, <d>"#;
        assert_eq!(torrent_link(links), Some("/b,c"));
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn a_range_reads_back_and_junk_names_nothing(start: u64, size: u64, junk in "(?s)[^0-9<=]{0,12}") {
            prop_assert_eq!(content_range(&format!("bytes {start}-1/{size}")), Some((start, Some(size))));
            prop_assert!(content_range(&junk).is_none() && torrent_link(&junk).is_none() && disposition::file_name(junk.as_bytes()).is_none());
        }
    }
}
