//! File operations that survive a power cut once they have returned. Everything here blocks.

use std::{
    fs::File,
    io::{self, Write},
    path::Path,
};

/// Flushes a folder's entries to disk, which makes earlier renames and removals in it durable.
pub fn sync_folder(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// Replaces a file atomically and durably. Only the file's owner can read the new file.
pub fn replace_file(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let folder =
        path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(bytes)?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    sync_folder(folder)
}
