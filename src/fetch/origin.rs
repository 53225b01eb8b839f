//! Which URLs lie within an origin. No I/O.

use percent_encoding::percent_decode;
use url::Url;

use crate::{config::Origin, torrent::escape};

const MAX_PATH: usize = 4096;
/// The listings of the Hugging Face Hub. Without these parameters they leave files out.
const HUB_LISTINGS: [&str; 3] = ["api/models/", "api/datasets/", "api/spaces/"];
const HUB_PARAMETERS: [&str; 4] = ["recursive", "expand", "cursor", "limit"];

/// Whether a server could take this name for a step up. Some decode it twice,
/// take a backslash for a slash, or drop what follows a semicolon, or dots and spaces at its end.
fn is_slippery(name: &[u8]) -> bool {
    if name.contains(&b'/') {
        return name.split(|&byte| byte == b'/').any(is_slippery);
    }
    let decoded: Vec<u8> = percent_decode(name).collect();
    let stem = name.split(|&byte| byte == b';').next().unwrap_or_default();
    stem.iter().all(|byte| matches!(byte, b'.' | b' '))
        || name.iter().any(|byte| *byte == b'\\' || byte.is_ascii_control())
        || str::from_utf8(name).is_err()
        || (decoded != name && is_slippery(&decoded))
}

impl Origin {
    /// The one spelling of a path below it, which is percent-encoded. None if it might lead elsewhere.
    pub fn url_of(&self, path: &str) -> Option<Url> {
        if path.is_empty() {
            return Some(self.url.clone());
        }
        let (names, end) = path.strip_suffix('/').map_or((path, ""), |names| (names, "/"));
        let spell = |name: &str| {
            let name: Vec<u8> = percent_decode(name.as_bytes()).collect();
            (path.len() <= MAX_PATH && !is_slippery(&name)).then(|| escape(&name).to_string())
        };
        // apt asks a flat repository for `./Packages`.
        let names = names.split('/').filter(|&name| name != ".");
        let names: Vec<_> = names.map(spell).collect::<Option<_>>()?;
        let end = if names.is_empty() { "" } else { end };
        format!("{}{}{end}", self.url, names.join("/")).parse().ok()
    }

    /// The URL to fetch for a client's request. The query is dropped, except that of a Hub listing.
    pub fn url_of_request(&self, path: &str, query: Option<&str>) -> Option<Url> {
        let mut url = self.url_of(path)?;
        let is_listing = HUB_LISTINGS.iter().any(|start| path.starts_with(start));
        let query = query.filter(|query| is_listing && query.len() <= MAX_PATH).unwrap_or_default();
        for (name, value) in url::form_urlencoded::parse(query.as_bytes()) {
            if HUB_PARAMETERS.contains(&&*name) {
                url.query_pairs_mut().append_pair(&name, &value);
            }
        }
        Some(url)
    }

    /// The path below this origin by which a client can ask for a URL, if there is one.
    pub fn path_of<'a>(&self, url: &'a Url) -> Option<&'a str> {
        let path = url.path().strip_prefix(self.url.path())?;
        (url.origin() == self.url.origin() && self.url_of(path).is_some()).then_some(path)
    }

    /// For a URL at the origin's host.
    pub(super) fn contains(&self, url: &Url) -> bool {
        self.url.path() == "/" || self.path_of(url).is_some()
    }
}

#[cfg(test)]
proptest::proptest! {
    #![proptest_config(crate::properties::config())]

    #[test]
    fn no_path_leaves_its_origin_however_often_it_is_decoded(path in "(a|\\.|/|\\\\|;|\\?|#|@|%(25){0,2}(2e|2F|5c|00)|%c0%ae){0,8}") {
        let origin = Origin {
            name: "a".into(),
            url: "http://a/b/".parse().unwrap(),
            authorization: None,
            fresh_for: None,
            bandwidth: None,
            budget: crate::config::Size(0),
        };
        if let Some(url) = origin.url_of(&path) {
            proptest::prop_assert!(url.as_str().starts_with("http://a/b/") && origin.contains(&url));
            proptest::prop_assert_eq!((url.query(), url.fragment()), (None, None));
            let decoded = (0..4).fold(url.path().to_owned(), |text, _| percent_decode(text.as_bytes()).decode_utf8_lossy().into_owned());
            proptest::prop_assert!(decoded.split(['/', '\\', '\0']).all(|name| name.split(';').next() != Some("..")));
        }
    }
}
