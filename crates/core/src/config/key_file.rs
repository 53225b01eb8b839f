//! Reads and creates the files that hold a Nostr secret key.

use std::{
    fs::File,
    io::{self, Write},
    path::Path,
};

use nostr::{Keys, nips::nip19::ToBech32};

use super::{Error, text};

/// Reads a secret key written as an nsec or as 64 hex digits, in upper or lower case. Ignores blank
/// lines and `#` comments.
pub fn read(path: &Path) -> Result<Keys, Error> {
    parse(&text::read(path)?).map_err(|reason| {
        Error(format!(
            "{} {reason}; a key file holds one nsec, as `seedhead key new` makes",
            path.display()
        ))
    })
}

/// Writes the secret key to a new file that only the file's owner can read, and syncs it to disk.
/// Fails if the file exists, so that no key is ever overwritten.
pub fn create(path: &Path, keys: &Keys) -> Result<(), Error> {
    create_with_line(path, &nsec(keys))
}

/// Creates a key file whose only line is `line`, with the same guarantees as [`create`].
pub(super) fn create_with_line(path: &Path, line: &str) -> Result<(), Error> {
    let write = || -> io::Result<()> {
        let folder =
            path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        writeln!(file, "{line}")?;
        file.as_file().sync_all()?;
        file.persist_noclobber(path)?;
        File::open(folder)?.sync_all()
    };
    write().map_err(|error| match error.kind() {
        io::ErrorKind::AlreadyExists => Error(format!(
            "{} already exists, and a key is never overwritten; choose another file",
            path.display()
        )),
        _ => Error(format!("cannot write {}: {error}", path.display())),
    })
}

/// The secret key in the bech32 form of NIP-19, `nsec1…`.
pub fn nsec(keys: &Keys) -> String {
    let Ok(nsec) = keys.secret_key().to_bech32();
    nsec
}

/// The public key in the bech32 form of NIP-19, `npub1…`.
pub fn npub(keys: &Keys) -> String {
    let Ok(npub) = keys.public_key().to_bech32();
    npub
}

/// Parses the text of a key file. The error is the end of a sentence about the file, such as "is
/// empty".
pub(super) fn parse(text: &str) -> Result<Keys, &'static str> {
    // Also accept the JSON that `seedhead key new --json` prints.
    let json: serde_json::Value = serde_json::from_str(text).unwrap_or_default();
    let lines = json["nsec"]
        .as_str()
        .unwrap_or(text)
        .lines()
        .map(|line| line.split('#').next().unwrap_or_default().trim());
    let mut lines = lines.filter(|line| !line.is_empty());
    let key = lines.next().ok_or("is empty")?.trim_matches(['"', '\'']).to_ascii_lowercase();
    if key.starts_with("npub") {
        return Err("holds a public key, which cannot sign");
    }
    let keys = Keys::parse(&key).map_err(|_| "does not hold a secret key")?;
    if lines.next().is_some() { Err("holds more than a key") } else { Ok(keys) }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
            #![proptest_config(crate::proptest_config::config())]

            #[test]
            fn a_key_is_found_however_it_was_pasted(hex in "[1-9][0-9a-f]{63}", before in "(# mine\n)?[ \n\t]{0,3}") {
                let keys = Keys::parse(&hex).unwrap();
                let json = serde_json::json!({ "nsec": nsec(&keys) }).to_string();
    prop_assert!(parse(&json).is_ok());
                for key in [hex.to_uppercase(), nsec(&keys), format!("\"{}\"", nsec(&keys).to_uppercase())] {
                    prop_assert_eq!(parse(&format!("{before}{key} \n\n")).unwrap().public_key(), keys.public_key());
                }
                prop_assert_eq!(parse(&npub(&keys)).err(), Some("holds a public key, which cannot sign"));
            }

            #[test]
            fn other_text_is_no_key(text in "(nsec1)?(?s).{0,50}") {
                prop_assert!(parse(&text).is_err());
            }
        }
}
