//! The bencode reader. It never copies or allocates, and recurses only to a small fixed depth, so a
//! hostile value takes no more memory than its own bytes.

/// How many lists and dictionaries may be nested in a value that must be canonical, counting the
/// outermost dictionary.
const MAX_CANONICAL_DEPTH: usize = 16;

/// One bencoded value, borrowed from the input and decoded only on demand.
///
/// An accessor for the wrong type, such as `number` on a list, returns None or an empty iterator.
#[derive(Clone, Copy)]
pub struct RawBencode<'a>(&'a [u8]);

impl<'a> RawBencode<'a> {
    /// Splits `bytes` into the value at its start and whatever follows that value. Returns None if
    /// the value is incomplete. Keys may be in any order, and nesting may have any depth.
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
                b'i' => split_integer(rest)?.1,
                _ => split_string(rest)?.1,
            };
            if depth == 0 {
                return Some((Self::before(rest, bytes), rest));
            }
        }
    }

    /// Returns the dictionary at the start of `bytes`, if all of it is canonical: keys are sorted
    /// and unique, numbers have no leading zeros, and nesting stays within
    /// [`MAX_CANONICAL_DEPTH`]. Bytes after the dictionary are ignored.
    pub fn canonical_dict(bytes: &'a [u8]) -> Option<Self> {
        let rest = skip_canonical(bytes, MAX_CANONICAL_DEPTH)?;
        Some(Self::before(rest, bytes)).filter(|value| value.is_dict())
    }

    /// Treats `bytes` as a value without checking that the value is complete. The entries of a
    /// damaged dictionary or list can then be read up to the point of damage.
    pub fn unchecked(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    /// The value exactly as it appears in the input. Infohashes and signatures cover these bytes.
    pub fn encoded(self) -> &'a [u8] {
        self.0
    }

    pub fn is_dict(self) -> bool {
        self.0.starts_with(b"d")
    }

    /// The contents of a byte string.
    pub fn bytes(self) -> Option<&'a [u8]> {
        Some(split_string(self.0)?.0)
    }

    /// The contents of a byte string, if they are valid UTF-8.
    pub fn text(self) -> Option<&'a str> {
        str::from_utf8(self.bytes()?).ok()
    }

    /// The value of an integer. Returns None if the integer is negative or over `u64::MAX`.
    pub fn number(self) -> Option<u64> {
        str::from_utf8(split_integer(self.0)?.0).ok()?.parse().ok()
    }

    /// The value of a non-negative integer, if that value fits in `T`.
    pub fn number_as<T: TryFrom<u64>>(self) -> Option<T> {
        self.number()?.try_into().ok()
    }

    /// The items of a list.
    pub fn items(self) -> impl Iterator<Item = Self> {
        self.children(b"l")
    }

    /// The keys and values of a dictionary, in input order. Skips entries whose key is not a string.
    pub fn entries(self) -> impl Iterator<Item = (&'a [u8], Self)> {
        let mut children = self.children(b"d");
        let pairs = std::iter::from_fn(move || children.next().zip(children.next()));
        pairs.filter_map(|(key, value)| Some((key.bytes()?, value)))
    }

    /// Looks up a key in a dictionary. If the key is repeated, the first entry wins.
    pub fn get(self, key: &str) -> Option<Self> {
        self.entries().find(|(name, _)| *name == key.as_bytes()).map(|(_, value)| value)
    }

    /// The values directly inside this value, if this value starts with `opening`.
    fn children(self, opening: &[u8]) -> impl Iterator<Item = Self> + use<'a> {
        let mut rest = self.0.strip_prefix(opening).unwrap_or_default();
        std::iter::from_fn(move || {
            let (value, after) = Self::split(rest)?;
            rest = after;
            Some(value)
        })
    }

    /// The part of `bytes` that precedes its suffix `rest`.
    fn before(rest: &[u8], bytes: &'a [u8]) -> Self {
        Self(&bytes[..bytes.len() - rest.len()])
    }
}

/// Splits `i<digits>e<rest>` into the digits, which are not checked, and the rest.
fn split_integer(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let bytes = bytes.strip_prefix(b"i")?;
    let end = bytes.iter().position(|&byte| byte == b'e')?;
    Some((&bytes[..end], &bytes[end + 1..]))
}

/// Splits `<length>:<contents><rest>` into the contents and the rest.
fn split_string(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (digits, rest) = bytes.split_at(bytes.iter().position(|byte| !byte.is_ascii_digit())?);
    rest.strip_prefix(b":")?.split_at_checked(str::from_utf8(digits).ok()?.parse().ok()?)
}

/// Like [`split_string`], but refuses a length with a leading zero.
fn split_canonical_string(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    match bytes {
        [b'0', b'0'..=b'9', ..] => None,
        _ => split_string(bytes),
    }
}

fn is_canonical_integer(digits: &[u8]) -> bool {
    let magnitude = digits.strip_prefix(b"-").unwrap_or(digits);
    digits == b"0"
        || (matches!(magnitude, [b'1'..=b'9', ..]) && magnitude.iter().all(u8::is_ascii_digit))
}

/// Returns what follows the value at the start of `bytes`, or None if that value is not canonical
/// or nests more than `depth_left` lists and dictionaries.
fn skip_canonical(bytes: &[u8], depth_left: usize) -> Option<&[u8]> {
    match bytes.first()? {
        b'i' => {
            let (digits, rest) = split_integer(bytes)?;
            is_canonical_integer(digits).then_some(rest)
        }
        &opening @ (b'd' | b'l') => {
            let depth_left = depth_left.checked_sub(1)?;
            let mut rest = &bytes[1..];
            let mut previous_key = None;
            while *rest.first()? != b'e' {
                if opening == b'd' {
                    let (key, after_key) = split_canonical_string(rest)?;
                    if previous_key.replace(key).is_some_and(|previous| previous >= key) {
                        return None;
                    }
                    rest = after_key;
                }
                rest = skip_canonical(rest, depth_left)?;
            }
            Some(&rest[1..])
        }
        _ => Some(split_canonical_string(bytes)?.1),
    }
}
