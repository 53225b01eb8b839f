//! The retention settings: rules that delete files and folders once they are too old or unused.

use std::time::Duration;

use nostr::PublicKey;
use toml::Value;

use super::{Error, raw_settings::RawSettings, values::SettingValue};
use crate::content::{MediaType, MediaTypePattern, Owner, Visibility, parse_public_key};

const MAX_RULES: usize = 100;

/// The `[retention]` section of the settings: when files and folders expire.
#[derive(Clone, Debug, PartialEq)]
pub struct RetentionConfig {
    pub dry_run: bool,
    pub interval: Duration,
    /// The first rule that matches a file or folder decides when it expires.
    pub rules: Vec<RetentionRule>,
}

/// One `[[retention.rules]]` entry: a filter, and when the files and folders that match it expire.
/// If neither `max_age` nor `max_idle` is set, they never expire.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct RetentionRule {
    pub filter: FileFilter,
    pub max_age: Option<Duration>,
    pub max_idle: Option<Duration>,
}

/// Selects files and folders by media type, owner and visibility, for a retention rule or a replica
/// rule. All three conditions must match, and a condition that is empty matches everything.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct FileFilter {
    types: Vec<MediaTypeFilter>,
    owners: Vec<OwnerFilter>,
    visibility: Option<Visibility>,
}

impl FileFilter {
    /// Parses `value` as the condition called `key` and stores it. Returns `None` if a filter has
    /// no such condition.
    pub(super) fn set(&mut self, key: &str, value: &Value) -> Option<Result<(), String>> {
        Some(match key {
            "types" => non_empty_list(value).map(|types| self.types = types),
            "owners" => non_empty_list(value).map(|owners| self.owners = owners),
            "visibility" => SettingValue::read(value).map(|it| self.visibility = Some(it)),
            _ => return None,
        })
    }

    /// Whether a file or folder with these properties matches the filter. For a folder,
    /// `media_type` is `None`.
    pub fn matches(
        &self,
        media_type: Option<&MediaType>,
        owner: Owner,
        is_admin: bool,
        visibility: Visibility,
    ) -> bool {
        let is_type = |condition: &MediaTypeFilter| match (condition, media_type) {
            (MediaTypeFilter::Files(pattern), Some(media_type)) => pattern.matches(media_type),
            (condition, media_type) => {
                *condition == MediaTypeFilter::Folders && media_type.is_none()
            }
        };
        let is_owner = |condition: &OwnerFilter| match condition {
            OwnerFilter::Admins => is_admin,
            OwnerFilter::Anonymous => owner.key().is_none(),
            OwnerFilter::Key(key) => owner.key() == Some(*key),
        };
        (self.types.is_empty() || self.types.iter().any(is_type))
            && (self.owners.is_empty() || self.owners.iter().any(is_owner))
            && self.visibility.is_none_or(|wanted| wanted == visibility)
    }
}

/// One entry in a rule's `types` list: either folders, or files whose media type matches a pattern.
#[derive(Clone, Debug, PartialEq)]
enum MediaTypeFilter {
    Folders,
    Files(MediaTypePattern),
}

/// One entry in a rule's `owners` list: all admins, anonymous uploaders, or one Nostr key.
#[derive(Clone, Debug, PartialEq)]
enum OwnerFilter {
    Admins,
    Anonymous,
    Key(PublicKey),
}

impl RetentionConfig {
    pub(super) fn read(raw: &mut RawSettings) -> Result<Self, Error> {
        let rules: Vec<RetentionRule> = raw.get("retention.rules", Vec::new())?;
        if rules.len() > MAX_RULES {
            return Err(Error(format!("retention.rules has more than {MAX_RULES} rules")));
        }
        Ok(Self {
            dry_run: raw.get("retention.dry_run", false)?,
            interval: raw.get("retention.interval", Duration::from_secs(3600))?,
            rules,
        })
    }

    /// Whether any rule has a `max_idle`, in which case the gateway must record when each file was
    /// last read.
    pub fn needs_read_times(&self) -> bool {
        self.rules.iter().any(|rule| rule.max_idle.is_some())
    }
}

/// Rejects unknown keys and empty lists. Ignoring either would drop a condition, and the rule would
/// delete more than the operator meant.
impl SettingValue for RetentionRule {
    fn read(value: &Value) -> Result<Self, String> {
        let table = value.as_table().ok_or("write each rule under its own [[retention.rules]]")?;
        let mut rule = Self::default();
        for (key, value) in table {
            let read = match key.trim().to_ascii_lowercase().as_str() {
                "max_age" => duration_with_unit(value).map(|time| rule.max_age = Some(time)),
                "max_idle" => duration_with_unit(value).map(|time| rule.max_idle = Some(time)),
                key => rule.filter.set(key, value).unwrap_or_else(|| {
                    Err("a rule has only types, owners, visibility, max_age and max_idle".into())
                }),
            };
            read.map_err(|reason| format!("{key}: {reason}"))?;
        }
        Ok(rule)
    }
}

fn non_empty_list<T: SettingValue>(value: &Value) -> Result<Vec<T>, String> {
    let list = Some(Vec::read(value)?).filter(|list| !list.is_empty());
    list.ok_or_else(|| "the list is empty; leave it out to match everything".into())
}

/// Parses a duration, but rejects forms that could delete files too early. A bare `30` would be
/// read as seconds where the operator meant days, and `6 m` as minutes where the operator may have
/// meant months.
fn duration_with_unit(value: &Value) -> Result<Duration, String> {
    match value.as_str().map(str::trim) {
        Some(text) if text.ends_with(char::is_alphabetic) && !text.ends_with(['m', 'M']) => {
            Duration::read(value)
        }
        _ => {
            Err("write the time with its unit in full, such as \"30 days\" or \"6 months\"".into())
        }
    }
}

impl SettingValue for MediaTypeFilter {
    fn read(value: &Value) -> Result<Self, String> {
        match String::read(value)?.to_ascii_lowercase().as_str() {
            "folder" | "folders" => Ok(Self::Folders),
            text => text.parse().map(Self::Files),
        }
    }
}

impl SettingValue for OwnerFilter {
    fn read(value: &Value) -> Result<Self, String> {
        match String::read(value)?.to_ascii_lowercase().as_str() {
            "admin" | "admins" => Ok(Self::Admins),
            "anonymous" => Ok(Self::Anonymous),
            text => parse_public_key(text)
                .map(Self::Key)
                .map_err(|reason| reason + ", or else write \"admins\" or \"anonymous\""),
        }
    }
}
