//! Parses the Range header (RFC 9110, section 14), and decides which bytes to send. This module
//! does no I/O.

use std::ops::Range;

/// A request for more ranges than this gets the whole content, as section 14.2 allows.
const MAX_RANGES: usize = 200;

#[derive(Debug, PartialEq)]
pub enum RangeSelection {
    Whole,
    /// One or more non-empty ranges, in the order of the request.
    Parts(Vec<Range<u64>>),
    Unsatisfiable,
}

/// Decides which bytes to send for a Range header, given the size of the content.
pub fn select(header: &[u8], size: u64) -> RangeSelection {
    let set = match header.split_at_checked("bytes=".len()) {
        Some((unit, set)) if unit.eq_ignore_ascii_case(b"bytes=") => set,
        _ => return RangeSelection::Whole,
    };
    let specs =
        set.split(|&byte| byte == b',').map(<[u8]>::trim_ascii).filter(|spec| !spec.is_empty());
    let Some(specs) =
        specs.take(MAX_RANGES + 1).map(ByteRangeSpec::parse).collect::<Option<Vec<_>>>()
    else {
        return RangeSelection::Unsatisfiable;
    };
    let parts: Vec<_> = specs.iter().filter_map(|spec| spec.within(size)).collect();
    // Overlapping ranges would let a short request ask for the content many times over.
    let total =
        parts.iter().fold(0, |total: u64, part| total.saturating_add(part.end - part.start));
    if specs.len() > MAX_RANGES || total > size || parts.iter().any(Range::is_empty) {
        RangeSelection::Whole
    } else if parts.is_empty() {
        RangeSelection::Unsatisfiable
    } else {
        RangeSelection::Parts(parts)
    }
}

enum ByteRangeSpec {
    FirstToLast(u64, u64),
    Suffix(u64),
}

impl ByteRangeSpec {
    fn parse(spec: &[u8]) -> Option<Self> {
        match str::from_utf8(spec).ok()?.split_once('-')? {
            ("", length) => Some(Self::Suffix(number(length)?)),
            (first, "") => Some(Self::FirstToLast(number(first)?, u64::MAX)),
            (first, last) => {
                let first = number(first)?;
                let last = number(last)?;
                (first <= last).then_some(Self::FirstToLast(first, last))
            }
        }
    }

    /// Clamps the range to content of `size` bytes, or returns None if the range is unsatisfiable.
    /// A suffix of empty content is satisfiable, and gives an empty range.
    fn within(&self, size: u64) -> Option<Range<u64>> {
        match *self {
            Self::FirstToLast(first, last) => (first < size).then(|| first..last.min(size - 1) + 1),
            Self::Suffix(length) => (length > 0).then(|| size.saturating_sub(length)..size),
        }
    }
}

/// Parses a byte position. The RFC allows any number of digits, so a number that overflows becomes
/// `u64::MAX`.
fn number(digits: &str) -> Option<u64> {
    let valid = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    valid.then(|| digits.parse().unwrap_or(u64::MAX))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn one_range_is_exactly_what_was_asked(first in 0..30u64, extra in 0..30u64, size in 0..30u64) {
            let wanted: Vec<u64> = (0..size).filter(|byte| (first..=first + extra).contains(byte)).collect();
            match select(format!("bytes={first}-{}", first + extra).as_bytes(), size) {
                RangeSelection::Parts(parts) => prop_assert_eq!(parts.into_iter().flatten().collect::<Vec<_>>(), wanted),
                other => prop_assert_eq!((other, wanted), (RangeSelection::Unsatisfiable, vec![])),
            }
        }

        #[test]
        fn no_header_reaches_outside_the_content(
            header in "bytes=(([0-9]{0,2}|9{25})-([0-9]{0,2}|9{25})[, +x]{0,2}){0,4}",
            size in prop_oneof![0..100u64, Just(u64::MAX)],
        ) {
            if let RangeSelection::Parts(parts) = select(header.as_bytes(), size) {
                prop_assert!(!parts.is_empty() && parts.iter().all(|part| part.start < part.end && part.end <= size));
            }
        }
    }
}
