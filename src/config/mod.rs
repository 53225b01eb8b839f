//! The gateway's settings: their defaults, and how they are read from a TOML file and from
//! environment variables.
//!
//! Fields are named after their settings. `config.toml` explains each setting to operators, and a
//! test checks that the values in that file equal the defaults here.

mod cluster;
mod encryption;
mod fetch;
pub mod key_file;
mod limits;
mod media;
mod nostr;
mod replicas;
mod retention;
mod source;
mod swarm;
#[cfg(test)]
mod tests;
pub mod text;
mod values;

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    path::{Path, PathBuf},
    time::Duration,
};

pub use self::nostr::{Channels, Follow, Nostr, Proxy};
use ::nostr::PublicKey;
pub use cluster::{DatabaseUrl, Identity, Role, S3Url};
pub use encryption::{Encryption, MasterKey};
pub use fetch::{Fetch, Mirror, Mirrored, Origin};
use ipnet::IpNet;
pub use limits::{Limits, Rate};
pub use media::{Images, Video};
pub use replicas::{MAX_SHARDS, Replicas};
pub use retention::{Pick, Retention, Rule};
pub use source::Given;
pub use swarm::{Dht, Listen, PUBLIC_ROUTERS, Seeder, Tracker};
pub use values::{LogFormat, PublicUrl, Size, from_text};

use self::{cluster::OrOff, source::Source};
use crate::content::{TypePattern, Visibility};

/// The name of the file in the data folder that holds the gateway's Nostr secret key.
pub const KEY_FILE: &str = "gateway.key";

/// An invalid setting, or a config or key file that cannot be read or written. The message is one
/// line for the operator: it names the setting or file, the problem and the remedy.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

/// All of the gateway's settings, validated and with defaults filled in.
#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub data_dir: PathBuf,
    pub admins: Vec<PublicKey>,
    pub log_level: tracing::Level,
    pub log_format: LogFormat,
    pub http: Http,
    pub storage: Storage,
    pub identity: Option<Identity>,
    pub role: Role,
    pub encryption: Encryption,
    pub uploads: Uploads,
    pub limits: Limits,
    pub retention: Retention,
    pub health: Health,
    pub seeder: Seeder,
    pub tracker: Tracker,
    pub dht: Dht,
    pub video: Video,
    pub images: Images,
    pub nostr: Nostr,
    pub channels: Channels,
    pub fetch: Fetch,
    pub replicas: Replicas,
}

/// The `[http]` section of the settings: the HTTP listener and its timeouts.
#[derive(Clone, Debug, PartialEq)]
pub struct Http {
    pub listen: SocketAddr,
    pub public_url: Option<PublicUrl>,
    pub trusted_proxies: Vec<IpNet>,
    pub max_connections: usize,
    pub idle_timeout: Duration,
    pub drain_timeout: Duration,
    pub access_log: bool,
}

/// The `[storage]` section of the settings: where content and the catalog are kept, the piece
/// cache, and the background scrub that re-verifies content.
#[derive(Clone, Debug, PartialEq)]
pub struct Storage {
    pub chunk_threshold: Size,
    pub cache_size: Size,
    pub quota: Option<Size>,
    pub min_free: Option<Size>,
    pub scrub: bool,
    pub scrub_interval: Duration,
    pub scrub_rate: Rate,
    pub database_url: Option<DatabaseUrl>,
    pub s3_url: Option<S3Url>,
}

/// The `[health]` section of the settings: when and how the operator is alerted to poor health.
#[derive(Clone, Debug, PartialEq)]
pub struct Health {
    pub threshold: Option<usize>,
    pub interval: Duration,
    pub webhook: Option<url::Url>,
}

/// The `[uploads]` section of the settings: who may upload, what types, and how much.
#[derive(Clone, Debug, PartialEq)]
pub struct Uploads {
    pub allow: Vec<PublicKey>,
    pub anonymous: bool,
    pub max_size: Size,
    pub quota: Size,
    pub types: Vec<TypePattern>,
    pub default_visibility: Visibility,
    pub expiry: Duration,
    pub max_concurrent: usize,
    pub always_answer_200: bool,
}

impl Config {
    /// Reads `file`, or else `./config.toml` if that exists. Environment variables override the
    /// file.
    pub fn load(file: Option<&Path>) -> Result<Self, Error> {
        Ok(Self::load_with_given(file)?.0)
    }

    /// Like [`Self::load`], but also returns the unparsed values, so that a later reload can tell
    /// which settings have changed.
    pub fn load_with_given(file: Option<&Path>) -> Result<(Self, Given), Error> {
        let file = file.or(Some(Path::new("config.toml")).filter(|default| default.exists()));
        let mut source = Self::source(file)?;
        let given = source.given();
        Ok((Self::from_source(&mut source)?, given))
    }

