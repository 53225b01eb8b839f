//! Evaluates conditional requests (RFC 9110, section 13). This module does no I/O.

use axum::http::{HeaderMap, HeaderName, header};

use crate::content::Timestamp;

/// The values of a resource that a request's conditions are compared with.
pub struct CacheValidators<'a> {
    /// A strong entity tag, with its quotes.
    pub etag: &'a [u8],
    /// A second entity tag that clients may have received for the same bytes.
    pub other_etag: Option<&'a [u8]>,
    pub modified: Option<Timestamp>,
    /// Whether the URL always serves the same bytes. A mutable URL may revert to an older file, so
    /// a client's copy of it counts as current only if the dates are exactly equal.
    pub is_immutable: bool,
}

/// Whether to respond with 412, with 304, or with the content.
#[derive(Debug, PartialEq)]
pub enum PreconditionOutcome {
    Failed,
    NotModified,
    Proceed,
}

impl<'a> CacheValidators<'a> {
    pub const fn immutable(etag: &'a [u8], modified: Timestamp) -> Self {
        Self { etag, other_etag: None, modified: Some(modified), is_immutable: true }
    }

    /// The validators of a resource that has no modification date.
    pub const fn of_etag(etag: &'a [u8]) -> Self {
        Self { etag, other_etag: None, modified: None, is_immutable: false }
    }

    fn matches_etag(&self, tag: &[u8]) -> bool {
        tag == self.etag || Some(tag) == self.other_etag
    }

    fn is_unchanged_since(&self, date: Timestamp) -> Option<bool> {
        let modified = self.modified?;
        Some(modified == date || (self.is_immutable && modified < date))
    }

    /// Evaluates the conditions of a GET or HEAD (steps 1 to 4 of section 13.2.2).
    pub fn evaluate(&self, headers: &HeaderMap) -> PreconditionOutcome {
        let cached = self
            .list_matches(headers, header::IF_NONE_MATCH, true)
            .or_else(|| self.is_unchanged_since(date(headers, header::IF_MODIFIED_SINCE)?));
        match (self.preconditions_hold(headers), cached) {
            (false, _) => PreconditionOutcome::Failed,
            (_, Some(true)) => PreconditionOutcome::NotModified,
            _ => PreconditionOutcome::Proceed,
        }
    }

    /// Whether the conditions of a request with any other method hold (steps 1 to 3).
    pub fn allow_change(&self, headers: &HeaderMap) -> bool {
        self.preconditions_hold(headers)
            && self.list_matches(headers, header::IF_NONE_MATCH, true) != Some(true)
    }

    /// Evaluates `If-Match`, or `If-Unmodified-Since` if there is no `If-Match`.
    fn preconditions_hold(&self, headers: &HeaderMap) -> bool {
        let by_date = || {
            let dates = self.modified.zip(date(headers, header::IF_UNMODIFIED_SINCE));
            dates.is_none_or(|(modified, date)| modified <= date)
        };
        self.list_matches(headers, header::IF_MATCH, false).unwrap_or_else(by_date)
    }

    /// Whether `If-Range` allows a partial response (step 5). A date may match too, because every
    /// date that the gateway sends is a strong validator.
    pub fn allow_range(&self, headers: &HeaderMap) -> bool {
        headers.get(header::IF_RANGE).is_none_or(|value| {
            self.matches_etag(value.as_bytes())
                || date(headers, header::IF_RANGE).is_some_and(|date| Some(date) == self.modified)
        })
    }

    /// Whether the header `name` lists this resource's entity tag. Returns None if the header is
    /// absent.
    fn list_matches(
        &self,
        headers: &HeaderMap,
        name: HeaderName,
        allow_weak: bool,
    ) -> Option<bool> {
        let mut lines = headers.get_all(name).into_iter().peekable();
        lines.peek()?;
        // Splitting at a comma inside another tag cannot cause a false match, because a tag cannot
        // contain quotes.
        let has_match = |line: &[u8]| {
            line.split(|&byte| byte == b',').map(<[u8]>::trim_ascii).any(|tag| {
                self.matches_etag(tag.strip_prefix(b"W/").filter(|_| allow_weak).unwrap_or(tag))
            })
        };
        Some(lines.any(|line| line == "*" || has_match(line.as_bytes())))
    }
}

/// Parses a date header. Returns None if the header is absent, invalid or repeated.
fn date(headers: &HeaderMap, name: HeaderName) -> Option<Timestamp> {
    let mut lines = headers.get_all(name).into_iter();
    let only = lines.next().filter(|_| lines.next().is_none())?;
    httpdate::parse_http_date(only.to_str().ok()?).ok().map(Timestamp::from)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const VALIDATORS: CacheValidators =
        CacheValidators::immutable(b"\"f00\"", Timestamp(1_000_000));

    fn headers(name: HeaderName, value: &str) -> HeaderMap {
        HeaderMap::from_iter([(name, value.parse().unwrap())])
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn our_tag_is_found_among_any_others(others in "((W/)?\"[a-e,*]{0,4}\" ?, ?){0,4}") {
            let evaluate = |name, tag| VALIDATORS.evaluate(&headers(name, &format!("{others}{tag}")));
            prop_assert_eq!(evaluate(header::IF_NONE_MATCH, "W/\"f00\""), PreconditionOutcome::NotModified);
            prop_assert_eq!(evaluate(header::IF_NONE_MATCH, "\"f0\""), PreconditionOutcome::Proceed);
            prop_assert_eq!(evaluate(header::IF_MATCH, "\"f00\""), PreconditionOutcome::Proceed);
            prop_assert_eq!(evaluate(header::IF_MATCH, "W/\"f00\""), PreconditionOutcome::Failed);
        }

        #[test]
        fn what_is_no_date_is_ignored(text in "[ -~]{0,29}") {
            prop_assert_eq!(VALIDATORS.evaluate(&headers(header::IF_UNMODIFIED_SINCE, &text)), PreconditionOutcome::Proceed);
            prop_assert!(!VALIDATORS.allow_range(&headers(header::IF_RANGE, &text)));
        }
    }
}
