//! The gateway's settings: their defaults, and how they are read from a TOML file and from
//! environment variables.
//!
//! Fields are named after their settings. `config.toml` explains each setting to operators, and a
//! test checks that the values in that file equal the defaults here.

mod cluster;
mod encryption;
mod error;
mod fetch;
pub mod key_file;
mod limits;
mod media;
mod nostr;
mod raw_settings;
mod replicas;
mod retention;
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

pub use self::nostr::{ChannelsConfig, NostrConfig, PublisherKeys, SocksProxy, is_safe_to_publish};
use ::nostr::{Keys, PublicKey};
pub use cluster::{ClusterRole, DatabaseUrl, IdentitySource, S3Url};
pub use encryption::{EncryptionConfig, MasterKey};
pub use error::Error;
pub use fetch::{FetchConfig, MirrorConfig, MirroredPublisher, OriginConfig};
use ipnet::IpNet;
pub use limits::{ByteRate, LimitsConfig};
pub use media::{ImagesConfig, VideoConfig};
pub use raw_settings::SettingsSnapshot;
pub use replicas::{MAX_SHARDS, ReplicasConfig};
pub use retention::{FileFilter, RetentionConfig, RetentionRule};
pub use swarm::{DhtConfig, ListenAddress, PUBLIC_ROUTERS, SeederConfig, TrackerConfig};
pub use values::{ByteCount, LogFormat, PublicUrl, parse_option};

use self::{raw_settings::RawSettings, values::DisableableSetting};
use crate::content::{MediaTypePattern, Visibility};

/// The name of the file in the data folder that holds the gateway's Nostr secret key.
pub const KEY_FILE: &str = "gateway.key";

/// All of the gateway's settings, validated and with defaults filled in.
#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub data_dir: PathBuf,
    pub admins: Vec<PublicKey>,
    pub log_level: tracing::Level,
    pub log_format: LogFormat,
    pub http: HttpConfig,
    pub storage: StorageConfig,
    pub identity: Option<IdentitySource>,
    pub role: ClusterRole,
    pub encryption: EncryptionConfig,
    pub uploads: UploadsConfig,
    pub limits: LimitsConfig,
    pub retention: RetentionConfig,
    pub health: HealthConfig,
    pub seeder: SeederConfig,
    pub tracker: TrackerConfig,
    pub dht: DhtConfig,
    pub video: VideoConfig,
    pub images: ImagesConfig,
    pub nostr: NostrConfig,
    pub channels: ChannelsConfig,
    pub fetch: FetchConfig,
    pub replicas: ReplicasConfig,
}

/// The `[http]` section of the settings: the HTTP listener and its timeouts.
#[derive(Clone, Debug, PartialEq)]
pub struct HttpConfig {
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
pub struct StorageConfig {
    pub chunk_threshold: ByteCount,
    pub cache_size: ByteCount,
    pub quota: Option<ByteCount>,
    pub min_free: Option<ByteCount>,
    pub scrub: bool,
    pub scrub_interval: Duration,
    pub scrub_rate: ByteRate,
    pub database_url: Option<DatabaseUrl>,
    pub s3_url: Option<S3Url>,
}

/// The `[health]` section of the settings: when and how the operator is alerted to poor health.
#[derive(Clone, Debug, PartialEq)]
pub struct HealthConfig {
    pub threshold: Option<usize>,
    pub interval: Duration,
    pub webhook: Option<url::Url>,
}

/// The `[uploads]` section of the settings: who may upload, what types, and how much.
#[derive(Clone, Debug, PartialEq)]
pub struct UploadsConfig {
    pub allow: Vec<PublicKey>,
    pub anonymous: bool,
    pub max_size: ByteCount,
    pub quota: ByteCount,
    pub types: Vec<MediaTypePattern>,
    pub default_visibility: Visibility,
    pub expiry: Duration,
    pub max_concurrent: usize,
    pub always_answer_200: bool,
}

impl Config {
    /// Reads `file`, or else `./config.toml` if that exists. Environment variables override the
    /// file.
    pub fn load(file: Option<&Path>) -> Result<Self, Error> {
        Ok(Self::load_with_snapshot(file)?.0)
    }

    /// Like [`Self::load`], but also returns the unparsed values, so that a later reload can tell
    /// which settings have changed.
    pub fn load_with_snapshot(file: Option<&Path>) -> Result<(Self, SettingsSnapshot), Error> {
        let file = file.or(Some(Path::new("config.toml")).filter(|default| default.exists()));
        let mut raw = Self::collect(file)?;
        let given = raw.snapshot();
        Ok((Self::from_raw(&mut raw)?, given))
    }

    /// Like [`Self::load`], but never looks for `./config.toml`: without `file`, only environment
    /// variables are read.
    pub fn load_explicit(file: Option<&Path>) -> Result<Self, Error> {
        Self::from_raw(&mut Self::collect(file)?)
    }

    fn collect(file: Option<&Path>) -> Result<RawSettings, Error> {
        let mut raw = RawSettings::default();
        if let Some(file) = file {
            raw.add_file(file, &text::read(file)?)?;
        }
        raw.add_environment(std::env::vars_os().map(|(name, value)| {
            (name.to_string_lossy().into_owned(), value.to_string_lossy().into_owned())
        }));
        Ok(raw)
    }

