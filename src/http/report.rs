//! `PUT /report`: abuse reports from Blossom clients (BUD-09).

use axum::{Json, body::Body};
use nostr::{Event, Kind};

use super::{
    GatewayState, body,
    error::{ApiError, Result},
};
use crate::{
    api::{AbuseReportReceipt, SignedEvent},
    content::{ContentId, Owner},
};

const MAX_BODY_BYTES: usize = 64_000;
const MAX_BLOBS: usize = 100;

/// Reports blobs to the gateway's admins. The body is a signed NIP-56 event with an `x` tag for
/// each blob.
#[utoipa::path(put, path = "/report", request_body = SignedEvent,
    responses((status = OK, body = AbuseReportReceipt)))]
pub async fn report(gateway: GatewayState, body: Body) -> Result<Json<AbuseReportReceipt>> {
    let event: Event = body::json(&body::read_all(&gateway, body, MAX_BODY_BYTES).await?)?;
    let blobs = reported_blobs(&event).map_err(ApiError::bad_request)?;
    gateway.admit_key(event.pubkey)?;
    gateway.library.moderation().report(Owner::from(event.pubkey), &blobs, &event.content).await?;
    Ok(Json(AbuseReportReceipt { message: "the report is with the gateway's admins" }))
}

/// Verifies a report, and returns each reported blob with the report type, such as `spam`. If a
/// blob's `x` tag has no type, the first type on any tag is used, because NIP-56 also allows it on
/// `e` and `p` tags.
fn reported_blobs(event: &Event) -> std::result::Result<Vec<(ContentId, &str)>, String> {
    if event.kind != Kind::Reporting {
        return Err(format!("a report has kind {}, not {}", Kind::Reporting, event.kind));
    }
    event.verify().map_err(|_| "the report's id or signature is wrong")?;
    let tags = || event.tags.iter().map(|tag| tag.as_slice());
    let has_type =
        |tag: &'_ [String]| tag.get(2).is_some_and(|kind| !kind.is_empty() && !kind.contains(':'));
    let general = tags().find(|tag| has_type(tag)).map_or("other", |tag| tag[2].as_str());
    let blobs = tags().filter_map(|tag| match tag {
        [name, hash, ..] if name == "x" => {
            Some((hash.parse().ok()?, if has_type(tag) { tag[2].as_str() } else { general }))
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
    #![proptest_config(crate::proptest_config::config())]

    #[test]
    fn only_x_tags_with_a_hash_count(tags in proptest::collection::vec(("[xep]", "(ab){31,32}|.{0,3}", "(spam|wss://r)?"), 0..4)) {
        let event = nostr::EventBuilder::new(Kind::Reporting, "")
            .tags(tags.iter().map(|(name, value, kind)| nostr::Tag::parse([name, value, kind]).unwrap()));
        let event = event.sign_with_keys(&nostr::Keys::parse(&"11".repeat(32)).unwrap()).unwrap();
        let count = tags.iter().filter(|(name, value, _)| name == "x" && value.len() == 64).count();
        let kind = if tags.iter().any(|tag| tag.2 == "spam") { "spam" } else { "other" };
        proptest::prop_assert_eq!(reported_blobs(&event).unwrap_or_default(), vec![([0xab; 32].into(), kind); count]);
    }
}
