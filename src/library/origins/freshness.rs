//! Parses the caching headers of one response by the rules for a shared cache (RFC 9111). This
//! module does no I/O.

use std::time::{Duration, SystemTime};

use reqwest::{
    StatusCode,
    header::{self, HeaderMap, HeaderName},
};

/// The lifetime, in seconds, of a response that states no lifetime.
const DEFAULT_LIFETIME: u64 = 300;
/// A larger number of seconds is clamped to this value (section 1.2.2).
const MAX_SECONDS: u64 = 1 << 31;

#[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(default)]
pub struct Freshness {
    /// The number of seconds for which the response is fresh, if the response states a lifetime.
    lifetime: Option<u64>,
    /// The number of seconds of the lifetime that had already passed when the response was stored.
    age: u64,
    /// Whether the response must not be served stale, even while the origin is down.
    pub must_revalidate: bool,
    /// Whether a shared cache must not store the response.
    pub is_uncacheable: bool,
}

impl Freshness {
    pub fn of(headers: &HeaderMap, now: SystemTime) -> Self {
        let control = CacheControl::of(headers);
        let date = date(headers, header::DATE).unwrap_or(now);
        let by_expires = headers.contains_key(header::EXPIRES).then(|| {
            // An invalid date, such as `0`, means that the response has already expired.
            self::date(headers, header::EXPIRES).map_or(0, |expires| seconds_between(date, expires))
        });
        let is_uncacheable = control.has("no-store")
            || control.has("private")
            || values(headers, header::VARY).any(|name| name == "*");
        let is_never_fresh = is_uncacheable || control.has("no-cache");
        let lifetime = control.seconds("s-maxage").or(control.seconds("max-age")).or(by_expires);
        let stated_age = values(headers, header::AGE).next().and_then(|age| seconds(&age));
        Self {
            lifetime: if is_never_fresh { Some(0) } else { lifetime },
            age: stated_age.unwrap_or(0).max(seconds_between(date, now)),
            must_revalidate: is_never_fresh
                || control.has("must-revalidate")
                || control.has("proxy-revalidate")
                || control.seconds("s-maxage").is_some(),
            is_uncacheable,
        }
    }

    /// The freshness of a redirect. A temporary redirect is fresh only if it states a lifetime
    /// (section 4.2.2).
    pub fn of_redirect(status: StatusCode, headers: &HeaderMap, now: SystemTime) -> Self {
        let stated = Self::of(headers, now);
        let is_permanent = matches!(status.as_u16(), 301 | 308);
        Self { lifetime: stated.lifetime.or((!is_permanent).then_some(0)), ..stated }
    }

    pub fn age(&self) -> Duration {
        Duration::from_secs(self.age)
    }

    /// The freshness after a 304 with these headers. If the 304 does not repeat the caching rules,
    /// the stored rules still apply.
    pub fn renewed(&self, headers: &HeaderMap, now: SystemTime) -> Self {
        let new = Self::of(headers, now);
        if headers.contains_key(header::CACHE_CONTROL) {
            return new;
        }
        let is_never_fresh = self.must_revalidate && self.lifetime == Some(0);
        let lifetime = new.lifetime.filter(|_| !is_never_fresh).or(self.lifetime);
        Self { lifetime, age: new.age, ..self.clone() }
    }

    pub fn add_age(&mut self, time: Duration) {
        self.age += time.as_secs();
    }

    /// How long the response is fresh, counted from when it was stored.
    pub fn fresh_for(&self) -> Duration {
        let left = self.lifetime.map(|lifetime| lifetime.saturating_sub(self.age));
        Duration::from_secs(left.unwrap_or(DEFAULT_LIFETIME))
    }
}

/// The maximum age of a cached copy that a client's request accepts. apt and pip ask for an age of
/// zero when they fetch an index.
pub fn max_age_of_request(headers: &HeaderMap) -> Option<Duration> {
    let control = CacheControl::of(headers);
    let has_pragma = !headers.contains_key(header::CACHE_CONTROL)
        && values(headers, header::PRAGMA).any(|value| value == "no-cache");
    if control.has("no-cache") || has_pragma {
        return Some(Duration::ZERO);
    }
    control.seconds("max-age").map(Duration::from_secs)
}

/// The directives of a `Cache-Control` header in lower case, each with its argument if it has one.
struct CacheControl(Vec<(String, Option<String>)>);

impl CacheControl {
    fn of(headers: &HeaderMap) -> Self {
        let directive = |text: String| match text.split_once('=') {
            Some((name, argument)) => (name.trim().to_owned(), Some(argument.trim().to_owned())),
            None => (text, None),
        };
        Self(values(headers, header::CACHE_CONTROL).map(directive).collect())
    }

