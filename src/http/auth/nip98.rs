//! Validates NIP-98 (HTTP Auth) tokens. A token is valid for one method and one URL, for a minute.
//! This module does no I/O.

use axum::http::{header, request::Parts};
use nostr::Event;
use url::Url;

use super::{
    SiteOrigin,
    token::{MAX_SKEW, values},
};
use crate::content::{ContentId, Timestamp};

pub const KIND: u16 = 27235;

/// Checks that a token is current and was made for this request. Returns the hash that the body
/// must have, if the token has a `payload` tag.
pub fn check(
    event: &Event,
    request: &Parts,
    site: &SiteOrigin,
    Timestamp(now): Timestamp,
) -> Result<Option<ContentId>, String> {
    if event.kind.as_u16() != KIND {
        return Err(format!("a NIP-98 token has kind {KIND}, not {}", event.kind));
    }
    let skew = event.created_at.as_secs().abs_diff(now);
    if skew > MAX_SKEW {
        return Err(format!(
            "the token's time is {skew} s from ours, and {MAX_SKEW} s of clock skew is the most allowed; check your clock"
        ));
    }
    if !values(event, "method")
        .next()
        .is_some_and(|method| method.eq_ignore_ascii_case(request.method.as_str()))
    {
        return Err(format!("the token needs the tag [\"method\", \"{}\"]", request.method));
    }
    let target = request.uri.path_and_query().map_or("/", |target| target.as_str());
    let host = request.headers.get(header::HOST).and_then(|host| host.to_str().ok());
    let is_this_request = |url: Url| {
        let same_target = Url::parse(&format!("{}{target}", url.origin().ascii_serialization()))
            .as_ref()
            == Ok(&url);
        same_target && site.serves(&url, host)
    };
    if !values(event, "u").next().and_then(|url| Url::parse(url).ok()).is_some_and(is_this_request)
    {
        let base = &site.base;
        return Err(format!(
            "the token's u tag must be {base}{target} (if that is not the gateway's address, its operator must set http.public_url)"
        ));
    }
    let payload = values(event, "payload").next().map(str::parse).transpose();
    payload.map_err(|reason| format!("in the token's payload tag, {reason}"))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::{super::token::signed, *};

    fn accepted(signed_url: &str, host: &str, target: &str) -> bool {
        let event = signed(KIND, 1000, "", &[["u", signed_url], ["method", "get"]]);
        let request =
            axum::http::Request::get(target).header("host", host).body(()).unwrap().into_parts().0;
        check(
            &event,
            &request,
            &SiteOrigin::new("https://files.example.org", [127, 0, 0, 1].into()),
            Timestamp(1060),
        )
        .is_ok()
    }

    #[test]
    fn a_token_for_another_server_is_refused_whatever_the_host_header() {
        assert!(accepted("https://files.example.org/api/x", "127.0.0.1:9877", "/api/x"));
        assert!(accepted("http://localhost:8000/api/x", "localhost:8000", "/api/x"));
        assert!(!accepted("http://localhost:8000/api/x", "files.example.org", "/api/x"));
        assert!(!accepted("http://other.example/api/x", "other.example", "/api/x"));
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn the_path_and_query_must_be_the_signed_ones(signed in "/[ab]/?(\\?q=[ab])?", sent in "/[ab]/?(\\?q=[ab])?") {
            prop_assert_eq!(accepted(&format!("https://files.example.org{signed}"), "x", &sent), signed == sent);
        }
    }
}
