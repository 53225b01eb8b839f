//! Restores a backup into the places that the settings name: a data folder or a bucket, and SQLite or
//! PostgreSQL. No gateway and no key is ever overwritten.

use std::{
    fs::{self, File},
    io,
    path::Path,
    sync::Arc,
};

use anyhow::{Context, Result, bail, ensure};

use super::{
    Copied, KEY_FILES, KeyFiles, MARK, NEW_CATALOG, Progress, copy_objects, create_new_catalog,
    in_use, open_new_catalog, put_new_catalog_in_force, require,
};
use crate::{
    app::{
        data_dir::{self, CATALOG_FILE, DataDir},
        home::{self, HOME_NOTE, Home, Mark, NAME_NOTE},
        migrate::{Shared, batch_after},
    },
    catalog::Catalog,
    config::Config,
    store::{Bucket, Copier, Disk, Shelves, Store, keyring},
};

pub async fn restore(config: &Config, from: &Path, progress: Progress) -> Result<Copied> {
    let to = &config.data_dir;
    require(from)?;
    let locks = [File::open(from)?, File::open(from.join(MARK))?];
    ensure!(locks.iter().all(|lock| lock.try_lock_shared().is_ok()), in_use(from));
    keyring::require_if_encrypted(from)?;
    let source = Shelves::new(from, keyring::unlock(&config.encryption, from)?);
    refuse_to_overwrite(to, from)?;
    let database = empty_database(config).await?;
    let keys = KeyFiles::read(from, config.identity.is_some())?;

    let _data_dir = DataDir::lock(to)?;
    let mut snapshot = create_new_catalog(to)?;
    io::copy(&mut File::open(from.join(CATALOG_FILE))?, &mut snapshot)?;
    snapshot.sync_all()?;
    drop(snapshot);
    let mut catalog = open_new_catalog(to, from).await?;
    let bucket = home::open_bucket(config)?;
    let is_local = bucket.is_none() && database.is_none();
    let home = if bucket.is_some() { Home::Bucket } else { Home::Folder };
    keys.write(to)?;
    let shared = Shared::read(config)?;
    if !is_local {
        catalog.close().await;
        catalog = Catalog::open(&to.join(NEW_CATALOG)).await?;
        let mark = Mark { config, bucket: bucket.as_ref(), name: home::name(&catalog).await? };
        if !mark.is_there().await? {
            mark.write().await?;
        }
        catalog.save_note(HOME_NOTE, &home).await?;
    }

    let copied = match bucket {
        Some(bucket) => copy_to_bucket(config, &catalog, &source, bucket, progress).await?,
        None => {
            let target = Shelves::new(to, source.sealing.clone());
            copy_objects(
                &catalog,
                &Arc::new(Copier::new(source, None, target, true)?),
                to,
                progress,
            )
            .await?
        }
    };
    match database {
        Some(database) => {
            let mut tx = database.begin().await?;
            tx.remove_note(NAME_NOTE).await?;
            catalog.transfer(&mut tx).await?;
            if let Some(shared) = shared {
                shared.note(&mut tx).await?;
            }
            let _ = tx.commit().await?;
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
            put_new_catalog_in_force(to)?;
        }
    }
    Ok(copied.noting_keys_in(from))
}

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

/// None if the catalog is to be in the data folder.
async fn empty_database(config: &Config) -> Result<Option<Catalog>> {
    let Some(url) = &config.storage.database_url else { return Ok(None) };
    let database = home::connect(url).await?;
    ensure!(
        database.note::<Home>(HOME_NOTE).await?.is_none(),
        "the database already holds a gateway, and is never overwritten; give an empty one"
    );
    Ok(Some(database))
}

/// An object that the bucket has whole is not sent again. Each one that is sent is read back.
async fn copy_to_bucket(
    config: &Config,
    catalog: &Catalog,
    source: &Shelves,
    bucket: Bucket,
    progress: Progress,
) -> Result<Copied> {
    let disk = Disk::open(Shelves::new(&config.data_dir, source.sealing.clone()), Some(0))?;
    let store = Store::new(disk, Some(bucket), catalog.clone(), config);
    let total = catalog.totals().await?.bytes;
    let mut copied = Copied { bytes: total, ..Copied::default() };
    let done = std::cell::Cell::new(0);
    let mut after = None;
    loop {
        let batch = batch_after(catalog, after).await?;
        let Some(last) = batch.last() else {
            return Ok(Copied { copied_bytes: done.get(), ..copied });
        };
        after = Some(last.id);
        let advance = |bytes| progress(done.replace(done.get() + bytes) + bytes, total);
        let damaged = store.copy_to_bucket(source, &batch, advance).await;
        copied.damaged.extend(damaged.context("the restore is not finished; run it again")?);
        copied.contents += batch.len() as u64;
    }
}
