//! Maps request paths to the URLs of a cached origin site, and makes sure that no path escapes the
//! origin's base URL. This module does no I/O.

use percent_encoding::percent_decode;
use url::Url;

use crate::{config::OriginConfig, torrent::escape};

const MAX_PATH_BYTES: usize = 4096;
/// The path prefixes of the Hugging Face Hub's file listings. Only for these paths is a query
/// forwarded, because the listings are incomplete without it.
const HUB_LISTINGS: [&str; 3] = ["api/models/", "api/datasets/", "api/spaces/"];
/// The query parameters that are forwarded for a Hugging Face listing.
const HUB_PARAMETERS: [&str; 4] = ["recursive", "expand", "cursor", "limit"];

/// Whether an upstream server could interpret this path segment as `..`, or otherwise misread it.
/// Some servers percent-decode twice, treat a backslash as a slash, drop everything after a
/// semicolon, or strip trailing dots and spaces.
fn is_unsafe_segment(name: &[u8]) -> bool {
    if name.contains(&b'/') {
        return name.split(|&byte| byte == b'/').any(is_unsafe_segment);
    }
    let decoded: Vec<u8> = percent_decode(name).collect();
    let stem = name.split(|&byte| byte == b';').next().unwrap_or_default();
    stem.iter().all(|byte| matches!(byte, b'.' | b' '))
        || name.iter().any(|byte| *byte == b'\\' || byte.is_ascii_control())
        || str::from_utf8(name).is_err()
        || (decoded != name && is_unsafe_segment(&decoded))
}

impl OriginConfig {
    /// The canonical upstream URL for `path`, which is percent-encoded and relative to the origin's
    /// base URL. Returns `None` if the path could escape the base URL.
    pub fn url_of(&self, path: &str) -> Option<Url> {
        if path.is_empty() {
            return Some(self.url.clone());
        }
        let (names, end) = path.strip_suffix('/').map_or((path, ""), |names| (names, "/"));
        let canonical_segment = |name: &str| {
            let name: Vec<u8> = percent_decode(name.as_bytes()).collect();
            (path.len() <= MAX_PATH_BYTES && !is_unsafe_segment(&name))
                .then(|| escape(&name).to_string())
        };
        // Drop `.` segments instead of refusing them, because apt requests `./Packages` from a flat
        // repository.
        let names = names.split('/').filter(|&name| name != ".");
        let names: Vec<_> = names.map(canonical_segment).collect::<Option<_>>()?;
        let end = if names.is_empty() { "" } else { end };
        format!("{}{}{end}", self.url, names.join("/")).parse().ok()
    }

    /// The upstream URL to fetch for a client's request. The query is dropped, except for the known
    /// parameters of a Hugging Face listing.
    pub fn url_of_request(&self, path: &str, query: Option<&str>) -> Option<Url> {
        let mut url = self.url_of(path)?;
        let is_listing = HUB_LISTINGS.iter().any(|start| path.starts_with(start));
        let query =
            query.filter(|query| is_listing && query.len() <= MAX_PATH_BYTES).unwrap_or_default();
        for (name, value) in url::form_urlencoded::parse(query.as_bytes()) {
            if HUB_PARAMETERS.contains(&&*name) {
                url.query_pairs_mut().append_pair(&name, &value);
            }
        }
        Some(url)
    }

    /// The inverse of [`Self::url_of`]: the path by which a client can request `url` through this
    /// origin. Returns `None` if the URL is outside the origin.
    pub fn path_of<'a>(&self, url: &'a Url) -> Option<&'a str> {
        let path = url.path().strip_prefix(self.url.path())?;
        (url.origin() == self.url.origin() && self.url_of(path).is_some()).then_some(path)
    }

    /// Whether `url` is under the origin's base path. The caller must have checked that the URL is
    /// on the origin's host.
    pub fn contains(&self, url: &Url) -> bool {
        self.url.path() == "/" || self.path_of(url).is_some()
    }
}

#[cfg(test)]
proptest::proptest! {
    #![proptest_config(crate::proptest_config::config())]

    #[test]
    fn no_path_leaves_its_origin_however_often_it_is_decoded(path in "(a|\\.|/|\\\\|;|\\?|#|@|%(25){0,2}(2e|2F|5c|00)|%c0%ae){0,8}") {
        let origin = OriginConfig {
            name: "a".into(),
            url: "http://a/b/".parse().unwrap(),
            authorization: None,
            fresh_for: None,
            bandwidth: None,
            budget: crate::config::ByteCount(0),
        };
        if let Some(url) = origin.url_of(&path) {
            proptest::prop_assert!(url.as_str().starts_with("http://a/b/") && origin.contains(&url));
            proptest::prop_assert_eq!((url.query(), url.fragment()), (None, None));
            let decoded = (0..4).fold(url.path().to_owned(), |text, _| percent_decode(text.as_bytes()).decode_utf8_lossy().into_owned());
            proptest::prop_assert!(decoded.split(['/', '\\', '\0']).all(|name| name.split(';').next() != Some("..")));
        }
    }
}
