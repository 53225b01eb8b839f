//! The settings as given, before they have types. Each is taken out by name, and what is left at
//! the end is unknown.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
};

use toml::{Table, Value};

use super::{Error, values::Setting};
use crate::content::printable;

const PREFIX: &str = "SEEDHEAD_";

enum Origin {
    File(PathBuf),
    Variable(String),
}

#[derive(Default)]
pub struct Source {
    given: BTreeMap<String, (Value, Origin)>,
    pub known: Vec<&'static str>,
    /// The folder of the config file.
    folder: PathBuf,
}

/// The settings as they were written, for finding which of them have changed.
#[derive(Clone)]
pub struct Given(BTreeMap<String, Value>);

impl Given {
    pub fn changed_since(&self, earlier: &Self) -> BTreeSet<String> {
        let keys = self.0.keys().chain(earlier.0.keys());
        keys.filter(|key| self.0.get(*key) != earlier.0.get(*key)).cloned().collect()
    }
}

impl Source {
    pub fn add_file(&mut self, path: &Path, text: &str) -> Result<(), Error> {
        let table: Table = text.parse().map_err(|error| syntax_error(path, text, &error))?;
        self.folder = path.parent().unwrap_or(path).to_owned();
        let mut add = |key: String, value| {
            let key = key.trim().to_lowercase();
            match self.given.insert(key.clone(), (value, Origin::File(path.to_owned()))) {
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

    /// An empty variable counts as not set, which is what compose files and unit files mean by it.
    pub fn add_environment(&mut self, variables: impl IntoIterator<Item = (String, String)>) {
        for (name, value) in variables {
            if let Some(key) = name.strip_prefix(PREFIX).filter(|_| !value.trim().is_empty()) {
                let key = key.to_lowercase().replace("__", ".");
                self.given.insert(key, (Value::String(value), Origin::Variable(name)));
            }
        }
    }

    /// Every setting that was given, and has not been taken out yet.
    pub fn given(&self) -> Given {
        Given(self.given.iter().map(|(key, (value, _))| (key.clone(), value.clone())).collect())
    }

    pub fn optional<T: Setting>(&mut self, key: &'static str) -> Result<Option<T>, Error> {
        self.known.push(key);
        let Some((value, origin)) = self.given.remove(key) else { return Ok(None) };
        T::read(&value).map(Some).map_err(|reason| {
            let reason = printable(&reason);
            Error(match origin {
                Origin::File(path) => format!("{}: {key}: {reason}", path.display()),
                Origin::Variable(name) => format!("{name}: {reason}"),
            })
        })
    }

    pub fn get<T: Setting>(&mut self, key: &'static str, default: T) -> Result<T, Error> {
        Ok(self.optional(key)?.unwrap_or(default))
    }

    /// A relative path starts at the config file's folder, unless the environment gave it.
    pub fn path(
        &mut self,
        key: &'static str,
        default: Option<&str>,
    ) -> Result<Option<PathBuf>, Error> {
        let from_environment = matches!(self.given.get(key), Some((_, Origin::Variable(_))));
        let path = self.optional(key)?.or(default.map(PathBuf::from));
        Ok(path.map(|path| if from_environment { path } else { self.folder.join(path) }))
    }

    pub fn refuse_unknown(&self) -> Result<(), Error> {
        for (key, (_, origin)) in &self.given {
            let nearest = self.nearest(key);
            let message = match origin {
                Origin::File(path) => {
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
                // Container platforms set variables such as SEEDHEAD_PORT by themselves.
                Origin::Variable(_)
                    if !key.contains('.') && strsim::levenshtein(key, nearest) > 2 =>
                {
                    continue;
                }
                Origin::Variable(name) => {
                    let nearest = nearest.to_uppercase().replace('.', "__");
                    format!("unknown setting {name}; the nearest is {PREFIX}{nearest}")
                }
            };
            return Err(Error(printable(&message)));
        }
        Ok(())
    }

    /// Judges the last part on its own too, to find a right key that stands in the wrong section.
    fn nearest(&self, key: &str) -> &'static str {
        let section = key.split_once('.').map(|(section, _)| section);
        if let Some(list) = self.known.iter().find(|known| Some(**known) == section) {
            return list;
        }
        let last = |key: &str| key.rsplit('.').next().unwrap_or_default().to_owned();
        let likeness = |known: &str| {
            let similar = strsim::normalized_damerau_levenshtein;
            2.0 * similar(key, known)
                + similar(&last(key), &last(known))
                + f64::from(last(key) == last(known))
        };
        self.known
            .iter()
            .copied()
            .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
            .unwrap_or_default()
    }
}

/// Gives the line's number and not its text, which may hold a secret.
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
