//! Builds the `Authorization: Nostr …` headers with which this program authenticates to servers.

use base64::{Engine, engine::general_purpose::STANDARD};
use nostr::{EventBuilder, JsonUtil, Keys, Tag, TagKind};

use super::{ContentId, Timestamp};

/// Signs a Nostr event and returns it as the value of an `Authorization` header. The event is
/// encoded in padded standard base64, the only variant that every server accepts.
pub fn signed(keys: &Keys, kind: u16, content: &str, tags: Vec<(&str, String)>) -> String {
    let tags = tags.into_iter().map(|(name, value)| Tag::custom(TagKind::from(name), [value]));
    let event = EventBuilder::new(kind.into(), content).tags(tags).sign_with_keys(keys);
    format!("Nostr {}", STANDARD.encode(event.expect("we have the secret key").as_json()))
}

/// A Blossom authorization header (BUD-11) that allows `verb` on the server `host` for ten minutes.
pub fn blossom(keys: &Keys, verb: &str, blob: Option<ContentId>, host: &str) -> String {
    let mut tags = vec![("t", verb.to_owned())];
    tags.extend(blob.map(|id| ("x", id.to_string())));
    tags.extend([
        ("server", host.to_owned()),
        ("expiration", (Timestamp::now().0 + 600).to_string()),
    ]);
    signed(keys, 24242, &format!("Seedhead: {verb}"), tags)
}
