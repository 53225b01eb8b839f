//! Parses the `bunker://` address that a remote signer gives its user. No I/O.

use std::str::FromStr;

use nostr::{PublicKey, RelayUrl};
use url::form_urlencoded;

use crate::content::parse_public_key;

/// At most this many of an address's relays are used. The rest are ignored.
pub const MAX_RELAYS: usize = 6;

/// A parsed `bunker://` address (NIP-46): a remote signer's key, the relays that reach the signer,
/// and an optional connection secret.
#[derive(Debug, PartialEq)]
pub struct BunkerAddress {
    pub signer: PublicKey,
    pub relays: Vec<RelayUrl>,
    pub secret: Option<String>,
}

/// The error messages never quote the input, because it contains a secret.
impl FromStr for BunkerAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text: String =
            text.chars().filter(|&c| !c.is_whitespace() && c != '\u{feff}').collect();
        if text.to_ascii_lowercase().starts_with("nsec") {
            return Err(
                "this is your secret key, which no site should get; give your signer's bunker:// address",
            );
        }
        let rest =
            text.split_once("://").filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bunker"));
        let (_, rest) = rest.ok_or("a remote signer's address starts with bunker://")?;
        let (key, query) = rest.split_once('?').unwrap_or((rest, ""));
        let signer = parse_public_key(key.trim_end_matches('/'))
            .map_err(|_| "the address must have the signer's key after bunker://")?;
        let values = |name| {
            let pairs = form_urlencoded::parse(query.as_bytes());
            pairs.filter_map(move |(key, value)| (key == name).then(|| value.into_owned()))
        };
        let relays: Vec<_> =
            values("relay").filter_map(|url| url.parse().ok()).take(MAX_RELAYS).collect();
        if relays.is_empty() {
            return Err("the address names no relay; copy all of it, with its ?relay=wss://… part");
        }
        Ok(Self { signer, relays, secret: values("secret").next() })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::torrent::escape;

    proptest! {
        #![proptest_config(crate::proptest_config::config())]

        #[test]
        fn an_address_is_read_as_people_paste_it(key: [u8; 32], secret in ".{1,12}", scheme in "(?i)bunker", gap in "[ \r\n]{0,2}") {
            prop_assume!(scheme.is_ascii());
            let signer = PublicKey::from_byte_array(key);
            let text = format!("{gap}{scheme}://{signer}?relay=wss://a.example&{gap}relay=wss%3A%2F%2Fb.example&secret={}{gap}", escape(&secret));
            let relays = ["wss://a.example", "wss://b.example"].map(|url| url.parse().unwrap()).into();
            prop_assert_eq!(text.parse(), Ok(BunkerAddress { signer, relays, secret: Some(secret) }));
        }

        #[test]
        fn without_a_key_and_a_relay_it_is_refused(text in "(bunker://|nsec1)?([0-9a-f]{64}\\?secret=|.{0,9}\\?relay=wss://)[a-z]{0,9}") {
            prop_assert!(text.parse::<BunkerAddress>().is_err());
        }
    }
}
