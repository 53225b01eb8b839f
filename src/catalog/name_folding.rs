//! Normalizes names and search words, so that a search ignores case and accents.

use unicode_normalization::UnicodeNormalization;

/// Converts a name to lower case and to Unicode's NFKC form, because macOS and Windows encode the
/// same accented letter differently.
pub fn fold_case(name: &str) -> String {
    name.nfkc().collect::<String>().to_lowercase()
}

/// The form in which names are searched: in lower case, and without the accents of Latin, Greek and
/// Cyrillic letters. The marks of other scripts stay, because they tell words apart.
pub fn fold(name: &str) -> String {
    let is_accent = |c: &char| matches!(c, '\u{300}'..='\u{36f}');
    let mut folded = String::with_capacity(name.len());
    for letter in fold_case(name).nfd().filter(|c| !is_accent(c)).nfc() {
        // Unicode does not decompose these letters, so their plain forms are listed here.
        match letter {
            'ß' => folded.push_str("ss"),
            'æ' => folded.push_str("ae"),
            'œ' => folded.push_str("oe"),
            'ø' => folded.push('o'),
            'đ' | 'ð' => folded.push('d'),
            'ł' => folded.push('l'),
            'ı' => folded.push('i'),
            'ς' => folded.push('σ'),
            other => folded.push(other),
        }
    }
    folded
}
