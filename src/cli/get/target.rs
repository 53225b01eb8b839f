//! Where a download goes, and how it gets there in one step.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Read},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use rustix::{
    fs::{CWD, RenameFlags, renameat_with},
    io::Errno,
};

use crate::{
    cli::progress,
    config::Size,
    content::{ContentId, portable},
    fetch::Bookmark,
    store::{replace_file, sync_folder},
};

/// What is kept beside a part.
#[derive(serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Label {
    /// Its pieces tell how far it has come.
    Torrent,
    Http {
        source: String,
        bookmark: Bookmark,
    },
}

pub struct Target {
    pub path: PathBuf,
    /// Whether the user gave the name, and so may mean to replace a file.
    is_named: bool,
}

impl Target {
    /// As `cp` has it: into `output` if that is a folder, and else under that name.
    pub fn new(output: Option<&Path>, name: &str) -> Self {
        match output {
            Some(path)
                if !path.is_dir() && !path.as_os_str().as_encoded_bytes().ends_with(b"/") =>
            {
                Self::named(path)
            }
            _ => Self {
                path: output.unwrap_or(Path::new("")).join(portable::name(name)),
                is_named: false,
            },
        }
    }

    pub fn named(path: &Path) -> Self {
        Self { path: path.to_owned(), is_named: true }
    }

    fn beside(&self, suffix: &str) -> PathBuf {
        let mut path = self.path.clone().into_os_string();
        path.push(suffix);
        path.into()
    }

    pub fn part(&self) -> PathBuf {
        self.beside(".part")
    }

    fn label_path(&self) -> PathBuf {
        self.beside(".part.json")
    }

    /// None unless there is a part, and it is ours.
    pub fn label(&self) -> Option<Label> {
        serde_json::from_slice(&fs::read(self.label_path()).ok()?)
            .ok()
            .filter(|_| self.part().exists())
    }

    pub fn set_label(&self, label: &Label) -> Result<()> {
        let path = self.label_path();
        replace_file(&path, &serde_json::to_vec(label)?)
            .with_context(|| format!("cannot write {}", path.display()))
    }

    fn folder(&self) -> &Path {
        self.path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
    }

    /// Makes the part, or opens it, for this process alone.
    pub fn begin(&self, is_folder: bool) -> Result<File> {
        let (path, part) = (self.path.display(), self.part());
        if let Ok(found) = self.path.symlink_metadata() {
            ensure!(
                self.is_named && found.is_file() && !is_folder,
                "{path} is in the way; remove it, or name another place with -o"
            );
        }
        // Other programs name their unfinished downloads so too.
        let is_foreign = part
            .symlink_metadata()
            .is_ok_and(|it| it.is_symlink() || (it.len() > 0 && self.label().is_none()));
        ensure!(
            !is_foreign,
            "{} is in the way; remove it, or name another place with -o",
            part.display()
        );
        let opening = match is_folder {
            true => fs::create_dir_all(&part).and_then(|()| File::open(&part)),
            false => fs::create_dir_all(self.folder()).and_then(|()| {
                File::options().read(true).write(true).create(true).truncate(false).open(&part)
            }),
        };
        let file = opening.with_context(|| format!("cannot write {}", part.display()))?;
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!("another download is writing {}", part.display())
            }
            _ => Ok(file),
        }
    }

    pub fn check_room(&self, bytes: u64) -> Result<()> {
        // ramfs and some FUSE file systems report no size at all.
        let free = rustix::fs::statvfs(self.folder())
            .ok()
            .filter(|disk| disk.f_blocks > 0)
            .map_or(u64::MAX, |disk| disk.f_bavail.saturating_mul(disk.f_frsize));
        ensure!(
            bytes <= free,
            "it needs {} more, and {} has {} free",
            Size(bytes),
            self.folder().display(),
            Size(free)
        );
        Ok(())
    }

    /// The part must be synced.
    pub fn finish(&self) -> io::Result<()> {
        let flags = if self.is_named { RenameFlags::empty() } else { RenameFlags::NOREPLACE };
        match renameat_with(CWD, self.part(), CWD, &self.path, flags) {
            // Some file systems know no flags.
            Err(Errno::INVAL) => fs::rename(self.part(), &self.path)?,
            renamed => renamed?,
        }
        let _ = fs::remove_file(self.label_path());
        sync_folder(self.folder())
    }

    /// For a part that was begun.
    pub fn discard(&self) {
        let _ = fs::remove_file(self.part()).or_else(|_| fs::remove_dir_all(self.part()));
        let _ = fs::remove_file(self.label_path());
    }
}

pub async fn sha256(path: &Path) -> io::Result<ContentId> {
    let mut file = File::open(path)?;
    let bar = progress::bar("Verifying", &path.to_string_lossy(), file.metadata()?.len());
    let hashing = tokio::task::spawn_blocking(move || {
        let (mut hasher, mut buffer) = (ContentId::hasher(), vec![0; 1 << 20]);
        loop {
            let length @ 1.. = file.read(&mut buffer)? else { return Ok(hasher.finish()) };
            hasher.update(&buffer[..length]);
            bar.inc(length as u64);
        }
    });
    hashing.await?
}
