//! The settings for content that the gateway downloads: imports, cached origin sites and mirrors.

use std::{collections::HashSet, fmt, time::Duration};

use base64::{Engine, engine::general_purpose::STANDARD};
use nostr::PublicKey;
use percent_encoding::percent_decode_str;
use toml::{Table, Value};
use url::Url;

use super::{
    ByteCount, ByteRate, Error, PublisherKeys, raw_settings::RawSettings, values::SettingValue,
};
use crate::content::{SigningKeyId, Visibility};

/// The most `[[origins]]`, and separately the most `[[mirrors]]`, that the settings may list.
const MAX_LIST_ENTRIES: usize = 100;

/// The settings for downloading from other hosts: the `[fetch]` section, `[[origins]]` and
/// `[[mirrors]]`.
#[derive(Clone, Debug, PartialEq)]
pub struct FetchConfig {
    pub allow_private: bool,
    pub workers: usize,
    pub idle_timeout: Duration,
    pub time_limit: Duration,
    pub origins: Vec<OriginConfig>,
    pub mirrors: Vec<MirrorConfig>,
}

impl FetchConfig {
    pub(super) fn read(raw: &mut RawSettings) -> Result<Self, Error> {
        let origins: Vec<OriginConfig> = raw.get("origins", Vec::new())?;
        let mirrors: Vec<MirrorConfig> = raw.get("mirrors", Vec::new())?;
        check_list("origins", origins.iter().map(|origin| origin.name.clone()))?;
        check_list("mirrors", mirrors.iter().map(|mirror| mirror.publisher.to_string()))?;
        Ok(Self {
            allow_private: raw.get("fetch.allow_private", false)?,
            workers: raw.get("fetch.workers", 4)?,
            idle_timeout: raw.get("fetch.idle_timeout", Duration::from_secs(120))?,
            time_limit: raw.get("fetch.time_limit", Duration::from_secs(48 * 3600))?,
            origins,
            mirrors,
        })
    }

    /// The Nostr keys that are mirrored. The gateway must also follow these keys, because a mirror
    /// learns of new files from their announcements.
    pub(super) fn follows(&self) -> impl Iterator<Item = PublisherKeys> {
        self.mirrors.iter().filter_map(|mirror| match mirror.publisher {
            MirroredPublisher::Key(key) => {
                Some(PublisherKeys { author: Some(key), transport: None })
            }
            MirroredPublisher::Channel(..) => None,
        })
    }
}

/// Fails if two entries of the list called `list` have the same name, or if the list is too long.
fn check_list(list: &str, names: impl Iterator<Item = String>) -> Result<(), Error> {
    let mut seen = HashSet::new();
    for name in names {
        if !seen.insert(name.clone()) {
            return Err(Error(format!("[[{list}]] has {name:?} twice")));
        }
    }
    match seen.len() {
        0..=MAX_LIST_ENTRIES => Ok(()),
        _ => Err(Error(format!("there can be {MAX_LIST_ENTRIES} [[{list}]] at most"))),
    }
}

/// Reads the TOML table of one `[[origins]]` or `[[mirrors]]` entry. Reading a key removes it from
/// the table, so any key that is left at the end can be reported as unknown.
struct ConfigTableReader {
    unread: Table,
    known: Vec<&'static str>,
}

impl ConfigTableReader {
    fn new(value: &Value, list: &str) -> Result<Self, String> {
        let table = value.as_table().ok_or(format!("write each under its own [[{list}]]"))?;
        let unread = table.iter().map(|(key, value)| (key.trim().to_lowercase(), value.clone()));
        Ok(Self { unread: unread.collect(), known: Vec::new() })
    }

    fn take<T: SettingValue>(&mut self, key: &'static str) -> Result<Option<T>, String> {
        self.known.push(key);
        let read = self.unread.remove(key).as_ref().map(T::read).transpose();
        read.map_err(|reason| format!("{key}: {reason}"))
    }

    fn reject_unknown(self) -> Result<(), String> {
        let Some(key) = self.unread.keys().next() else { return Ok(()) };
        let similarity = |known: &str| strsim::normalized_damerau_levenshtein(key, known);
        let nearest = self.known.iter().max_by(|a, b| similarity(a).total_cmp(&similarity(b)));
        Err(format!("unknown setting {key}; the nearest is {}", nearest.unwrap_or(&"")))
    }
}

