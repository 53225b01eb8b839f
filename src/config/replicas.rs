//! The settings for replicas: erasure-coded backup copies of content on other Blossom servers.

use std::time::Duration;

use toml::Value;

use super::{Error, Pick, PublicUrl, cluster::OrOff, source::Source, values::Setting};

const MAX_SERVERS: usize = 100;
const MAX_RULES: usize = 100;
/// The most data shards, and separately the most parity shards, in a stripe. The limit bounds
/// memory: a whole stripe is held in memory, at 2 MiB per shard.
pub const MAX_SHARDS: usize = 32;

/// The `[replicas]` section of the settings: which files are backed up to which Blossom servers,
/// and with how much redundancy.
#[derive(Clone, Debug, PartialEq)]
pub struct Replicas {
    /// The servers that store shards. If the list is empty, replication is off.
    pub servers: Vec<PublicUrl>,
    pub data_shards: usize,
    pub parity_shards: usize,
    pub audit_interval: Duration,
    /// How long a restore keeps retrying a server that fails.
    pub retry_for: Duration,
    /// Only files and folders that match one of these filters are replicated. If the list is empty,
    /// everything is replicated.
    pub rules: Vec<Pick>,
}

impl Replicas {
    pub(super) fn read(source: &mut Source, own: Option<&PublicUrl>) -> Result<Self, Error> {
        let replicas = Self {
            servers: source.get("replicas.servers", OrOff(None))?.0.unwrap_or_default(),
            data_shards: source.get("replicas.data_shards", OrOff(None))?.0.unwrap_or(4),
            parity_shards: source.get("replicas.parity_shards", OrOff(None))?.0.unwrap_or(2),
            audit_interval: source.get("replicas.audit_interval", Duration::from_secs(86_400))?,
            retry_for: source.get("replicas.retry_for", Duration::from_secs(30))?,
            rules: source.get("replicas.rules", Vec::new())?,
        };
        match replicas.fault(own).filter(|_| !replicas.servers.is_empty()) {
            Some(fault) => Err(Error(fault)),
            None => Ok(replicas),
        }
    }

    fn fault(&self, own: Option<&PublicUrl>) -> Option<String> {
        let Self { servers, data_shards: data, parity_shards: parity, .. } = self;
        let (count, needed) = (servers.len(), (data + parity).div_ceil(*parity));
        let twice = (1..count).find(|&at| servers[..at].contains(&servers[at]));
        Some(if count > MAX_SERVERS || self.rules.len() > MAX_RULES {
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
            return None;
        })
    }
}

impl Setting for Pick {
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
