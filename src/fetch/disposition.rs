//! Extracts the file name from a `Content-Disposition` header, in every encoding that browsers
//! accept. This module does no I/O.

use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use percent_encoding::percent_decode_str;

use super::header_parameters::parameter;
use crate::content::FileName;

/// The most segments to read of a name that is split over `filename*0`, `filename*1` and so on.
const MAX_SEGMENTS: usize = 100;

/// The file name in the header, without any folders that precede it.
pub fn file_name(header: &[u8]) -> Option<FileName> {
    let header = match str::from_utf8(header) {
        Ok(text) => text.into(),
        Err(_) => WINDOWS_1252.decode_without_bom_handling(header).0,
    };
    let names = [
        parameter(&header, "filename*").and_then(|value| decode_extended(&value)),
        decode_segmented(&header),
        parameter(&header, "filename").map(|value| decode_plain(&value)),
    ];
    names.into_iter().flatten().find_map(|name| name.rsplit(['/', '\\']).next()?.parse().ok())
}

fn decode(charset: &str, bytes: &[u8]) -> Option<String> {
    let encoding =
        if charset.is_empty() { UTF_8 } else { Encoding::for_label(charset.as_bytes())? };
    Some(encoding.decode_without_bom_handling_and_without_replacement(bytes)?.into_owned())
}

/// Decodes an RFC 8187 value, such as `UTF-8'en'caf%C3%A9`.
fn decode_extended(value: &str) -> Option<String> {
    let (charset, rest) = value.split_once('\'')?;
    let (_language, text) = rest.split_once('\'')?;
    decode(charset, &Vec::from_iter(percent_decode_str(text)))
}

/// Joins and decodes a name that is split into numbered segments (RFC 2231). A segment whose key
/// ends in `*` is encoded as in [`decode_extended`].
fn decode_segmented(header: &str) -> Option<String> {
    let segments = (0..MAX_SEGMENTS).map_while(|number| {
        parameter(header, &format!("filename*{number}*")).or_else(|| {
            let text = parameter(header, &format!("filename*{number}"))?.replace('%', "%25");
            Some(if number == 0 { format!("''{text}") } else { text })
        })
    });
    decode_extended(&segments.collect::<String>())
}

/// Decodes a plain `filename` value. The standards allow neither MIME encoded words nor
/// percent-encoding there, but servers send both.
fn decode_plain(value: &str) -> String {
    let percent_decoded = || percent_decode_str(value).decode_utf8().ok().map(Into::into);
    decode_encoded_words(value).or_else(percent_decoded).unwrap_or_else(|| value.to_owned())
}

/// Decodes MIME encoded words (RFC 2047), such as `=?UTF-8?B?Y2Fmw6k=?=`. Returns `None` if the
/// value has no encoded word, or a malformed one.
fn decode_encoded_words(value: &str) -> Option<String> {
    let (before, mut rest) = value.split_once("=?")?;
    let mut name = before.to_owned();
    loop {
        let (charset, word) = rest.split_once('?')?;
        let (scheme, word) = word.split_once('?')?;
        let (text, after) = word.split_once("?=")?;
        let bytes = match scheme {
            "B" | "b" => STANDARD_NO_PAD.decode(text.trim_end_matches('=')).ok()?,
            "Q" | "q" => {
                let escaped = text.replace('%', "%25").replace('=', "%").replace('_', " ");
                percent_decode_str(&escaped).collect()
            }
            _ => return None,
        };
        name += &decode(charset, &bytes)?;
        let Some((between, next)) = after.split_once("=?") else { return Some(name + after) };
        name += if between.trim().is_empty() { "" } else { between };
        rest = next;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn each_form_that_browsers_read_gives_the_name() {
        for header in [
            &b"inline; filename=\"caf%C3%A9 1.bin\""[..],
            b"attachment; filename=caf\xc3\xa9 1.bin",
            b"attachment; filename=\"caf\xe9 1.bin\"",
            b"filename=\"=?UTF-8?B?Y2Fmw6k=?= =?iso-8859-1?q?_1=2Ebin?=\"",
            b"attachment; filename*=ISO-8859-1''caf%E9%201.bin; filename=other",
            b"attachment; filename*=\"utf-8'fr'caf%C3%A9%201.bin\"",
            b"attachment; filename*0*=UTF-8''caf%C3%A9; filename*1=\" 1.bin\"",
            b"attachment; filename*=UTF-8''%FF; filename=\"..%2Fcaf%C3%A9 1.bin\"",
        ] {
            assert_eq!(file_name(header), "café 1.bin".parse().ok(), "{}", header.escape_ascii());
        }
        assert_eq!(
            file_name(b"inline; filename=a.txt, inline; filename=a.txt"),
            "a.txt".parse().ok()
        );
        assert_eq!(file_name(b"inline; filename=O\"Brien; size=3"), "O\"Brien".parse().ok());
        assert_eq!(file_name(b"attachment; filename=100%.txt"), "100%.txt".parse().ok());
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn a_name_reads_back_in_any_form_without_its_folders(name in "[x;\"=é'%][x ;\"=é'%]{0,6}x", folder in "(\\.\\./|/a/)?") {
            let path = format!("{folder}{name}");
            for header in [
                format!("attachment; filename=\"{}\"; a=b", path.replace('"', "\\\"")),
                format!("inline;filename=x; FILENAME*=UTF-8'en'{}", crate::torrent::escape(&path)),
                format!("attachment; filename=\"=?utf-8?B?{}?=\"", STANDARD_NO_PAD.encode(&path)),
            ] {
                prop_assert_eq!(file_name(header.as_bytes()), name.parse().ok());
            }
        }

        #[test]
        fn no_header_gives_a_path(value in "(=\\?|\\?=|\\?[BQ]\\?|utf-8|'|%2F|=5C|/|\"|é|a){0,9}", key in "filename(\\*|\\*0|\\*0\\*)?") {
            let name = file_name(format!("{key}={value}").as_bytes());
            prop_assert!(name.is_none_or(|name| !name.as_str().contains(['/', '\\'])));
        }
    }
}
