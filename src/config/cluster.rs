//! The settings for running several gateways as a cluster: a catalog on PostgreSQL, content in an
//! S3 bucket, the Nostr key that the gateways share, and each gateway's role.

use std::{fmt, net::Ipv4Addr, path::PathBuf};

use nostr::Keys;
use toml::Value;
use url::Url;

use super::{
    Config, Error, key_file,
    source::Source,
    values::{Setting, scalar},
};

/// The URL of a PostgreSQL database. The URL may contain a password, so error messages and debug
/// output never show it.
#[derive(Clone, PartialEq)]
pub struct DatabaseUrl(pub Url);

impl Setting for DatabaseUrl {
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

impl Setting for S3Url {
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

/// A setting that the operator can switch off by writing `false`, an empty string or an empty list.
/// Each of those is read as `None`.
pub struct OrOff<T>(pub Option<T>);

impl<T: Setting> Setting for OrOff<T> {
    fn read(value: &Value) -> Result<Self, String> {
        let is_off = bool::read(value) == Ok(false)
            || Vec::<Value>::read(value).is_ok_and(|list| list.is_empty());
        (!is_off).then(|| T::read(value)).transpose().map(Self)
    }
}

/// Where the gateway's Nostr secret key comes from, if the settings override the key file in the
/// data folder.
#[derive(Clone, Debug, PartialEq)]
pub enum Identity {
    Key(Keys),
    File(PathBuf),
}

impl Setting for Keys {
    fn read(value: &Value) -> Result<Self, String> {
        key_file::parse(&String::read(value)?)
            .map_err(|reason| format!("it {reason}; give an nsec, as `seedhead key new` makes"))
    }
}

impl Identity {
    pub(super) fn read(source: &mut Source) -> Result<Option<Self>, Error> {
        match (source.optional("identity.key")?, source.path("identity.key_file", None)?) {
            (Some(_), Some(_)) => {
                Err(Error("identity.key and identity.key_file are both set; keep one".into()))
            }
            (key, file) => Ok(key.map(Self::Key).or(file.map(Self::File))),
        }
    }
}

/// The work that a gateway does in a cluster (`cluster.role`).
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    /// Serves clients and runs every kind of background job.
    All,
    /// Serves clients, and leaves media conversion, imports and replication to other gateways.
    Server,
    /// Only runs media conversion, imports and replication.
    Worker,
}

impl Setting for Role {
    fn read(value: &Value) -> Result<Self, String> {
        scalar(value, "\"all\", \"server\" or \"worker\"", |text| {
            match text.to_ascii_lowercase().as_str() {
                "all" => Some(Self::All),
                "server" => Some(Self::Server),
                "worker" => Some(Self::Worker),
                _ => None,
            }
        })
    }
}

impl Config {
    /// Whether the catalog is on PostgreSQL and the content is in S3, so that other gateways may be
    /// sharing both.
    pub fn is_shared(&self) -> bool {
        self.storage.database_url.is_some() && self.storage.s3_url.is_some()
    }

    /// Loads the gateway's Nostr key pair from the `identity` settings, or else from the data
    /// folder.
    pub fn keys(&self) -> Result<Keys, Error> {
        match &self.identity {
            Some(Identity::Key(keys)) => Ok(keys.clone()),
            Some(Identity::File(path)) => {
                key_file::read(path).map_err(|error| Error(format!("identity.key_file: {error}")))
            }
            None => key_file::read(&self.key_path()),
        }
    }

    /// Checks that `cluster.role` is possible with this storage, and adjusts the other settings to
    /// it.
    ///
    /// A worker may be given the same config file as the other gateways, but must not serve peers.
    /// So its seeder and UDP tracker move to free loopback ports, and it neither maps ports nor
    /// announces itself on the local network.
    pub(super) fn take_role(mut self) -> Result<Self, Error> {
        if self.role != Role::All && !self.is_shared() {
            return Err(Error(
                "cluster.role needs both storage.database_url and storage.s3_url, or no gateway would do the rest".into(),
            ));
        }
        if self.role == Role::Worker {
            self.seeder.listen.address = (Ipv4Addr::LOCALHOST, 0).into();
            self.tracker.udp_listen.address = (Ipv4Addr::LOCALHOST, 0).into();
            (self.seeder.port_mapping, self.seeder.local_discovery) = (false, false);
        }
        Ok(self)
    }
}

#[cfg(test)]
proptest::proptest! {
    #![proptest_config(crate::properties::config())]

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