/// One `[[origins]]` entry: an upstream download site that the gateway caches at `/origin/<name>/`.
#[derive(Clone, PartialEq)]
pub struct OriginConfig {
    pub name: String,
    /// The site's base URL. It ends with a slash and contains no credentials.
    pub url: Url,
    /// The value of the `Authorization` header to send to the site.
    pub authorization: Option<String>,
    /// How long a cached response stays fresh. If set, this overrides the site's caching headers.
    pub fresh_for: Option<Duration>,
    pub bandwidth: Option<ByteRate>,
    pub budget: ByteCount,
}

/// Leaves out the credentials, so that they cannot reach a log.
impl fmt::Debug for OriginConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} at {}", self.name, self.url)
    }
}

impl SettingValue for OriginConfig {
    fn read(value: &Value) -> Result<Self, String> {
        let mut entry = ConfigTableReader::new(value, "origins")?;
        let name = entry.take::<String>("name")?;
        let url = entry.take::<Url>("url")?;
        let user = entry.take::<String>("username")?;
        let password = entry.take::<String>("password")?;
        let token = entry.take::<String>("token")?;
        let fresh_for = entry.take("fresh_for")?;
        let bandwidth = entry.take("bandwidth")?;
        let budget = entry.take("budget")?.unwrap_or(ByteCount(50_000_000_000));
        entry.reject_unknown()?;

        let is_plain = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_');
        let name = name
            .filter(|name| name.starts_with(char::is_alphanumeric) && name.chars().all(is_plain))
            .ok_or("it needs a name of letters, digits, - and _")?;
        let mut url = url.ok_or("it needs a url")?;
        if url.query().or(url.fragment()).is_some() {
            return Err("url: it names a folder, so it has no ? or #".into());
        }
        let decoded = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let user = user.or(Some(url.username()).filter(|user| !user.is_empty()).map(decoded));
        let authorization = match (user, password.or(url.password().map(decoded)), token) {
            (None, None, None) => None,
            (None, None, Some(token)) if token.bytes().all(|byte| byte.is_ascii_graphic()) => {
                Some(format!("Bearer {token}"))
            }
            (Some(user), password, None) => {
                let login = format!("{user}:{}", password.unwrap_or_default());
                Some(format!("Basic {}", STANDARD.encode(login)))
            }
            _ => return Err("give a username and password, or else a token with no spaces".into()),
        };
        let _ = url.set_username("");
        let _ = url.set_password(None);
        url.set_path(&format!("{}/", url.path().trim_end_matches('/')));
        let name = name.to_ascii_lowercase();
        Ok(Self { name, url, authorization, fresh_for, bandwidth, budget })
    }
}

/// One `[[mirrors]]` entry: a publisher whose files the gateway imports as they are announced.
#[derive(Clone, Debug, PartialEq)]
pub struct MirrorConfig {
    pub publisher: MirroredPublisher,
    pub budget: ByteCount,
    pub visibility: Visibility,
}

/// The publisher that a mirror imports from.
#[derive(Clone, Debug, PartialEq)]
pub enum MirroredPublisher {
    /// Everything that this Nostr key announces.
    Key(PublicKey),
    /// A channel's signing key, and the URL of the gateway that hosts the channel if another
    /// gateway does.
    Channel(SigningKeyId, Option<Url>),
}

/// This text is part of the stored format: the catalog saves it with every import that a mirror
/// starts, to record which mirror the import belongs to.
impl fmt::Display for MirroredPublisher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Key(key) => write!(f, "key {}", key.to_hex()),
            Self::Channel(key, _) => write!(f, "channel {key}"),
        }
    }
}

impl SettingValue for MirrorConfig {
    fn read(value: &Value) -> Result<Self, String> {
        let mut entry = ConfigTableReader::new(value, "mirrors")?;
        let key = entry.take("key")?;
        let channel = entry.take("channel")?;
        let server = entry.take("server")?;
        let budget = entry.take("budget")?;
        let visibility = entry.take("visibility")?;
        entry.reject_unknown()?;
        let of = match (key, channel, server) {
            (Some(key), None, None) => MirroredPublisher::Key(key),
            (None, Some(key), server) => MirroredPublisher::Channel(key, server),
            _ => return Err("it needs a key, or else a channel and perhaps its server".into()),
        };
        let budget = budget.ok_or("it needs a budget, such as \"20 GB\"")?;
        Ok(Self { publisher: of, budget, visibility: visibility.unwrap_or(Visibility::Unlisted) })
    }
}
