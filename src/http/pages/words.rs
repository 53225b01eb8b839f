//! Formats sizes, counts, times and messages as text for the pages. This module does no I/O.

use crate::content::{MediaType, Timestamp};

pub fn size(bytes: u64) -> String {
    crate::config::ByteCount(bytes).to_string()
}

/// Formats a number with thousands separators, as in "1,200".
pub fn number(number: u64) -> String {
    let mut digits = number.to_string();
    for at in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(at, ',');
    }
    digits
}

/// Formats a count with its noun, as in "1 file" or "2 files".
pub fn count(how_many: u64, noun: &str) -> String {
    format!("{} {noun}{}", number(how_many), if how_many == 1 { "" } else { "s" })
}

/// Formats a length of time in its largest whole unit, as in "3 hours".
pub fn span(seconds: u64) -> String {
    match seconds {
        0..60 => count(seconds, "second"),
        60..3600 => count(seconds / 60, "minute"),
        3600..86_400 => count(seconds / 3600, "hour"),
        _ => count(seconds / 86_400, "day"),
    }
}

/// Formats a time in the last week as an age, which needs no time zone, and an older time as a
/// date.
pub fn when(time: Timestamp, now: Timestamp) -> String {
    match now.0.saturating_sub(time.0) {
        0..60 => "just now".into(),
        age @ 60..604_800 => span(age) + " ago",
        _ => httpdate::fmt_http_date(time.into())[5..16].trim_start_matches('0').into(),
    }
}

pub fn expires(time: Timestamp) -> String {
    match time.0.saturating_sub(Timestamp::now().0) {
        0..60 => "expires soon".into(),
        left => format!("expires in {}", span(left)),
    }
}

/// Formats a playing time, as in "3:07" or "1:02:03".
pub fn duration(milliseconds: u64) -> String {
    let seconds = milliseconds.saturating_add(500) / 1000;
    match (seconds / 3600, seconds / 60 % 60, seconds % 60) {
        (0, minutes, seconds) => format!("{minutes}:{seconds:02}"),
        (hours, minutes, seconds) => format!("{hours}:{minutes:02}:{seconds:02}"),
    }
}

/// Turns an error message, which is written to follow a colon, into a sentence with a capital
/// letter and a full stop. A message that starts with an address or with ffmpeg's name is not
/// capitalised.
pub fn sentence(message: &str) -> String {
    let mut text = message.trim_end_matches('.').to_owned() + ".";
    let word = message.split(' ').next().unwrap_or_default();
    if !word.starts_with("ff") && word.bytes().all(|byte| byte.is_ascii_lowercase()) {
        text[..1].make_ascii_uppercase();
    }
    text
}

pub fn short_key(npub: &str) -> String {
    match (npub.get(..9), npub.get(npub.len().saturating_sub(4)..)) {
        (Some(start), Some(end)) => format!("{start}…{end}"),
        _ => npub.to_owned(),
    }
}

/// The name of a media type's icon in `web/templates/icons.html`.
pub fn icon(media_type: &MediaType) -> &'static str {
    match media_type.kind() {
        "other" => "file",
        kind => kind,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_times_and_durations_read_as_people_say_them() {
        assert_eq!(
            [1, 999, 1000, 1_234_567].map(|number| count(number, "file")),
            ["1 file", "999 files", "1,000 files", "1,234,567 files"]
        );
        let then = Timestamp(1_767_312_000);
        let ages = [59, 60, 7200, 604_799, 604_800].map(|age| when(then, Timestamp(then.0 + age)));
        assert_eq!(ages, ["just now", "1 minute ago", "2 hours ago", "6 days ago", "2 Jan 2026"]);
        assert_eq!([59_600, 3_723_000].map(duration), ["1:00", "1:02:03"]);
        assert_eq!(
            ["it broke", "ffmpeg is gone.", "é", "wss://a is away", ""].map(sentence),
            ["It broke.", "ffmpeg is gone.", "é.", "wss://a is away.", "."]
        );
    }
}
