//! `PUT /report` (BUD-09).

use axum::{Json, body::Body};
use nostr::{Event, Kind};
use serde_json::{Value, json};

use super::{
    State, body,
    error::{ApiError, Result},
};
use crate::content::{ContentId, Owner};

const MAX_BYTES: usize = 64_000;
const MAX_BLOBS: usize = 100;

/// Reports blobs to the gateway's admins, by a signed NIP-56 event with `x` tags.
#[utoipa::path(put, path = "/report", request_body(content_type = "application/json"),
    responses((status = OK, description = "It is with the admins")))]
pub async fn report(gateway: State, body: Body) -> Result<Json<Value>> {
    let event: Event = body::json(&body::whole(&gateway, body, MAX_BYTES).await?)?;
    let blobs = reported(&event).map_err(ApiError::bad_request)?;
    gateway.admit_key(event.pubkey)?;
    gateway.library.report(Owner::Key(event.pubkey), &blobs, &event.content).await?;
    Ok(Json(json!({ "message": "the report is with the gateway's admins" })))
}

/// Each blob, with the kind of the complaint. NIP-56 also lets that stand on an `e` or a `p` tag.
fn reported(event: &Event) -> std::result::Result<Vec<(ContentId, &str)>, String> {
    if event.kind != Kind::Reporting {
        return Err(format!("a report has kind {}, not {}", Kind::Reporting, event.kind));
    }
    event.verify().map_err(|_| "the report's id or signature is wrong")?;
    let tags = || event.tags.iter().map(|tag| tag.as_slice());
    let kind_on =
        |tag: &'_ [String]| tag.get(2).is_some_and(|kind| !kind.is_empty() && !kind.contains(':'));
    let general = tags().find(|tag| kind_on(tag)).map_or("other", |tag| tag[2].as_str());
    let blobs = tags().filter_map(|tag| match tag {
        [name, hash, ..] if name == "x" => {
            Some((hash.parse().ok()?, if kind_on(tag) { tag[2].as_str() } else { general }))
        }
        _ => None,
    });
    let blobs: Vec<_> = blobs.collect();
    match blobs.len() {
        1..=MAX_BLOBS => Ok(blobs),
        _ => Err(format!("a report needs 1 to {MAX_BLOBS} x tags, each with a blob's SHA-256")),
    }
}

#[cfg(test)]
proptest::proptest! {
    #![proptest_config(crate::properties::config())]

    #[test]
    fn only_x_tags_with_a_hash_count(tags in proptest::collection::vec(("[xep]", "(ab){31,32}|.{0,3}", "(spam|wss://r)?"), 0..4)) {
        let event = nostr::EventBuilder::new(Kind::Reporting, "")
            .tags(tags.iter().map(|(name, value, kind)| nostr::Tag::parse([name, value, kind]).unwrap()));
        let event = event.sign_with_keys(&nostr::Keys::parse(&"11".repeat(32)).unwrap()).unwrap();
        let count = tags.iter().filter(|(name, value, _)| name == "x" && value.len() == 64).count();
        let kind = if tags.iter().any(|tag| tag.2 == "spam") { "spam" } else { "other" };
        proptest::prop_assert_eq!(reported(&event).unwrap_or_default(), vec![([0xab; 32].into(), kind); count]);
    }
}
