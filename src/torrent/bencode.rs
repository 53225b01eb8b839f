//! Bencoded values written as expressions, and dictionaries read key by key, over `bendy`.

use std::{borrow::Cow, collections::BTreeMap};

use bendy::{
    decoding::{self, Decoder, DictDecoder, Object},
    encoding::{Error, SingleItemEncoder, ToBencode},
};

const MAX_READ_DEPTH: usize = 16;

pub enum Value<'a> {
    Integer(i128),
    Bytes(Cow<'a, [u8]>),
    List(Vec<Self>),
    Dict(BTreeMap<&'a [u8], Self>),
}

impl<'a> Value<'a> {
    pub fn dict(pairs: impl IntoIterator<Item = (&'a str, Self)>) -> Self {
        Self::Dict(pairs.into_iter().map(|(key, value)| (key.as_bytes(), value)).collect())
    }

    pub fn list(items: impl IntoIterator<Item: Into<Self>>) -> Self {
        Self::List(items.into_iter().map(Into::into).collect())
    }

    pub fn encode(&self) -> Vec<u8> {
        self.to_bencode().expect("keys are sorted, and our messages nest less than MAX_DEPTH deep")
    }
}

impl ToBencode for Value<'_> {
    const MAX_DEPTH: usize = 8;

    fn encode(&self, encoder: SingleItemEncoder) -> Result<(), Error> {
        match self {
            Self::Integer(number) => encoder.emit_int(*number),
            Self::Bytes(bytes) => encoder.emit_bytes(bytes),
            Self::List(items) => {
                encoder.emit_list(|list| items.iter().try_for_each(|item| list.emit(item)))
            }
            Self::Dict(pairs) => encoder.emit_dict(|mut dict| {
                pairs.iter().try_for_each(|(key, value)| dict.emit_pair(key, value))
            }),
        }
    }
}

impl From<u64> for Value<'_> {
    fn from(number: u64) -> Self {
        Self::Integer(number.into())
    }
}

impl From<u32> for Value<'_> {
    fn from(number: u32) -> Self {
        Self::Integer(number.into())
    }
}

impl<'a> From<&'a [u8]> for Value<'a> {
    fn from(bytes: &'a [u8]) -> Self {
        Self::Bytes(bytes.into())
    }
}

impl<'a> From<&'a str> for Value<'a> {
    fn from(text: &'a str) -> Self {
        text.as_bytes().into()
    }
}

impl From<Vec<u8>> for Value<'_> {
    fn from(bytes: Vec<u8>) -> Self {
        Self::Bytes(bytes.into())
    }
}

/// Visits each pair of the dictionary at the start of `bytes`.
pub fn read_dict(
    bytes: &[u8],
    visit: impl FnMut(&[u8], Object) -> Result<(), decoding::Error>,
) -> Result<(), &'static str> {
    let malformed = "a message is not a bencoded dictionary";
    match Decoder::new(bytes).with_max_depth(MAX_READ_DEPTH).next_object() {
        Ok(Some(Object::Dict(dict))) => each_pair(dict, visit).map_err(|_| malformed),
        _ => Err(malformed),
    }
}

pub fn each_pair(
    mut dict: DictDecoder,
    mut visit: impl FnMut(&[u8], Object) -> Result<(), decoding::Error>,
) -> Result<(), decoding::Error> {
    while let Some((key, value)) = dict.next_pair()? {
        visit(key, value)?;
    }
    Ok(())
}

pub fn number<T: std::str::FromStr>(object: Object) -> Option<T> {
    object.try_into_integer().ok()?.parse().ok()
}
