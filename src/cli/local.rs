//! Local files that are to be uploaded: finding them, hashing them, and reading them as a body.

use std::{
    collections::HashSet,
    fs::{self, File},
    io::{self, Read},
    ops::Range,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use futures_util::TryStreamExt;
use indicatif::ProgressBar;
use tokio::io::{AsyncReadExt, AsyncSeekExt};
use tokio_util::io::ReaderStream;

use super::{note, progress::Share};
use crate::{
    content::{ContentId, RelativePath, printable},
    torrent::MAX_FILES,
};

const BUFFER: usize = 256 << 10;

pub struct LocalFile {
    pub path: PathBuf,
    pub size: u64,
}

impl LocalFile {
    pub fn name(&self) -> String {
        self.path.file_name().unwrap_or_default().to_string_lossy().into_owned()
    }

    pub async fn hash(&self, bar: &ProgressBar) -> Result<ContentId> {
        let (path, size, bar) = (self.path.clone(), self.size, bar.clone());
        let hashing = tokio::task::spawn_blocking(move || {
            let mut file = bar.wrap_read(File::open(path)?);
            let (mut hasher, mut buffer, mut total) = (ContentId::hasher(), vec![0; BUFFER], 0);
            while let read @ 1.. = file.read(&mut buffer)? {
                hasher.update(&buffer[..read]);
                total += read as u64;
            }
            if total == size {
                Ok(hasher.finish())
            } else {
                Err(io::Error::other("it changed while it was read; try again"))
            }
        });
        hashing.await?.with_context(|| self.unreadable())
    }

    pub async fn body(&self, range: Range<u64>, sent: &Share) -> Result<reqwest::Body> {
        let mut file =
            tokio::fs::File::open(&self.path).await.with_context(|| self.unreadable())?;
        if file.metadata().await?.len() != self.size {
            bail!("{} changed while it was sent; try again", self.path.display());
        }
        file.seek(io::SeekFrom::Start(range.start)).await?;
        let sent = sent.clone();
        sent.set(range.start);
        let frames = ReaderStream::with_capacity(file.take(range.end - range.start), BUFFER);
        Ok(reqwest::Body::wrap_stream(frames.inspect_ok(move |frame| sent.add(frame.len() as u64))))
    }

    fn unreadable(&self) -> String {
        format!("cannot read {}", self.path.display())
    }
}

/// A word that only someone with this very file or folder, and `also`, arrives at. It stays the same
/// when what is in it changes.
pub fn fingerprint(path: &Path, also: &str) -> Result<String> {
    let found = fs::metadata(path).with_context(|| format!("cannot read {}", path.display()))?;
    let facts =
        format!("{} {:?} {:?} {also}", found.ino(), found.created().ok(), path.canonicalize().ok());
    Ok(ContentId::of(facts.as_bytes()).to_string())
}

pub enum Source {
    File(LocalFile),
    Folder { name: String, files: Vec<(RelativePath, LocalFile)> },
}

impl Source {
    pub fn find(path: &Path) -> Result<Self> {
        let text = path.to_string_lossy();
        if (text.contains("://") || text.starts_with("magnet:")) && !path.exists() {
            bail!(
                "{text} is no file; import it in the web app, or download it with `seedhead get` first"
            );
        }
        let metadata =
            fs::metadata(path).with_context(|| format!("cannot read {}", path.display()))?;
        if metadata.is_file() {
            return Ok(Self::File(LocalFile { path: path.to_owned(), size: metadata.len() }));
        }
        if !metadata.is_dir() {
            bail!(
                "{} is neither a file nor a folder; save its bytes to a file first",
                path.display()
            );
        }
        let files = walk(path)?;
        if files.iter().all(|(_, file)| file.size == 0) {
            bail!(
                "{} has no bytes to upload; a folder needs a file that is not empty",
                path.display()
            );
        }
        // `.` and `..` have no name of their own.
        let named = if path.file_name().is_some() { path.to_owned() } else { path.canonicalize()? };
        let name =
            named.file_name().map_or("files".into(), |name| name.to_string_lossy().into_owned());
        Ok(Self::Folder { name, files })
    }
}

/// Links are not followed, because they could publish something outside the folder.
fn walk(folder: &Path) -> Result<Vec<(RelativePath, LocalFile)>> {
    let (mut files, mut taken) = (Vec::new(), HashSet::new());
    for entry in walkdir::WalkDir::new(folder).min_depth(1).sort_by_file_name() {
        let entry = entry
            .map_err(io::Error::from)
            .with_context(|| format!("cannot read all of {}", folder.display()))?;
        let shown = printable(&entry.path().to_string_lossy());
        if entry.file_type().is_file() {
            let relative = entry.path().strip_prefix(folder)?;
            let unique =
                unique_path(&relative.to_string_lossy(), &mut taken).map_err(anyhow::Error::msg);
            let unique = unique.with_context(|| format!("cannot add {shown}"))?;
            if relative != Path::new(unique.as_str()) {
                note(format_args!(
                    "{shown} is not named in printable UTF-8, and is added as {}",
                    unique.as_str()
                ));
            }
            files.push((
                unique,
                LocalFile { size: entry.metadata()?.len(), path: entry.into_path() },
            ));
        } else if !entry.file_type().is_dir() {
            note(format_args!("skipping {shown}: it is a link or a special file"));
        }
        if files.len() > MAX_FILES {
            bail!(
                "{} has over {MAX_FILES} files; add its subfolders one by one, or an archive",
                folder.display()
            );
        }
    }
    Ok(files)
}

/// Names in a legacy code page can become equal when their unreadable bytes are replaced.
fn unique_path(path: &str, taken: &mut HashSet<String>) -> Result<RelativePath, String> {
    let path = printable(path);
    let (stem, extension) = path
        .split_at(path.rfind('.').filter(|&dot| !path[dot..].contains('/')).unwrap_or(path.len()));
    let mut candidates = std::iter::once(path.clone())
        .chain((2..).map(|number| format!("{stem} ({number}){extension}")));
    candidates.find(|candidate| taken.insert(candidate.clone())).unwrap_or_default().parse()
}
