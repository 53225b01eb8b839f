//! Moves a gateway's content into a bucket, its catalog into PostgreSQL, or both.
//!
//! Objects are copied first, and each is read back and verified. Rows are copied last, in one
//! transaction. Until that transaction commits, the gateway still works with its old settings, and
//! an interrupted run resumes after the last completed batch of content. Nothing is removed from
//! the data folder.

use std::{fs, path::Path};

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;

use super::{
    data_dir::{self, DataDir, MOVED_CATALOG},
    store_location::{
        self, CONTENT_LOCATION_KEY, GATEWAY_IDENTITY_KEY, MIGRATION_PROGRESS_KEY, STORE_NAME_KEY,
        StorageBackendKind, StoreIdentityMarker,
    },
};
use crate::{
    catalog::{Catalog, Transaction},
    config::{Config, text},
    content::{Content, ContentId},
    store::{
        BucketSource, LocalDisk, ObjectDir, Store, copy_to_bucket, describe_unknown, keyring,
        sync_folder, unknown_objects,
    },
};

/// Progress is saved after each batch. A batch ends at this many contents, or at [`BATCH_BYTES`].
const BATCH_CONTENTS: usize = 200;
const BATCH_BYTES: u64 = 1 << 30;

/// What a migration has moved.
#[derive(Default, Serialize)]
pub struct MigrationReport {
    /// The size of all content, if the content was moved into a bucket.
    pub bytes: Option<u64>,
    /// The number of rows, if the catalog was moved into PostgreSQL.
    pub rows: Option<u64>,
}

/// Moves the gateway to the storage that the settings name. Calls `progress` with the number of
/// bytes copied so far, and the total.
pub async fn migrate(config: &Config, progress: impl Fn(u64, u64)) -> Result<MigrationReport> {
    let folder = &config.data_dir;
    let storage = &config.storage;
    ensure!(
        storage.database_url.is_some() || storage.s3_url.is_some(),
        "there is nowhere to move to; set storage.database_url, storage.s3_url or both"
    );
    data_dir::require(folder)?;
    data_dir::require_owner(folder)?;
    let data_dir = DataDir::lock(folder)?;
    keyring::require_if_encrypted(folder)?;
    let encryption = keyring::unlock(&config.encryption, folder)?;
    let shared = ClusterKeys::read(config)?;

    let (source, target) = catalogs(config, &data_dir).await?;
    let bucket = store_location::open_bucket(config)?;
    let is_in_bucket =
        source.persisted_value(CONTENT_LOCATION_KEY).await? == Some(StorageBackendKind::Bucket);
    ensure!(
        bucket.is_some() || !is_in_bucket,
        "this catalog's content is in a bucket; set storage.s3_url too"
    );
    let moves_content = bucket.is_some() && !is_in_bucket;
    if target.is_none() && !moves_content {
        return Ok(MigrationReport::default());
    }
    let marker = StoreIdentityMarker {
        config,
        bucket: bucket.as_ref(),
        name: store_location::name(&source).await?,
    };
    if !marker.exists().await? {
        ensure!(!is_in_bucket, "this catalog's content is in another bucket than storage.s3_url");
        source.save_persisted_value(MIGRATION_PROGRESS_KEY, &None::<ContentId>).await?;
        marker.write().await?;
    }

    let home = marker.content_location();
    let mut moved = MigrationReport::default();
    if let Some(bucket) = bucket.filter(|_| moves_content) {
        let from = ObjectDir::new(folder, encryption.clone());
        let to = BucketSource::new(bucket.clone(), encryption);
        let disk = LocalDisk::open(from.clone(), Some(0))?;
        let store = Store::new(disk, Some(bucket), source.clone(), config);
        let unknown = unknown_objects(&from, &source).await?;
        ensure!(
            unknown.is_empty(),
            "{}; they would be left behind, so nothing was moved; with the old settings, `seedhead check` names them",
            describe_unknown(unknown.len())
        );
        moved.bytes = Some(copy_content(config, &source, &from, &to, progress).await?);
        for upload in source.all_unfinished_uploads().await? {
            store.uploads().copy_upload_to_bucket(&upload).await?;
        }
    }
    let mut tx = target.as_ref().unwrap_or(&source).begin().await?;
    if target.is_some() {
        tx.remove_persisted_value(STORE_NAME_KEY).await?;
        moved.rows = Some(source.transfer(&mut tx).await?);
    }
    tx.remove_persisted_value(MIGRATION_PROGRESS_KEY).await?;
    tx.put_persisted_value(CONTENT_LOCATION_KEY, &home).await?;
    if let Some(shared) = shared {
        shared.save(&mut tx).await?;
    }
    if target.is_some() {
        source.close().await;
        // Rename the SQLite catalog before the commit, so that no gateway can start on rows that
        // are about to become outdated.
        rename_catalog(&data_dir.catalog(), &folder.join(MOVED_CATALOG))?;
    }
    tx.commit().await?;
    target.unwrap_or(source).close().await;
    Ok(moved)
}

