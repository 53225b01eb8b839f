//! Backups. One is a data folder's catalog as it was at one moment, all that this needs, and the keys.
//!
//! Objects are copied first, and the catalog takes its name last, so a backup that was cut off is
//! still the one before, and a restore that was cut off can be run again.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::DirBuilderExt,
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;

use super::{
    data_dir::{self, CATALOG_FILE, DataDir},
    home::{HOME_NOTE, Home, NAME_NOTE},
};
use crate::{
    catalog::Catalog,
    config::{Config, KEY_FILE, text},
    content::ContentId,
    store::{Copier, Shelves, keyring, replace_file, sync_folder},
};

/// Holds the data format and the store's name. With no `FORMAT`, no gateway runs on a backup.
const MARK: &str = "BACKUP";
const NEW_CATALOG: &str = "catalog.sqlite.new";
const KEY_FILES: [&str; 3] = [KEY_FILE, keyring::DEFAULT_KEY_FILE, keyring::FILE];

/// A database and a bucket have better ways of their own.
fn require_local(config: &Config) -> Result<()> {
    ensure!(
        config.storage.database_url.is_none() && config.storage.s3_url.is_none(),
        "this is for a gateway that is all in its data folder; with storage.database_url or storage.s3_url, see Backups in docs/scaling.md"
    );
    Ok(())
}

#[derive(Default, Serialize)]
pub struct Copied {
    pub contents: u64,
    pub bytes: u64,
    pub copied_bytes: u64,
    /// Of which neither side has a good copy.
    pub damaged: Vec<ContentId>,
    pub is_encrypted: bool,
    pub has_encryption_key: bool,
}

/// `verify` also reads what was copied before. `progress` gets the bytes done and the total.
pub async fn backup(
    config: &Config,
    to: &Path,
    verify: bool,
    progress: impl Fn(u64, u64),
) -> Result<Copied> {
    require_local(config)?;
    let from = &config.data_dir;
    data_dir::require(from)?;
    keyring::require_if_encrypted(from)?;
    let sealing = keyring::unlock(&config.encryption, from)?;
    let live = Catalog::open_to_read(&from.join(CATALOG_FILE)).await?;
    ensure!(
        live.note(HOME_NOTE).await? != Some(Home::Bucket),
        "this catalog's content is in a bucket; see Backups in docs/scaling.md"
    );
    let name: Option<String> = live.note(NAME_NOTE).await?;
    let name =
        name.context("this data folder is from an earlier release; start the gateway on it once")?;
    let mark = format!("{} {name}\n", data_dir::FORMAT);
    let _lock =
        claim(from, to, &mark).with_context(|| format!("cannot back up into {}", to.display()))?;

    let source = Shelves::new(from, sealing.clone());
    let hold = source.hold()?;
    let snapshot = empty_file(&to.join(NEW_CATALOG))?;
    live.copy_to(&to.join(NEW_CATALOG)).await?;
    live.close().await;
    snapshot.sync_all()?;
    let (copier, copied) =
        copy(source, Shelves::new(to, sealing), verify, config.identity.is_some(), progress)
            .await?;
    drop(hold);
    copier.prune()?;
    Ok(copied)
}

/// Makes sure that the folder is this gateway's backup or empty, and that no one else writes to it.
fn claim(data: &Path, folder: &Path, mark: &str) -> Result<File> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    ensure!(
        !folder.canonicalize()?.starts_with(data.canonicalize()?),
        "it is inside the data folder; choose another place"
    );
    let lock = lock(folder)?;
    if folder.join(MARK).exists() {
        let found = text::read(&folder.join(MARK))?;
        let name = |mark: &str| mark.split_whitespace().nth(1).map(str::to_owned);
        ensure!(
            name(&found) == name(mark),
            "it is the backup of another gateway, or of this one before its data was lost; restore it, or choose another folder"
        );
    } else {
        let is_foreign = |name: String| name != "lost+found" && !name.starts_with(".tmp");
        let mut names = fs::read_dir(folder)?
            .flatten()
            .map(|entry| entry.file_name().to_string_lossy().into_owned());
        ensure!(
            !names.any(is_foreign),
            "it is neither empty nor an earlier backup; choose another folder"
        );
    }
    replace_file(&folder.join(MARK), mark.as_bytes())?;
    Ok(lock)
}

fn lock(folder: &Path) -> Result<File> {
    let lock = File::open(folder)?;
    ensure!(lock.try_lock().is_ok(), "another backup or restore is using {}", folder.display());
    Ok(lock)
}

