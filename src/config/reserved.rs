//! Names that are set aside for features which this release lacks. They are not misspellings, so
//! they do not stop start-up, unless carrying on would leave data less safe than the operator asked.

use toml::Value;

use super::{Error, source::Source, values::Setting};

const IGNORED: [&str; 2] = ["replicas.data_shards", "replicas.parity_shards"];
const MUST_BE_OFF: [&str; 1] = ["replicas.servers"];

/// Takes the reserved settings out of `source`, and returns those that ask for something.
pub fn take(source: &mut Source) -> Result<Vec<&'static str>, Error> {
    let mut is_on = |key| {
        let is_off = |value: Value| {
            bool::read(&value) == Ok(false)
                || Vec::<Value>::read(&value).is_ok_and(|list| list.is_empty())
        };
        Ok(!source.optional(key)?.is_none_or(is_off))
    };
    for key in MUST_BE_OFF {
        if is_on(key)? {
            return Err(Error(format!(
                "{key} is not available in this release; remove it to start without"
            )));
        }
    }
    let mut ignored = Vec::new();
    for key in IGNORED {
        if is_on(key)? {
            ignored.push(key);
        }
    }
    Ok(ignored)
}

#[cfg(test)]
pub fn contains(key: &str) -> bool {
    IGNORED.contains(&key) || MUST_BE_OFF.contains(&key)
}
