//! Sanitizes the file and folder names that go into torrents and archives.
//!
//! A BitTorrent client rewrites any name that it considers unsafe, each client in its own way, and
//! then requests the rewritten name from the web seed, which would not find it. So the gateway's
//! torrents contain only names that no client rewrites.
//!
//! Names are part of the infohash: changing these rules gives the same upload a different torrent.

use std::collections::{HashMap, HashSet};

use unicode_normalization::UnicodeNormalization;

use super::{RelativePath, printable};

/// The longest name, in bytes. libtorrent truncates longer names.
pub const MAX_BYTES: usize = 240;

/// Sanitizes the name of a single-file torrent. Most names are returned unchanged.
pub fn name(text: &str) -> String {
    sanitize_numbered(text, 1)
}

/// Sanitizes the name of a multi-file torrent, or a name inside such a torrent. Clients build web
/// seed URLs from these names, so the rules are stricter than in [`name`]: libtorrent also drops
/// invisible characters, and treats a file whose name starts with `_____padding_file_` as padding.
pub fn folder_name(text: &str) -> String {
    let invisible =
        |c| matches!(c, '\u{61c}' | '\u{200b}'..='\u{200d}' | '\u{2060}'..='\u{2064}' | '\u{feff}');
    name(&text.replace(invisible, "")).replace("_____padding_file_", "_____padding-file_")
}

/// Sanitizes the paths of a multi-file torrent, and returns them in the same order. Names that
/// would collide get a number, as in `a (2).txt`.
pub fn paths<'a>(paths: impl IntoIterator<Item = &'a RelativePath>) -> Vec<String> {
    PathSanitizer::new(str::to_owned).all(paths.into_iter().map(RelativePath::as_str))
}

/// Like [`paths`], for a ZIP archive. Here names also collide if they differ only in case or in
/// Unicode normalization, because macOS and Windows would extract them to the same file.
pub fn archive_paths<'a>(paths: impl IntoIterator<Item = &'a str>) -> Vec<String> {
    PathSanitizer::new(|name| name.to_uppercase().to_lowercase().nfc().collect()).all(paths)
}

/// Identifies a folder while paths are being sanitized. The top-level folder is 0.
type FolderId = usize;

/// Sanitizes a list of paths one component at a time, and numbers the names that collide within a
/// folder.
struct PathSanitizer<'a> {
    /// Normalizes a name for comparison. Two names in one folder collide if their results are
    /// equal.
    normalize: fn(&str) -> String,
    /// Maps a parent folder and an original name to that entry's id and sanitized name.
    renamed: HashMap<(FolderId, &'a str), (FolderId, String)>,
    /// The normalized names that are already in use in each folder.
    taken: HashSet<(FolderId, String)>,
    /// The last number appended to each name that has collided, so that the search for a free
    /// number does not start again from 2.
    last_number: HashMap<(FolderId, String), usize>,
}

impl<'a> PathSanitizer<'a> {
    fn new(normalize: fn(&str) -> String) -> Self {
        Self {
            normalize,
            renamed: HashMap::new(),
            taken: HashSet::new(),
            last_number: HashMap::new(),
        }
    }

    fn all(mut self, paths: impl IntoIterator<Item = &'a str>) -> Vec<String> {
        paths.into_iter().map(|path| self.path(path)).collect()
    }

    fn path(&mut self, given: &'a str) -> String {
        let mut path = String::with_capacity(given.len() + 1);
        let mut folder = 0;
        for part in given.split('/') {
            if !self.renamed.contains_key(&(folder, part)) {
                let name = self.free_name(folder, part);
                self.renamed.insert((folder, part), (self.renamed.len() + 1, name));
            }
            let (id, name) = &self.renamed[&(folder, part)];
            path.extend([name, "/"]);
            folder = *id;
        }
        path.pop();
        path
    }

    fn free_name(&mut self, folder: FolderId, given: &str) -> String {
        let name = folder_name(given);
        let key = (folder, (self.normalize)(&name));
        let mut number = self.last_number.get(&key).copied().unwrap_or(0);
        loop {
            number += 1;
            let candidate = sanitize_numbered(&name, number);
            if self.taken.insert((folder, (self.normalize)(&candidate))) {
                if number > 1 {
                    self.last_number.insert(key, number);
                }
                return candidate;
            }
        }
    }
}

/// Sanitizes one name. If `number` is above 1, inserts ` (number)` before the extension.
fn sanitize_numbered(text: &str, number: usize) -> String {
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

    #[test]
    fn names_in_an_archive_differ_on_every_system() {
        let given = ["Fa\u{308}lder/a", "Fälder/a", "Notes.txt", "notes.txt", "x", "X/y"];
        let wanted =
            ["Fa\u{308}lder/a", "Fälder (2)/a", "Notes.txt", "notes (2).txt", "x", "X (2)/y"];
        assert_eq!(archive_paths(given), wanted);
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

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
