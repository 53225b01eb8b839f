//! Reads text files that people write by hand, such as config and key files, in the encodings and
//! line endings that common editors save.

use std::{fs::File, io::Read, path::Path};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::Error;

const MAX_FILE_SIZE: u64 = 16 << 20;

/// Reads a file of up to 16 MiB in UTF-8 or UTF-16, with or without a byte-order mark. All line
/// endings are converted to `\n`.
pub fn read(path: &Path) -> Result<String, Error> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes))
        .map_err(|error| Error(format!("cannot read {}: {error}", path.display())))?;
    if bytes.len() as u64 > MAX_FILE_SIZE {
        return Err(Error(format!("{} is over 16 MiB; is it the right file?", path.display())));
    }
    decode(&bytes).map_err(|line| {
        Error(format!(
            "{}, line {line}: this is not UTF-8 text; save the file as UTF-8",
            path.display()
        ))
    })
}

/// Decodes the bytes as text. The error is the number, from 1, of the first line that cannot be
/// decoded.
fn decode(bytes: &[u8]) -> Result<String, usize> {
    match decode_lossy(bytes) {
        (text, false) => Ok(text),
        (text, true) => {
            Err(1 + text.lines().position(|line| line.contains('\u{fffd}')).unwrap_or(0))
        }
    }
}

/// Decodes the bytes as text, replacing invalid sequences with U+FFFD. Also returns whether
/// anything was replaced.
pub fn decode_lossy(bytes: &[u8]) -> (String, bool) {
    let unmarked = match bytes {
        [0, 1..=255, ..] => UTF_16BE,
        [1..=255, 0, ..] => UTF_16LE,
        _ => UTF_8,
    };
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or((unmarked, 0));
    let (text, malformed) = encoding.decode_without_bom_handling(&bytes[mark..]);
    (text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"), malformed)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        assert_eq!(decode(b"a = 1\r\nb = \"caf\xe9\""), Err(2));
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn every_way_of_saving_reads_the_same(text in "[a-z#][a-zé語🌱 =\n]{0,30}", mark: bool, crlf: bool) {
            let saved = format!("{}{text}", if mark { "\u{feff}" } else { "" });
            let saved = if crlf { saved.replace('\n', "\r\n") } else { saved };
            let little: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [saved.as_bytes(), &little, &big] {
                prop_assert_eq!(decode(bytes), Ok(text.clone()));
            }
        }
    }
}
