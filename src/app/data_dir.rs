//! The data folder as a whole: its lock, its format version and the gateway's key.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use nostr::Keys;

use crate::{
    config::{Config, key_file, text},
    store::Store,
};

/// Rises when a release stores something that the one before it would misread. Changes to the
/// catalog alone are guarded by its migrations.
const FORMAT: u32 = 1;
const FORMAT_FILE: &str = "FORMAT";
const CATALOG_FILE: &str = "catalog.sqlite";
/// We empty or replace these, so they must not be someone else's.
const OURS: [&str; 5] = ["blobs", "chunks", "staging", "reserve", CATALOG_FILE];

/// The folder is this process's alone until this is dropped.
pub struct DataDir {
    pub path: PathBuf,
    _lock: File,
}

impl DataDir {
    /// A folder that is refused is left as it was.
    pub fn open(path: &Path) -> Result<Self> {
        let shown = path.display();
        let unusable = || format!("cannot use {shown} as the data folder (data_dir)");
        fs::DirBuilder::new().recursive(true).mode(0o700).create(path).with_context(unusable)?;
        let lock = File::open(path).with_context(unusable)?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "another gateway is already using the data folder {shown}; stop it, or set another data_dir"
                )
            }
            Err(TryLockError::Error(error)) => return Err(error).with_context(unusable),
        }
        let folder = Self { path: path.to_owned(), _lock: lock };
        if path.join(FORMAT_FILE).exists() {
            folder.check_format()?;
        } else if let Some(name) = OURS.iter().find(|name| path.join(name).exists()) {
            bail!(
                "{shown} has {name} but no {FORMAT_FILE} file, so it may not be Seedhead's; set data_dir to an empty folder"
            );
        } else {
            folder.mark().with_context(unusable)?;
        }
        if !fs::metadata(folder.catalog()).is_ok_and(|file| file.len() > 0)
            && Store::has_objects(path)
        {
            bail!(
                "{shown} has content but {CATALOG_FILE} is missing; put it back, or set data_dir to an empty folder"
            );
        }
        // SQLite would make it readable by all, and it has every unlisted name and hash.
        File::options()
            .create(true)
            .append(true)
            .mode(0o600)
            .open(folder.catalog())
            .with_context(unusable)?;
        Ok(folder)
    }

    fn check_format(&self) -> Result<()> {
        let file = self.path.join(FORMAT_FILE);
        match text::read(&file)?.trim().parse::<u32>() {
            Ok(FORMAT) => Ok(()),
            Ok(newer) if newer > FORMAT => bail!(
                "{} has data format {newer}, which is newer than this release's {FORMAT}; upgrade Seedhead to open it",
                self.path.display()
            ),
            _ => {
                bail!("{} does not hold a format number; restore it from a backup", file.display())
            }
        }
    }

    fn mark(&self) -> io::Result<()> {
        let mut file = tempfile::NamedTempFile::new_in(&self.path)?;
        writeln!(file, "{FORMAT}")?;
        file.as_file().sync_all()?;
        file.persist(self.path.join(FORMAT_FILE))?;
        File::open(&self.path)?.sync_all()?;
        // The folder itself may be new. Its parent may be closed to us, and then it is not.
        File::open(self.path.join("..")).map_or(Ok(()), |parent| parent.sync_all())
    }

    pub fn catalog(&self) -> PathBuf {
        self.path.join(CATALOG_FILE)
    }

    /// The gateway's own key, made at first start.
    pub fn keys(&self, config: &Config) -> Result<Keys> {
        let path = config.key_path();
        if !path.exists() {
            key_file::create(&path, &Keys::generate())?;
            tracing::info!("made the gateway's key in {}; keep a copy of it", path.display());
        }
        Ok(key_file::read(&path)?)
    }
}
