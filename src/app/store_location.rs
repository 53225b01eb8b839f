//! Opens the catalog and the bucket that the settings name, and checks that they and the data
//! folder belong to the same store. A catalog that was paired with another store's objects would
//! remove those objects as unused.

use std::{fs, io};

use anyhow::{Context, Result, bail, ensure};
use nostr::{Keys, PublicKey};
use serde::{Deserialize, Serialize};

use super::data_dir::{self, DataDir, FORMAT, MOVED_CATALOG};
use crate::{
    catalog::{Catalog, Transaction},
    cluster,
    config::{Config, DatabaseUrl, text},
    store::{Bucket, STORE_MARKER, StoreEncryption, keyring, replace_file},
};

/// The persisted value that holds the store's random name.
pub const STORE_NAME_KEY: &str = "store name";
/// The persisted value that holds the [`StorageBackendKind`].
pub const CONTENT_LOCATION_KEY: &str = "content is in";
/// The persisted value that holds the public key of the gateways that share the catalog.
pub const GATEWAY_IDENTITY_KEY: &str = "identity";
/// The persisted value that says how far `seedhead migrate` has copied content into a bucket.
pub const MIGRATION_PROGRESS_KEY: &str = "copied to a bucket";

/// Whether a catalog's content is in a data folder or in a bucket. A SQLite catalog that does not
/// record this has its content in the same data folder.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum StorageBackendKind {
    Folder,
    Bucket,
}

pub async fn open_catalog(config: &Config, data_dir: &DataDir) -> Result<Catalog> {
    let catalog = match &config.storage.database_url {
        Some(url) if config.is_shared() => connect(url).await?.in_cluster(),
        Some(url) => connect(url).await?,
        None => {
            let path = data_dir.catalog();
            Catalog::open(&path).await.with_context(|| format!("cannot open {}", path.display()))?
        }
    };
    Ok(if config.replicas.servers.is_empty() { catalog } else { catalog.replicating() })
}

/// The text of the store's keyring, if it has one.
pub async fn keyring_text(config: &Config, catalog: &Catalog) -> Result<Option<String>> {
    let file = config.data_dir.join(keyring::FILE);
    match catalog.is_shared() {
        true => Ok(catalog.persisted_value(keyring::CATALOG_KEY).await?),
        false => Ok(file.exists().then(|| text::read(&file)).transpose()?),
    }
}

pub async fn connect(DatabaseUrl(url): &DatabaseUrl) -> Result<Catalog> {
    Catalog::connect(url).await.context("cannot open the database (storage.database_url)")
}

pub fn open_bucket(config: &Config) -> Result<Option<Bucket>> {
    let bucket = config.storage.s3_url.as_ref().map(Bucket::new).transpose();
    bucket.context("cannot use the AWS_* variables (for storage.s3_url)")
}

/// Returns the store's random name, and creates the name on first use. The name distinguishes this
/// store from an empty store with the same identity key, whose backup would otherwise wipe this
/// store's backup.
pub async fn name(catalog: &Catalog) -> Result<String> {
    if let Some(name) = catalog.persisted_value(STORE_NAME_KEY).await? {
        return Ok(name);
    }
    let mut tx = catalog.begin().await?;
    let name = catalog
        .persisted_value(STORE_NAME_KEY)
        .await?
        .unwrap_or_else(|| hex::encode(rand::random::<[u8; 16]>()));
    tx.put_persisted_value(STORE_NAME_KEY, &name).await?;
    Ok(tx.commit().await.map(|()| name)?)
}

/// The `STORE` object in a bucket, or the `STORE` file in a data folder. It holds the data format,
/// and the name of the store that the objects there belong to.
pub struct StoreIdentityMarker<'a> {
    pub config: &'a Config,
    pub bucket: Option<&'a Bucket>,
    pub name: String,
}

impl StoreIdentityMarker<'_> {
    fn location(&self) -> String {
        match &self.config.storage.s3_url {
            Some(url) => format!("{url} (storage.s3_url)"),
            None => self.config.data_dir.display().to_string(),
        }
    }

    /// Whether the marker exists. Fails if it names another store, or a data format that this
    /// release cannot read.
    pub async fn exists(&self) -> Result<bool> {
        let found = match self.bucket {
            Some(bucket) => bucket.read_marker().await,
            None => match fs::read_to_string(self.config.data_dir.join(STORE_MARKER)) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
                read => read.map(Some),
            },
        };
        let hint =
            self.bucket.map_or("", |_| " with AWS_ENDPOINT_URL and the other AWS_* variables");
        let Some(found) =
            found.with_context(|| format!("cannot read {}{hint}", self.location()))?
        else {
            return Ok(false);
        };
        let (format, name) = found.trim().split_once(' ').unwrap_or_default();
        ensure!(
            name == self.name,
            "{} holds the content of another catalog; set storage.database_url to that one's, or choose an empty place",
            self.location()
        );
        data_dir::check_format(format, &std::path::Path::new(&self.location()).join(STORE_MARKER))
            .map(|()| true)
    }

    pub async fn write(&self) -> Result<()> {
        let text = format!("{FORMAT} {}\n", self.name);
        let written = match self.bucket {
            Some(bucket) => bucket.write_marker(text).await,
            None => replace_file(&self.config.data_dir.join(STORE_MARKER), text.as_bytes()),
        };
        written.with_context(|| format!("cannot write to {}", self.location()))
    }

    pub fn content_location(&self) -> StorageBackendKind {
        if self.bucket.is_some() { StorageBackendKind::Bucket } else { StorageBackendKind::Folder }
    }
}

