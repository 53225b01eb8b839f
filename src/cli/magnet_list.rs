//! A list of magnets as a person writes one: a magnet a line, `[Title]` lines, `#` comments.

use crate::announce::channels::manifest::{Collection, is_magnet};

pub fn parse(text: &str, first_title: &str) -> Result<Vec<Collection>, String> {
    let titled = |title: &str| Collection { title: title.trim().to_owned(), items: Vec::new() };
    let mut collections = vec![titled(first_title)];
    for (number, line) in (1..).zip(text.lines()) {
        // A spreadsheet quotes its cells, and a paste can bring invisible characters.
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
                collection.items.push(format!("magnet:?{}", &line["magnet:?".len()..]));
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

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_stray_line_is_named() {
        assert_eq!(
            parse("magnet:?a\n\nhttps://example.org", ""),
            Err("line 3 is not one magnet link, a [title] or a # comment".into())
        );
        assert!(parse("magnet:?a magnet:?b", "").is_err() && parse("# nothing", "").is_err());
    }

    proptest! {
        #![proptest_config(crate::properties::config())]

        #[test]
        fn spacing_case_and_comments_change_nothing(gap in "[ \t\u{a0}]{0,2}", between in "(\n|\n# .{0,5}){1,3}\n", scheme in "magnet|MAGNET") {
            let text = [&format!("{scheme}:?xt=A"), "[ Été ]", "\"magnet:?xt=b\""].map(|line| format!("{gap}{line}{gap}")).join(&between);
            let expected = [("list", "magnet:?xt=A"), ("Été", "magnet:?xt=b")].map(|(title, item)| Collection { title: title.into(), items: vec![item.into()] });
            prop_assert_eq!(parse(&text, "list"), Ok(expected.to_vec()));
        }
    }
}
