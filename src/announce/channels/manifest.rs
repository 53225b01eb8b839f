//! Signs and verifies channel manifests. A manifest is a numbered list of magnet links that the
//! channel's key has signed (the Megatorrent format). No I/O.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use crate::{
    announce::signer::{Ed25519Signer, is_valid_signature},
    config::ByteCount,
    content::SigningKeyId,
};

pub const MAX_MANIFEST_SIZE: ByteCount = ByteCount(512_000);
const MANIFEST_FIELDS: [&str; 5] =
    ["collections", "publicKey", "sequence", "signature", "timestamp"];
/// The largest integer that a JavaScript number represents exactly.
const MAX_SAFE_INTEGER: u64 = (1 << 53) - 1;

/// A titled group of magnet links in a channel's manifest.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TitledMagnetList {
    pub title: String,
    pub items: Vec<String>,
}

/// One version of a channel's list of magnet links. A value comes only from signing a list or from
/// verifying a received manifest, so its signature is valid.
#[derive(Debug)]
pub struct ChannelManifest {
    pub key: SigningKeyId,
    pub sequence: u64,
    pub collections: Vec<TitledMagnetList>,
    /// The complete manifest as JSON, including the signature.
    pub json: Value,
}

/// Returns the bytes that a manifest's signature covers: canonical JSON (RFC 8785), with keys
/// sorted at every depth, and strings and numbers written as `JSON.stringify` writes them.
fn signed_bytes(unsigned: &Value) -> Result<Vec<u8>, String> {
    serde_json_canonicalizer::to_vec(unsigned).map_err(|error| error.to_string())
}

impl ChannelManifest {
    pub fn sign(
        signer: &Ed25519Signer,
        sequence: u64,
        milliseconds: u64,
        collections: &[TitledMagnetList],
    ) -> Result<Self, String> {
        let mut json = json!({ "publicKey": signer.id(), "sequence": sequence, "timestamp": milliseconds, "collections": collections });
        json["signature"] = hex::encode(signer.sign(&signed_bytes(&json)?)).into();
        Self::verify(json)
    }

    /// Parses a received manifest and verifies its signature. The error is a message for the
    /// sender.
    pub fn verify(json: Value) -> Result<Self, String> {
        if json.to_string().len() as u64 > MAX_MANIFEST_SIZE.0 {
            return Err(format!("a manifest is at most {MAX_MANIFEST_SIZE}"));
        }
        // Reject unknown fields, which would reach subscribers without being covered by the
        // signature.
        let has_exact_fields = |fields: &&Map<_, _>| {
            fields.len() == MANIFEST_FIELDS.len()
                && MANIFEST_FIELDS.iter().all(|name| fields.contains_key(*name))
        };
        let mut unsigned = json
            .as_object()
            .filter(has_exact_fields)
            .ok_or(format!("a manifest has exactly these fields: {}", MANIFEST_FIELDS.join(", ")))?
            .clone();
        let signature = unsigned
            .remove("signature")
            .and_then(|text| hex::decode(text.as_str()?).ok())
            .filter(|bytes| bytes.len() == 64);
        let signature = signature.ok_or("signature must be 128 hex digits")?;
        let key = json["publicKey"]
            .as_str()
            .and_then(|key| key.parse().ok())
            .ok_or("publicKey must be 64 hex digits")?;
        let integer = |name: &str| {
            json[name]
                .as_u64()
                .filter(|&number| number <= MAX_SAFE_INTEGER)
                .ok_or(format!("{name} must be a whole number from 0 to 2^53 - 1"))
        };
        let sequence = integer("sequence")?;
        integer("timestamp")?;
        let are_objects =
            json["collections"].as_array().is_some_and(|all| all.iter().all(Value::is_object));
        let collections =
            Vec::<TitledMagnetList>::deserialize(&json["collections"]).ok().filter(|_| are_objects);
        let collections = collections
            .ok_or("collections must be a list, each with a title and a list of items")?;
        if !collections.iter().flat_map(|collection| &collection.items).all(|item| is_magnet(item))
        {
            return Err("every item must be a magnet link".into());
        }
        if !is_valid_signature(key, &signed_bytes(&unsigned.into())?, &signature) {
            return Err("the signature is wrong".into());
        }
        Ok(Self { key, sequence, collections, json })
    }
}

pub fn is_magnet(text: &str) -> bool {
    text.get(..8).is_some_and(|start| start.eq_ignore_ascii_case("magnet:?"))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn what_is_signed_is_what_javascript_would_write() {
        let value: Value =
            serde_json::from_str(r#"{"😀": 1e21, "\uff5e": 1.0, "a": "é\u2028\u001f\n/"}"#)
                .unwrap();
        assert_eq!(
            signed_bytes(&value).unwrap(),
            "{\"a\":\"é\u{2028}\\u001f\\n/\",\"😀\":1e+21,\"\u{ff5e}\":1}".as_bytes()
        );
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn a_manifest_is_accepted_only_as_it_was_signed(title in "(?s).{0,9}", sequence in 0..=MAX_SAFE_INTEGER, field in 0..6usize, junk in "[0-9a-z\\[\\]\"]{1,3}") {
            let signer = Ed25519Signer::channel(&nostr::Keys::parse(&"11".repeat(32)).unwrap());
            let collections = [TitledMagnetList { title, items: vec!["magnet:?xt=a".into()] }];
            let json = ChannelManifest::sign(&signer, sequence, 1_790_000_000_000, &collections).unwrap().json;
            let mut received: Value = serde_json::from_str(&json.to_string()).unwrap();
            prop_assert_eq!(ChannelManifest::verify(received.clone()).unwrap().collections, collections);
            received[MANIFEST_FIELDS.get(field).unwrap_or(&"extra")] = serde_json::from_str(&junk).unwrap_or_default();
            prop_assert!(received == json || ChannelManifest::verify(received).is_err());
        }
    }
}
