//! Backups. One is the catalog as it was at one moment, all content that this names, and the keys. It
//! has the form of a data folder, whichever database and store it was made from.
//!
//! Objects are copied first, and the catalog takes its name last, so a backup that was cut off is
//! still the one before, and a restore that was cut off can be run again.

mod make;
mod restore;

use std::{
    fs::{self, File},
    io,
    path::Path,
    sync::Arc,
};

use anyhow::{Context, Result, bail, ensure};
use futures_util::{TryStreamExt, stream};
pub use make::backup;
pub use restore::restore;
use serde::Serialize;

use super::data_dir::{self, CATALOG_FILE};
use crate::{
    catalog::Catalog,
    config::{KEY_FILE, text},
    content::ContentId,
    store::{Copier, keyring, replace_file, sync_folder},
};

/// Holds the data format and the store's name. With no `FORMAT`, no gateway runs on a backup.
const MARK: &str = "BACKUP";
const NEW_CATALOG: &str = "catalog.sqlite.new";
const KEY_FILES: [&str; 3] = [KEY_FILE, keyring::DEFAULT_KEY_FILE, keyring::FILE];
pub const UNKNOWN_REMEDY: &str = "restore a newer catalog from a backup or from replicas, upload those files again, or move the objects away";

/// Gets the bytes done and the total.
pub type Progress = Arc<dyn Fn(u64, u64) + Send + Sync>;

#[derive(Default, Serialize)]
pub struct Copied {
    pub contents: u64,
    pub bytes: u64,
    pub copied_bytes: u64,
    /// Of which neither side has a good copy.
    pub damaged: Vec<ContentId>,
    /// Objects that were left out because the catalog does not know them.
    pub unknown: Vec<String>,
    pub is_encrypted: bool,
    pub has_encryption_key: bool,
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

fn in_use(folder: &Path) -> String {
    format!("another backup or restore is using {}", folder.display())
}

/// Opens the new catalog in `folder`, which is a copy of the one in `source`.
async fn open_new_catalog(folder: &Path, source: &Path) -> Result<Catalog> {
    let catalog = Catalog::open_to_read(&folder.join(NEW_CATALOG)).await?;
    if let Some(fault) = catalog.faults().await?.first() {
        bail!("the catalog in {} is damaged ({fault}), so nothing was copied", source.display());
    }
    Ok(catalog)
}

/// Copies all content that the catalog names into the folder `target`.
async fn copy_objects(
    catalog: &Catalog,
    copier: &Arc<Copier>,
    target: &Path,
    progress: Progress,
) -> Result<Copied> {
    let total = catalog.totals().await?.bytes;
    let done = Arc::new(parking_lot::Mutex::new(0));
    let contents = stream::try_unfold(None, async |after| {
        anyhow::Ok(
            catalog.content_after(after).await?.map(|content| (content.clone(), Some(content.id))),
        )
    });
    let copying = contents.map_ok(async |content| {
        let id = content.id;
        let copier = Arc::clone(copier);
        let done = Arc::clone(&done);
        let progress = Arc::clone(&progress);
        let advance = move |bytes| {
            let mut done = done.lock();
            *done += bytes;
            progress(*done, total);
        };
        let is_whole = tokio::task::spawn_blocking(move || copier.copy(&content, advance)).await?;
        is_whole
            .map(|is_whole| (id, is_whole))
            .with_context(|| format!("cannot copy {id} to {}", target.display()))
    });
    let mut copying = std::pin::pin!(copying.try_buffered(copier.parallelism()));
    let mut copied = Copied { bytes: total, ..Copied::default() };
    while let Some((id, is_whole)) = copying.try_next().await? {
        copied.contents += 1;
        copied.damaged.extend((!is_whole).then_some(id));
    }
    copier.sync()?;
    Ok(Copied { copied_bytes: copier.copied_bytes(), ..copied })
}

/// The contents of [`KEY_FILES`], or None for one that there is not.
struct KeyFiles([Option<Vec<u8>>; 3]);

impl KeyFiles {
    /// `has_identity`: the settings give the gateway's key, so the folder need not have it.
    fn read(folder: &Path, has_identity: bool) -> Result<Self> {
        let read = |name| match fs::read(folder.join(name)) {
            Err(error)
                if error.kind() == io::ErrorKind::NotFound
                    && (name != KEY_FILE || has_identity) =>
            {
                Ok(None)
            }
            read => read
                .map(Some)
                .with_context(|| format!("cannot read {name} in {}", folder.display())),
        };
        let [identity, key, keyring] = KEY_FILES.map(read);
        Ok(Self([identity?, key?, keyring?]))
    }

    fn keyring(&mut self) -> &mut Option<Vec<u8>> {
        &mut self.0[2]
    }

    fn write(&self, folder: &Path) -> io::Result<()> {
        for (name, bytes) in KEY_FILES.iter().zip(&self.0) {
            match bytes {
                Some(bytes) => replace_file(&folder.join(name), bytes)?,
                None => drop(fs::remove_file(folder.join(name))),
            }
        }
        Ok(())
    }
}

impl Copied {
    fn noting_keys_in(self, backup: &Path) -> Self {
        Self {
            is_encrypted: backup.join(keyring::FILE).exists(),
            has_encryption_key: backup.join(keyring::DEFAULT_KEY_FILE).exists(),
            ..self
        }
    }
}

/// Only its owner can read it.
fn create_new_catalog(folder: &Path) -> io::Result<File> {
    let path = folder.join(NEW_CATALOG);
    for end in ["new-journal", "new-wal", "new-shm"] {
        let _ = fs::remove_file(path.with_extension(end));
    }
    replace_file(&path, b"")?;
    File::options().write(true).open(path)
}

fn put_new_catalog_in_force(folder: &Path) -> io::Result<()> {
    // The log of a catalog that was lost would be played onto this one.
    for end in ["sqlite-wal", "sqlite-shm"] {
        let _ = fs::remove_file(folder.join(CATALOG_FILE).with_extension(end));
    }
    fs::rename(folder.join(NEW_CATALOG), folder.join(CATALOG_FILE))?;
    sync_folder(folder)
}
