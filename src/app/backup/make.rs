//! Makes a backup, or brings one up to date, while gateways run.

use std::{
    fs::{self, File},
    os::unix::fs::DirBuilderExt,
    path::Path,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};

use super::{
    Copied, KeyFiles, MARK, NEW_CATALOG, Progress, UNKNOWN_REMEDY, copy_objects,
    create_new_catalog, in_use, open_new_catalog, put_new_catalog_in_force,
};
use crate::{
    app::{
        data_dir::{self, CATALOG_FILE},
        home::{self, HOME_NOTE, Home, IDENTITY_NOTE, MIGRATE_NOTE, Mark, NAME_NOTE},
    },
    catalog::Catalog,
    config::{Config, text},
    store::{Bucket, Copier, Objects, Sealing, Shelves, describe_unknown, keyring, replace_file},
};

/// Each backup adds a random number to this note of the live catalog before it copies that. A catalog
/// that lacks the last number in a backup's copy has gone back to a time before that backup.
const HISTORY_NOTE: &str = "backups";
const MAX_HISTORY: usize = 10_000;
/// A backup that is killed holds off the sweep of a bucket for this long.
const HOLD_TERM: Duration = Duration::from_secs(120);

/// The store that is backed up.
struct Source {
    catalog: Catalog,
    name: String,
    shelves: Shelves,
    keys: KeyFiles,
}

/// `verify` also reads what was copied before.
pub async fn backup(
    config: &Config,
    to: &Path,
    verify: bool,
    progress: Progress,
) -> Result<Copied> {
    let bucket = home::open_bucket(config)?;
    let source = Source::open(config, bucket.as_ref()).await?;
    let catalog = source.catalog.clone();
    let _locks = claim(&config.data_dir, to, &source.name)
        .with_context(|| format!("cannot back up into {}", to.display()))?;
    let unknown =
        Objects { shelves: &source.shelves, bucket: bucket.as_ref() }.unknown_to(&catalog).await?;
    refuse_older_catalog(&catalog, to, &unknown).await?;

    let copied = if bucket.is_some() {
        let claim = catalog.hold_for_backup(HOLD_TERM).await?;
        let _renewing = catalog.keep_renewing(claim, HOLD_TERM);
        let copied = source.copy(bucket, to, verify, progress).await;
        let _ = catalog.drop_claims(&[claim]).await;
        copied
    } else {
        let _hold = source.shelves.hold()?;
        source.copy(None, to, verify, progress).await
    };
    catalog.close().await;
    let (copier, copied) = copied?;
    copier.prune()?;
    Ok(Copied { unknown, ..copied.noting_keys_in(to) })
}

impl Source {
    async fn open(config: &Config, bucket: Option<&Bucket>) -> Result<Self> {
        let folder = &config.data_dir;
        if !config.is_shared() {
            data_dir::require(folder)?;
            keyring::require_if_encrypted(folder)?;
        }
        let catalog = match &config.storage.database_url {
            Some(url) => home::connect(url).await?,
            None => Catalog::open_beside_gateway(&folder.join(CATALOG_FILE)).await?,
        };
        let name: Option<String> = catalog.note(NAME_NOTE).await?;
        let name = name.context(
            "this catalog is empty, or from an earlier release; start the gateway on it once",
        )?;
        let mark = Mark { config, bucket, name };
        let home = catalog.note(HOME_NOTE).await?;
        ensure!(
            home.unwrap_or(Home::Folder) == mark.home()
                && (home.is_none() || mark.is_there().await?),
            "this catalog's content is somewhere else; give the gateway's own storage.s3_url and data_dir"
        );
        let mut keys = KeyFiles::read(folder, config.identity.is_some())?;
        let sealing = if config.is_shared() {
            let lines = catalog.note::<String>(keyring::NOTE).await?;
            *keys.keyring() = lines.clone().map(String::into_bytes);
            lines.map_or(Ok(Sealing::default()), |lines| {
                keyring::unlock_shared(&config.encryption, &lines)
            })?
        } else {
            keyring::unlock(&config.encryption, folder)?
        };
        Ok(Self { catalog, name: mark.name, shelves: Shelves::new(folder, sealing), keys })
    }

    /// The caller keeps the sweep from removing objects meanwhile.
    async fn copy(
        mut self,
        bucket: Option<Bucket>,
        to: &Path,
        verify: bool,
        progress: Progress,
    ) -> Result<(Arc<Copier>, Copied)> {
        // A catalog on a full or read-only disk can still be backed up.
        if let Err(error) = add_to_history(&self.catalog).await {
            tracing::debug!("cannot note the backup in the catalog: {error}");
        }
        let snapshot = create_new_catalog(to)?;
        self.catalog
            .write_snapshot(
                &to.join(NEW_CATALOG),
                &[HOME_NOTE, MIGRATE_NOTE, IDENTITY_NOTE, keyring::NOTE],
            )
            .await?;
        snapshot.sync_all()?;

        let catalog = open_new_catalog(to, &self.shelves.root).await?;
        let target = Shelves::new(to, self.shelves.sealing.clone());
        let mut copier = Copier::new(self.shelves, bucket, target, verify)?;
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
        put_new_catalog_in_force(to)?;
        Ok((copier, copied))
    }
}

async fn history(catalog: &Catalog) -> Result<Vec<u64>> {
    Ok(catalog.note(HISTORY_NOTE).await?.unwrap_or_default())
}

async fn add_to_history(catalog: &Catalog) -> Result<()> {
    let mut tx = catalog.begin().await?;
    let mut history: Vec<u64> = tx.note(HISTORY_NOTE).await?.unwrap_or_default();
    history.push(rand::random());
    tx.put_note(HISTORY_NOTE, &&history[history.len().saturating_sub(MAX_HISTORY)..]).await?;
    Ok(tx.commit().await.map(drop)?)
}

/// A backup drops what the catalog does not name, so a catalog that has lost changes would shrink it.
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

/// Makes sure that the folder is this store's backup or empty, and that no one else uses it.
fn claim(data: &Path, folder: &Path, name: &str) -> Result<[File; 2]> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    let place = folder.canonicalize()?;
    ensure!(
        !data.canonicalize().is_ok_and(|data| place.starts_with(data)),
        "it is inside the data folder; choose another place"
    );
    // Earlier releases lock only the folder. NFS keeps that lock to one machine, and shares a file's.
    let folder_lock = File::open(folder)?;
    ensure!(folder_lock.try_lock().is_ok(), in_use(folder));
    let mark = folder.join(MARK);
    let found = mark.exists().then(|| text::read(&mark)).transpose()?;
    if let Some(found) = &found {
        let mut words = found.split_whitespace();
        let format = words.next().unwrap_or_default();
        ensure!(
            words.next() == Some(name),
            "it is the backup of another gateway, or of this one before its data was lost; restore it, or choose another folder"
        );
        data_dir::check_format(format, &mark)?;
    } else {
        let is_foreign = |name: String| name != "lost+found" && !name.starts_with(".tmp");
        let mut names = fs::read_dir(folder)?
            .flatten()
            .map(|entry| entry.file_name().to_string_lossy().into_owned());
        ensure!(
            !names.any(is_foreign),
            "it is neither empty nor an earlier backup; choose another folder"
        );
        replace_file(&mark, format!("{} {name}\n", data_dir::FORMAT).as_bytes())?;
    }
    let file_lock = data_dir::open_to_lock(&mark)?;
    ensure!(file_lock.try_lock().is_ok(), in_use(folder));
    Ok([folder_lock, file_lock])
}