    /// Like [`Self::load`], but never looks for `./config.toml`: without `file`, only environment
    /// variables are read.
    pub fn read(file: Option<&Path>) -> Result<Self, Error> {
        Self::from_source(&mut Self::source(file)?)
    }

    fn source(file: Option<&Path>) -> Result<Source, Error> {
        let mut source = Source::default();
        if let Some(file) = file {
            source.add_file(file, &text::read(file)?)?;
        }
        source.add_environment(std::env::vars_os().map(|(name, value)| {
            (name.to_string_lossy().into_owned(), value.to_string_lossy().into_owned())
        }));
        Ok(source)
    }

    fn from_source(source: &mut Source) -> Result<Self, Error> {
        let public_url: Option<PublicUrl> = source.optional("http.public_url")?;
        let live = public_url.as_ref().is_some_and(PublicUrl::is_live);
        let fetch = Fetch::read(source)?;
        let replicas = Replicas::read(source, public_url.as_ref())?;
        let config = Self {
            data_dir: source.path("data_dir", Some("data"))?.unwrap_or_default(),
            admins: source.get("admins", Vec::new())?,
            log_level: source.get("log_level", tracing::Level::INFO)?,
            log_format: source.get("log_format", LogFormat::Text)?,
            http: Http {
                listen: source.get("http.listen", (Ipv4Addr::LOCALHOST, 9877).into())?,
                public_url,
                trusted_proxies: source.get("http.trusted_proxies", Vec::new())?,
                max_connections: source.get("http.max_connections", 4096)?,
                idle_timeout: source.get("http.idle_timeout", Duration::from_secs(60))?,
                drain_timeout: source.get("http.drain_timeout", Duration::from_secs(30))?,
                access_log: source.get("http.access_log", false)?,
            },
            storage: Storage {
                chunk_threshold: source.get("storage.chunk_threshold", Size(100_000_000))?,
                cache_size: source.get("storage.cache_size", Size(256 << 20))?,
                quota: source.optional("storage.quota")?,
                min_free: source.optional("storage.min_free")?,
                scrub: source.get("storage.scrub", true)?,
                scrub_interval: source
                    .get("storage.scrub_interval", Duration::from_secs(30 * 86_400))?,
                scrub_rate: source.get("storage.scrub_rate", Rate(5_000_000))?,
                database_url: source.get("storage.database_url", OrOff(None))?.0,
                s3_url: source.get("storage.s3_url", OrOff(None))?.0,
            },
            identity: Identity::read(source)?,
            role: source.get("cluster.role", Role::All)?,
            encryption: Encryption::read(source)?,
            limits: Limits::read(source)?,
            retention: Retention::read(source)?,
            health: Health {
                threshold: source.optional("health.threshold")?,
                interval: source.get("health.interval", Duration::from_secs(30))?,
                webhook: source.optional("health.webhook")?,
            },
            uploads: Uploads {
                allow: source.get("uploads.allow", Vec::new())?,
                anonymous: source.get("uploads.anonymous", false)?,
                max_size: source.get("uploads.max_size", Size(100_000_000_000))?,
                quota: source.get("uploads.quota", Size(10_000_000_000))?,
                types: source.get("uploads.types", Vec::new())?,
                default_visibility: source
                    .get("uploads.default_visibility", Visibility::Unlisted)?,
                expiry: source.get("uploads.expiry", Duration::from_secs(86_400))?,
                max_concurrent: source.get("uploads.max_concurrent", 256)?,
                always_answer_200: source.get("uploads.always_answer_200", false)?,
            },
            seeder: Seeder::read(source, live)?,
            tracker: Tracker::read(source, live)?,
            dht: Dht::read(source, live)?,
            video: Video::read(source)?,
            images: Images::read(source)?,
            nostr: Nostr::read(source, live, fetch.follows())?,
            channels: Channels::read(source)?,
            fetch,
            replicas,
        };
        source.refuse_unknown()?;
        config.take_role()
    }

    /// The host name or IP address at which peers reach the seeder and the UDP tracker.
    pub fn swarm_host(&self) -> Option<String> {
        let chosen = self.seeder.public_host.as_ref().map(|host| host.0.clone());
        chosen.or_else(|| self.http.public_url.as_ref().map(PublicUrl::host))
    }

    /// The path of the gateway's key file in the data folder. The `identity` settings override this
    /// file.
    pub fn key_path(&self) -> PathBuf {
        self.data_dir.join(KEY_FILE)
    }
}

/// The address at which a program on this machine can connect to a socket bound to `address`. A
/// wildcard address (`0.0.0.0` or `[::]`) becomes 127.0.0.1.
pub fn reachable(mut address: SocketAddr) -> SocketAddr {
    match address.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) | IpAddr::V6(Ipv6Addr::UNSPECIFIED) => {
            address.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        _ => {}
    }
    address
}
