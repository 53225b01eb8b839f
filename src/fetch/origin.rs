//! Which URLs lie within an origin. No I/O.

use percent_encoding::percent_decode;
use url::Url;

use crate::{config::Origin, torrent::escape};

const MAX_PATH: usize = 4096;

/// Whether a server could take this name for a step up, or for several names. Some decode it twice,
/// take a backslash for a slash, or drop what follows a semicolon, or dots and spaces at its end.
fn is_slippery(name: &[u8]) -> bool {
    let decoded: Vec<u8> = percent_decode(name).collect();
    let stem = name.split(|&byte| byte == b';').next().unwrap_or_default();
    stem.iter().all(|byte| matches!(byte, b'.' | b' '))
        || name.iter().any(|byte| matches!(byte, b'/' | b'\\') || byte.is_ascii_control())
        || str::from_utf8(name).is_err()
        || (decoded != name && is_slippery(&decoded))
}

impl Origin {
    /// The one spelling of a path below it, which is percent-encoded. None if it might lead elsewhere.
    pub fn url_of(&self, path: &str) -> Option<Url> {
        let (names, end) = path.strip_suffix('/').map_or((path, ""), |names| (names, "/"));
        let spell = |name: &str| {
            let name: Vec<u8> = percent_decode(name.as_bytes()).collect();
            (path.len() <= MAX_PATH && !is_slippery(&name)).then(|| escape(&name).to_string())
        };
        let names: Vec<_> = names.split('/').map(spell).collect::<Option<_>>()?;
        format!("{}{}{end}", self.url, names.join("/")).parse().ok()
    }

    /// For a URL at the origin's host.
    pub(super) fn contains(&self, url: &Url) -> bool {
        let below = url.path().strip_prefix(self.url.path());
        below.is_some_and(|path| path.is_empty() || self.url_of(path).is_some())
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
            fresh_for: std::time::Duration::ZERO,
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
