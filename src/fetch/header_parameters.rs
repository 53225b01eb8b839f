//! Parses the `; name=value` parameters of headers such as `Content-Disposition` and `Link`.

/// The value of the parameter `; name=value` in a header. Quotes around the value are removed.
pub fn parameter(text: &str, name: &str) -> Option<String> {
    let mut rest = text;
    while let Some((before, after)) = rest.split_once('=') {
        let (value, after) = value_at_start(after.trim_start());
        if before.rsplit(';').next().is_some_and(|key| key.trim().eq_ignore_ascii_case(name)) {
            return Some(value);
        }
        rest = after;
    }
    None
}

/// Splits `text` into the quoted or unquoted value that it starts with, and the remaining text.
fn value_at_start(text: &str) -> (String, &str) {
    let Some(quoted) = text.strip_prefix('"') else {
        let (value, rest) = text.split_once(';').unwrap_or((text, ""));
        // If the header was sent twice, a proxy may have joined both copies with a comma. Drop the
        // start of the second copy.
        let value = value.trim().trim_end_matches(", attachment").trim_end_matches(", inline");
        return (value.to_owned(), rest);
    };
    let mut value = String::new();
    let mut chars = quoted.chars();
    while let Some(c) = chars.next() {
        match c {
            '"' => break,
            '\\' => value.extend(chars.next()),
            _ => value.push(c),
        }
    }
    (value, chars.as_str())
}
