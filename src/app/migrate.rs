//! Moves a gateway's content into a bucket, and its catalog onto PostgreSQL.
//!
//! Objects go first, and each is read back. Rows go last, in one transaction. Until that commits the
//! gateway is as it was, and a run that was cut off goes on from the last batch of content. Nothing is
//! removed from the data folder.

use std::{fs, path::Path};

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;

use super::{
    data_dir::{self, DataDir, MOVED_CATALOG},
    home::{self, HOME_NOTE, Home, IDENTITY_NOTE, MIGRATE_NOTE, Mark, NAME_NOTE},
};
use crate::{
    catalog::{Catalog, Transaction},
    config::{Config, text},
    content::{Content, ContentId},
    store::{Disk, Objects, Shelves, Store, describe_unknown, keyring, sync_folder},
};

/// Progress is saved after this many contents, or bytes.
const BATCH: (usize, u64) = (200, 1 << 30);

#[derive(Default, Serialize)]
pub struct Moved {
    /// Of content, if it went into a bucket.
    pub bytes: Option<u64>,
    /// If the catalog went onto PostgreSQL.
    pub rows: Option<u64>,
}

/// `progress` gets the bytes done and the total.
pub async fn migrate(config: &Config, progress: impl Fn(u64, u64)) -> Result<Moved> {
    let (folder, storage) = (&config.data_dir, &config.storage);
    ensure!(
        storage.database_url.is_some() || storage.s3_url.is_some(),
        "there is nowhere to move to; set storage.database_url, storage.s3_url or both"
    );
    data_dir::require(folder)?;
    data_dir::require_owner(folder)?;
    let data_dir = DataDir::lock(folder)?;
    keyring::require_if_encrypted(folder)?;
    let sealing = keyring::unlock(&config.encryption, folder)?;
    let shared = Shared::read(config)?;

    let (source, target) = catalogs(config, &data_dir).await?;
    let bucket = home::open_bucket(config)?;
    let is_in_bucket = source.note(HOME_NOTE).await? == Some(Home::Bucket);
    ensure!(
        bucket.is_some() || !is_in_bucket,
        "this catalog's content is in a bucket; set storage.s3_url too"
    );
    let moves_content = bucket.is_some() && !is_in_bucket;
    if target.is_none() && !moves_content {
        return Ok(Moved::default());
    }
    let mark = Mark { config, bucket: bucket.as_ref(), name: home::name(&source).await? };
    if !mark.is_there().await? {
        ensure!(!is_in_bucket, "this catalog's content is in another bucket than storage.s3_url");
        source.save_note(MIGRATE_NOTE, &None::<ContentId>).await?;
        mark.write().await?;
    }

    let (home, mut moved) = (mark.home(), Moved::default());
    if moves_content {
        let disk = Disk::open(Shelves::new(folder, sealing), Some(0))?;
        let store = Store::new(disk, bucket, source.clone(), config);
        let unknown =
            Objects { shelves: store.shelves(), bucket: None }.unknown_to(&source).await?;
        ensure!(
            unknown.is_empty(),
            "{}; they would be left behind, so nothing was moved; with the old settings, `seedhead check` names them",
            describe_unknown(unknown.len())
        );
        moved.bytes = Some(copy_content(config, &source, &store, progress).await?);
    }
    let mut tx = target.as_ref().unwrap_or(&source).begin().await?;
    if target.is_some() {
        tx.remove_note(NAME_NOTE).await?;
        moved.rows = Some(source.transfer(&mut tx).await?);
    }
    tx.remove_note(MIGRATE_NOTE).await?;
    tx.put_note(HOME_NOTE, &home).await?;
    if let Some(shared) = shared {
        shared.note(&mut tx).await?;
    }
    if target.is_some() {
        source.close().await;
        // From here on no gateway starts on the old rows, which the new ones will leave behind.
        rename_catalog(&data_dir.catalog(), &folder.join(MOVED_CATALOG))?;
    }
    let _ = tx.commit().await?;
    target.unwrap_or(source).close().await;
    Ok(moved)
}

/// The catalog that the gateway has, and the empty one that it is to get.
async fn catalogs(config: &Config, data_dir: &DataDir) -> Result<(Catalog, Option<Catalog>)> {
    let (local, moved) = (data_dir.catalog(), data_dir.path.join(MOVED_CATALOG));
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
    let database = home::connect(url).await?;
    let home = database.note::<Home>(HOME_NOTE).await?;
    match (home, data_dir.has_catalog()) {
        (Some(_), true) => bail!(
            "the database already holds a gateway, and is never overwritten; give an empty one"
        ),
        (Some(Home::Bucket), false) => Ok((database, None)),
        (Some(Home::Folder), false) => {
            let in_folder = Config {
                storage: crate::config::Storage { s3_url: None, ..config.storage.clone() },
                ..config.clone()
            };
            let mark =
                Mark { config: &in_folder, bucket: None, name: home::name(&database).await? };
            ensure!(
                mark.is_there().await?,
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

/// A catalog that has been closed has no log beside it.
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

/// The next contents to copy. Empty at the end.
pub(super) async fn batch_after(
    catalog: &Catalog,
    mut after: Option<ContentId>,
) -> Result<Vec<Content>> {
    let mut batch = Vec::new();
    let mut size = 0;
    while batch.len() < BATCH.0
        && size < BATCH.1
        && let Some(content) = catalog.content_after(after).await?
    {
        after = Some(content.id);
        size += content.size;
        batch.push(content);
    }
    Ok(batch)
}

/// Returns the size of all content.
async fn copy_content(
    config: &Config,
    catalog: &Catalog,
    store: &Store,
    progress: impl Fn(u64, u64),
) -> Result<u64> {
    let total = catalog.totals().await?.bytes;
    let place = config.storage.s3_url.as_ref().map(ToString::to_string);
    let saved: Option<(Option<String>, ContentId, u64)> = catalog.note(MIGRATE_NOTE).await?;
    let (mut after, done) =
        saved.filter(|(to, ..)| *to == place).map(|(_, last, done)| (last, done)).unzip();
    let (done, mut damaged) = (std::cell::Cell::new(done.unwrap_or(0)), Vec::new());
    loop {
        let batch = batch_after(catalog, after).await?;
        let Some(last) = batch.last() else { break };
        after = Some(last.id);
        let advance = |bytes| progress(done.replace(done.get() + bytes) + bytes, total);
        damaged.extend(store.copy_to_bucket(store.shelves(), &batch, advance).await?);
        if damaged.is_empty() {
            catalog.save_note(MIGRATE_NOTE, &(&place, last.id, done.get())).await?;
        }
    }
    if let Some(first) = damaged.first() {
        bail!(
            "{first} and {} more are damaged, so the gateway stays where it was; with its old settings, run `seedhead check --repair` or remove them, and then run this again",
            damaged.len() - 1
        );
    }
    for upload in catalog.all_unfinished_uploads().await? {
        store.copy_upload_to_bucket(&upload).await?;
    }
    Ok(total)
}

/// What is in the data folder, and every gateway will need.
pub(super) struct Shared {
    identity: nostr::PublicKey,
    keyring: Option<String>,
}

impl Shared {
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

    pub async fn note(self, tx: &mut Transaction) -> Result<()> {
        tx.put_note(IDENTITY_NOTE, &self.identity).await?;
        Ok(tx.put_note(keyring::NOTE, &self.keyring).await?)
    }
}
