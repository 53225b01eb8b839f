//! Patterns that match media types, for settings such as `uploads.types`.

use std::{fmt, str::FromStr};

use super::MediaType;

/// Matches either one media type, such as `image/png`, or a whole top-level type, such as
/// `image/*`.
#[derive(Clone, Debug, PartialEq)]
pub struct MediaTypePattern(String);

impl MediaTypePattern {
    /// A pattern for one type also matches other names for the same format, so `audio/wav` matches
    /// `audio/x-wav`.
    pub fn matches(&self, media_type: &MediaType) -> bool {
        match self.0.strip_suffix('*') {
            Some(kind) => media_type.essence().starts_with(kind),
            None => self.0.parse().is_ok_and(|named: MediaType| named.is_same_format(media_type)),
        }
    }
}

impl FromStr for MediaTypePattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const KINDS: [&str; 7] =
            ["application", "audio", "font", "image", "model", "text", "video"];
        let text = text.trim().to_ascii_lowercase();
        let kind = text.strip_suffix("/*").unwrap_or(&text);
        if KINDS.contains(&kind) {
            return Ok(Self(format!("{kind}/*")));
        }
        let exact = text.parse().map(|exact: MediaType| Self(exact.essence().to_owned()));
        exact.map_err(|_| {
            format!("{text:?} is not a media type such as \"image/png\" or \"video/*\"")
        })
    }
}

impl fmt::Display for MediaTypePattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
proptest::proptest! {
    #![proptest_config(crate::proptest_config::config())]

    #[test]
    fn a_pattern_matches_its_own_kind_only(pattern in " ?(image|IMAGE)(/\\*|/png|/PNG)? ?", other in "(imagery|text|video)/(png|\\w{1,3})") {
        let pattern: MediaTypePattern = pattern.parse().unwrap();
        proptest::prop_assert!(pattern.matches(&"image/png; charset=x".parse().unwrap()));
        proptest::prop_assert!(other.parse().map_or(true, |other| !pattern.matches(&other)));
    }
}
