//! The settings that make files expire.

use std::time::Duration;

use nostr::PublicKey;
use toml::Value;

use super::{Error, source::Source, values::Setting};
use crate::content::{MediaType, Owner, TypePattern, Visibility, parse_public_key};

const MAX_RULES: usize = 100;

#[derive(Clone, Debug, PartialEq)]
pub struct Retention {
    pub dry_run: bool,
    pub interval: Duration,
    /// The first that matches decides.
    pub rules: Vec<Rule>,
}

/// With neither time, what it picks is kept.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rule {
    pub pick: Pick,
    pub max_age: Option<Duration>,
    pub max_idle: Option<Duration>,
}

/// Some files and folders. An empty list matches all.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Pick {
    types: Vec<What>,
    owners: Vec<Whose>,
    visibility: Option<Visibility>,
}

impl Pick {
    /// None if it has no such key.
    pub(super) fn set(&mut self, key: &str, value: &Value) -> Option<Result<(), String>> {
        Some(match key {
            "types" => some_of(value).map(|types| self.types = types),
            "owners" => some_of(value).map(|owners| self.owners = owners),
            "visibility" => Setting::read(value).map(|it| self.visibility = Some(it)),
            _ => return None,
        })
    }

    /// A folder has no type.
    pub fn takes(
        &self,
        media_type: Option<&MediaType>,
        owner: Owner,
        is_admin: bool,
        visibility: Visibility,
    ) -> bool {
        let is_type = |what: &What| match (what, media_type) {
            (What::Files(pattern), Some(media_type)) => pattern.matches(media_type),
            (what, media_type) => *what == What::Folders && media_type.is_none(),
        };
        let is_owner = |whose: &Whose| match whose {
            Whose::Admins => is_admin,
            Whose::Anonymous => owner.key().is_none(),
            Whose::Key(key) => owner.key() == Some(*key),
        };
        (self.types.is_empty() || self.types.iter().any(is_type))
            && (self.owners.is_empty() || self.owners.iter().any(is_owner))
            && self.visibility.is_none_or(|wanted| wanted == visibility)
    }
}

#[derive(Clone, Debug, PartialEq)]
enum What {
    Folders,
    Files(TypePattern),
}

#[derive(Clone, Debug, PartialEq)]
enum Whose {
    Admins,
    Anonymous,
    Key(PublicKey),
}

impl Retention {
    pub(super) fn read(source: &mut Source) -> Result<Self, Error> {
        let rules: Vec<Rule> = source.get("retention.rules", Vec::new())?;
        if rules.len() > MAX_RULES {
            return Err(Error(format!("retention.rules has more than {MAX_RULES} rules")));
        }
        Ok(Self {
            dry_run: source.get("retention.dry_run", false)?,
            interval: source.get("retention.interval", Duration::from_secs(3600))?,
            rules,
        })
    }

    pub fn needs_reads(&self) -> bool {
        self.rules.iter().any(|rule| rule.max_idle.is_some())
    }
}

/// A misspelt or empty condition would make a rule delete more than was meant, so neither passes.
impl Setting for Rule {
    fn read(value: &Value) -> Result<Self, String> {
        let table = value.as_table().ok_or("write each rule under its own [[retention.rules]]")?;
        let mut rule = Self::default();
        for (key, value) in table {
            let read = match key.trim().to_ascii_lowercase().as_str() {
                "max_age" => with_unit(value).map(|time| rule.max_age = Some(time)),
                "max_idle" => with_unit(value).map(|time| rule.max_idle = Some(time)),
                key => rule.pick.set(key, value).unwrap_or_else(|| {
                    Err("a rule has only types, owners, visibility, max_age and max_idle".into())
                }),
            };
            read.map_err(|reason| format!("{key}: {reason}"))?;
        }
        Ok(rule)
    }
}

fn some_of<T: Setting>(value: &Value) -> Result<Vec<T>, String> {
    let list = Some(Vec::read(value)?).filter(|list| !list.is_empty());
    list.ok_or_else(|| "the list is empty; leave it out to match everything".into())
}

/// Whoever writes `30` means days, and whoever writes `6 m` may mean months.
fn with_unit(value: &Value) -> Result<Duration, String> {
    match value.as_str().map(str::trim) {
        Some(text) if text.ends_with(char::is_alphabetic) && !text.ends_with(['m', 'M']) => {
            Duration::read(value)
        }
        _ => {
            Err("write the time with its unit in full, such as \"30 days\" or \"6 months\"".into())
        }
    }
}

impl Setting for What {
    fn read(value: &Value) -> Result<Self, String> {
        match String::read(value)?.to_ascii_lowercase().as_str() {
            "folder" | "folders" => Ok(Self::Folders),
            text => text.parse().map(Self::Files),
        }
    }
}

impl Setting for Whose {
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
