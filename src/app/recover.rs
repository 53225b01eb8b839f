//! Rebuilds a lost gateway from its replicas on other servers.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use nostr::Keys;

use super::{
    data_dir::{self, DataDir},
    services::{close, open_library},
    store_location,
};
use crate::{
    config::{Config, key_file},
    replica::{ReplicaInventory, RestoreReport},
    store::{keyring, replace_file},
};

const ENCRYPTION_KEY_HINT: &str =
    "if the gateway had an encryption key, give that one in encryption.key or encryption.key_file";

/// Restores everything that the replica servers hold. `key` is a file with the gateway's identity
/// key. Calls `progress` with the number of bytes restored so far, and the total. Returns what was
/// restored and, if something may be missing, a message for the operator.
pub async fn from_replicas(
    config: &Config,
    key: Option<&Path>,
    progress: impl Fn(u64, u64),
) -> Result<(RestoreReport, Option<String>)> {
    ensure!(
        !config.replicas.servers.is_empty(),
        "there are no servers to restore from; set replicas.servers as it was"
    );
    let keys = keys(config, key)?;
    let master = keyring::master_key(&config.encryption, &config.data_dir);
    let master = match config.encryption.key_file {
        Some(_) => Some(master?.0),
        None => master.ok().map(|(key, _)| key),
    };
    data_dir::require_owner(&config.data_dir)?;
    let found = ReplicaInventory::search_servers(config, &keys, master.as_ref()).await;
    let unread: Vec<_> = found
        .unreadable
        .iter()
        .map(|(reason, count)| format!("{count} manifest(s) cannot be read: {reason}"))
        .collect();
    if found.is_empty() {
        let npub = key_file::npub(&keys);
        if let Some(unread) = unread.first() {
            bail!("{unread}; {ENCRYPTION_KEY_HINT}");
        }
        let cause = found.warnings.first().map(String::as_str);
        bail!(
            "the servers have no manifest of {npub} to restore from: {}",
            cause.unwrap_or("is it the gateway's key, and are these its servers?")
        );
    }
    found.warnings.iter().chain(&unread).for_each(|warning| tracing::warn!("{warning}"));
    let wrapped = found.keyring();
    ensure!(
        wrapped.is_none() || config.encryption.enabled,
        "these replicas are encrypted, and would be replaced by plain ones; set encryption.enabled = true"
    );

    let data_dir = DataDir::open(config)?;
    if config.identity.is_none() && !config.key_path().exists() {
        key_file::create(&config.key_path(), &keys)?;
    }
    if let Some(lines) = wrapped {
        adopt_keyring(config, &data_dir, &lines).await?;
    }
    let storage = open_library(config, &data_dir).await?.storage;
    let replicas = storage.replicas.as_ref().context("there are no replicas")?;
    let restored = replicas.restore(&found, &storage.store, &storage.media, progress).await;
    close(&storage).await;
    let restored = restored?;
    let shortfall = shortfall(&restored, &found);
    Ok((restored, shortfall))
}

/// The message that tells the operator what could not be restored, and what to do. `None` if
/// nothing is missing.
fn shortfall(restored: &RestoreReport, found: &ReplicaInventory) -> Option<String> {
    let remedy = match found.all_servers_answered {
        true => "every server in replicas.servers has answered, so add any that is missing there",
        false => "run this again when more servers are back",
    };
    let count = restored.failed.len() + found.unreadable.values().sum::<usize>();
    match (restored.failed.first(), found.unreadable.keys().next(), &found.incomplete_reason) {
        (Some(failed), ..) => {
            Some(format!("{count} could not be restored ({}); {remedy}", failed.reason))
        }
        (_, Some(reason), _) => {
            Some(format!("{count} could not be restored ({reason}); {ENCRYPTION_KEY_HINT}"))
        }
        (.., Some(doubt)) => {
            Some(format!("files may be missing, and deleted ones may be back: {doubt}; {remedy}"))
        }
        _ => None,
    }
}

/// The gateway's identity key, from `file` or else from the settings or the data folder. Fails if
/// the two differ.
fn keys(config: &Config, file: Option<&Path>) -> Result<Keys> {
    let own = (config.identity.is_some() || config.key_path().exists())
        .then(|| config.keys())
        .transpose()?;
    match (file.map(key_file::read).transpose()?, own) {
        (Some(given), Some(own)) if given != own => bail!(
            "this gateway has another key already, and a key is never overwritten; move {} away, or set another data_dir or identity",
            config.data_dir.display()
        ),
        (given, own) => given.or(own).context("this needs the key that the gateway had; give your copy of gateway.key with --key FILE"),
    }
}

/// Adopts the keyring that was stored with the replicas, so that the existing shards stay valid. A
/// store that already has a keyring keeps it, and later encrypts and sends its shards again.
async fn adopt_keyring(config: &Config, data_dir: &DataDir, lines: &str) -> Result<()> {
    if !config.is_shared() {
        let file = data_dir.path.join(keyring::FILE);
        keyring::require_if_encrypted(&data_dir.path)?;
        return Ok(if file.exists() { Ok(()) } else { replace_file(&file, lines.as_bytes()) }?);
    }
    let catalog = store_location::open_catalog(config, data_dir).await?;
    let mut tx = catalog.begin().await?;
    if store_location::keyring_text(config, &catalog).await?.is_none()
        && catalog.other_gateways().await?.is_empty()
    {
        tx.put_persisted_value(keyring::CATALOG_KEY, &lines).await?;
    }
    Ok(tx.commit().await?)
}
