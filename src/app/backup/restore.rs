//! Restores a backup to where the settings say: the objects to a data folder or a bucket, and the
//! catalog to SQLite or PostgreSQL. An existing gateway or key is never overwritten.

use std::{
    fs::{self, File},
    io,
    path::Path,
    sync::Arc,
};

use anyhow::{Context, Result, bail, ensure};

use super::{
    copy::{BackupReport, ProgressCallback, copy_objects},
    folder::{
        BACKUP_MARKER, KEY_FILES, KeyFiles, NEW_CATALOG, create_new_catalog, in_use_message,
        install_new_catalog, open_new_catalog, require,
    },
};
use crate::{
    app::{
        data_dir::{self, CATALOG_FILE, DataDir},
        migrate::{ClusterKeys, batch_after},
        store_location::{
            self, CONTENT_LOCATION_KEY, STORE_NAME_KEY, StorageBackendKind, StoreIdentityMarker,
        },
    },
    catalog::Catalog,
    config::Config,
    store::{
        Bucket, BucketSource, CopySource, LocalDisk, ObjectCopier, ObjectDir, copy_to_bucket,
        keyring,
    },
};

pub async fn restore(
    config: &Config,
    from: &Path,
    progress: ProgressCallback,
) -> Result<BackupReport> {
    let to = &config.data_dir;
    require(from)?;
    let locks = [File::open(from)?, File::open(from.join(BACKUP_MARKER))?];
    ensure!(locks.iter().all(|lock| lock.try_lock_shared().is_ok()), in_use_message(from));
    keyring::require_if_encrypted(from)?;
    let source = ObjectDir::new(from, keyring::unlock(&config.encryption, from)?);
    refuse_to_overwrite(to, from)?;
    let database = empty_database(config).await?;
    let keys = KeyFiles::read(from, config.identity.is_some())?;

    let _data_dir = DataDir::lock(to)?;
    let mut snapshot = create_new_catalog(to)?;
    io::copy(&mut File::open(from.join(CATALOG_FILE))?, &mut snapshot)?;
    snapshot.sync_all()?;
    drop(snapshot);
    let mut catalog = open_new_catalog(to, from).await?;
    let bucket = store_location::open_bucket(config)?;
    let is_local = bucket.is_none() && database.is_none();
    let home =
        if bucket.is_some() { StorageBackendKind::Bucket } else { StorageBackendKind::Folder };
    keys.write(to)?;
    let shared = ClusterKeys::read(config)?;
    if !is_local {
        catalog.close().await;
        catalog = Catalog::open(&to.join(NEW_CATALOG)).await?;
        let marker = StoreIdentityMarker {
            config,
            bucket: bucket.as_ref(),
            name: store_location::name(&catalog).await?,
        };
        if !marker.exists().await? {
            marker.write().await?;
        }
        catalog.save_persisted_value(CONTENT_LOCATION_KEY, &home).await?;
    }

    let copied = match bucket {
        Some(bucket) => restore_to_bucket(config, &catalog, &source, bucket, progress).await?,
        None => {
            let target = ObjectDir::new(to, source.encryption.clone());
            copy_objects(
                &catalog,
                &Arc::new(ObjectCopier::new(CopySource::Folder(source), target, true)?),
                to,
                progress,
            )
            .await?
        }
    };
    match database {
        Some(database) => {
            let mut tx = database.begin().await?;
            tx.remove_persisted_value(STORE_NAME_KEY).await?;
            catalog.transfer(&mut tx).await?;
            if let Some(shared) = shared {
                shared.save(&mut tx).await?;
            }
            tx.commit().await?;
            tokio::join!(database.close(), catalog.close());
            fs::remove_file(to.join(NEW_CATALOG))?;
        }
        None => {
            catalog.close().await;
            let log = fs::metadata(to.join(NEW_CATALOG).with_extension("new-wal"));
            ensure!(
                !log.is_ok_and(|log| log.len() > 0),
                "another program has {NEW_CATALOG} open; run this again"
            );
            install_new_catalog(to)?;
        }
    }
    Ok(copied.with_key_status(from))
}

/// Fails if the data folder already has a catalog, belongs to another user, or has a key file that
/// differs from the backup's.
fn refuse_to_overwrite(to: &Path, backup: &Path) -> Result<()> {
    if fs::metadata(to.join(CATALOG_FILE)).is_ok_and(|catalog| catalog.len() > 0) {
        bail!(
            "{} already holds a gateway, and is never overwritten; move it away, or set another data_dir",
            to.display()
        );
    }
    data_dir::require_owner(to)?;
    let would_be_lost = |name: &&str| {
        fs::read(to.join(name)).is_ok_and(|held| fs::read(backup.join(name)).ok() != Some(held))
    };
    if let Some(name) = KEY_FILES.into_iter().find(would_be_lost) {
        bail!(
            "{} is not the one in the backup, and a key is never overwritten; move it away, or set another data_dir",
            to.join(name).display()
        );
    }
    Ok(())
}

/// Connects to the PostgreSQL database, and fails if it already holds a gateway. `None` if the
/// settings keep the catalog in the data folder.
async fn empty_database(config: &Config) -> Result<Option<Catalog>> {
    let Some(url) = &config.storage.database_url else { return Ok(None) };
    let database = store_location::connect(url).await?;
    ensure!(
        database.persisted_value::<StorageBackendKind>(CONTENT_LOCATION_KEY).await?.is_none(),
        "the database already holds a gateway, and is never overwritten; give an empty one"
    );
    Ok(Some(database))
}

/// Copies all content into the bucket. Objects that are already intact there are skipped, and every
/// object that is sent is read back and verified.
async fn restore_to_bucket(
    config: &Config,
    catalog: &Catalog,
    source: &ObjectDir,
    bucket: Bucket,
    progress: ProgressCallback,
) -> Result<BackupReport> {
    // Create the data folder's subfolders, which are used even though the objects are in a bucket.
    LocalDisk::open(ObjectDir::new(&config.data_dir, source.encryption.clone()), Some(0))?;
    let bucket = BucketSource::new(bucket, source.encryption.clone());
    let total = catalog.totals().await?.bytes;
    let mut copied = BackupReport { bytes: total, ..BackupReport::default() };
    let done = std::cell::Cell::new(0);
    let mut after = None;
    loop {
        let batch = batch_after(catalog, after).await?;
        let Some(last) = batch.last() else {
            return Ok(BackupReport { copied_bytes: done.get(), ..copied });
        };
        after = Some(last.id);
        let advance = |bytes| progress(done.replace(done.get() + bytes) + bytes, total);
        let damaged = copy_to_bucket(source, &bucket, &batch, advance).await;
        copied.damaged.extend(damaged.context("the restore is not finished; run it again")?);
        copied.contents += batch.len() as u64;
    }
}
