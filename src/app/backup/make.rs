//! Makes a backup, or updates an existing backup. Gateways may keep running meanwhile.

use std::{
    fs::{self, File},
    os::unix::fs::DirBuilderExt,
    path::Path,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};

use super::{
    copy::{BackupReport, ProgressCallback, UNKNOWN_REMEDY, copy_objects},
    folder::{
        BACKUP_MARKER, KeyFiles, NEW_CATALOG, create_new_catalog, in_use_message,
        install_new_catalog, open_new_catalog,
    },
};
use crate::{
    app::{
        data_dir::{self, CATALOG_FILE},
        store_location::{
            self, CONTENT_LOCATION_KEY, GATEWAY_IDENTITY_KEY, MIGRATION_PROGRESS_KEY,
            STORE_NAME_KEY, StorageBackendKind, StoreIdentityMarker,
        },
    },
    catalog::Catalog,
    config::{Config, text},
    store::{
        Bucket, BucketSource, CopySource, ObjectCopier, ObjectDir, StoreEncryption,
        describe_unknown, keyring, replace_file, unknown_objects,
    },
};

/// The persisted value that lists one random number for each backup. A backup adds its number to
/// the live catalog before it takes the snapshot. If the live catalog lacks the last number in a
/// backup's snapshot, the live catalog has been rolled back to before that backup.
const BACKUP_HISTORY_KEY: &str = "backups";
const MAX_HISTORY: usize = 10_000;
/// How long a backup's claim, which blocks the sweep of a bucket, lasts unless it is renewed. A
/// killed backup blocks the sweep for at most this long.
const BACKUP_CLAIM_TTL: Duration = Duration::from_secs(120);

/// The catalog, the objects and the keys of the gateway that is being backed up.
struct BackupSource {
    catalog: Catalog,
    name: String,
    object_dir: ObjectDir,
    keys: KeyFiles,
}

/// Backs up into the folder `to`. With `verify`, objects that earlier backups copied are read and
/// verified too.
pub async fn backup(
    config: &Config,
    to: &Path,
    verify: bool,
    progress: ProgressCallback,
) -> Result<BackupReport> {
    let bucket = store_location::open_bucket(config)?;
    let source = BackupSource::open(config, bucket.as_ref()).await?;
    let catalog = source.catalog.clone();
    let _locks = lock_backup_folder(&config.data_dir, to, &source.name)
        .with_context(|| format!("cannot back up into {}", to.display()))?;
    let unknown = source.unknown_objects(bucket.as_ref()).await?;
    refuse_older_catalog(&catalog, to, &unknown).await?;

    let copied = if let Some(bucket) = bucket {
        let claim = catalog.claim_bucket_for_backup(BACKUP_CLAIM_TTL).await?;
        let _renewing = catalog.keep_renewing(claim, BACKUP_CLAIM_TTL);
        let copied = source.copy(CopySource::Bucket(bucket), to, verify, progress).await;
        let _ = catalog.drop_claims(&[claim]).await;
        copied
    } else {
        let _no_sweep = source.object_dir.block_sweeps()?;
        let from = CopySource::Folder(source.object_dir.clone());
        source.copy(from, to, verify, progress).await
    };
    catalog.close().await;
    let (copier, copied) = copied?;
    copier.prune()?;
    Ok(BackupReport { unknown, ..copied.with_key_status(to) })
}

impl BackupSource {
    async fn open(config: &Config, bucket: Option<&Bucket>) -> Result<Self> {
        let folder = &config.data_dir;
        if !config.is_shared() {
            data_dir::require(folder)?;
            keyring::require_if_encrypted(folder)?;
        }
        let catalog = match &config.storage.database_url {
            Some(url) => store_location::connect(url).await?,
            None => Catalog::open_beside_gateway(&folder.join(CATALOG_FILE)).await?,
        };
        let name: Option<String> = catalog.persisted_value(STORE_NAME_KEY).await?;
        let name = name.context(
            "this catalog is empty, or from an earlier release; start the gateway on it once",
        )?;
        let marker = StoreIdentityMarker { config, bucket, name };
        let home = catalog.persisted_value(CONTENT_LOCATION_KEY).await?;
        ensure!(
            home.unwrap_or(StorageBackendKind::Folder) == marker.content_location()
                && (home.is_none() || marker.exists().await?),
            "this catalog's content is somewhere else; give the gateway's own storage.s3_url and data_dir"
        );
        let mut keys = KeyFiles::read(folder, config.identity.is_some())?;
        let encryption = if config.is_shared() {
            let lines = catalog.persisted_value::<String>(keyring::CATALOG_KEY).await?;
            *keys.keyring() = lines.clone().map(String::into_bytes);
            lines.map_or(Ok(StoreEncryption::default()), |lines| {
                keyring::unlock_shared(&config.encryption, &lines)
            })?
        } else {
            keyring::unlock(&config.encryption, folder)?
        };
        Ok(Self {
            catalog,
            name: marker.name,
            object_dir: ObjectDir::new(folder, encryption),
            keys,
        })
    }

    /// The paths of the stored objects that the catalog does not know.
    async fn unknown_objects(&self, bucket: Option<&Bucket>) -> Result<Vec<String>> {
        let Some(bucket) = bucket else {
            return Ok(unknown_objects(&self.object_dir, &self.catalog).await?);
        };
        let objects = BucketSource::new(bucket.clone(), self.object_dir.encryption.clone());
        Ok(unknown_objects(&objects, &self.catalog).await?)
    }

