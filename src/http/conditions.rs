//! Conditional requests (RFC 9110, section 13). Decisions only.

use axum::http::{HeaderMap, HeaderName, header};

use crate::content::Timestamp;

pub struct Validators<'a> {
    /// A strong entity tag, with its quotes.
    pub etag: &'a [u8],
    /// Another tag by which clients may know the same bytes.
    pub other_etag: Option<&'a [u8]>,
    pub modified: Option<Timestamp>,
    /// If not, the URL may go back to an older file, so only the very same date proves a copy current.
    pub is_immutable: bool,
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    Failed,
    NotModified,
    Proceed,
}

impl<'a> Validators<'a> {
    pub const fn immutable(etag: &'a [u8], modified: Timestamp) -> Self {
        Self { etag, other_etag: None, modified: Some(modified), is_immutable: true }
    }

    /// For what has no date.
    pub const fn of_etag(etag: &'a [u8]) -> Self {
        Self { etag, other_etag: None, modified: None, is_immutable: false }
    }

    fn is_ours(&self, tag: &[u8]) -> bool {
        tag == self.etag || Some(tag) == self.other_etag
    }

    fn is_unchanged_since(&self, date: Timestamp) -> Option<bool> {
        let modified = self.modified?;
        Some(modified == date || (self.is_immutable && modified < date))
    }

    /// Steps 1 to 4 of section 13.2.2, for GET and HEAD.
    pub fn judge(&self, headers: &HeaderMap) -> Verdict {
        let cached = self
            .listed(headers, header::IF_NONE_MATCH, true)
            .or_else(|| self.is_unchanged_since(date(headers, header::IF_MODIFIED_SINCE)?));
        match (self.is_as_expected(headers), cached) {
            (false, _) => Verdict::Failed,
            (_, Some(true)) => Verdict::NotModified,
            _ => Verdict::Proceed,
        }
    }

    /// Steps 1 to 3, for other methods.
    pub fn allow_change(&self, headers: &HeaderMap) -> bool {
        self.is_as_expected(headers)
            && self.listed(headers, header::IF_NONE_MATCH, true) != Some(true)
    }

    fn is_as_expected(&self, headers: &HeaderMap) -> bool {
        let by_date = || {
            let dates = self.modified.zip(date(headers, header::IF_UNMODIFIED_SINCE));
            dates.is_none_or(|(modified, date)| modified <= date)
        };
        self.listed(headers, header::IF_MATCH, false).unwrap_or_else(by_date)
    }

    /// Step 5. We give out no date that is not a strong validator.
    pub fn allow_range(&self, headers: &HeaderMap) -> bool {
        headers.get(header::IF_RANGE).is_none_or(|value| {
            self.is_ours(value.as_bytes())
                || date(headers, header::IF_RANGE).is_some_and(|date| Some(date) == self.modified)
        })
    }

    /// Whether a list of entity tags has ours, or None if the header is absent.
    fn listed(&self, headers: &HeaderMap, name: HeaderName, weak_too: bool) -> Option<bool> {
        let mut lines = headers.get_all(name).into_iter().peekable();
        lines.peek()?;
        // A comma inside some other tag cannot produce ours, since tags hold no quotes.
        let has_ours = |line: &[u8]| {
            line.split(|&byte| byte == b',').map(<[u8]>::trim_ascii).any(|tag| {
                self.is_ours(tag.strip_prefix(b"W/").filter(|_| weak_too).unwrap_or(tag))
            })
        };
        Some(lines.any(|line| line == "*" || has_ours(line.as_bytes())))
    }
}

/// An invalid date, or more than one, counts as none.
fn date(headers: &HeaderMap, name: HeaderName) -> Option<Timestamp> {
    let mut lines = headers.get_all(name).into_iter();
    let only = lines.next().filter(|_| lines.next().is_none())?;
    httpdate::parse_http_date(only.to_str().ok()?).ok().map(Timestamp::from)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const OURS: Validators = Validators::immutable(b"\"f00\"", Timestamp(1_000_000));

    fn headers(name: HeaderName, value: &str) -> HeaderMap {
        HeaderMap::from_iter([(name, value.parse().unwrap())])
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn our_tag_is_found_among_any_others(others in "((W/)?\"[a-e,*]{0,4}\" ?, ?){0,4}") {
            let judge = |name, tag| OURS.judge(&headers(name, &format!("{others}{tag}")));
            prop_assert_eq!(judge(header::IF_NONE_MATCH, "W/\"f00\""), Verdict::NotModified);
            prop_assert_eq!(judge(header::IF_NONE_MATCH, "\"f0\""), Verdict::Proceed);
            prop_assert_eq!(judge(header::IF_MATCH, "\"f00\""), Verdict::Proceed);
            prop_assert_eq!(judge(header::IF_MATCH, "W/\"f00\""), Verdict::Failed);
        }

        #[test]
        fn what_is_no_date_is_ignored(text in "[ -~]{0,29}") {
            prop_assert_eq!(OURS.judge(&headers(header::IF_UNMODIFIED_SINCE, &text)), Verdict::Proceed);
            prop_assert!(!OURS.allow_range(&headers(header::IF_RANGE, &text)));
        }
    }
}
