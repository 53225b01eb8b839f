//! Tests the reader and the writer against each other, and against the `bendy` crate as an
//! independent implementation of canonical bencode.

use std::collections::BTreeMap;

use bendy::decoding::{Decoder, Object};
use proptest::prelude::*;

use super::*;

/// An owned value that proptest can generate, and that both readers can be decoded into.
#[derive(Clone, Debug, PartialEq)]
enum TestValue {
    Integer(u64),
    Bytes(Vec<u8>),
    List(Vec<Self>),
    Dict(BTreeMap<Vec<u8>, Self>),
}

impl TestValue {
    fn to_value(&self) -> BencodeValue<'_> {
        match self {
            Self::Integer(number) => (*number).into(),
            Self::Bytes(bytes) => bytes[..].into(),
            Self::List(items) => BencodeValue::list(items.iter().map(Self::to_value)),
            Self::Dict(entries) => BencodeValue::Dict(
                entries.iter().map(|(key, value)| (&key[..], value.to_value())).collect(),
            ),
        }
    }

    fn from_raw(raw: RawBencode) -> Self {
        match raw.encoded()[0] {
            b'i' => Self::Integer(raw.number().unwrap()),
            b'l' => Self::List(raw.items().map(Self::from_raw).collect()),
            b'd' => Self::Dict(
                raw.entries().map(|(key, value)| (key.to_vec(), Self::from_raw(value))).collect(),
            ),
            _ => Self::Bytes(raw.bytes().unwrap().to_vec()),
        }
    }

    fn from_bendy(object: Object) -> Self {
        match object {
            Object::Integer(digits) => Self::Integer(digits.parse().unwrap()),
            Object::Bytes(bytes) => Self::Bytes(bytes.to_vec()),
            Object::List(mut list) => {
                let mut items = Vec::new();
                while let Some(item) = list.next_object().unwrap() {
                    items.push(Self::from_bendy(item));
                }
                Self::List(items)
            }
            Object::Dict(mut dict) => {
                let mut entries = BTreeMap::new();
                while let Some((key, value)) = dict.next_pair().unwrap() {
                    entries.insert(key.to_vec(), Self::from_bendy(value));
                }
                Self::Dict(entries)
            }
        }
    }
}

fn any_value() -> impl Strategy<Value = TestValue> {
    let bytes = || prop::collection::vec(prop::sample::select(&b"de:0\xff"[..]), 0..12);
    let leaf = prop_oneof![
        prop_oneof![0..11_u64, any::<u64>()].prop_map(TestValue::Integer),
        bytes().prop_map(TestValue::Bytes),
    ];
    leaf.prop_recursive(4, 24, 4, move |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..4).prop_map(TestValue::List),
            prop::collection::btree_map(bytes(), inner, 0..4).prop_map(TestValue::Dict),
        ]
    })
}

fn canonical_dict(bytes: &[u8]) -> Option<&[u8]> {
    RawBencode::canonical_dict(bytes).map(RawBencode::encoded)
}

fn canonical_dict_by_bendy(bytes: &[u8]) -> Option<&[u8]> {
    let mut decoder = Decoder::new(bytes).with_max_depth(16);
    match decoder.next_object() {
        Ok(Some(Object::Dict(dict))) => dict.into_raw().ok(),
        _ => None,
    }
}

#[test]
fn keys_may_be_in_any_order_and_nested_to_any_depth() {
    let text = format!("d1:z{}{}1:ali7e1:eeerest", "l".repeat(99_999), "e".repeat(99_999));
    let (value, rest) = RawBencode::split(text.as_bytes()).unwrap();
    let items: Vec<_> = value.get("a").unwrap().items().collect();
    assert_eq!((items[0].number(), items[1].text(), rest), (Some(7), Some("e"), &b"rest"[..]));
}

#[test]
fn only_the_canonical_check_refuses_sloppy_bencode() {
    for text in [
        "d1:bi1e1:ai7ee",
        "d1:ai7e1:ai1ee",
        "d1:ai07ee",
        "d1:ai+7ee",
        "d01:ai7ee",
        "d1:ai7e1:bi-0ee",
        "d1:ai7e1:biee",
        "d1:ai7e1:be",
        "di1ei1e1:ai7ee",
    ] {
        let (value, _) = RawBencode::split(text.as_bytes()).unwrap();
        assert_eq!(value.get("a").and_then(RawBencode::number), Some(7), "{text}");
        assert_eq!(canonical_dict(text.as_bytes()), None, "{text}");
    }
}

