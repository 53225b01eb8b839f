//! Decodes bencode into JSON values, which are easier to compare in assertions.

use bendy::decoding::{Decoder, Object};
use serde_json::Value;

/// Decodes the first bencoded value into JSON. Each byte of a string becomes one character.
pub fn bdecode(bytes: &[u8]) -> Value {
    convert(Decoder::new(bytes).next_object().unwrap().unwrap())
}

/// Returns the bytes of a string that [`bdecode`] has decoded.
pub fn latin1(value: &Value) -> Vec<u8> {
    value.as_str().unwrap_or_default().chars().map(|c| c as u8).collect()
}

fn convert(object: Object) -> Value {
    let string = |bytes: &[u8]| bytes.iter().map(|&byte| char::from(byte)).collect::<String>();
    match object {
        Object::Integer(digits) => digits.parse::<i64>().unwrap().into(),
        Object::Bytes(bytes) => string(bytes).into(),
        Object::List(mut list) => {
            std::iter::from_fn(|| list.next_object().unwrap().map(convert)).collect()
        }
        Object::Dict(mut dict) => std::iter::from_fn(|| {
            dict.next_pair().unwrap().map(|(key, value)| (string(key), convert(value)))
        })
        .collect(),
    }
}
