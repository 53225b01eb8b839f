//! Encodes and decodes the two documents of a DHT feed, in the nostr-over-bt format: the signed
//! pointer that is stored on the DHT, and the index of events that the pointer leads to. No I/O.

use std::collections::HashSet;

use nostr::PublicKey;
use serde::{Deserialize, Serialize};

use crate::{
    announce::signer::{Ed25519Signer, is_valid_signature},
    bencode::{BencodeValue, RawBencode, write_entries},
    config::ByteCount,
    content::{EventId, InfoHash, SigningKeyId, Timestamp},
    swarm::MutableItem,
    torrent::magnet_infohash,
};

pub const INDEX_NAME: &str = "index.json";
pub const MAX_ITEMS: usize = 100;
pub const MAX_INDEX: ByteCount = ByteCount(1_000_000);
const MAX_POINTER: usize = 1000;

pub fn event_name(id: EventId) -> String {
    format!("{id}.json")
}

/// The value of a feed's DHT mutable item: names the torrent that holds the feed's current index.
#[derive(Debug, PartialEq)]
pub struct FeedPointer {
    pub index: InfoHash,
    pub updated_at: Timestamp,
    pub author: PublicKey,
}

/// The bytes that a mutable item's signature covers (BEP-44): the `seq` and `v` entries of a
/// bencoded dictionary, without the delimiters around them.
fn signed_bytes(seq: u64, value: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    write_entries(&mut bytes, &mut [("seq", seq.into()), ("v", BencodeValue::Encoded(value))]);
    bytes
}

pub fn sign(signer: &Ed25519Signer, seq: u64, value: Vec<u8>) -> MutableItem {
    MutableItem { seq, signature: signer.sign(&signed_bytes(seq, &value)), value }
}

/// Whether a mutable item was signed by `key`.
pub fn has_valid_signature(key: SigningKeyId, item: &MutableItem) -> bool {
    is_valid_signature(key, &signed_bytes(item.seq, &item.value), &item.signature)
}

impl FeedPointer {
    /// Bencodes the pointer. The web-seed URL is left out if it would take the value over the DHT's
    /// limit of 1,000 bytes.
    pub fn encode(&self, webseed: &str) -> Vec<u8> {
        let fields = || {
            [
                ("ih", self.index.as_bytes()[..].into()),
                ("npk", self.author.as_bytes()[..].into()),
                ("ts", self.updated_at.0.into()),
            ]
        };
        let with_webseed =
            BencodeValue::dict(fields().into_iter().chain([("ws", BencodeValue::list([webseed]))]))
                .encode();
        if with_webseed.len() <= MAX_POINTER {
            with_webseed
        } else {
            BencodeValue::dict(fields()).encode()
        }
    }

    pub fn decode(value: &[u8]) -> Result<Self, &'static str> {
        if value.len() > MAX_POINTER {
            return Err("it is over 1,000 bytes");
        }
        Self::read_fields(value).ok_or("it is not a dictionary with ih, ts and npk")
    }

    /// The value is signed, so only canonical bencode is accepted, as BEP-44 requires.
    fn read_fields(value: &[u8]) -> Option<Self> {
        let dict = RawBencode::canonical_dict(value)?;
        Some(Self {
            index: dict.get("ih")?.bytes()?.try_into().ok()?,
            updated_at: Timestamp(dict.get("ts")?.number()?),
            author: PublicKey::from_slice(dict.get("npk")?.bytes()?).ok()?,
        })
    }
}

/// A feed's `index.json`, which lists the feed's most recent Nostr events.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FeedIndex {
    pub updated_at: Timestamp,
    pub items: Vec<FeedEntry>,
}

/// One Nostr event in a feed's index, with the magnet of the torrent that holds the event.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FeedEntry {
    pub id: EventId,
    pub magnet: String,
    pub ts: Timestamp,
    pub kind: u16,
}

impl FeedIndex {
    pub fn decode(json: &[u8]) -> Result<Self, &'static str> {
        let index: Self =
            serde_json::from_slice(json).map_err(|_| "it is not JSON with updated_at and items")?;
        let mut ids = HashSet::new();
        if index.items.len() > MAX_ITEMS {
            Err("it has over 100 items")
        } else if !index.items.iter().all(|item| ids.insert(item.id)) {
            Err("it lists an event twice")
        } else if index.items.iter().any(|item| magnet_infohash(&item.magnet).is_none()) {
            Err("an item has no magnet")
        } else {
            Ok(index)
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_signature_is_that_of_bep_44() {
        let key =
            "77ff84905a91936367c01360803104f92432fcd904a43511876df5cdf3e7e548".parse().unwrap();
        let signature = "305ac8aeb6c9c151fa120f120ea2cfb923564e11552d06a5d856091e5e853cff1260d3f39e4999684aa92eb73ffd136e6f4f3ecbfda0ce53a1608ecd7ae21f01";
        assert!(has_valid_signature(
            key,
            &MutableItem {
                seq: 1,
                value: b"12:Hello World!".to_vec(),
                signature: hex::decode(signature).unwrap()
            }
        ));
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn a_pointer_reads_back_and_any_change_breaks_its_signature(index: [u8; 20], time: u64, url in "[a-z]{0,1100}", at: prop::sample::Index) {
            let keys = nostr::Keys::parse(&"11".repeat(32)).unwrap();
            let signer = Ed25519Signer::transport(&keys);
            let pointer = FeedPointer { index: index.into(), updated_at: Timestamp(time), author: keys.public_key() };
            let mut item = sign(&signer, 7, pointer.encode(&url));
            prop_assert_eq!(FeedPointer::decode(&item.value), Ok(pointer));
            prop_assert!(FeedPointer::decode(&item.value[..at.index(item.value.len())]).is_err());
            let renumbered = MutableItem { seq: 8, ..item.clone() };
            prop_assert!(has_valid_signature(signer.id(), &item) && !has_valid_signature(signer.id(), &renumbered));
            *at.get_mut(&mut item.value) ^= 1;
            prop_assert!(!has_valid_signature(signer.id(), &item));
        }

        #[test]
        fn an_index_holds_up_to_100_distinct_events(ids in prop_oneof![prop::collection::vec(0..9u8, 0..4), (99..103u8).prop_map(|n| (0..n).collect())]) {
            let entry = |&id| FeedEntry { id: [id; 32].into(), magnet: format!("magnet:?xt=urn:btih:{}", "A".repeat(32)), ts: Timestamp(1), kind: 5 };
            let index = FeedIndex { updated_at: Timestamp(1), items: ids.iter().map(entry).collect() };
            let is_valid = ids.len() <= 100 && ids.iter().collect::<HashSet<_>>().len() == ids.len();
            prop_assert_eq!(FeedIndex::decode(&serde_json::to_vec(&index).unwrap()).ok(), is_valid.then_some(index));
        }
    }
}