#[test]
fn a_canonical_dictionary_nests_at_most_sixteen_deep() {
    for (lists, is_accepted) in [(15, true), (16, false), (99_999, false)] {
        let text = format!("d1:a{}{}e", "l".repeat(lists), "e".repeat(lists));
        assert_eq!(canonical_dict(text.as_bytes()).is_some(), is_accepted);
        assert_eq!(canonical_dict_by_bendy(text.as_bytes()).is_some(), is_accepted);
    }
}

#[test]
fn an_unchecked_dictionary_is_read_up_to_the_damage() {
    let dict = RawBencode::unchecked(b"d1:ai7e1:b9:cut");
    assert_eq!(dict.get("a").and_then(RawBencode::number), Some(7));
    assert!(dict.get("b").is_none());
}

#[test]
fn encoded_values_are_embedded_unchanged() {
    let value = BencodeValue::dict([
        ("z", BencodeValue::Encoded(b"d1:bi01e1:a0:e")),
        ("a", BencodeValue::EncodedItems(b"i1e1:x")),
    ]);
    assert_eq!(value.encode(), b"d1:ali1e1:xe1:zd1:bi01e1:a0:ee");
}

proptest! {
    #![proptest_config(crate::proptest_config::config())]

    #[test]
    fn a_value_ends_where_it_did_whatever_follows(text in "([dle]|i-?[0-9]{0,22}e|[0-9]{1,22}:|1:a){0,9}", more: Vec<u8>) {
        if let Some((value, _)) = RawBencode::split(text.as_bytes()) {
            let encoded = value.encoded();
            let longer = [encoded, &more].concat();
            prop_assert_eq!(RawBencode::split(&longer).unwrap().1, &more[..]);
            prop_assert!(RawBencode::split(&encoded[..encoded.len() - 1]).is_none());
            prop_assert!(value.items().chain(value.get("a")).all(|item| item.encoded().len() < encoded.len()));
        }
    }

    #[test]
    fn a_written_value_reads_back_here_and_in_bendy(value in any_value()) {
        let bytes = value.to_value().encode();
        let (raw, rest) = RawBencode::split(&bytes).unwrap();
        prop_assert!(rest.is_empty());
        prop_assert_eq!(&TestValue::from_raw(raw), &value);
        let mut decoder = Decoder::new(&bytes);
        let by_bendy = TestValue::from_bendy(decoder.next_object().unwrap().unwrap());
        prop_assert_eq!(&by_bendy, &value);
    }

    #[test]
    fn the_canonical_check_agrees_with_bendy_on_sloppy_dictionaries(
        text in "d(0?1:[abc](i-?[019]{0,2}e|0:|00:|le|d1:[ab]0:1:[ab]0:e)?){0,3}e{0,2}",
    ) {
        prop_assert_eq!(canonical_dict(text.as_bytes()), canonical_dict_by_bendy(text.as_bytes()));
    }

    #[test]
    fn the_canonical_check_agrees_with_bendy_after_one_changed_byte(
        value in any_value(),
        at: prop::sample::Index,
        byte in prop::sample::select(&b"deil:-019"[..]),
    ) {
        let mut bytes = BencodeValue::dict([("v", value.to_value())]).encode();
        prop_assert_eq!(canonical_dict(&bytes), Some(&bytes[..]));
        *at.get_mut(&mut bytes) = byte;
        prop_assert_eq!(canonical_dict(&bytes), canonical_dict_by_bendy(&bytes));
    }

    #[test]
    fn every_way_to_write_a_dictionary_gives_the_same_bytes(
        values in prop::collection::btree_map("[a-z]{0,3}", any_value(), 1..6),
        gap: prop::sample::Index,
    ) {
        let entries = || -> Vec<_> { values.iter().rev().map(|(key, value)| (key.as_str(), value.to_value())).collect() };
        let expected = BencodeValue::dict(entries()).encode();
        let mut written = Vec::new();
        write_dict(&mut written, &mut entries());
        prop_assert_eq!(&written, &expected);

        let mut others = entries();
        let (key, value) = others.remove(gap.index(values.len()));
        let [before, after] = encode_dict_around(key, &mut others);
        prop_assert_eq!([before, value.encode(), after].concat(), expected);
    }
}