/// Opens the gateway's current catalog and, if the catalog is to be moved, the empty database that
/// will receive it.
async fn catalogs(config: &Config, data_dir: &DataDir) -> Result<(Catalog, Option<Catalog>)> {
    let local = data_dir.catalog();
    let moved = data_dir.path.join(MOVED_CATALOG);
    let open = async || {
        Catalog::open(&local).await.with_context(|| format!("cannot open {}", local.display()))
    };
    let Some(url) = &config.storage.database_url else {
        ensure!(
            data_dir.has_catalog(),
            "{} has no catalog; set storage.database_url",
            data_dir.path.display()
        );
        return Ok((open().await?, None));
    };
    let database = store_location::connect(url).await?;
    let home = database.persisted_value::<StorageBackendKind>(CONTENT_LOCATION_KEY).await?;
    match (home, data_dir.has_catalog()) {
        (Some(_), true) => bail!(
            "the database already holds a gateway, and is never overwritten; give an empty one"
        ),
        (Some(StorageBackendKind::Bucket), false) => Ok((database, None)),
        (Some(StorageBackendKind::Folder), false) => {
            let in_folder = Config {
                storage: crate::config::StorageConfig { s3_url: None, ..config.storage.clone() },
                ..config.clone()
            };
            let marker = StoreIdentityMarker {
                config: &in_folder,
                bucket: None,
                name: store_location::name(&database).await?,
            };
            ensure!(
                marker.exists().await?,
                "this catalog's content is in another data folder; run this there"
            );
            Ok((database, None))
        }
        (None, has_catalog) => {
            if !has_catalog {
                ensure!(moved.exists(), "{} has no catalog to move", data_dir.path.display());
                rename_catalog(&moved, &local)?;
            }
            Ok((open().await?, Some(database)))
        }
    }
}

/// Durably renames a SQLite catalog. Fails if the catalog has a non-empty write-ahead log, which
/// means that some program still has it open.
fn rename_catalog(from: &Path, to: &Path) -> Result<()> {
    let log = from.with_extension("sqlite-wal");
    ensure!(
        !fs::metadata(log).is_ok_and(|log| log.len() > 0),
        "another program has {} open; wait for it, and run this again",
        from.display()
    );
    fs::rename(from, to)?;
    Ok(to.parent().map_or(Ok(()), sync_folder)?)
}

/// The next batch of contents to copy, following the content `after`. Empty when there are no more.
pub(super) async fn batch_after(
    catalog: &Catalog,
    mut after: Option<ContentId>,
) -> Result<Vec<Content>> {
    let mut batch = Vec::new();
    let mut size = 0;
    while batch.len() < BATCH_CONTENTS
        && size < BATCH_BYTES
        && let Some(content) = catalog.content_after(after).await?
    {
        after = Some(content.id);
        size += content.size;
        batch.push(content);
    }
    Ok(batch)
}

/// Copies all content into the bucket, resuming an earlier run to the same bucket. Returns the size
/// of all content.
async fn copy_content(
    config: &Config,
    catalog: &Catalog,
    from: &ObjectDir,
    to: &BucketSource,
    progress: impl Fn(u64, u64),
) -> Result<u64> {
    let total = catalog.totals().await?.bytes;
    let url = config.storage.s3_url.as_ref().map(ToString::to_string);
    let saved: Option<(Option<String>, ContentId, u64)> =
        catalog.persisted_value(MIGRATION_PROGRESS_KEY).await?;
    let (mut after, done) = saved
        .filter(|(saved_url, ..)| *saved_url == url)
        .map(|(_, last, done)| (last, done))
        .unzip();
    let done = std::cell::Cell::new(done.unwrap_or(0));
    let mut damaged = Vec::new();
    loop {
        let batch = batch_after(catalog, after).await?;
        let Some(last) = batch.last() else { break };
        after = Some(last.id);
        let advance = |bytes| progress(done.replace(done.get() + bytes) + bytes, total);
        damaged.extend(copy_to_bucket(from, to, &batch, advance).await?);
        if damaged.is_empty() {
            catalog
                .save_persisted_value(MIGRATION_PROGRESS_KEY, &(&url, last.id, done.get()))
                .await?;
        }
    }
    if let Some(first) = damaged.first() {
        bail!(
            "{first} and {} more are damaged, so the gateway stays where it was; with its old settings, run `seedhead check --repair` or remove them, and then run this again",
            damaged.len() - 1
        );
    }
    Ok(total)
}

/// The key information that must move from the data folder into a shared catalog, because every
/// gateway needs it: the public identity key and the keyring.
pub(super) struct ClusterKeys {
    identity: nostr::PublicKey,
    keyring: Option<String>,
}

impl ClusterKeys {
    /// `None` unless the settings describe a store that gateways share.
    pub fn read(config: &Config) -> Result<Option<Self>> {
        if !config.is_shared() {
            return Ok(None);
        }
        let file = config.data_dir.join(keyring::FILE);
        let keyring = file.exists().then(|| text::read(&file)).transpose()?;
        if let Some(lines) = &keyring {
            keyring::unlock_shared(&config.encryption, lines)?;
        }
        Ok(Some(Self { identity: config.keys()?.public_key(), keyring }))
    }

    pub async fn save(self, tx: &mut Transaction) -> Result<()> {
        tx.put_persisted_value(GATEWAY_IDENTITY_KEY, &self.identity).await?;
        Ok(tx.put_persisted_value(keyring::CATALOG_KEY, &self.keyring).await?)
    }
}
