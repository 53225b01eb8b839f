//! Decodes the header `Authorization: Nostr <base64>`, in every base64 variant that clients send.

use base64::{
    Engine,
    engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig},
};
use nostr::Event;

use axum::http::{header, request::Parts};

use crate::http::error::{self, ApiError};

/// How far a signer's clock may differ from the gateway's, in seconds.
pub const MAX_SKEW: u64 = 60;

/// Reads and verifies the event in a request's Authorization header. `wanted` describes the
/// expected token, for the error message.
pub fn of_request(request: &Parts, wanted: &str) -> error::Result<nostr::Event> {
    let header = request.headers.get(header::AUTHORIZATION);
    let header = header.ok_or_else(|| {
        ApiError::unauthorized(format!("this needs an Authorization header with {wanted}"))
    })?;
    decode(header.as_bytes()).map_err(ApiError::unauthorized)
}

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// Returns the part of the header after the scheme, or None if the scheme is not `Nostr`.
pub fn payload(header: &[u8]) -> Option<&[u8]> {
    let (scheme, encoded) = header.split_at_checked("Nostr ".len())?;
    scheme.eq_ignore_ascii_case(b"Nostr ").then_some(encoded)
}

/// Parses the header's event, and verifies the event's id and signature.
pub fn decode(header: &[u8]) -> Result<Event, String> {
    let event = parse(header)?;
    event.verify().map_err(|_| "the token's id or signature is wrong")?;
    Ok(event)
}

/// Parses the header's event without verifying its signature.
pub fn parse(header: &[u8]) -> Result<Event, String> {
    let encoded = payload(header).ok_or("the Authorization header must start with \"Nostr \"")?;
    let standard =
        encoded.iter().filter(|byte| !byte.is_ascii_whitespace()).map(|&byte| match byte {
            b'-' => b'+',
            b'_' => b'/',
            byte => byte,
        });
    let bytes =
        BASE64.decode(standard.collect::<Vec<_>>()).map_err(|_| "the token is not base64")?;
    // Fall back to Latin-1, which is what JavaScript's btoa() encodes.
    let json = String::from_utf8(bytes)
        .unwrap_or_else(|error| error.into_bytes().into_iter().map(char::from).collect());
    serde_json::from_str(&json).map_err(|error| format!("the token is not a Nostr event: {error}"))
}

/// The value of each tag with this name.
pub fn values<'a>(event: &'a Event, name: &'a str) -> impl Iterator<Item = &'a str> {
    event.tags.iter().filter_map(move |tag| match tag.as_slice() {
        [key, value, ..] if key == name => Some(value.trim()),
        _ => None,
    })
}

#[cfg(test)]
pub fn signed(kind: u16, created_at: u64, content: &str, tags: &[[&str; 2]]) -> Event {
    nostr::EventBuilder::new(kind.into(), content)
        .tags(tags.iter().map(|tag| nostr::Tag::parse(*tag).unwrap()))
        .custom_created_at(created_at.into())
        .sign_with_keys(&nostr::Keys::parse(&"11".repeat(32)).unwrap())
        .unwrap()
}

#[cfg(test)]
mod tests {
    use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD, URL_SAFE, URL_SAFE_NO_PAD};
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn every_alphabet_gives_the_same_event(content in "(?s).{0,20}") {
            let event = signed(1, 1, &content, &[]);
            for alphabet in [STANDARD, STANDARD_NO_PAD, URL_SAFE, URL_SAFE_NO_PAD] {
                let header = format!("nostr {}", alphabet.encode(serde_json::to_vec(&event).unwrap()));
                prop_assert_eq!(decode(header.as_bytes()), Ok(event.clone()));
            }
        }

        #[test]
        fn a_changed_byte_never_gives_another_event(at: prop::sample::Index, byte: u8) {
            let event = signed(24242, 1, "Upload", &[["t", "upload"]]);
            let mut json = serde_json::to_vec(&event).unwrap();
            *at.get_mut(&mut json) = byte;
            if let Ok(read) = decode(format!("Nostr {}", STANDARD.encode(json)).as_bytes()) {
                prop_assert_eq!(serde_json::to_string(&read).unwrap(), serde_json::to_string(&event).unwrap());
            }
        }
    }
}
