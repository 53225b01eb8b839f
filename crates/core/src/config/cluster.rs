//! The settings for running several gateways as a cluster: a catalog on PostgreSQL, content in an
//! S3 bucket, the Nostr key that the gateways share, and each gateway's role.

use std::{fmt, path::PathBuf};

use nostr::Keys;
use toml::Value;
use url::Url;

use super::{
    Error, key_file,
    raw_settings::RawSettings,
    values::{SettingValue, parse_scalar},
};

/// The URL of a PostgreSQL database. The URL may contain a password, so error messages and debug
/// output never show it.
#[derive(Clone, PartialEq)]
pub struct DatabaseUrl(pub Url);

impl SettingValue for DatabaseUrl {
    fn read(value: &Value) -> Result<Self, String> {
        let url = Url::parse(&String::read(value)?).ok();
        let url = url.filter(|url| {
            matches!(url.scheme(), "postgres" | "postgresql") && url.fragment().is_none()
        });
        url.map(Self).ok_or_else(|| {
            "this is not a URL such as \"postgres://user:password@host/database\"; in a password, write / # ? as %2F %23 %3F".into()
        })
    }
}

impl fmt::Debug for DatabaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("DatabaseUrl")
    }
}

/// The place in S3 where content is stored, parsed from `s3://bucket/prefix`.
#[derive(Clone, Debug, PartialEq)]
pub struct S3Url {
    pub bucket: String,
    /// The prefix of all object keys, with no slash at either end. It may be empty.
    pub prefix: String,
}

impl SettingValue for S3Url {
    fn read(value: &Value) -> Result<Self, String> {
        let text = String::read(value)?;
        let is_name = |name: &&str| {
            !name.starts_with('.')
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
        };
        let rest = text.split_once("://").filter(|(scheme, _)| scheme.eq_ignore_ascii_case("s3"));
        let names: Vec<_> = rest
            .into_iter()
            .flat_map(|(_, rest)| rest.split('/'))
            .filter(|name| !name.is_empty())
            .collect();
        match names.split_first().filter(|_| names.iter().all(is_name)) {
            Some((bucket, prefix)) => Ok(Self { bucket: (*bucket).into(), prefix: prefix.join("/") }),
            None => Err("this is not a URL such as \"s3://bucket/prefix\", with only letters, digits and - _ . in its names; the endpoint and the credentials go in AWS_ENDPOINT_URL, AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY".into()),
        }
    }
}

impl fmt::Display for S3Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "s3://{}/{}", self.bucket, self.prefix)
    }
}

/// Where the gateway's Nostr secret key comes from, if the settings override the key file in the
/// data folder.
#[derive(Clone, Debug, PartialEq)]
pub enum IdentitySource {
    Key(Keys),
    File(PathBuf),
}

impl SettingValue for Keys {
    fn read(value: &Value) -> Result<Self, String> {
        key_file::parse(&String::read(value)?)
            .map_err(|reason| format!("it {reason}; give an nsec, as `seedhead key new` makes"))
    }
}

impl IdentitySource {
    pub(super) fn read(raw: &mut RawSettings) -> Result<Option<Self>, Error> {
        match (raw.optional("identity.key")?, raw.path("identity.key_file", None)?) {
            (Some(_), Some(_)) => {
                Err(Error("identity.key and identity.key_file are both set; keep one".into()))
            }
            (key, file) => Ok(key.map(Self::Key).or(file.map(Self::File))),
        }
    }
}

/// The work that a gateway does in a cluster (`cluster.role`).
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ClusterRole {
    /// Serves clients and runs every kind of background job.
    All,
    /// Serves clients, and leaves media conversion, imports and replication to other gateways.
    Server,
    /// Only runs media conversion, imports and replication.
    Worker,
}

impl SettingValue for ClusterRole {
    fn read(value: &Value) -> Result<Self, String> {
        parse_scalar(value, "\"all\", \"server\" or \"worker\"", |text| {
            match text.to_ascii_lowercase().as_str() {
                "all" => Some(Self::All),
                "server" => Some(Self::Server),
                "worker" => Some(Self::Worker),
                _ => None,
            }
        })
    }
}

#[cfg(test)]
proptest::proptest! {
    #![proptest_config(crate::proptest_config::config())]

    #[test]
    fn a_bucket_is_found_however_it_was_typed(scheme in "[sS]3", names in proptest::collection::vec("[a-z0-9][a-zA-Z._-]{0,5}", 1..4), end in "/{0,2} ?") {
        let url = S3Url::read(&format!(" {scheme}://{}{end}", names.join("/")).into());
        proptest::prop_assert_eq!(url, Ok(S3Url { bucket: names[0].clone(), prefix: names[1..].join("/") }));
    }

    #[test]
    fn a_refusal_repeats_no_secret(secret in "hunter[0-9]{3}[/#?]", scheme in "s3|https|mysql") {
        let url = Value::from(format!("{scheme}://me:{secret}@host/name"));
        for refusal in [S3Url::read(&url).unwrap_err(), DatabaseUrl::read(&url).unwrap_err(), Keys::read(&url).unwrap_err()] {
            proptest::prop_assert!(!refusal.contains("hunter"));
        }
    }
}
