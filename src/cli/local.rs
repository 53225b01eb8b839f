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

use super::{output::print_notice, progress::FileProgress};
use crate::{
    content::{ContentId, RelativePath, printable},
    torrent::MAX_FILES,
};

const READ_BUFFER_BYTES: usize = 256 << 10;

/// A file on the user's disk, with the size that it had when it was found.
pub struct LocalFile {
    pub path: PathBuf,
    pub size: u64,
}

impl LocalFile {
    pub fn name(&self) -> String {
        self.path.file_name().unwrap_or_default().to_string_lossy().into_owned()
    }

    pub async fn hash(&self, bar: &ProgressBar) -> Result<ContentId> {
        let path = self.path.clone();
        let size = self.size;
        let bar = bar.clone();
        let hashing = tokio::task::spawn_blocking(move || {
            let mut file = bar.wrap_read(File::open(path)?);
            let mut hasher = ContentId::hasher();
            let mut buffer = vec![0; READ_BUFFER_BYTES];
            let mut total = 0;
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

    /// Streams a range of the file as a request body, and counts the bytes in `sent`.
    pub async fn body(&self, range: Range<u64>, sent: &FileProgress) -> Result<reqwest::Body> {
        let mut file =
            tokio::fs::File::open(&self.path).await.with_context(|| self.unreadable())?;
        if file.metadata().await?.len() != self.size {
            bail!("{} changed while it was sent; try again", self.path.display());
        }
        file.seek(io::SeekFrom::Start(range.start)).await?;
        let sent = sent.clone();
        sent.set(range.start);
        let frames =
            ReaderStream::with_capacity(file.take(range.end - range.start), READ_BUFFER_BYTES);
        Ok(reqwest::Body::wrap_stream(frames.inspect_ok(move |frame| sent.add(frame.len() as u64))))
    }

    fn unreadable(&self) -> String {
        format!("cannot read {}", self.path.display())
    }
}

/// Returns a key that identifies a file or a folder across runs, and that others cannot guess. The key is
/// a hash of the inode, the creation time, the full path and `salt`, so editing the contents keeps it.
pub fn fingerprint(path: &Path, salt: &str) -> Result<String> {
    let found = fs::metadata(path).with_context(|| format!("cannot read {}", path.display()))?;
    let facts =
        format!("{} {:?} {:?} {salt}", found.ino(), found.created().ok(), path.canonicalize().ok());
    Ok(ContentId::of(facts.as_bytes()).to_string())
}

/// What one argument of `seedhead add` names: a file, or a folder with all the files below it.
pub enum UploadSource {
    File(LocalFile),
    Folder { name: String, files: Vec<(RelativePath, LocalFile)> },
}

impl UploadSource {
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
        // A path such as `.` or `..` must be resolved to find the folder's name.
        let named = if path.file_name().is_some() { path.to_owned() } else { path.canonicalize()? };
        let name =
            named.file_name().map_or("files".into(), |name| name.to_string_lossy().into_owned());
        Ok(Self::Folder { name, files })
    }
}

/// Lists the files below a folder. Symbolic links are skipped, because following one could publish a file
/// from outside the folder.
fn walk(folder: &Path) -> Result<Vec<(RelativePath, LocalFile)>> {
    let mut files = Vec::new();
    let mut taken = HashSet::new();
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
                print_notice(format_args!(
                    "{shown} is not named in printable UTF-8, and is added as {}",
                    unique.as_str()
                ));
            }
            files.push((
                unique,
                LocalFile { size: entry.metadata()?.len(), path: entry.into_path() },
            ));
        } else if !entry.file_type().is_dir() {
            print_notice(format_args!("skipping {shown}: it is a link or a special file"));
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

/// Makes a path printable, and adds a number if the result is already taken. Two names that are not
/// UTF-8 can become equal when their invalid bytes are replaced.
fn unique_path(path: &str, taken: &mut HashSet<String>) -> Result<RelativePath, String> {
    let path = printable(path);
    let (stem, extension) = path
        .split_at(path.rfind('.').filter(|&dot| !path[dot..].contains('/')).unwrap_or(path.len()));
    let mut candidates = std::iter::once(path.clone())
        .chain((2..).map(|number| format!("{stem} ({number}){extension}")));
    candidates.find(|candidate| taken.insert(candidate.clone())).unwrap_or_default().parse()
}
