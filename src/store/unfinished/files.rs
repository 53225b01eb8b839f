//! An unfinished upload's folder. Its files already have their final form: one for a blob, or one
//! per piece. Everything here blocks.

use std::{
    fs::{self, File},
    io,
    ops::Range,
    os::unix::fs::OpenOptionsExt,
    path::PathBuf,
    sync::Arc,
};

use crate::{
    content::{Layout, PIECE_SIZE, UploadId, in_memory},
    store::{
        Disk,
        disk::sync_folder,
        sink::TempFiles,
        stored_file::{self, Place, SUFFIX, StoredFile},
        vault::SALT,
    },
};

#[derive(Clone)]
pub struct Files {
    disk: Arc<Disk>,
    folder: PathBuf,
    file_size: u64,
}

impl Files {
    pub fn new(disk: &Arc<Disk>, id: UploadId, layout: Layout) -> Self {
        let file_size = if layout == Layout::Chunked { PIECE_SIZE } else { u64::MAX };
        Self { folder: disk.unfinished.join(id.to_string()), disk: Arc::clone(disk), file_size }
    }

    /// The number of each file that a range touches, and the part of the range that is in it.
    fn spans(&self, range: Range<u64>) -> impl Iterator<Item = (u64, Range<u64>)> {
        let size = self.file_size;
        (range.start / size..range.end.div_ceil(size)).map(move |number| {
            (number, range.start.max(number * size)..range.end.min((number + 1) * size))
        })
    }

    /// The form that new files get comes first.
    fn places(&self, number: u64) -> impl Iterator<Item = Place<'_>> {
        let plain = self.folder.join(number.to_string());
        let path = move |is_sealed| plain.with_extension(if is_sealed { SUFFIX } else { "" });
        self.disk
            .shelves
            .sealing
            .forms()
            .map(move |vault| Place { path: path(vault.is_some()), vault })
    }

    fn path(&self, number: u64) -> PathBuf {
        self.places(number).next().map(|place| place.path).unwrap_or_default()
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.disk.check_room(bytes.len())?;
        if offset == 0 {
            fs::create_dir_all(&self.folder)?;
        }
        self.spans(offset..offset + bytes.len() as u64).try_for_each(|(number, span)| {
            let (start, vault) = (span.start % self.file_size, self.disk.shelves.sealing.current());
            let mut options = File::options();
            let file = options
                .read(true)
                .write(true)
                .create_new(start == 0)
                .mode(0o600)
                .open(self.path(number))?;
            let file = if start == 0 {
                StoredFile::create(file, vault)
            } else {
                StoredFile::of(file, vault)
            };
            file?.write_at(
                start,
                &bytes[in_memory(span.start - offset)..in_memory(span.end - offset)],
            )
        })
    }

    pub fn read(&self, range: Range<u64>) -> io::Result<Vec<u8>> {
        let length = in_memory(range.end - range.start);
        let mut bytes = Vec::with_capacity(length);
        for (number, span) in self.spans(range) {
            let file = StoredFile::open_any(self.places(number))?;
            file.read_at(
                span.start % self.file_size,
                in_memory(span.end - span.start),
                &mut bytes,
            )?;
        }
        if bytes.len() == length { Ok(bytes) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
    }

    /// Leaves the first `length` bytes, in the form that new files get, and nothing after them. A file
    /// that is cut is written anew, so that other bytes never meet the keystream of those that went.
    pub fn renew(&self, length: u64) -> io::Result<()> {
        let mut kept = std::collections::HashSet::new();
        for (number, span) in self.spans(0..length) {
            let (path, length) = (self.path(number), span.end - span.start);
            let salt = self.disk.shelves.sealing.current().map_or(0, |_| SALT as u64);
            // A power cut can hide bytes that did reach the disk, so an encrypted last file is never trusted.
            let may_grow = salt > 0 && length < self.file_size;
            if may_grow || !fs::metadata(&path).is_ok_and(|file| file.len() == salt + length) {
                self.disk
                    .new_copy(&StoredFile::open_any(self.places(number))?, length)?
                    .persist(&path)?;
            }
            kept.insert(path);
        }
        if !self.folder.exists() {
            return Ok(());
        }
        sync_folder(&self.folder)?;
        let mut others =
            fs::read_dir(&self.folder)?.flatten().filter(|entry| !kept.contains(&entry.path()));
        others.try_for_each(|entry| stored_file::remove(&entry.path()).map(drop))
    }

    pub fn sync(&self, range: Range<u64>) -> io::Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        self.spans(range.clone())
            .try_for_each(|(number, _)| File::open(self.path(number))?.sync_data())?;
        sync_folder(&self.folder)?;
        if range.start == 0 { sync_folder(&self.disk.unfinished) } else { Ok(()) }
    }

    /// Gives each file a second name in the staging folder. The first stays, so that a commit that
    /// fails costs the uploader nothing.
    pub fn link(&self, length: u64) -> io::Result<TempFiles> {
        let mut files = TempFiles::default();
        if length == 0 {
            files.push(self.disk.new_file().and_then(|(file, path)| file.sync().map(|()| path))?);
        }
        for (number, _) in self.spans(0..length) {
            files.push(self.disk.temp_link(&self.path(number))?);
        }
        Ok(files)
    }
}

pub fn remove(disk: &Disk, id: UploadId) -> io::Result<()> {
    match fs::remove_dir_all(disk.unfinished.join(id.to_string())) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}

pub fn list(disk: &Disk) -> io::Result<Vec<UploadId>> {
    let entries = fs::read_dir(&disk.unfinished)?.flatten();
    Ok(entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect())
}