    /// Whether a directive is present without an argument. A directive with an argument, such as
    /// `private="set-cookie"`, applies only to the headers that it names.
    fn has(&self, wanted: &str) -> bool {
        self.0.iter().any(|(name, argument)| name == wanted && argument.is_none())
    }

    /// The number of seconds in a directive's argument. If the directive is repeated, the smallest
    /// number is returned. An invalid argument counts as zero.
    fn seconds(&self, wanted: &str) -> Option<u64> {
        let named = self.0.iter().filter(|(name, _)| name == wanted);
        named.map(|(_, argument)| argument.as_deref().and_then(seconds).unwrap_or(0)).min()
    }
}

/// The items of a comma-separated header in lower case, without their quotation marks.
fn values(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = String> {
    headers.get_all(name).into_iter().flat_map(|line| {
        let line = String::from_utf8_lossy(line.as_bytes()).to_ascii_lowercase();
        let mut is_quoted = false;
        let items = line.split(|c| {
            is_quoted ^= c == '"';
            c == ',' && !is_quoted
        });
        items.map(|item| item.trim().replace('"', "")).collect::<Vec<_>>()
    })
}

fn seconds(text: &str) -> Option<u64> {
    let is_number = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| text.parse().unwrap_or(MAX_SECONDS).min(MAX_SECONDS))
}

pub fn date(headers: &HeaderMap, name: HeaderName) -> Option<SystemTime> {
    httpdate::parse_http_date(headers.get(name)?.to_str().ok()?).ok()
}

/// The seconds from `start` to `end`, or zero if `end` is earlier than `start`.
fn seconds_between(start: SystemTime, end: SystemTime) -> u64 {
    end.duration_since(start).map_or(0, |time| time.as_secs())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const NOON: &str = "Sun, 06 Nov 1994 12:00:00 GMT";

    fn headers(lines: &str) -> HeaderMap {
        let pairs = lines.lines().filter_map(|line| line.split_once(": "));
        pairs.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
    }

    fn read(lines: &str) -> Freshness {
        Freshness::of(&headers(lines), httpdate::parse_http_date(NOON).unwrap())
    }

    #[test]
    fn a_lifetime_is_read_as_a_shared_cache_must() {
        for (lines, seconds, must_revalidate, is_uncacheable) in [
            ("", 300, false, false),
            ("age: 9000", 300, false, false),
            ("cache-control: Public, MAX-AGE=\"60\"\nage: 15", 45, false, false),
            ("cache-control: max-age=60\ndate: Sun, 06 Nov 1994 11:59:50 GMT", 50, false, false),
            ("cache-control: max-age=60\ncache-control: s-maxage=5", 5, true, false),
            ("cache-control: max-age=60\nexpires: 0", 60, false, false),
            ("cache-control: max-age=-1", 0, false, false),
            ("cache-control: max-age=99999999999999999999999", MAX_SECONDS, false, false),
            ("cache-control: max-age=60, no-cache", 0, true, false),
            ("cache-control: max-age=60, private=\"a, no-store, b\"", 60, false, false),
            ("cache-control: max-age=60, proxy-revalidate", 60, true, false),
            ("cache-control: private, max-age=60", 0, true, true),
            ("expires: Sun, 06 Nov 1994 13:00:00 GMT", 3600, false, false),
            ("expires: -1", 0, false, false),
            ("vary: Accept-Encoding", 300, false, false),
            ("vary: Accept, *", 0, true, true),
        ] {
            let read = read(lines);
            assert_eq!(
                (read.fresh_for().as_secs(), read.must_revalidate, read.is_uncacheable),
                (seconds, must_revalidate, is_uncacheable),
                "{lines}"
            );
        }
    }

    #[test]
    fn a_304_replaces_only_the_rules_that_it_repeats() {
        let now = httpdate::parse_http_date(NOON).unwrap();
        let stored = read("cache-control: max-age=60\nage: 50");
        assert_eq!(stored.renewed(&headers(""), now).fresh_for().as_secs(), 60);
        assert!(stored.renewed(&headers("cache-control: no-cache"), now).must_revalidate);
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn a_directive_is_found_among_any_others(others in "([a-z]{1,5}(=\"[ a-z,=-]{0,12}\")? ?, ?){0,4}", age in 0..MAX_SECONDS) {
            prop_assert_eq!(read(&format!("cache-control: {others}max-age={age}")).fresh_for().as_secs(), age);
            let is_uncacheable = read(&format!("cache-control: {others}no-store")).is_uncacheable;
            prop_assert!(is_uncacheable);
        }
    }
}
