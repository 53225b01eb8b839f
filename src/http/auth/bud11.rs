//! Validates Blossom authorisation tokens (BUD-11). This module does no I/O.

use nostr::{Event, PublicKey};

use super::{
    SiteOrigin,
    token::{MAX_SKEW, values},
};
use crate::content::{ContentId, Timestamp};

const KIND: u16 = 24242;
/// A timestamp of at least this value is taken to be in milliseconds, which the Primal client
/// sends. In seconds, this value would be in the year 5138.
const MIN_MILLISECOND_TIMESTAMP: u64 = 100_000_000_000;

/// The action that a token authorises, which is named in the token's `t` tag.
#[derive(Clone, Copy, PartialEq)]
pub enum BlossomAuthVerb {
    Upload,
    Media,
    List,
    Delete,
}

/// The signer of a valid token, and the blobs that the token's `x` tags name.
#[derive(Debug)]
pub struct BlossomAuthorization {
    pub signer: PublicKey,
    pub hashes: Vec<ContentId>,
}

/// Checks that a token is current, and authorises `verb` on this gateway. The caller must already
/// have verified the signature.
pub fn check(
    event: &Event,
    verb: BlossomAuthVerb,
    site: &SiteOrigin,
    Timestamp(now): Timestamp,
) -> Result<BlossomAuthorization, String> {
    if event.kind.as_u16() != KIND {
        return Err(format!("a Blossom token has kind {KIND}, not {}", event.kind));
    }
    let ahead = event.created_at.as_secs().saturating_sub(now);
    if ahead > MAX_SKEW {
        return Err(format!(
            "the token was made {ahead} s in the future, and {MAX_SKEW} s of clock skew is the most allowed; check your clock"
        ));
    }
    let expiration = values(event, "expiration").next().ok_or("the token has no expiration tag")?;
    let integer_part = expiration.split('.').next().unwrap_or_default();
    let expires: u64 =
        integer_part.parse().map_err(|_| "the token's expiration is not a Unix time")?;
    let expires = if expires >= MIN_MILLISECOND_TIMESTAMP { expires / 1000 } else { expires };
    if expires <= now {
        return Err(format!(
            "the token expired {} s ago; sign a new one, and check your clock for skew",
            now - expires
        ));
    }
    let wanted = match verb {
        BlossomAuthVerb::Upload => "upload",
        BlossomAuthVerb::Media => "media",
        BlossomAuthVerb::List => "list",
        BlossomAuthVerb::Delete => "delete",
    };
    // The Primal client sends `upload` tokens to /media, so those are accepted there too.
    if !values(event, "t")
        .any(|given| given == wanted || (verb == BlossomAuthVerb::Media && given == "upload"))
    {
        return Err(format!("the token needs the tag [\"t\", \"{wanted}\"]"));
    }
    let mut servers = values(event, "server").peekable();
    if servers.peek().is_some() && !servers.any(|server| site.is_named_by(server)) {
        return Err(format!(
            "the token's server tag names another server; this one is {}",
            site.base
        ));
    }
    let hashes: Vec<_> = values(event, "x").filter_map(|hash| hash.parse().ok()).collect();
    if hashes.is_empty() && verb != BlossomAuthVerb::List {
        return Err("the token needs an x tag with the blob's SHA-256".into());
    }
    Ok(BlossomAuthorization { signer: event.pubkey, hashes })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::{super::token::signed, *};

    const NOW: u64 = 1_800_000_000;

    fn accepted(created_at: u64, expiration: &str, server: &str) -> bool {
        let event = signed(
            KIND,
            created_at,
            "",
            &[["t", "list"], ["expiration", expiration], ["server", server]],
        );
        let site = SiteOrigin::new("https://files.example.org", [127, 0, 0, 1].into());
        check(&event, BlossomAuthVerb::List, &site, Timestamp(NOW)).is_ok()
    }

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn only_a_current_token_is_accepted(made in NOW + 55..NOW + 65, expires in NOW - 3..NOW + 3, unit in "(000|\\.5)?") {
            let valid = made <= NOW + 60 && expires > NOW;
            prop_assert_eq!(accepted(made, &format!("{expires}{unit}"), "files.example.org"), valid);
        }

        #[test]
        fn the_server_is_compared_by_host_name(
            scheme in "(https?://)?",
            host in "(x\\.|files\\.example\\.org@x)?(files|FILES)\\.example\\.org(\\.x)?",
            rest in "(:[0-9]{2,4})?(/|/upload)?",
        ) {
            let ours = host.eq_ignore_ascii_case("files.example.org");
            prop_assert_eq!(accepted(NOW, "1900000000", &format!("{scheme}{host}{rest}")), ours);
        }
    }
}
