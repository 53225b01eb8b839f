//! Names inside torrents. A client that dislikes a name cleans it in its own way and then asks the
//! web seed for the cleaned one, so torrents hold only names that no client wants to clean.
//!
//! These rules decide infohashes: a change makes the same upload a different torrent.

use std::collections::{HashMap, HashSet};

use super::{RelativePath, printable};

/// libtorrent shortens longer names.
const MAX_BYTES: usize = 240;

/// Makes the name of a single-file torrent portable. Most names come back unchanged.
pub fn name(text: &str) -> String {
    numbered(text, 1)
}

/// The same for a folder. Clients build its web-seed URLs from the names, so more must go: libtorrent
/// drops invisible characters, and takes a certain prefix for padding.
pub fn folder_name(text: &str) -> String {
    let invisible =
        |c| matches!(c, '\u{61c}' | '\u{200b}'..='\u{200d}' | '\u{2060}'..='\u{2064}' | '\u{feff}');
    name(&text.replace(invisible, "")).replace("_____padding_file_", "_____padding-file_")
}

/// Makes a folder's paths portable, in the order given, and keeps distinct ones distinct.
pub fn paths<'a>(paths: impl IntoIterator<Item = &'a RelativePath>) -> Vec<String> {
    let mut renamed = HashMap::<&str, String>::new();
    let mut taken = HashSet::new();
    let mut last_number = HashMap::<String, usize>::new();
    let mut rename = |path: &'a str| {
        let mut parent = String::new();
        let mut end = 0;
        for part in path.split('/') {
            end += part.len();
            let portable = renamed.entry(&path[..end]).or_insert_with(|| {
                let part = folder_name(part);
                let number = last_number.entry(format!("{parent}{part}")).or_default();
                loop {
                    *number += 1;
                    let candidate = format!("{parent}{}", numbered(&part, *number));
                    if taken.insert(candidate.clone()) {
                        break candidate;
                    }
                }
            });
            parent = format!("{portable}/");
            end += 1;
        }
        parent.pop();
        parent
    };
    paths.into_iter().map(|path| rename(path.as_str())).collect()
}

fn numbered(text: &str, number: usize) -> String {
    let text =
        printable(text).replace(['\\', '/', ':', '*', '?', '"', '<', '>', '|', '#', '%'], "_");
    let mut text = trim(&text).to_owned();
    let device = text.split('.').next().unwrap_or_default();
    if text.is_empty() || is_windows_device(device) {
        text.insert(device.len(), '_');
    }
    let dot = text.rfind('.').filter(|&dot| dot > 0 && text.len() - dot <= 16);
    let (stem, extension) = text.split_at(dot.unwrap_or(text.len()));
    let suffix = if number > 1 { format!(" ({number}){extension}") } else { extension.to_owned() };
    let stem = &stem[..stem.floor_char_boundary(MAX_BYTES - suffix.len())];
    let joined = format!("{stem}{suffix}");
    if trim(&joined) == joined { joined } else { name(&joined) }
}

fn trim(text: &str) -> &str {
    text.trim_start().trim_end_matches(|c: char| c == '.' || c.is_whitespace())
}

fn is_windows_device(stem: &str) -> bool {
    matches!(
        stem.to_ascii_lowercase().as_bytes(),
        b"con"
            | b"prn"
            | b"aux"
            | b"nul"
            | [b'c', b'o', b'm', b'1'..=b'9']
            | [b'l', b'p', b't', b'1'..=b'9']
    )
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn only_what_clients_would_change_is_changed() {
        for (given, portable) in [
            ("Ünï 報告 (final) & more+.tar.gz", "Ünï 報告 (final) & more+.tar.gz"),
            (".profile", ".profile"),
            (r"c:d\e.bin", "c_d_e.bin"),
            ("50% #1?.txt", "50_ _1_.txt"),
            ("..", "_"),
            (" notes. ", "notes"),
            ("AUX.c", "AUX_.c"),
            ("auxiliary.c", "auxiliary.c"),
        ] {
            assert_eq!(name(given), portable);
        }
        assert_eq!(name(&format!("{}.mp4", "語".repeat(100))), format!("{}.mp4", "語".repeat(78)));
    }

    #[test]
    fn names_that_become_equal_are_numbered() {
        let given = ["a:b.txt", "a?b.txt", "d:/x", "d:/y", "d?"].map(|path| path.parse().unwrap());
        assert_eq!(paths(&given), ["a_b.txt", "a_b (2).txt", "d_/x", "d_/y", "d_ (2)"]);
    }

    proptest! {
        #![proptest_config(crate::properties::config())]

        #[test]
        fn a_portable_name_needs_no_more_cleaning(text in "(con|[. ]{0,250})(?s).{0,90}[. ]{0,2}") {
            let portable = name(&text);
            prop_assert!((1..=MAX_BYTES).contains(&portable.len()));
            prop_assert!(!portable.contains(['/', '\\', '%', '\0']) && !portable.ends_with('.'));
            prop_assert_eq!(name(&portable), portable);
        }

        #[test]
        fn distinct_paths_stay_distinct(given in prop::collection::btree_set("([:?_]|_ \\(2\\))(/[:?_])?", 0..12)) {
            let given: Vec<RelativePath> = given.iter().map(|path| path.parse().unwrap()).collect();
            prop_assert_eq!(paths(&given).into_iter().collect::<HashSet<_>>().len(), given.len());
        }
    }
}
