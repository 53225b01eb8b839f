//! Reads bencode as others write it. Real torrents and trackers have keys out of order, which
//! `bendy` refuses. Nothing is copied, so a hostile value takes no more memory than its bytes.

/// One whole value. Asking it for what it is not gives nothing.
#[derive(Clone, Copy)]
pub struct Raw<'a>(pub &'a [u8]);

impl<'a> Raw<'a> {
    /// The value at the start of `bytes`, and what follows it.
    pub fn split(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let mut rest = bytes;
        let mut depth = 0_usize;
        loop {
            rest = match rest.first()? {
                b'd' | b'l' => {
                    depth += 1;
                    &rest[1..]
                }
                b'e' => {
                    depth = depth.checked_sub(1)?;
                    &rest[1..]
                }
                b'i' => &rest[rest.iter().position(|&byte| byte == b'e')? + 1..],
                _ => string(rest)?.1,
            };
            if depth == 0 {
                return Some((Self(&bytes[..bytes.len() - rest.len()]), rest));
            }
        }
    }

    pub fn bytes(self) -> Option<&'a [u8]> {
        Some(string(self.0)?.0)
    }

    pub fn text(self) -> Option<&'a str> {
        str::from_utf8(self.bytes()?).ok()
    }

    pub fn number(self) -> Option<u64> {
        str::from_utf8(self.0.strip_prefix(b"i")?.strip_suffix(b"e")?).ok()?.parse().ok()
    }

    pub fn items(self) -> impl Iterator<Item = Self> {
        self.inside(b"l")
    }

    pub fn get(self, key: &str) -> Option<Self> {
        let mut values = self.inside(b"d");
        let mut pairs = std::iter::from_fn(|| values.next().zip(values.next()));
        pairs.find(|(name, _)| name.bytes() == Some(key.as_bytes())).map(|(_, value)| value)
    }

    fn inside(self, opening: &[u8]) -> impl Iterator<Item = Self> + use<'a> {
        let mut rest = self.0.strip_prefix(opening).unwrap_or_default();
        std::iter::from_fn(move || {
            let value;
            (value, rest) = Self::split(rest)?;
            Some(value)
        })
    }
}

fn string(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (digits, rest) = bytes.split_at(bytes.iter().position(|byte| !byte.is_ascii_digit())?);
    rest.strip_prefix(b":")?.split_at_checked(str::from_utf8(digits).ok()?.parse().ok()?)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn keys_may_be_in_any_order_and_nested_to_any_depth() {
        let text = format!("d1:z{}{}1:ali7e1:eeerest", "l".repeat(99_999), "e".repeat(99_999));
        let (value, rest) = Raw::split(text.as_bytes()).unwrap();
        let items: Vec<_> = value.get("a").unwrap().items().collect();
        assert_eq!((items[0].number(), items[1].text(), rest), (Some(7), Some("e"), &b"rest"[..]));
    }

    proptest! {
        #![proptest_config(crate::properties::config())]

        #[test]
        fn a_value_ends_where_it_did_whatever_follows(text in "([dle]|i-?[0-9]{0,22}e|[0-9]{1,22}:|1:a){0,9}", more: Vec<u8>) {
            if let Some((value, _)) = Raw::split(text.as_bytes()) {
                let longer = [value.0, &more].concat();
                prop_assert_eq!(Raw::split(&longer).unwrap().1, &more[..]);
                prop_assert!(Raw::split(&value.0[..value.0.len() - 1]).is_none());
                prop_assert!(value.items().chain(value.get("a")).all(|item| item.0.len() < value.0.len()));
            }
        }
    }
}
