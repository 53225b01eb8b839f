//! Signed events as the value of an `Authorization` header.

use base64::{Engine, engine::general_purpose::STANDARD};
use nostr::{EventBuilder, JsonUtil, Keys, Tag, TagKind};

use super::{ContentId, Timestamp};

/// Padded standard base64 is the one form that every server takes.
pub fn signed(keys: &Keys, kind: u16, content: &str, tags: Vec<(&str, String)>) -> String {
    let tags = tags.into_iter().map(|(name, value)| Tag::custom(TagKind::from(name), [value]));
    let event = EventBuilder::new(kind.into(), content).tags(tags).sign_with_keys(keys);
    format!("Nostr {}", STANDARD.encode(event.expect("we have the secret key").as_json()))
}

/// A Blossom token (BUD-11) that is good on one server, for ten minutes.
pub fn blossom(keys: &Keys, verb: &str, blob: Option<ContentId>, host: &str) -> String {
    let mut tags = vec![("t", verb.to_owned())];
    tags.extend(blob.map(|id| ("x", id.to_string())));
    tags.extend([
        ("server", host.to_owned()),
        ("expiration", (Timestamp::now().0 + 600).to_string()),
    ]);
    signed(keys, 24242, &format!("Seedhead: {verb}"), tags)
}