    fn from_raw(raw: &mut RawSettings) -> Result<Self, Error> {
        let public_url: Option<PublicUrl> = raw.optional("http.public_url")?;
        let live = public_url.as_ref().is_some_and(PublicUrl::is_live);
        let fetch = FetchConfig::read(raw)?;
        let replicas = ReplicasConfig::read(raw, public_url.as_ref())?;
        let config = Self {
            data_dir: raw.path("data_dir", Some("data"))?.unwrap_or_default(),
            admins: raw.get("admins", Vec::new())?,
            log_level: raw.get("log_level", tracing::Level::INFO)?,
            log_format: raw.get("log_format", LogFormat::Text)?,
            http: HttpConfig {
                listen: raw.get("http.listen", (Ipv4Addr::LOCALHOST, 9877).into())?,
                public_url,
                trusted_proxies: raw.get("http.trusted_proxies", Vec::new())?,
                max_connections: raw.get("http.max_connections", 4096)?,
                idle_timeout: raw.get("http.idle_timeout", Duration::from_secs(60))?,
                drain_timeout: raw.get("http.drain_timeout", Duration::from_secs(30))?,
                access_log: raw.get("http.access_log", false)?,
            },
            storage: StorageConfig {
                chunk_threshold: raw.get("storage.chunk_threshold", ByteCount(100_000_000))?,
                cache_size: raw.get("storage.cache_size", ByteCount(256 << 20))?,
                quota: raw.optional("storage.quota")?,
                min_free: raw.optional("storage.min_free")?,
                scrub: raw.get("storage.scrub", true)?,
                scrub_interval: raw
                    .get("storage.scrub_interval", Duration::from_secs(30 * 86_400))?,
                scrub_rate: raw.get("storage.scrub_rate", ByteRate(5_000_000))?,
                database_url: raw.get("storage.database_url", DisableableSetting(None))?.0,
                s3_url: raw.get("storage.s3_url", DisableableSetting(None))?.0,
            },
            identity: IdentitySource::read(raw)?,
            role: raw.get("cluster.role", ClusterRole::All)?,
            encryption: EncryptionConfig::read(raw)?,
            limits: LimitsConfig::read(raw)?,
            retention: RetentionConfig::read(raw)?,
            health: HealthConfig {
                threshold: raw.optional("health.threshold")?,
                interval: raw.get("health.interval", Duration::from_secs(30))?,
                webhook: raw.optional("health.webhook")?,
            },
            uploads: UploadsConfig {
                allow: raw.get("uploads.allow", Vec::new())?,
                anonymous: raw.get("uploads.anonymous", false)?,
                max_size: raw.get("uploads.max_size", ByteCount(100_000_000_000))?,
                quota: raw.get("uploads.quota", ByteCount(10_000_000_000))?,
                types: raw.get("uploads.types", Vec::new())?,
                default_visibility: raw.get("uploads.default_visibility", Visibility::Unlisted)?,
                expiry: raw.get("uploads.expiry", Duration::from_secs(86_400))?,
                max_concurrent: raw.get("uploads.max_concurrent", 256)?,
                always_answer_200: raw.get("uploads.always_answer_200", false)?,
            },
            seeder: SeederConfig::read(raw, live)?,
            tracker: TrackerConfig::read(raw, live)?,
            dht: DhtConfig::read(raw, live)?,
            video: VideoConfig::read(raw)?,
            images: ImagesConfig::read(raw)?,
            nostr: NostrConfig::read(raw, live, fetch.follows())?,
            channels: ChannelsConfig::read(raw)?,
            fetch,
            replicas,
        };
        raw.reject_unknown()?;
        config.apply_role()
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

    /// Whether the catalog is on PostgreSQL and the content is in S3, so that other gateways may be
    /// sharing both.
    pub fn is_shared(&self) -> bool {
        self.storage.database_url.is_some() && self.storage.s3_url.is_some()
    }

    /// Loads the gateway's Nostr key pair from the `identity` settings, or else from the data
    /// folder.
    pub fn keys(&self) -> Result<Keys, Error> {
        match &self.identity {
            Some(IdentitySource::Key(keys)) => Ok(keys.clone()),
            Some(IdentitySource::File(path)) => {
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
    fn apply_role(mut self) -> Result<Self, Error> {
        if self.role != ClusterRole::All && !self.is_shared() {
            return Err(Error(
                "cluster.role needs both storage.database_url and storage.s3_url, or no gateway would do the rest".into(),
            ));
        }
        if self.role == ClusterRole::Worker {
            self.seeder.listen.address = (Ipv4Addr::LOCALHOST, 0).into();
            self.tracker.udp_listen.address = (Ipv4Addr::LOCALHOST, 0).into();
            self.seeder.port_mapping = false;
            self.seeder.local_discovery = false;
        }
        Ok(self)
    }
}

/// The address at which a program on this machine can connect to a socket bound to `address`. A
/// wildcard address (`0.0.0.0` or `[::]`) becomes 127.0.0.1.
pub fn connectable_address(mut address: SocketAddr) -> SocketAddr {
    match address.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) | IpAddr::V6(Ipv6Addr::UNSPECIFIED) => {
            address.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        _ => {}
    }
    address
}
