//! The destination of a download. Bytes are written to `<name>.part`, with the state needed to resume in
//! `<name>.part.json`. One atomic rename then gives the finished download its name.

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
    config::ByteCount,
    content::{ContentId, portable},
    fetch::DownloadResumePoint,
    store::{replace_file, sync_folder},
};

/// The contents of `<name>.part.json`: how a partial download was made, so that it can be resumed.
#[derive(serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DownloadResumeState {
    /// Made through a torrent. Verifying the pieces shows how much is done.
    Torrent,
    /// Made over plain HTTP. `source` is the hash of the file, or else a hash of its URL.
    Http { source: String, bookmark: DownloadResumePoint },
}

/// The path at which a download will be saved, and the partial download next to that path.
pub struct DownloadTarget {
    pub path: PathBuf,
    /// Whether the user chose the file name. Only then may an existing file be replaced.
    is_named: bool,
}

impl DownloadTarget {
    /// Chooses the path as `cp` does: `name` inside `output` if that is a folder, and otherwise `output` itself.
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

    fn resume_state_path(&self) -> PathBuf {
        self.beside(".part.json")
    }

    /// Returns None unless a partial download exists and this program made it.
    pub fn resume_state(&self) -> Option<DownloadResumeState> {
        serde_json::from_slice(&fs::read(self.resume_state_path()).ok()?)
            .ok()
            .filter(|_| self.part().exists())
    }

    pub fn save_resume_state(&self, resume_state: &DownloadResumeState) -> Result<()> {
        let path = self.resume_state_path();
        replace_file(&path, &serde_json::to_vec(resume_state)?)
            .with_context(|| format!("cannot write {}", path.display()))
    }

    fn folder(&self) -> &Path {
        self.path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
    }

    /// Creates or opens the partial download, and locks it until the returned file is dropped.
    pub fn begin(&self, is_folder: bool) -> Result<File> {
        let path = self.path.display();
        let part = self.part();
        if let Ok(found) = self.path.symlink_metadata() {
            ensure!(
                self.is_named && found.is_file() && !is_folder,
                "{path} is in the way; remove it, or name another place with -o"
            );
        }
        // Other programs also use the suffix .part, and their files must not be overwritten.
        let is_foreign = part
            .symlink_metadata()
            .is_ok_and(|it| it.is_symlink() || (it.len() > 0 && self.resume_state().is_none()));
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

    pub fn check_free_space(&self, bytes: u64) -> Result<()> {
        // ramfs and some FUSE file systems report no size at all.
        let free = rustix::fs::statvfs(self.folder())
            .ok()
            .filter(|disk| disk.f_blocks > 0)
            .map_or(u64::MAX, |disk| disk.f_bavail.saturating_mul(disk.f_frsize));
        ensure!(
            bytes <= free,
            "it needs {} more, and {} has {} free",
            ByteCount(bytes),
            self.folder().display(),
            ByteCount(free)
        );
        Ok(())
    }

    /// Renames the partial download to its final name. The caller must have synced it to disk.
    pub fn finish(&self) -> io::Result<()> {
        let flags = if self.is_named { RenameFlags::empty() } else { RenameFlags::NOREPLACE };
        match renameat_with(CWD, self.part(), CWD, &self.path, flags) {
            // Some file systems do not support the flags of renameat2.
            Err(Errno::INVAL) => fs::rename(self.part(), &self.path)?,
            renamed => renamed?,
        }
        let _ = fs::remove_file(self.resume_state_path());
        sync_folder(self.folder())
    }

    /// Deletes the partial download and its resume state. Call this only after `begin` has succeeded.
    pub fn discard(&self) {
        let _ = fs::remove_file(self.part()).or_else(|_| fs::remove_dir_all(self.part()));
        let _ = fs::remove_file(self.resume_state_path());
    }
}

pub async fn hash_file(path: &Path) -> io::Result<ContentId> {
    let mut file = File::open(path)?;
    let bar = progress::bar("Verifying", &path.to_string_lossy(), file.metadata()?.len());
    let hashing = tokio::task::spawn_blocking(move || {
        let mut hasher = ContentId::hasher();
        let mut buffer = vec![0; 1 << 20];
        loop {
            let length @ 1.. = file.read(&mut buffer)? else { return Ok(hasher.finish()) };
            hasher.update(&buffer[..length]);
            bar.inc(length as u64);
        }
    });
    hashing.await?
}
