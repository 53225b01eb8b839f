//! Opens the data folder: locks it, checks its format version, and provides the gateway's identity
//! key.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use nostr::Keys;

use crate::{
    catalog::RESCUED_CATALOG,
    config::{Config, key_file, text},
    store::{ObjectDir, STORE_MARKER, StoreEncryption, sync_folder},
};

/// The version of the data format. Increase it when a release stores something that the previous
/// release would misread. Changes to the catalog alone need no new version, because its migrations
/// guard against them.
pub const FORMAT: u32 = 1;
const FORMAT_FILE: &str = "FORMAT";
pub const CATALOG_FILE: &str = "catalog.sqlite";
/// The name that the SQLite catalog gets once its rows have been moved to PostgreSQL.
pub const MOVED_CATALOG: &str = "catalog.moved.sqlite";
/// The entries of a data folder that the gateway empties or replaces. A folder that has one of them
/// but no `FORMAT` file is refused, because it may hold someone else's files.
const MANAGED_ENTRIES: [&str; 5] = ["blobs", "chunks", "staging", "reserve", CATALOG_FILE];

/// The error for a data folder that another process has locked.
#[derive(Debug, thiserror::Error)]
#[error("another gateway is already using the data folder {}; stop it, or set another data_dir", .0.display())]
pub struct DataDirInUse(PathBuf);

/// A locked data folder. No other process can lock the folder until this is dropped.
pub struct DataDir {
    pub path: PathBuf,
    _locks: [File; 2],
}

impl DataDir {
    /// Locks the data folder, and checks that its catalog is where the settings say. A folder that
    /// fails the checks is left as it was.
    pub fn open(config: &Config) -> Result<Self> {
        let path = &config.data_dir;
        let folder = Self::lock(path)?;
        let shown = path.display();
        if config.storage.database_url.is_some() {
            ensure!(
                !folder.has_catalog(),
                "the catalog of {shown} is not in a database yet; run `seedhead migrate`, remove storage.database_url, or set data_dir to an empty folder"
            );
            return Ok(folder);
        }
        ensure!(
            folder.has_catalog()
                || ![STORE_MARKER, MOVED_CATALOG].iter().any(|name| path.join(name).exists()),
            "the catalog of {shown} is in a database; set storage.database_url"
        );
        ensure!(
            folder.has_catalog() || !path.join(RESCUED_CATALOG).exists(),
            "{CATALOG_FILE} was removed from {shown} while the gateway ran; rename {RESCUED_CATALOG} to {CATALOG_FILE}, and delete any -wal and -shm file"
        );
        if !folder.has_catalog()
            && ObjectDir::new(path, StoreEncryption::default()).files().next().is_some()
        {
            bail!(
                "{shown} has content but {CATALOG_FILE} is missing; put it back, finish the `seedhead restore`, or set data_dir to an empty folder"
            );
        }
        // Create the catalog file here, readable only by its owner. SQLite would make it readable
        // by everyone, and it holds the name and hash of every unlisted file.
        File::options()
            .create(true)
            .append(true)
            .mode(0o600)
            .open(folder.catalog())
            .with_context(|| unusable(path))?;
        Ok(folder)
    }

    /// Locks a data folder, creating it if necessary, and checks its format. Unlike [`Self::open`],
    /// this does not look at the catalog.
    pub fn lock(path: &Path) -> Result<Self> {
        let shown = path.display();
        let unusable = || unusable(path);
        fs::DirBuilder::new().recursive(true).mode(0o700).create(path).with_context(unusable)?;
        let lock = |file: io::Result<File>| {
            let file = file.with_context(unusable)?;
            match file.try_lock() {
                Ok(()) => Ok(file),
                Err(TryLockError::WouldBlock) => bail!(DataDirInUse(path.to_owned())),
                Err(TryLockError::Error(error)) => Err(error).with_context(unusable),
            }
        };
        // Lock both the folder and the `FORMAT` file. Earlier releases lock only the folder, but
        // NFS shares only the locks of files between machines.
        let folder_lock = lock(File::open(path))?;
        if path.join(FORMAT_FILE).exists() {
            check_format(&text::read(&path.join(FORMAT_FILE))?, &path.join(FORMAT_FILE))?;
        } else if let Some(name) = MANAGED_ENTRIES.iter().find(|name| path.join(name).exists()) {
            bail!(
                "{shown} has {name} but no {FORMAT_FILE} file, so it may not be Seedhead's; set data_dir to an empty folder"
            );
        } else {
            Self::create_format_file(path).with_context(unusable)?;
        }
        let file_lock = lock(open_to_lock(&path.join(FORMAT_FILE)))?;
        Ok(Self { path: path.to_owned(), _locks: [folder_lock, file_lock] })
    }