    /// Copies the catalog, the objects and the keys. The caller must keep the sweep from removing
    /// objects until this returns.
    async fn copy(
        mut self,
        from: CopySource,
        to: &Path,
        verify: bool,
        progress: ProgressCallback,
    ) -> Result<(Arc<ObjectCopier>, BackupReport)> {
        // A failure is not fatal, so that a catalog on a full or read-only disk can still be backed
        // up.
        if let Err(error) = add_to_history(&self.catalog).await {
            tracing::debug!("cannot note the backup in the catalog: {error}");
        }
        let snapshot = create_new_catalog(to)?;
        self.catalog
            .write_snapshot(
                &to.join(NEW_CATALOG),
                &[
                    CONTENT_LOCATION_KEY,
                    MIGRATION_PROGRESS_KEY,
                    GATEWAY_IDENTITY_KEY,
                    keyring::CATALOG_KEY,
                ],
            )
            .await?;
        snapshot.sync_all()?;

        let catalog = open_new_catalog(to, &self.object_dir.root).await?;
        let target = ObjectDir::new(to, self.object_dir.encryption.clone());
        let mut copier = ObjectCopier::new(from, target, verify)?;
        let keyring = fs::read(to.join(keyring::FILE)).ok();
        copier.has_other_keys = keyring.is_some() && keyring != *self.keys.keyring();
        let copier = Arc::new(copier);
        let copied = copy_objects(&catalog, &copier, to, progress).await?;
        catalog.close().await;
        if let Some(id) = copied.damaged.first().filter(|_| copier.has_other_keys) {
            bail!(
                "{id} is damaged, and the backup has other keys, so it was left as it was; run `seedhead check --repair --from {}`, or back up into another folder",
                to.display()
            );
        }
        self.keys.write(to)?;
        install_new_catalog(to)?;
        Ok((copier, copied))
    }
}

async fn history(catalog: &Catalog) -> Result<Vec<u64>> {
    Ok(catalog.persisted_value(BACKUP_HISTORY_KEY).await?.unwrap_or_default())
}

async fn add_to_history(catalog: &Catalog) -> Result<()> {
    let mut tx = catalog.begin().await?;
    let mut history: Vec<u64> = tx.persisted_value(BACKUP_HISTORY_KEY).await?.unwrap_or_default();
    history.push(rand::random());
    tx.put_persisted_value(
        BACKUP_HISTORY_KEY,
        &&history[history.len().saturating_sub(MAX_HISTORY)..],
    )
    .await?;
    Ok(tx.commit().await?)
}

/// Fails if the live catalog appears to have lost changes. Updating a backup removes the objects
/// that the catalog does not refer to, so such a catalog would destroy data in the backup.
async fn refuse_older_catalog(live: &Catalog, backup: &Path, unknown: &[String]) -> Result<()> {
    let shown = backup.display();
    if let Ok(copy) = Catalog::open_to_read(&backup.join(CATALOG_FILE)).await {
        let last = history(&copy).await.unwrap_or_default().pop();
        copy.close().await;
        let live = history(live).await?;
        ensure!(
            last.is_none_or(|last| live.contains(&last)),
            "the gateway's catalog is older than the one in {shown}, so that backup was left as it was; restore it, or back up into another folder"
        );
    }
    ensure!(
        !unknown.iter().any(|name| backup.join(name).exists()),
        "{}, and {shown} has some of them, so that backup was left as it was; {UNKNOWN_REMEDY}",
        describe_unknown(unknown.len())
    );
    Ok(())
}

/// Locks the backup folder against other backups and restores. Fails unless the folder is empty or
/// is a backup of the store called `name`, and is outside the data folder.
fn lock_backup_folder(data: &Path, folder: &Path, name: &str) -> Result<[File; 2]> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    let real_path = folder.canonicalize()?;
    ensure!(
        !data.canonicalize().is_ok_and(|data| real_path.starts_with(data)),
        "it is inside the data folder; choose another place"
    );
    // Lock both the folder and the marker file. Earlier releases lock only the folder, but NFS
    // shares only the locks of files between machines.
    let folder_lock = File::open(folder)?;
    ensure!(folder_lock.try_lock().is_ok(), in_use_message(folder));
    let marker = folder.join(BACKUP_MARKER);
    let found = marker.exists().then(|| text::read(&marker)).transpose()?;
    if let Some(found) = &found {
        let mut words = found.split_whitespace();
        let format = words.next().unwrap_or_default();
        ensure!(
            words.next() == Some(name),
            "it is the backup of another gateway, or of this one before its data was lost; restore it, or choose another folder"
        );
        data_dir::check_format(format, &marker)?;
    } else {
        let is_foreign = |name: String| name != "lost+found" && !name.starts_with(".tmp");
        let mut names = fs::read_dir(folder)?
            .flatten()
            .map(|entry| entry.file_name().to_string_lossy().into_owned());
        ensure!(
            !names.any(is_foreign),
            "it is neither empty nor an earlier backup; choose another folder"
        );
        replace_file(&marker, format!("{} {name}\n", data_dir::FORMAT).as_bytes())?;
    }
    let file_lock = data_dir::open_to_lock(&marker)?;
    ensure!(file_lock.try_lock().is_ok(), in_use_message(folder));
    Ok([folder_lock, file_lock])
}
