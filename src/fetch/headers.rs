//! What a reply's headers say of the file that it brings. No I/O.

use percent_encoding::percent_decode_str;
use reqwest::{Response, header};
use url::Url;

use crate::content::FileName;

const TORRENT: &str = "application/x-bittorrent";
/// Validators are stored, and sent back.
const MAX_VALUE: usize = 1024;

#[derive(Clone, Debug, Default)]
pub struct Head {
    /// Of the whole file.
    pub size: Option<u64>,
    /// Where in the file the body starts. None if a partial reply does not say.
    pub start: Option<u64>,
    pub label: Option<String>,
    /// Only if the server gives one.
    pub name: Option<FileName>,
    pub etag: Option<String>,
    pub last_modified: Option<String>,
    /// A .torrent of the same bytes.
    pub torrent: Option<Url>,
}

impl Head {
    pub fn of(response: &Response) -> Self {
        let all = |name| {
            let values = response.headers().get_all(name).into_iter();
            values.map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned())
        };
        let one = |name| all(name).next().filter(|text| text.len() <= MAX_VALUE);
        let (start, size) = match response.status().as_u16() {
            206 => one(header::CONTENT_RANGE).and_then(|text| content_range(&text)).unzip(),
            _ => (Some(0), one(header::CONTENT_LENGTH).map(|text| text.parse().ok())),
        };
        Self {
            size: size.flatten(),
            start,
            label: one(header::CONTENT_TYPE),
            name: all(header::CONTENT_DISPOSITION).find_map(|text| file_name(&text)),
            etag: one(header::ETAG),
            last_modified: one(header::LAST_MODIFIED),
            torrent: all(header::LINK)
                .find_map(|text| response.url().join(torrent_link(&text)?).ok()),
        }
    }

    /// What `If-Range` may be given: a weak tag does not promise the same bytes.
    pub fn validator(&self) -> Option<String> {
        self.etag.clone().filter(|tag| !tag.starts_with("W/")).or(self.last_modified.clone())
    }

    /// Whether the file is itself a .torrent.
    pub fn is_torrent(&self) -> bool {
        self.label.as_ref().is_some_and(|label| label.to_ascii_lowercase().starts_with(TORRENT))
    }
}

/// Where it starts, and the size of the whole.
fn content_range(text: &str) -> Option<(u64, Option<u64>)> {
    let (range, size) = text.get("bytes ".len()..)?.split_once('/')?;
    Some((range.split_once('-')?.0.trim().parse().ok()?, size.trim().parse().ok()))
}

/// The value of `; name=value`, which may be in quotes.
fn parameter(text: &str, name: &str) -> Option<String> {
    let (mut fields, mut is_quoted, mut chars) = (vec![String::new()], false, text.chars());
    while let Some(c) = chars.next() {
        match c {
            '"' => is_quoted = !is_quoted,
            ';' if !is_quoted => fields.push(String::new()),
            '\\' if is_quoted => fields.last_mut()?.extend(chars.next()),
            _ => fields.last_mut()?.push(c),
        }
    }
    let mut pairs = fields.iter().filter_map(|field| field.split_once('='));
    Some(pairs.find(|(key, _)| key.trim().eq_ignore_ascii_case(name))?.1.trim().to_owned())
}

/// RFC 6266. Folders in the name are dropped.
fn file_name(disposition: &str) -> Option<FileName> {
    let encoded = parameter(disposition, "filename*").and_then(|text| {
        Some(percent_decode_str(text.splitn(3, '\'').nth(2)?).decode_utf8().ok()?.into_owned())
    });
    encoded.or_else(|| parameter(disposition, "filename"))?.rsplit(['/', '\\']).next()?.parse().ok()
}

/// RFC 6249.
fn torrent_link(links: &str) -> Option<&str> {
    let mut links = links.split('<').filter_map(|link| link.split_once('>'));
    let is_torrent = |rest: &str| {
        let is = |name, wanted: &str| {
            let value = parameter(rest.trim_end_matches([',', ' ']), name);
            value.is_some_and(|value| value.eq_ignore_ascii_case(wanted))
        };
        is("rel", "describedby") && is("type", TORRENT)
    };
    links.find(|(_, rest)| is_torrent(rest)).map(|(url, _)| url)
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
        #![proptest_config(crate::properties::config())]

        #[test]
        fn a_name_reads_back_in_either_form_without_its_folders(name in "[a;\"=é'%][a ;\"=é'%]{0,6}a", folder in "(\\.\\./|/a/)?") {
            let quoted = format!("attachment; filename=\"{folder}{}\"; a=b", name.replace('"', "\\\""));
            let encoded = format!("inline;filename=x; FILENAME*=UTF-8'en'{}", crate::torrent::escape(&format!("{folder}{name}")));
            prop_assert_eq!([file_name(&quoted), file_name(&encoded)], [name.parse().ok(), name.parse().ok()]);
        }

        #[test]
        fn a_range_reads_back_and_junk_names_nothing(start: u64, size: u64, junk in "(?s)[^0-9<=]{0,12}") {
            prop_assert_eq!(content_range(&format!("bytes {start}-1/{size}")), Some((start, Some(size))));
            prop_assert!(content_range(&junk).is_none() && torrent_link(&junk).is_none() && file_name(&junk).is_none());
        }
    }
}
