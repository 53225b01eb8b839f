//! Parsers for the types that a setting can have: sizes, durations, addresses, lists and so on.
//!
//! The parsers accept the spellings that people commonly use. Each also accepts a plain string,
//! because an environment variable can hold nothing else.

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    path::PathBuf,
    time::Duration,
};

use ipnet::IpNet;
use nostr::PublicKey;
use toml::Value;
use url::{Host, Url};

use crate::content::{MediaTypePattern, Visibility, address::is_public, parse_public_key};

const NOT_A_LIST: &str =
    "this is a list, whose items each start with double brackets, as in [[retention.rules]]";

/// A type that can be parsed from the value of a setting.
pub trait SettingValue: Sized {
    /// The error is a message for the operator. The caller adds the setting's name to it.
    fn read(value: &Value) -> Result<Self, String>;
}

/// Parses a command-line option with the same syntax as a setting of type `T`.
pub fn parse_option<T: SettingValue>(text: &str) -> Result<T, String> {
    T::read(&text.into())
}

/// A string, number or boolean as trimmed text. Fails for any other TOML value.
fn text(value: &Value) -> Result<String, String> {
    match value {
        Value::String(text) => Ok(text.trim().to_owned()),
        Value::Integer(number) => Ok(number.to_string()),
        Value::Float(number) => Ok(number.to_string()),
        Value::Boolean(flag) => Ok(flag.to_string()),
        other => Err(format!("expected a single value, and found this type: {}", other.type_str())),
    }
}

/// Parses a single value with `parse`. If that fails, the error quotes the value and says that it
/// is not `wanted`.
pub fn parse_scalar<T>(
    value: &Value,
    wanted: &str,
    parse: impl Fn(&str) -> Option<T>,
) -> Result<T, String> {
    let text = text(value)?;
    parse(&text).ok_or_else(|| format!("{text:?} is not {wanted}"))
}

impl SettingValue for Value {
    fn read(value: &Value) -> Result<Self, String> {
        Ok(value.clone())
    }
}

impl<T: SettingValue> SettingValue for Vec<T> {
    fn read(value: &Value) -> Result<Self, String> {
        let items = match value {
            Value::Array(items) => items.clone(),
            Value::Table(_) => return Err(NOT_A_LIST.into()),
            // A list given as one string: the items are separated by commas or spaces. Brackets and
            // quotes are dropped, so TOML's array syntax works too.
            single => {
                let text = text(single)?;
                let inner =
                    text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(&text);
                let items =
                    inner.split(|c: char| c.is_whitespace() || matches!(c, ',' | '"' | '\''));
                items.filter(|item| !item.is_empty()).map(Value::from).collect()
            }
        };
        let read =
            |(index, item)| T::read(item).map_err(|reason| format!("item {}: {reason}", index + 1));
        items.iter().enumerate().map(read).collect()
    }
}

/// A setting that the operator can switch off by writing `false`, an empty string or an empty list.
/// Each of those is read as `None`.
pub struct DisableableSetting<T>(pub Option<T>);

impl<T: SettingValue> SettingValue for DisableableSetting<T> {
    fn read(value: &Value) -> Result<Self, String> {
        let is_off = bool::read(value) == Ok(false)
            || Vec::<Value>::read(value).is_ok_and(|list| list.is_empty());
        (!is_off).then(|| T::read(value)).transpose().map(Self)
    }
}

impl SettingValue for String {
    fn read(value: &Value) -> Result<Self, String> {
        text(value)
    }
}

impl SettingValue for MediaTypePattern {
    fn read(value: &Value) -> Result<Self, String> {
        text(value)?.parse()
    }
}

/// The error message does not quote the value, because a URL may contain a secret.
impl SettingValue for Url {
    fn read(value: &Value) -> Result<Self, String> {
        let url =
            Self::parse(&text(value)?).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        url.ok_or_else(|| "this is not an http or https URL".into())
    }
}

/// The format of log lines (`log_format`): plain text, or one JSON object per line.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LogFormat {
    Text,
    Json,
}

impl SettingValue for LogFormat {
    fn read(value: &Value) -> Result<Self, String> {
        parse_scalar(value, "\"text\" or \"json\"", |text| {
            match text.to_ascii_lowercase().as_str() {
                "text" => Some(Self::Text),
                "json" => Some(Self::Json),
                _ => None,
            }
        })
    }
}

impl SettingValue for bool {
    fn read(value: &Value) -> Result<Self, String> {
        parse_scalar(value, "true or false", |text| match text.to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" | "1" => Some(true),
            "false" | "no" | "off" | "0" => Some(false),
            _ => None,
        })
    }
}

impl SettingValue for usize {
    fn read(value: &Value) -> Result<Self, String> {
        parse_scalar(value, "a whole number from 1 to 100000000", |text| {
            text.parse().ok().filter(|count| (1..=100_000_000).contains(count))
        })
    }
}

impl SettingValue for Duration {
    fn read(value: &Value) -> Result<Self, String> {
        parse_scalar(
            value,
            "a time such as \"30 s\" or \"5 min\", above zero and up to ten years",
            |text| {
                let seconds = text.parse().map(Duration::from_secs).ok();
                let time =
                    seconds.or_else(|| humantime::parse_duration(&text.to_lowercase()).ok())?;
                (!time.is_zero() && time <= Duration::from_secs(10 * 366 * 86_400)).then_some(time)
            },
        )
    }
}

