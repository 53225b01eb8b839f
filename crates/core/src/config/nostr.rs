//! The settings for announcing files on Nostr, following other publishers, and hosting channels.

use std::{str::FromStr, time::Duration};

use nostr::{PublicKey, RelayUrl};
use toml::Value;
use url::Url;

use super::{
    Error,
    raw_settings::RawSettings,
    values::{SettingValue, parse_scalar},
};
use crate::content::{SigningKeyId, parse_public_key};

/// The default relays of a gateway whose public URL is on the open internet.
const WELL_KNOWN_RELAYS: [&str; 3] = ["wss://nos.lol", "wss://nostr.mom", "wss://relay.primal.net"];
const MAX_RELAYS: usize = 50;
const MAX_FOLLOWS: usize = 500;

/// The `[nostr]` section of the settings: the relays to announce on, and the publishers to follow.
#[derive(Clone, Debug, PartialEq)]
pub struct NostrConfig {
    pub relays: Vec<RelayUrl>,
    pub follow: Vec<PublisherKeys>,
    pub proxy: Option<SocksProxy>,
    pub profile: bool,
    pub max_per_key: usize,
    pub feed_grace: Duration,
}

impl NostrConfig {
    pub(super) fn read(
        raw: &mut RawSettings,
        is_live: bool,
        mirrored: impl Iterator<Item = PublisherKeys>,
    ) -> Result<Self, Error> {
        let well_known = WELL_KNOWN_RELAYS
            .iter()
            .filter(|_| is_live)
            .filter_map(|url| url.parse().ok())
            .collect();
        let mut relays: Vec<RelayUrl> = raw.get("nostr.relays", well_known)?;
        let mut follow: Vec<PublisherKeys> = raw.get("nostr.follow", Vec::new())?;
        for key in mirrored {
            if !follow.iter().any(|followed| followed.author == key.author) {
                follow.push(key);
            }
        }
        relays.sort();
        relays.dedup();
        follow.sort();
        follow.dedup();
        if relays.len() > MAX_RELAYS || follow.len() > MAX_FOLLOWS {
            return Err(Error(format!(
                "nostr.relays holds at most {MAX_RELAYS} relays, and nostr.follow {MAX_FOLLOWS} keys"
            )));
        }
        Ok(Self {
            relays,
            follow,
            proxy: raw.optional("nostr.proxy")?,
            profile: raw.get("nostr.profile", true)?,
            max_per_key: raw.get("nostr.max_per_key", 10_000)?,
            feed_grace: raw.get("nostr.feed_grace", Duration::from_secs(2 * 3600))?,
        })
    }
}

/// The `[channels]` section of the settings: who may publish a channel on this gateway, and how
/// much channels may store.
#[derive(Clone, Debug, PartialEq)]
pub struct ChannelsConfig {
    pub max: usize,
    pub quota: super::ByteCount,
    pub allow: Vec<SigningKeyId>,
}

impl ChannelsConfig {
    pub(super) fn read(raw: &mut RawSettings) -> Result<Self, Error> {
        Ok(Self {
            max: raw.get("channels.max", 1000)?,
            quota: raw.get("channels.quota", super::ByteCount(100_000_000))?,
            allow: raw.get("channels.allow", Vec::new())?,
        })
    }
}

/// Whether a relay's URL is safe to publish. A URL with more than a scheme, host and port may
/// contain a secret.
pub fn is_safe_to_publish(relay: &RelayUrl) -> bool {
    relay.as_str_without_trailing_slash() == <&url::Url>::from(relay).origin().ascii_serialization()
}

impl SettingValue for SigningKeyId {
    fn read(value: &Value) -> Result<Self, String> {
        parse_scalar(value, "a channel's key, which is 64 hex digits", |text| text.parse().ok())
    }
}

impl SettingValue for RelayUrl {
    fn read(value: &Value) -> Result<Self, String> {
        parse_scalar(value, "a relay's URL such as \"wss://relay.example.org\"", |text| {
            text.parse().ok()
        })
    }
}

/// The public keys of one followed publisher. A key in plain hex could be either kind of key, so it
/// is stored in both fields and tried both ways.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PublisherKeys {
    /// The Nostr key that signs the publisher's events.
    pub author: Option<PublicKey>,
    /// The Ed25519 key that signs the publisher's feed on the DHT.
    pub transport: Option<SigningKeyId>,
}

impl SettingValue for PublisherKeys {
    fn read(value: &Value) -> Result<Self, String> {
        let text = value.as_str().unwrap_or_default().trim().to_ascii_lowercase();
        match text.split_once("urn:btpk:") {
            Some((_, key)) => Ok(Self { author: None, transport: Some(key.parse()?) }),
            None => {
                Ok(Self { author: Some(parse_public_key(&text)?), transport: text.parse().ok() })
            }
        }
    }
}

/// The address and credentials of a SOCKS5 proxy. Host names are passed to the proxy to resolve.
#[derive(Clone, Debug, PartialEq)]
pub struct SocksProxy {
    /// The proxy's address as `host:port`.
    pub address: String,
    /// The user name and the password.
    pub login: Option<(String, String)>,
}

impl FromStr for SocksProxy {
    type Err = String;

    /// The error message does not quote `text`, which may contain a password.
    fn from_str(text: &str) -> Result<Self, String> {
        let parse = || {
            let text = text.trim();
            let url = Url::parse(&if text.contains("://") {
                text.to_owned()
            } else {
                format!("socks5://{text}")
            })
            .ok()?;
            let decoded = |part: &str| {
                percent_encoding::percent_decode_str(part).decode_utf8_lossy().into_owned()
            };
            let login = url.password().map(|password| (decoded(url.username()), decoded(password)));
            let address = format!("{}:{}", url.host_str()?, url.port().unwrap_or(1080));
            matches!(url.scheme(), "socks5" | "socks5h").then_some(Self { address, login })
        };
        parse().ok_or_else(|| "a proxy is written like socks5://127.0.0.1:9050".into())
    }
}

impl SettingValue for SocksProxy {
    fn read(value: &Value) -> Result<Self, String> {
        value.as_str().unwrap_or_default().parse()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_relay_url_with_any_secret_part_is_not_published() {
        let is_safe = |url: &str| is_safe_to_publish(&url.parse().unwrap());
        assert!(is_safe("wss://relay.example.org") && is_safe("ws://relay.example.org:7777/"));
        for url in [
            "wss://relay.example.org/secret",
            "wss://relay.example.org/?secret",
            "wss://relay.example.org/#secret",
            "wss://secret@relay.example.org",
            "wss://:secret@relay.example.org",
        ] {
            assert!(!is_safe(url), "{url}");
        }
    }
}
