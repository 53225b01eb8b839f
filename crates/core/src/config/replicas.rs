//! The settings for replicas: erasure-coded backup copies of content on other Blossom servers.

use std::time::Duration;

use toml::Value;

use super::{
    Error, FileFilter, PublicUrl,
    raw_settings::RawSettings,
    values::{DisableableSetting, SettingValue},
};

const MAX_SERVERS: usize = 100;
const MAX_RULES: usize = 100;
/// The most data shards, and separately the most parity shards, in a stripe. The limit bounds
/// memory: a whole stripe is held in memory, at 2 MiB per shard.
pub const MAX_SHARDS: usize = 32;

/// The `[replicas]` section of the settings: which files are backed up to which Blossom servers,
/// and with how much redundancy.
#[derive(Clone, Debug, PartialEq)]
pub struct ReplicasConfig {
    /// The servers that store shards. If the list is empty, replication is off.
    pub servers: Vec<PublicUrl>,
    pub data_shards: usize,
    pub parity_shards: usize,
    pub audit_interval: Duration,
    /// How long a restore keeps retrying a server that fails.
    pub retry_for: Duration,
    /// Only files and folders that match one of these filters are replicated. If the list is empty,
    /// everything is replicated.
    pub rules: Vec<FileFilter>,
}

impl ReplicasConfig {
    pub(super) fn read(raw: &mut RawSettings, own: Option<&PublicUrl>) -> Result<Self, Error> {
        let replicas = Self {
            servers: raw.get("replicas.servers", DisableableSetting(None))?.0.unwrap_or_default(),
            data_shards: raw.get("replicas.data_shards", DisableableSetting(None))?.0.unwrap_or(4),
            parity_shards: raw
                .get("replicas.parity_shards", DisableableSetting(None))?
                .0
                .unwrap_or(2),
            audit_interval: raw.get("replicas.audit_interval", Duration::from_secs(86_400))?,
            retry_for: raw.get("replicas.retry_for", Duration::from_secs(30))?,
            rules: raw.get("replicas.rules", Vec::new())?,
        };
        if !replicas.servers.is_empty() {
            replicas.validate(own)?;
        }
        Ok(replicas)
    }

    /// Checks the limits, and that there are enough distinct servers to survive the loss of any one
    /// server. `own` is this gateway's public URL, which must not be among the servers.
    fn validate(&self, own: Option<&PublicUrl>) -> Result<(), Error> {
        let Self { servers, data_shards: data, parity_shards: parity, .. } = self;
        let count = servers.len();
        let needed = (data + parity).div_ceil(*parity);
        let twice = (1..count).find(|&at| servers[..at].contains(&servers[at]));
        let message = if count > MAX_SERVERS || self.rules.len() > MAX_RULES {
            format!("replicas takes up to {MAX_SERVERS} servers and {MAX_RULES} rules")
        } else if *data.max(parity) > MAX_SHARDS {
            format!("replicas.data_shards and replicas.parity_shards are at most {MAX_SHARDS} each")
        } else if let Some(at) = twice {
            format!("replicas.servers has {} twice", servers[at].origin())
        } else if own.is_some_and(|own| servers.contains(own)) {
            "replicas.servers has this gateway's own http.public_url; list only other servers"
                .into()
        } else if count < needed {
            format!(
                "replicas.servers has {count}, and {data} + {parity} shards need at least {needed} servers, so that losing one loses nothing; add servers, or lower replicas.data_shards"
            )
        } else {
            return Ok(());
        };
        Err(Error(message))
    }
}

impl SettingValue for FileFilter {
    fn read(value: &Value) -> Result<Self, String> {
        let table = value.as_table().ok_or("write each rule under its own [[replicas.rules]]")?;
        let mut pick = Self::default();
        for (key, value) in table {
            let read = pick.set(&key.trim().to_ascii_lowercase(), value);
            read.unwrap_or_else(|| Err("a rule has only types, owners and visibility".into()))
                .map_err(|reason| format!("{key}: {reason}"))?;
        }
        Ok(pick)
    }
}