impl SettingValue for PathBuf {
    fn read(value: &Value) -> Result<Self, String> {
        if value.as_str().is_some_and(|text| text.trim_end_matches('\r').contains(char::is_control))
        {
            return Err(
                r"this path has a control character: in double quotes \t is a tab and \n a line break, so put it in single quotes".into(),
            );
        }
        parse_scalar(value, "a path", |text| match text.strip_prefix("~/") {
            Some(rest) => Some(std::env::home_dir()?.join(rest)),
            None => (!text.is_empty()).then(|| text.into()),
        })
    }
}

impl SettingValue for SocketAddr {
    fn read(value: &Value) -> Result<Self, String> {
        parse_scalar(
            value,
            "an address and port, such as \"127.0.0.1:9877\" or \"[::]:9877\"",
            |text| match text.to_ascii_lowercase().strip_prefix("localhost:") {
                Some(port) => Some((Ipv4Addr::LOCALHOST, port.parse().ok()?).into()),
                None => text.parse().ok(),
            },
        )
    }
}

impl SettingValue for IpNet {
    fn read(value: &Value) -> Result<Self, String> {
        parse_scalar(
            value,
            "an address or a network, such as \"127.0.0.1\" or \"10.0.0.0/8\"",
            |text| {
                text.parse()
                    .ok()
                    .or_else(|| text.parse().ok().map(|ip: IpAddr| ip.to_canonical().into()))
            },
        )
    }
}

/// A host name or IP address as it is written in a URL: in lower case, with an IPv6 address in
/// brackets.
#[derive(Clone, Debug, PartialEq)]
pub struct HostName(pub String);

fn host_name(text: &str) -> Option<String> {
    let host = text.parse().map(Host::Ipv6).or_else(|_| Host::parse(text)).ok()?.to_string();
    host.bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b".-_:[]".contains(&byte))
        .then_some(host)
}

impl SettingValue for HostName {
    fn read(value: &Value) -> Result<Self, String> {
        parse_scalar(value, "a host name or an address, with no scheme or port", host_name)
            .map(Self)
    }
}

/// A host name or IP address with a port, as `host:port`.
#[derive(Clone, Debug, PartialEq)]
pub struct HostPort(pub String);

impl SettingValue for HostPort {
    fn read(value: &Value) -> Result<Self, String> {
        parse_scalar(value, "a host and port, such as \"dht.example.org:6881\"", |text| {
            let (host, port) = text.rsplit_once(':')?;
            Some(Self(format!(
                "{}:{}",
                host_name(host)?,
                port.parse::<std::num::NonZeroU16>().ok()?
            )))
        })
    }
}

impl SettingValue for tracing::Level {
    fn read(value: &Value) -> Result<Self, String> {
        parse_scalar(value, "one of error, warn, info, debug and trace", |text| text.parse().ok())
    }
}

impl SettingValue for PublicKey {
    fn read(value: &Value) -> Result<Self, String> {
        parse_public_key(&text(value)?)
    }
}

impl SettingValue for Visibility {
    fn read(value: &Value) -> Result<Self, String> {
        text(value)?.parse()
    }
}

/// A size in bytes. In the settings it may be written with a unit, such as `100 MB`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ByteCount(pub u64);

impl SettingValue for ByteCount {
    fn read(value: &Value) -> Result<Self, String> {
        parse_scalar(value, "a size such as \"100 MB\", \"1.5 GiB\" or a number of bytes", |text| {
            text.replace('_', "").parse().ok().map(|size: bytesize::ByteSize| Self(size.0))
        })
    }
}

impl fmt::Display for ByteCount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        bytesize::ByteSize(self.0).display().si().fmt(f)
    }
}

/// The `http` or `https` base URL of a Blossom server. It has no path, because Blossom requires a
/// server to be at the root of its host.
#[derive(Clone, Debug, PartialEq)]
pub struct PublicUrl(Url);

impl PublicUrl {
    /// The scheme, host and port, with no slash at the end.
    pub fn origin(&self) -> String {
        self.0.origin().ascii_serialization()
    }

    pub fn url(&self) -> &Url {
        &self.0
    }

    pub fn host(&self) -> String {
        self.0.host_str().unwrap_or_default().to_owned()
    }

    /// Whether the URL's host is on the open internet, which makes the gateway "live". This test
    /// alone decides whether the default settings contact public hosts, such as DHT routers and
    /// Nostr relays.
    pub fn is_live(&self) -> bool {
        // Top-level domains that are not public. They include Tor's and I2P's, because contacting
        // public hosts from a hidden service would reveal its IP address.
        const PRIVATE_TOP_LEVEL_DOMAINS: [&str; 11] = [
            "arpa",
            "home",
            "i2p",
            "internal",
            "invalid",
            "lan",
            "local",
            "localdomain",
            "localhost",
            "onion",
            "test",
        ];
        match self.0.host() {
            Some(Host::Domain(name)) => name
                .trim_end_matches('.')
                .rsplit_once('.')
                .is_some_and(|(_, top)| !PRIVATE_TOP_LEVEL_DOMAINS.contains(&top)),
            Some(Host::Ipv4(ip)) => is_public(ip.into()),
            Some(Host::Ipv6(ip)) => is_public(ip.into()),
            None => false,
        }
    }
}

impl SettingValue for PublicUrl {
    fn read(value: &Value) -> Result<Self, String> {
        let url = parse_scalar(value, "a URL such as \"https://files.example.org\"", |text| {
            Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"))
        })?;
        let url = Self(url);
        if url.0.as_str() == format!("{}/", url.origin()) {
            Ok(url)
        } else {
            Err(format!(
                "Blossom apps expect a server at the root of its host: use {:?} alone",
                url.origin()
            ))
        }
    }
}
