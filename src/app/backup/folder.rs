//! The files of a backup folder besides its objects: the marker, the catalog and the keys.

use std::{
    fs::{self, File},
    io,
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};

use crate::{
    app::data_dir::{self, CATALOG_FILE},
    catalog::Catalog,
    config::{KEY_FILE, text},
    store::{keyring, replace_file, sync_folder},
};

/// The file that marks a folder as a backup. It holds the data format and the store's name. A
/// backup has no `FORMAT` file, so no gateway will start on it.
pub const BACKUP_MARKER: &str = "BACKUP";
/// The name of a copied catalog until the backup or the restore is complete.
pub const NEW_CATALOG: &str = "catalog.sqlite.new";
/// The files that hold the gateway's identity key, the operator's encryption key and the keyring.
pub const KEY_FILES: [&str; 3] = [KEY_FILE, keyring::DEFAULT_KEY_FILE, keyring::FILE];

/// Fails unless the folder is a finished backup that this release can read.
pub fn require(folder: &Path) -> Result<()> {
    let shown = folder.display();
    ensure!(
        folder.join(BACKUP_MARKER).exists(),
        "{shown} is not a backup: it has no {BACKUP_MARKER} file"
    );
    let marker = text::read(&folder.join(BACKUP_MARKER))?;
    data_dir::check_format(
        marker.split_whitespace().next().unwrap_or_default(),
        &folder.join(BACKUP_MARKER),
    )?;
    ensure!(folder.join(CATALOG_FILE).exists(), "the backup in {shown} was never finished");
    Ok(())
}

/// The error message for a backup folder that is locked.
pub fn in_use_message(folder: &Path) -> String {
    format!("another backup or restore is using {}", folder.display())
}

/// Opens the copied catalog in `folder`, and fails if it is corrupt. `source` is the folder that it
/// was copied from, for the error message.
pub async fn open_new_catalog(folder: &Path, source: &Path) -> Result<Catalog> {
    let catalog = Catalog::open_to_read(&folder.join(NEW_CATALOG)).await?;
    if let Some(fault) = catalog.integrity_errors().await?.first() {
        bail!("the catalog in {} is damaged ({fault}), so nothing was copied", source.display());
    }
    Ok(catalog)
}

/// The bytes of each of the [`KEY_FILES`], or `None` for a file that does not exist.
pub struct KeyFiles([Option<Vec<u8>>; 3]);

impl KeyFiles {
    /// Reads the key files in `folder`. The identity key's file must exist, unless `has_identity`
    /// says that the settings give that key.
    pub fn read(folder: &Path, has_identity: bool) -> Result<Self> {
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

    pub fn keyring(&mut self) -> &mut Option<Vec<u8>> {
        &mut self.0[2]
    }

    /// Writes the key files into `folder`, and removes from it those that the source did not have.
    pub fn write(&self, folder: &Path) -> io::Result<()> {
        for (name, bytes) in KEY_FILES.iter().zip(&self.0) {
            match bytes {
                Some(bytes) => replace_file(&folder.join(name), bytes)?,
                None => drop(fs::remove_file(folder.join(name))),
            }
        }
        Ok(())
    }
}

/// Creates an empty [`NEW_CATALOG`] file that only its owner can read, after removing the journals
/// of any earlier attempt.
pub fn create_new_catalog(folder: &Path) -> io::Result<File> {
    let path = folder.join(NEW_CATALOG);
    for end in ["new-journal", "new-wal", "new-shm"] {
        let _ = fs::remove_file(path.with_extension(end));
    }
    replace_file(&path, b"")?;
    File::options().write(true).open(path)
}

/// Durably renames [`NEW_CATALOG`] to the catalog's real name, which completes a backup or a
/// restore.
pub fn install_new_catalog(folder: &Path) -> io::Result<()> {
    // Remove any write-ahead log of the previous catalog, which SQLite would otherwise replay onto
    // the new catalog.
    for end in ["sqlite-wal", "sqlite-shm"] {
        let _ = fs::remove_file(folder.join(CATALOG_FILE).with_extension(end));
    }
    fs::rename(folder.join(NEW_CATALOG), folder.join(CATALOG_FILE))?;
    sync_folder(folder)
}
