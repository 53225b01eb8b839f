//! The data folder as a whole: its lock, its format version and the gateway's key.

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
    store::{MARK, Sealing, Shelves, sync_folder},
};

/// Rises when a release stores something that the one before it would misread. Changes to the
/// catalog alone are guarded by its migrations.
pub const FORMAT: u32 = 1;
const FORMAT_FILE: &str = "FORMAT";
pub const CATALOG_FILE: &str = "catalog.sqlite";
/// Its name once its rows are on PostgreSQL.
pub const MOVED_CATALOG: &str = "catalog.moved.sqlite";
/// We empty or replace these, so they must not be someone else's.
const OURS: [&str; 5] = ["blobs", "chunks", "staging", "reserve", CATALOG_FILE];

#[derive(Debug, thiserror::Error)]
#[error("another gateway is already using the data folder {}; stop it, or set another data_dir", .0.display())]
pub struct InUse(PathBuf);

/// The folder is this process's alone until this is dropped.
pub struct DataDir {
    pub path: PathBuf,
    _locks: [File; 2],
}

impl DataDir {
    /// A folder that is refused is left as it was.
    pub fn open(config: &Config) -> Result<Self> {
        let path = &config.data_dir;
        let (folder, shown) = (Self::lock(path)?, path.display());
        if config.storage.database_url.is_some() {
            ensure!(
                !folder.has_catalog(),
                "the catalog of {shown} is not in a database yet; run `seedhead migrate`, remove storage.database_url, or set data_dir to an empty folder"
            );
            return Ok(folder);
        }
        ensure!(
            folder.has_catalog()
                || ![MARK, MOVED_CATALOG].iter().any(|name| path.join(name).exists()),
            "the catalog of {shown} is in a database; set storage.database_url"
        );
        ensure!(
            folder.has_catalog() || !path.join(RESCUED_CATALOG).exists(),
            "{CATALOG_FILE} was removed from {shown} while the gateway ran; rename {RESCUED_CATALOG} to {CATALOG_FILE}, and delete any -wal and -shm file"
        );
        if !folder.has_catalog() && Shelves::new(path, Sealing::default()).files().next().is_some()
        {
            bail!(
                "{shown} has content but {CATALOG_FILE} is missing; put it back, finish the `seedhead restore`, or set data_dir to an empty folder"
            );
        }
        // SQLite would make it readable by all, and it has every unlisted name and hash.
        File::options()
            .create(true)
            .append(true)
            .mode(0o600)
            .open(folder.catalog())
            .with_context(|| unusable(path))?;
        Ok(folder)
    }

    /// The same for a folder that need not have its catalog yet.
    pub fn lock(path: &Path) -> Result<Self> {
        let (shown, unusable) = (path.display(), || unusable(path));
        fs::DirBuilder::new().recursive(true).mode(0o700).create(path).with_context(unusable)?;
        let lock = |file: io::Result<File>| {
            let file = file.with_context(unusable)?;
            match file.try_lock() {
                Ok(()) => Ok(file),
                Err(TryLockError::WouldBlock) => bail!(InUse(path.to_owned())),
                Err(TryLockError::Error(error)) => Err(error).with_context(unusable),
            }
        };
        // Earlier releases lock only the folder. NFS keeps that lock to one machine, and shares a file's.
        let folder_lock = lock(File::open(path))?;
        if path.join(FORMAT_FILE).exists() {
            check_format(&text::read(&path.join(FORMAT_FILE))?, &path.join(FORMAT_FILE))?;
        } else if let Some(name) = OURS.iter().find(|name| path.join(name).exists()) {
            bail!(
                "{shown} has {name} but no {FORMAT_FILE} file, so it may not be Seedhead's; set data_dir to an empty folder"
            );
        } else {
            Self::mark(path).with_context(unusable)?;
        }
        let file_lock = lock(open_to_lock(&path.join(FORMAT_FILE)))?;
        Ok(Self { path: path.to_owned(), _locks: [folder_lock, file_lock] })
    }

    /// Never replaces the file, which another machine may have made and locked just now.
    fn mark(path: &Path) -> io::Result<()> {
        let mut file = tempfile::NamedTempFile::new_in(path)?;
        file.write_all(format!("{FORMAT}\n").as_bytes())?;
        file.as_file().sync_all()?;
        match file.persist_noclobber(path.join(FORMAT_FILE)) {
            Err(failure) if failure.error.kind() == io::ErrorKind::AlreadyExists => {}
            // Some file systems can only rename over whatever is there.
            Err(failure) => drop(failure.file.persist(path.join(FORMAT_FILE))?),
            Ok(_) => {}
        }
        sync_folder(path)?;
        // The folder itself may be new. Its parent may be closed to us, and then it is not.
        File::open(path.join("..")).map_or(Ok(()), |parent| parent.sync_all())
    }

    pub fn catalog(&self) -> PathBuf {
        self.path.join(CATALOG_FILE)
    }

    pub fn has_catalog(&self) -> bool {
        fs::metadata(self.catalog()).is_ok_and(|file| file.len() > 0)
    }

    /// The gateway's own key. Unless the settings give it, it is made at first start.
    pub fn keys(&self, config: &Config) -> Result<Keys> {
        let path = config.key_path();
        if config.identity.is_none() && !path.exists() {
            key_file::create(&path, &Keys::generate())?;
            tracing::info!("made the gateway's key in {}; keep a copy of it", path.display());
        }
        Ok(config.keys()?)
    }
}

/// NFS gives an exclusive lock only on a file that is open for writing.
pub fn open_to_lock(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).open(path).or_else(|_| File::open(path))
}

fn unusable(path: &Path) -> String {
    format!("cannot use {} as the data folder (data_dir)", path.display())
}

/// `number` is what `file` says.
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

/// For commands that must not take a mistyped path for a new, empty store.
pub fn require(path: &Path) -> Result<()> {
    let file = path.join(FORMAT_FILE);
    let exists = file.try_exists().with_context(|| unusable(path))?;
    ensure!(exists, "there is no gateway's data in {}; give its --config FILE", path.display());
    check_format(&text::read(&file)?, &file)
}

/// What another user wrote there, as through sudo, the gateway could not read afterwards.
pub fn require_owner(path: &Path) -> Result<()> {
    let Ok(owner) = fs::metadata(path).map(|folder| folder.uid()) else { return Ok(()) };
    ensure!(
        owner == rustix::process::geteuid().as_raw(),
        "{} belongs to the user with id {owner}; run this as that user",
        path.display()
    );
    Ok(())
}