    /// Durably creates the `FORMAT` file. An existing file is kept, because another machine may
    /// have just created and locked it.
    fn create_format_file(path: &Path) -> io::Result<()> {
        let mut file = tempfile::NamedTempFile::new_in(path)?;
        file.write_all(format!("{FORMAT}\n").as_bytes())?;
        file.as_file().sync_all()?;
        match file.persist_noclobber(path.join(FORMAT_FILE)) {
            Err(failure) if failure.error.kind() == io::ErrorKind::AlreadyExists => {}
            // Some file systems have no rename that refuses to overwrite, so fall back to a plain
            // rename.
            Err(failure) => drop(failure.file.persist(path.join(FORMAT_FILE))?),
            Ok(_) => {}
        }
        sync_folder(path)?;
        // Sync the parent too, because the data folder itself may be new. If the parent cannot be
        // opened, this process did not create the data folder.
        File::open(path.join("..")).map_or(Ok(()), |parent| parent.sync_all())
    }

    pub fn catalog(&self) -> PathBuf {
        self.path.join(CATALOG_FILE)
    }

    pub fn has_catalog(&self) -> bool {
        fs::metadata(self.catalog()).is_ok_and(|file| file.len() > 0)
    }

    /// Returns the gateway's identity key. Unless the settings give the key, it is generated at the
    /// first start.
    pub fn keys(&self, config: &Config) -> Result<Keys> {
        let path = config.key_path();
        if config.identity.is_none() && !path.exists() {
            key_file::create(&path, &Keys::generate())?;
            tracing::info!("made the gateway's key in {}; keep a copy of it", path.display());
        }
        Ok(config.keys()?)
    }
}

/// Opens a file that is about to be locked. Write access is tried first, because NFS grants an
/// exclusive lock only on a file that is open for writing.
pub fn open_to_lock(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).open(path).or_else(|_| File::open(path))
}

fn unusable(path: &Path) -> String {
    format!("cannot use {} as the data folder (data_dir)", path.display())
}

/// Fails unless `number` is the format version that this release reads. `file` is where the number
/// was read from, for the error message.
pub fn check_format(number: &str, file: &Path) -> Result<()> {
    match number.trim().parse::<u32>() {
        Ok(FORMAT) => Ok(()),
        Ok(newer) if newer > FORMAT => bail!(
            "{} has data format {newer}, which is newer than this release's {FORMAT}; upgrade Seedhead to open it",
            file.parent().unwrap_or(file).display()
        ),
        _ => bail!("{} does not hold a format number; restore it from a backup", file.display()),
    }
}

/// Fails unless `path` is an existing data folder. Commands use this so that they do not mistake a
/// mistyped path for a new, empty store.
pub fn require(path: &Path) -> Result<()> {
    let file = path.join(FORMAT_FILE);
    let exists = file.try_exists().with_context(|| unusable(path))?;
    ensure!(exists, "there is no gateway's data in {}; give its --config FILE", path.display());
    check_format(&text::read(&file)?, &file)
}

/// Fails if the folder belongs to another user. The gateway could not read the files that a
/// different user wrote there, for example through sudo.
pub fn require_owner(path: &Path) -> Result<()> {
    let Ok(owner) = fs::metadata(path).map(|folder| folder.uid()) else { return Ok(()) };
    ensure!(
        owner == rustix::process::geteuid().as_raw(),
        "{} belongs to the user with id {owner}; run this as that user",
        path.display()
    );
    Ok(())
}
