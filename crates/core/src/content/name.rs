//! Validated file names and relative paths, as users supplied them. They are only displayed and
//! sent to clients, and never used as paths on the gateway's disk.

use std::{collections::HashSet, fmt, str::FromStr};

const MAX_NAME_BYTES: usize = 1024;
const MAX_PATH_BYTES: usize = 4096;
const MAX_PATH_DEPTH: usize = 64;
/// The most folders that one collection or torrent may contain.
const MAX_FOLDERS: usize = 100_000;
const TAR_EXTENSIONS: [&str; 8] =
    ["tar.gz", "tar.bz2", "tar.xz", "tar.zst", "tar.lz", "tar.lz4", "tar.lzma", "tgz"];

/// Replaces control characters, line separators and bidirectional marks with `_`. Those could end
/// an HTTP header or a log line, send commands to a terminal, or reorder the displayed text.
pub fn printable(text: &str) -> String {
    let unsafe_char = |c: char| {
        c.is_control()
            || matches!(c, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    text.replace(unsafe_char, "_")
}

/// The display name of a file: 1 to 1,024 bytes of printable text, with no whitespace at either
/// end.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct FileName(String);

impl FileName {
    /// Wraps text that this program has built and knows to be a valid name.
    pub(super) fn from_valid(name: String) -> Self {
        Self(name)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The full extension if this is the name of a compressed tar archive, such as `tar.gz`.
    pub fn tar_extension(&self) -> Option<&'static str> {
        let name = self.0.to_ascii_lowercase();
        let ends_with = |end: &&str| name.strip_suffix(end).is_some_and(|stem| stem.ends_with('.'));
        TAR_EXTENSIONS.into_iter().find(ends_with)
    }

    /// The text after the last dot, if it is 1 to 10 ASCII letters and digits.
    pub fn extension(&self) -> Option<&str> {
        let (_, extension) = self.0.rsplit_once('.')?;
        let plain = extension.bytes().all(|byte| byte.is_ascii_alphanumeric());
        (plain && (1..=10).contains(&extension.len())).then_some(extension)
    }
}

impl FromStr for FileName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim() {
            "" => Err("a name cannot be empty".into()),
            long if long.len() > MAX_NAME_BYTES => Err(format!(
                "a name has at most {MAX_NAME_BYTES} bytes, and this one has {}",
                long.len()
            )),
            name => Ok(Self(printable(name))),
        }
    }
}

impl TryFrom<String> for FileName {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// The path of a file inside a collection: printable names joined by `/`. No name is empty, `.` or
/// `..`, so the path cannot leave the collection.
#[derive(
    Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize,
)]
#[serde(try_from = "String")]
pub struct RelativePath(String);

impl RelativePath {
    /// The path of a top-level file called `name`. Slashes in the name become `_`.
    pub fn of_name(name: &FileName) -> Self {
        name.0.replace('/', "_").parse().unwrap_or(Self("_".into()))
    }

    /// The paths of the folders that contain this file, innermost first.
    pub fn folders(&self) -> impl Iterator<Item = &str> {
        self.0.rmatch_indices('/').map(|(end, _)| &self.0[..end])
    }

    /// The set of all folders that contain any of `paths`. Fails as soon as there are more than
    /// `MAX_FOLDERS`, which bounds the time and memory that a hostile list can cost.
    pub fn all_folders<'a>(
        paths: impl IntoIterator<Item = &'a Self>,
    ) -> Result<HashSet<&'a str>, String> {
        let mut folders = HashSet::new();
        for path in paths {
            // Stop at the first folder that is already in the set, because its parents are too.
            path.folders().all(|folder| folders.insert(folder));
            if folders.len() > MAX_FOLDERS {
                return Err(format!("a folder has at most {MAX_FOLDERS} folders inside it"));
            }
        }
        Ok(folders)
    }

    /// The last component of the path, as a file name.
    pub fn name(&self) -> FileName {
        let last = self.0.rsplit('/').next().unwrap_or_default();
        last[..last.floor_char_boundary(MAX_NAME_BYTES)].parse().unwrap_or(FileName("_".into()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for RelativePath {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.len() > MAX_PATH_BYTES {
            return Err(format!("a path has at most {MAX_PATH_BYTES} bytes"));
        }
        if text.split('/').count() > MAX_PATH_DEPTH {
            return Err(format!("a path is at most {MAX_PATH_DEPTH} levels deep"));
        }
        if text.split('/').any(|part| matches!(part, "" | "." | "..")) {
            return Err(format!("the path {text:?} must be relative, with no empty, . or .. part"));
        }
        Ok(Self(printable(text)))
    }
}

impl TryFrom<String> for RelativePath {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_name_keeps_its_script_and_loses_its_controls() {
        let name: FileName = " 報告\r\n\u{202e}gpj.exe ".parse().unwrap();
        assert_eq!(name.as_str(), "報告___gpj.exe");
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn a_stored_name_reads_back_unchanged(text in "(?s).{0,40}") {
            if let Ok(name) = text.parse::<FileName>() {
                prop_assert!(!name.as_str().contains(char::is_control));
                prop_assert_eq!(name.as_str().parse(), Ok(name));
            }
        }

        #[test]
        fn no_path_leaves_its_folder(text in "[a./\\x00]{0,10}") {
            if let Ok(path) = text.parse::<RelativePath>() {
                let parts = std::path::Path::new(path.as_str()).components();
                prop_assert!(parts.into_iter().all(|part| matches!(part, std::path::Component::Normal(_))));
            }
        }
    }
}