/// Fails unless the folder is a finished backup that this release can read.
pub fn require(folder: &Path) -> Result<()> {
    let shown = folder.display();
    ensure!(folder.join(MARK).exists(), "{shown} is not a backup: it has no {MARK} file");
    let mark = text::read(&folder.join(MARK))?;
    data_dir::check_format(mark.split_whitespace().next().unwrap_or_default(), &folder.join(MARK))?;
    ensure!(folder.join(CATALOG_FILE).exists(), "the backup in {shown} was never finished");
    Ok(())
}

pub async fn restore(config: &Config, from: &Path, progress: impl Fn(u64, u64)) -> Result<Copied> {
    require_local(config)?;
    let to = &config.data_dir;
    require(from)?;
    let _lock = lock(from)?;
    keyring::require_if_encrypted(from)?;
    let sealing = keyring::unlock(&config.encryption, from)?;
    if fs::metadata(to.join(CATALOG_FILE)).is_ok_and(|catalog| catalog.len() > 0) {
        bail!(
            "{} already holds a gateway, and is never overwritten; move it away, or set another data_dir",
            to.display()
        );
    }
    data_dir::require_owner(to)?;
    let would_be_lost = |name: &&str| {
        fs::read(to.join(name)).is_ok_and(|held| fs::read(from.join(name)).ok() != Some(held))
    };
    if let Some(name) = KEY_FILES.into_iter().find(would_be_lost) {
        bail!(
            "{} is not the one in the backup, and a key is never overwritten; move it away, or set another data_dir",
            to.join(name).display()
        );
    }
    let _data_dir = DataDir::lock(to)?;
    let mut snapshot = empty_file(&to.join(NEW_CATALOG))?;
    io::copy(&mut File::open(from.join(CATALOG_FILE))?, &mut snapshot)?;
    snapshot.sync_all()?;
    Ok(copy(
        Shelves::new(from, sealing.clone()),
        Shelves::new(to, sealing),
        true,
        config.identity.is_some(),
        progress,
    )
    .await?
    .1)
}

/// Copies what the new catalog in `to` needs, and then puts that catalog in force. A key that the
/// settings give is not copied.
async fn copy(
    from: Shelves,
    to: Shelves,
    verify: bool,
    has_identity: bool,
    progress: impl Fn(u64, u64),
) -> Result<(Copier, Copied)> {
    let (source, target) = (from.root.clone(), to.root.clone());
    let catalog = Catalog::open_to_read(&target.join(NEW_CATALOG)).await?;
    if let Some(fault) = catalog.faults().await?.first() {
        bail!("the catalog in {} is damaged ({fault}), so nothing was copied", source.display());
    }
    let mut copied = Copied {
        bytes: catalog.totals().await?.bytes,
        is_encrypted: from.sealing.vault.is_some(),
        ..Copied::default()
    };
    let (mut copier, mut after, done) =
        (Copier::new(from, to, verify)?, None, std::cell::Cell::new(0));
    while let Some(content) = catalog.content_after(after).await? {
        let advance = |bytes| progress(done.replace(done.get() + bytes) + bytes, copied.bytes);
        let is_whole = tokio::task::block_in_place(|| copier.copy(&content, advance));
        if !is_whole
            .with_context(|| format!("cannot copy {} to {}", content.id, target.display()))?
        {
            copied.damaged.push(content.id);
        }
        (after, copied.contents) = (Some(content.id), copied.contents + 1);
    }
    catalog.close().await;
    copier.sync()?;
    if let Some(id) = copied.damaged.first().filter(|_| copier.has_other_keys) {
        bail!(
            "{id} is damaged, and the backup has other keys, so it was left as it was; run `seedhead check --repair --from {}`, or back up into another folder",
            target.display()
        );
    }
    for name in KEY_FILES {
        match fs::read(source.join(name)) {
            Err(error)
                if error.kind() == io::ErrorKind::NotFound
                    && (name != KEY_FILE || has_identity) =>
            {
                let _ = fs::remove_file(target.join(name));
            }
            read => replace_file(
                &target.join(name),
                &read.with_context(|| format!("cannot read {name} in {}", source.display()))?,
            )?,
        }
    }
    // The log of a catalog that was lost would be played onto this one.
    for end in ["sqlite-wal", "sqlite-shm"] {
        let _ = fs::remove_file(target.join(CATALOG_FILE).with_extension(end));
    }
    fs::rename(target.join(NEW_CATALOG), target.join(CATALOG_FILE))?;
    sync_folder(&target)?;
    copied.copied_bytes = copier.copied_bytes;
    copied.has_encryption_key = target.join(keyring::DEFAULT_KEY_FILE).exists();
    Ok((copier, copied))
}

/// Only its owner can read it.
fn empty_file(path: &Path) -> io::Result<File> {
    let _ = fs::remove_file(path.with_extension("new-journal"));
    replace_file(path, b"")?;
    File::options().write(true).open(path)
}
