//! Parses the hand-written file that `seedhead channel publish` reads: one magnet per line, `[Title]` lines
//! that start a collection, and `#` comments.

use crate::{
    announce::channels::manifest::{TitledMagnetList, is_magnet},
    torrent::magnet_infohash,
};

pub fn parse(text: &str, first_title: &str) -> Result<Vec<TitledMagnetList>, String> {
    let titled =
        |title: &str| TitledMagnetList { title: title.trim().to_owned(), items: Vec::new() };
    let mut collections = vec![titled(first_title)];
    for (number, line) in (1..).zip(text.lines()) {
        // Strip the quotes that spreadsheets add, and invisible characters that come with pasted text.
        let line = line.trim_matches(|c: char| {
            c.is_whitespace() || matches!(c, '"' | '\u{200b}' | '\u{feff}' | '\u{1a}')
        });
        match (
            line.strip_prefix('[').and_then(|line| line.strip_suffix(']')),
            collections.last_mut(),
        ) {
            (Some(title), _) => collections.push(titled(title)),
            _ if line.is_empty() || line.starts_with('#') => {}
            (_, Some(collection))
                if is_magnet(line) && line.to_lowercase().matches("magnet:?").count() == 1 =>
            {
                let magnet = format!("magnet:?{}", &line["magnet:?".len()..]);
                if line.split_whitespace().skip(1).any(|word| word.starts_with('#')) {
                    return Err(format!(
                        "line {number} has a # after its magnet; put a comment on a line of its own"
                    ));
                }
                if !names_a_torrent(&magnet) {
                    return Err(format!(
                        "the magnet on line {number} has no whole infohash; copy it again"
                    ));
                }
                collection.items.push(magnet);
            }
            _ => {
                return Err(format!(
                    "line {number} is not one magnet link, a [title] or a # comment"
                ));
            }
        }
    }
    collections.retain(|collection| !collection.items.is_empty());
    if collections.is_empty() { Err("it has no magnet link".into()) } else { Ok(collections) }
}

/// Whether a magnet contains a complete v1 or v2 infohash, or the public key of a mutable torrent.
fn names_a_torrent(magnet: &str) -> bool {
    let magnet = magnet.to_lowercase().replace("%3a", ":");
    let has = |urn: &str, digits| {
        magnet
            .split(urn)
            .skip(1)
            .any(|rest| rest.bytes().take_while(u8::is_ascii_hexdigit).count() == digits)
    };
    magnet_infohash(&magnet).is_some() || has("=urn:btmh:", 68) || has("=urn:btpk:", 64)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const A: &str = "xt=urn:btih:ABABABABABABABABABABABABABABABAB";

    #[test]
    fn a_bad_line_is_named() {
        for (line, cause) in [
            ("https://example.org", "line 3 is not one magnet link"),
            (&format!("magnet:?{A} magnet:?{A}"), "line 3 is not one magnet link"),
            (&format!("magnet:?{A} # mine"), "line 3 has a #"),
            ("magnet:?xt=urn:btih:abab", "line 3 has no whole infohash"),
        ] {
            assert!(
                parse(&format!("magnet:?{A}\n\n{line}"), "").unwrap_err().contains(cause),
                "{line}"
            );
        }
        assert_eq!(parse("# nothing", ""), Err("it has no magnet link".into()));
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn spacing_case_and_comments_change_nothing(gap in "[ \t\u{a0}]{0,2}", between in "(\n|\n# .{0,5}){1,3}\n", scheme in "magnet|MAGNET") {
            let v1 = format!("magnet:?{A}");
            let v2 = format!("magnet:?xt=urn:btmh:1220{}&dn=a b", "cd".repeat(32));
            let lines = [&format!("{scheme}:?{A}"), "[ Été ]", &format!("\"{v2}\"")];
            let text = lines.map(|line| format!("{gap}{line}{gap}")).join(&between);
            let expected = [("list", v1), ("Été", v2)].map(|(title, item)| TitledMagnetList { title: title.into(), items: vec![item] });
            prop_assert_eq!(parse(&text, "list"), Ok(expected.to_vec()));
        }
    }
}
