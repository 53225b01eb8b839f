//! Collects unparsed setting values from the config file and from environment variables.
//!
//! Parsing a setting removes it from the collection, so any key that is left at the end can be
//! reported as unknown, together with the most similar known key.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
};

use toml::{Table, Value};

use super::{Error, values::SettingValue};
use crate::content::printable;

const VARIABLE_PREFIX: &str = "SEEDHEAD_";

/// Where a setting's value was written, so that an error message can point there.
enum SettingSource {
    File(PathBuf),
    Variable(String),
}

/// The values from the config file and the environment that have not been parsed yet, by dotted key
/// such as `http.listen`.
#[derive(Default)]
pub struct RawSettings {
    values: BTreeMap<String, (Value, SettingSource)>,
    /// Every key that has been asked for so far, whether or not it was set.
    pub known: Vec<&'static str>,
    /// The folder that contains the config file. Relative paths in the file start here.
    folder: PathBuf,
}

/// A copy of the unparsed setting values. A reload compares two snapshots to find the settings that
/// have changed.
#[derive(Clone)]
pub struct SettingsSnapshot(BTreeMap<String, Value>);

impl SettingsSnapshot {
    pub fn changed_since(&self, earlier: &Self) -> BTreeSet<String> {
        let keys = self.0.keys().chain(earlier.0.keys());
        keys.filter(|key| self.0.get(*key) != earlier.0.get(*key)).cloned().collect()
    }
}

impl RawSettings {
    pub fn add_file(&mut self, path: &Path, text: &str) -> Result<(), Error> {
        let table: Table = text.parse().map_err(|error| syntax_error(path, text, &error))?;
        self.folder = path.parent().unwrap_or(path).to_owned();
        let mut add = |key: String, value| {
            let key = key.trim().to_lowercase();
            match self.values.insert(key.clone(), (value, SettingSource::File(path.to_owned()))) {
                Some(_) => {
                    Err(Error(format!("{}: {} is set twice", path.display(), printable(&key))))
                }
                None => Ok(()),
            }
        };
        for (name, value) in table {
            match value {
                Value::Table(section) => {
                    section
                        .into_iter()
                        .try_for_each(|(key, value)| add(format!("{name}.{key}"), value))?;
                }
                value => add(name, value)?,
            }
        }
        Ok(())
    }

    /// Adds the `SEEDHEAD_*` variables, which override the file. An empty variable counts as unset,
    /// because that is what it means in Docker Compose files and systemd units.
    pub fn add_environment(&mut self, variables: impl IntoIterator<Item = (String, String)>) {
        for (name, value) in variables {
            if let Some(key) =
                name.strip_prefix(VARIABLE_PREFIX).filter(|_| !value.trim().is_empty())
            {
                let key = key.to_lowercase().replace("__", ".");
                self.values.insert(key, (Value::String(value), SettingSource::Variable(name)));
            }
        }
    }

    /// Copies all values that have not been parsed yet.
    pub fn snapshot(&self) -> SettingsSnapshot {
        SettingsSnapshot(
            self.values.iter().map(|(key, (value, _))| (key.clone(), value.clone())).collect(),
        )
    }

    /// Removes and parses the value of `key`. Returns `None` if the setting was not given.
    pub fn optional<T: SettingValue>(&mut self, key: &'static str) -> Result<Option<T>, Error> {
        self.known.push(key);
        let Some((value, source)) = self.values.remove(key) else { return Ok(None) };
        T::read(&value).map(Some).map_err(|reason| {
            let reason = printable(&reason);
            Error(match source {
                SettingSource::File(path) => format!("{}: {key}: {reason}", path.display()),
                SettingSource::Variable(name) => format!("{name}: {reason}"),
            })
        })
    }

    /// Removes and parses the value of `key`. Returns `default` if the setting was not given.
    pub fn get<T: SettingValue>(&mut self, key: &'static str, default: T) -> Result<T, Error> {
        Ok(self.optional(key)?.unwrap_or(default))
    }

    /// Reads a setting that is a path. A relative path is resolved against the config file's
    /// folder, unless it came from an environment variable: then it stays relative to the working
    /// directory.
    pub fn path(
        &mut self,
        key: &'static str,
        default: Option<&str>,
    ) -> Result<Option<PathBuf>, Error> {
        let from_environment =
            matches!(self.values.get(key), Some((_, SettingSource::Variable(_))));
        let path = self.optional(key)?.or(default.map(PathBuf::from));
        Ok(path.map(|path| if from_environment { path } else { self.folder.join(path) }))
    }

    /// Fails if any key is left over. Call this after reading every known setting.
    pub fn reject_unknown(&self) -> Result<(), Error> {
        for (key, (_, source)) in &self.values {
            let nearest = self.nearest(key);
            let message = match source {
                SettingSource::File(path) => {
                    let place = match nearest.split_once('.') {
                        Some((section, name)) => format!("{name} under [{section}]"),
                        None if key.starts_with(&format!("{nearest}.")) => {
                            format!("under [[{nearest}]], in double brackets")
                        }
                        None => "above the first section".to_owned(),
                    };
                    format!(
                        "{}: unknown setting {key}; the nearest is {nearest} ({place})",
                        path.display()
                    )
                }
                // Ignore a variable that resembles no setting: container platforms set variables
                // such as SEEDHEAD_PORT without being asked.
                SettingSource::Variable(_)
                    if !key.contains('.') && strsim::levenshtein(key, nearest) > 2 =>
                {
                    continue;
                }
                SettingSource::Variable(name) => {
                    let nearest = nearest.to_uppercase().replace('.', "__");
                    format!("unknown setting {name}; the nearest is {VARIABLE_PREFIX}{nearest}")
                }
            };
            return Err(Error(printable(&message)));
        }
        Ok(())
    }

    /// The known key that is most similar to `key`. The part after the last dot is also compared
    /// separately, so that a correct name in the wrong section is recognised.
    fn nearest(&self, key: &str) -> &'static str {
        let section = key.split_once('.').map(|(section, _)| section);
        if let Some(list) = self.known.iter().find(|known| Some(**known) == section) {
            return list;
        }
        let last = |key: &str| key.rsplit('.').next().unwrap_or_default().to_owned();
        let similarity = |known: &str| {
            let similar = strsim::normalized_damerau_levenshtein;
            2.0 * similar(key, known)
                + similar(&last(key), &last(known))
                + f64::from(last(key) == last(known))
        };
        self.known
            .iter()
            .copied()
            .max_by(|a, b| similarity(a).total_cmp(&similarity(b)))
            .unwrap_or_default()
    }
}

/// Describes a TOML syntax error, with a hint for common mistakes. The message gives the line
/// number but does not quote the line, which may contain a secret.
fn syntax_error(path: &Path, text: &str, error: &toml::de::Error) -> Error {
    let start = error.span().map_or(0, |span| span.start);
    let number = text.bytes().take(start).filter(|&byte| byte == b'\n').count();
    let line = text.lines().nth(number).unwrap_or_default();
    let hint = if line.contains(['“', '”', '‘', '’']) {
        " (it has curly quotes; type straight ones)"
    } else if line.contains(|c: char| c.is_whitespace() && !c.is_ascii()) {
        " (it has a non-breaking space; type an ordinary one)"
    } else if line.contains('\\') && line.contains('"') {
        " (a backslash starts an escape in double quotes; put the value in single quotes)"
    } else if line.contains('=') && !line.contains(['"', '\'']) {
        " (text, sizes and addresses need quotes: key = \"value\")"
    } else {
        ""
    };
    Error(format!("{}, line {}: {}{hint}", path.display(), number + 1, printable(error.message())))
}