/// Fails if a new SQLite catalog is about to be created for a bucket that another store uses. Call
/// this before opening the catalog, because a new catalog file would be in the way once the
/// settings are corrected.
pub async fn refuse_taken_bucket(
    config: &Config,
    data_dir: &DataDir,
    bucket: Option<&Bucket>,
) -> Result<()> {
    if bucket.is_some() && config.storage.database_url.is_none() && !data_dir.has_catalog() {
        StoreIdentityMarker { config, bucket, name: String::new() }.exists().await?;
    }
    Ok(())
}

/// Fails unless the catalog's content is where the settings say. An empty catalog adopts the
/// location in the settings.
pub async fn check_content_location(
    config: &Config,
    catalog: &Catalog,
    bucket: Option<&Bucket>,
) -> Result<()> {
    let mut recorded: Option<StorageBackendKind> =
        catalog.persisted_value(CONTENT_LOCATION_KEY).await?;
    ensure!(
        bucket.is_some() || recorded != Some(StorageBackendKind::Bucket),
        "this catalog's content is in a bucket; set storage.s3_url"
    );
    if bucket.is_none()
        && catalog.persisted_value::<serde_json::Value>(MIGRATION_PROGRESS_KEY).await?.is_some()
    {
        // Discard the progress of an unfinished migration. Content that is added from now on may
        // sort before the point that the migration had reached, and would be skipped.
        let mut tx = catalog.begin().await?;
        tx.remove_persisted_value(MIGRATION_PROGRESS_KEY).await?;
        tx.commit().await?;
    }
    if bucket.is_none() && config.storage.database_url.is_none() {
        // On a full disk this fails, and the name is created at a later start.
        let _ = name(catalog).await;
        return Ok(());
    }
    ensure!(
        recorded.is_some() || !config.data_dir.join(MOVED_CATALOG).exists(),
        "the catalog of {} is not in this database; correct storage.database_url, or finish the move with `seedhead migrate`",
        config.data_dir.display()
    );
    let marker = StoreIdentityMarker { config, bucket, name: name(catalog).await? };
    if recorded.is_none() && catalog.store_quota_used().await? == 0 {
        marker.exists().await?;
        let mut tx = catalog.begin().await?;
        recorded = catalog.persisted_value(CONTENT_LOCATION_KEY).await?;
        if recorded.is_none() {
            marker.write().await?;
            tx.put_persisted_value(
                CONTENT_LOCATION_KEY,
                &recorded.insert(marker.content_location()),
            )
            .await?;
            tx.commit().await?;
        }
    }
    // Read the location again, because a gateway that started at the same time may have stored
    // content by now.
    match (catalog.persisted_value(CONTENT_LOCATION_KEY).await?, marker.content_location()) {
        (None | Some(StorageBackendKind::Folder), StorageBackendKind::Bucket) => bail!(
            "this gateway's content is not in a bucket yet; stop it and run `seedhead migrate`, or remove storage.s3_url"
        ),
        _ if marker.exists().await? => Ok(()),
        (_, StorageBackendKind::Bucket) => {
            bail!(
                "this catalog's content is not in {}, which has no {STORE_MARKER} object",
                marker.location()
            )
        }
        (_, StorageBackendKind::Folder) => bail!(
            "this catalog's content is in another data folder than {}; for several gateways, set storage.s3_url too",
            marker.location()
        ),
    }
}

/// Registers this gateway with the others that share the catalog, and checks that it has the same
/// identity key. Returns that key and the store's encryption.
pub async fn join_cluster(
    config: &Config,
    catalog: &Catalog,
    data_dir: &DataDir,
) -> Result<(Keys, StoreEncryption)> {
    let mut tx = catalog.begin().await?;
    let is_alone = tx.join_cluster(cluster::LEASE_DURATION).await?;
    let recorded: Option<PublicKey> = catalog.persisted_value(GATEWAY_IDENTITY_KEY).await?;
    let remedy = "gateways that share a catalog need the same identity.key or identity.key_file; the first one's key is its gateway.key";
    ensure!(
        recorded.is_none() || config.identity.is_some() || config.key_path().exists(),
        "this gateway has no key: {remedy}"
    );
    let keys = data_dir.keys(config)?;
    if recorded != Some(keys.public_key()) {
        ensure!(
            recorded.is_none() || (is_alone && config.identity.is_some()),
            "this gateway has another key than the others: {remedy}"
        );
        tx.put_persisted_value(GATEWAY_IDENTITY_KEY, &keys.public_key()).await?;
    }
    let others = catalog.other_gateways().await?;
    ensure!(
        config.encryption.enabled
            || !others.iter().flat_map(|it| &it.settings).any(|it| it.encrypts),
        "the other gateways encrypt what they store; set encryption.enabled = true, or stop them all before you turn it off"
    );
    let encryption = unlock(config, catalog, &mut tx, is_alone).await?;
    tx.commit().await?;
    Ok((keys, encryption))
}

/// Unlocks the keyring in a shared catalog. Creates the keyring when encryption is first turned on,
/// which requires that no other gateway is running.
async fn unlock(
    config: &Config,
    catalog: &Catalog,
    tx: &mut Transaction,
    is_alone: bool,
) -> Result<StoreEncryption> {
    let lines = match catalog.persisted_value::<String>(keyring::CATALOG_KEY).await? {
        Some(lines) => lines,
        None if !config.encryption.enabled => return Ok(StoreEncryption::default()),
        None => {
            ensure!(
                is_alone,
                "the other gateways could not read what this one encrypts; stop them all before you turn encryption on"
            );
            let lines = keyring::create_shared(&config.encryption)?;
            tx.put_persisted_value(keyring::CATALOG_KEY, &lines).await.map(|()| lines)?
        }
    };
    keyring::unlock_shared(&config.encryption, &lines)
}
