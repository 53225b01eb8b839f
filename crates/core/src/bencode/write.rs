//! The bencode writer. Dictionary keys are always written in sorted order, whatever order the
//! caller gives them in.
//!
//! [`BencodeValue`] describes a nested value. On a hot path, [`write_dict`] writes a dictionary
//! from an array on the stack, and allocates nothing except for growing the output.

use std::{borrow::Cow, collections::BTreeMap, io::Write};

/// A value to be written as bencode.
pub enum BencodeValue<'a> {
    Integer(u64),
    Bytes(Cow<'a, [u8]>),
    List(Vec<Self>),
    Dict(BTreeMap<&'a [u8], Self>),
    /// A value that is already bencoded. It is copied to the output unchanged and unchecked, which
    /// keeps a hash or signature of it valid.
    Encoded(&'a [u8]),
    /// A list, given as its already bencoded items one after another.
    EncodedItems(&'a [u8]),
}

impl<'a> BencodeValue<'a> {
    pub fn dict(entries: impl IntoIterator<Item = (&'a str, Self)>) -> Self {
        Self::Dict(entries.into_iter().map(|(key, value)| (key.as_bytes(), value)).collect())
    }

    pub fn list(items: impl IntoIterator<Item: Into<Self>>) -> Self {
        Self::List(items.into_iter().map(Into::into).collect())
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.write(&mut out);
        out
    }

    fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::Integer(number) => {
                // Writing to a `Vec` cannot fail.
                let _ = write!(out, "i{number}e");
            }
            Self::Bytes(bytes) => write_string(out, bytes),
            Self::List(items) => {
                out.push(b'l');
                items.iter().for_each(|item| item.write(out));
                out.push(b'e');
            }
            Self::Dict(entries) => {
                out.push(b'd');
                for (key, value) in entries {
                    write_string(out, key);
                    value.write(out);
                }
                out.push(b'e');
            }
            Self::Encoded(value) => out.extend_from_slice(value),
            Self::EncodedItems(items) => {
                out.push(b'l');
                out.extend_from_slice(items);
                out.push(b'e');
            }
        }
    }
}

fn write_string(out: &mut Vec<u8>, bytes: &[u8]) {
    // Writing to a `Vec` cannot fail.
    let _ = write!(out, "{}:", bytes.len());
    out.extend_from_slice(bytes);
}

/// Appends a dictionary to `out`. Sorts `entries` in place; their keys must be distinct.
pub fn write_dict(out: &mut Vec<u8>, entries: &mut [(&str, BencodeValue)]) {
    out.push(b'd');
    write_entries(out, entries);
    out.push(b'e');
}

/// Like [`write_dict`], but without the `d` and `e` that enclose a dictionary.
pub fn write_entries(out: &mut Vec<u8>, entries: &mut [(&str, BencodeValue)]) {
    entries.sort_unstable_by_key(|(key, _)| *key);
    debug_assert!(entries.is_sorted_by(|a, b| a.0 < b.0), "a dictionary key is repeated");
    for (key, value) in entries {
        write_string(out, key.as_bytes());
        value.write(out);
    }
}

/// Encodes a dictionary of `entries` plus `key`, leaving a gap for the value of `key`. Returns the
/// bytes before and after the gap, so that a large encoded value can be sent without being copied.
pub fn encode_dict_around(key: &str, entries: &mut [(&str, BencodeValue)]) -> [Vec<u8>; 2] {
    entries.sort_unstable_by_key(|(name, _)| *name);
    let gap = entries.partition_point(|(name, _)| *name < key);
    let mut before = vec![b'd'];
    write_entries(&mut before, &mut entries[..gap]);
    write_string(&mut before, key.as_bytes());
    let mut after = Vec::new();
    write_entries(&mut after, &mut entries[gap..]);
    after.push(b'e');
    [before, after]
}

impl From<u64> for BencodeValue<'_> {
    fn from(number: u64) -> Self {
        Self::Integer(number)
    }
}

impl From<u32> for BencodeValue<'_> {
    fn from(number: u32) -> Self {
        Self::Integer(number.into())
    }
}

impl<'a> From<&'a [u8]> for BencodeValue<'a> {
    fn from(bytes: &'a [u8]) -> Self {
        Self::Bytes(bytes.into())
    }
}

impl<'a> From<&'a str> for BencodeValue<'a> {
    fn from(text: &'a str) -> Self {
        text.as_bytes().into()
    }
}

impl From<Vec<u8>> for BencodeValue<'_> {
    fn from(bytes: Vec<u8>) -> Self {
        Self::Bytes(bytes.into())
    }
}
