//! The folder of an unfinished resumable upload. Its files are already laid out as they will be
//! stored: one file for a blob, or one file per piece. Everything here blocks.

use std::{
    fs::{self, File},
    io,
    ops::Range,
    os::unix::fs::OpenOptionsExt,
    path::PathBuf,
    sync::Arc,
};

use crate::{
    content::{ChunkingMode, PIECE_SIZE, UploadId, to_usize},
    store::{
        data_key::SALT_LENGTH,
        disk::LocalDisk,
        durable::sync_folder,
        stored_file::{self, ENCRYPTED_EXTENSION, FileLocation, StoredFile},
        temp_files::TempFiles,
    },
};

/// The numbered files that hold the bytes of one resumable upload.
#[derive(Clone)]
pub struct ResumableUploadFiles {
    disk: Arc<LocalDisk>,
    folder: PathBuf,
    /// How many bytes each file holds. Unlimited for a blob.
    file_size: u64,
}

impl ResumableUploadFiles {
    pub fn new(disk: &Arc<LocalDisk>, id: UploadId, layout: ChunkingMode) -> Self {
        let file_size = if layout == ChunkingMode::Chunked { PIECE_SIZE } else { u64::MAX };
        Self { folder: disk.unfinished.join(id.to_string()), disk: Arc::clone(disk), file_size }
    }

    /// Splits a byte range of the upload by file. Yields each file's number, with the part of the
    /// range that lies in that file.
    fn spans(&self, range: Range<u64>) -> impl Iterator<Item = (u64, Range<u64>)> {
        let size = self.file_size;
        (range.start / size..range.end.div_ceil(size)).map(move |number| {
            (number, range.start.max(number * size)..range.end.min((number + 1) * size))
        })
    }

    /// The paths that a file may have, plain or encrypted. The path that matches the encryption
    /// setting comes first.
    fn locations(&self, number: u64) -> impl Iterator<Item = FileLocation<'_>> {
        let plain = self.folder.join(number.to_string());
        let path = move |is_encrypted| {
            plain.with_extension(if is_encrypted { ENCRYPTED_EXTENSION } else { "" })
        };
        self.disk
            .object_dir
            .encryption
            .read_keys()
            .map(move |data_key| FileLocation { path: path(data_key.is_some()), data_key })
    }

    fn path(&self, number: u64) -> PathBuf {
        self.locations(number).next().map(|location| location.path).unwrap_or_default()
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.disk.check_space(bytes.len())?;
        if offset == 0 {
            fs::create_dir_all(&self.folder)?;
        }
        self.spans(offset..offset + bytes.len() as u64).try_for_each(|(number, span)| {
            let start = span.start % self.file_size;
            let data_key = self.disk.object_dir.encryption.write_key();
            let mut options = File::options();
            let file = options
                .read(true)
                .write(true)
                .create_new(start == 0)
                .mode(0o600)
                .open(self.path(number))?;
            let file = if start == 0 {
                StoredFile::create(file, data_key)
            } else {
                StoredFile::of(file, data_key)
            };
            file?
                .write_at(start, &bytes[to_usize(span.start - offset)..to_usize(span.end - offset)])
        })
    }

    pub fn read(&self, range: Range<u64>) -> io::Result<Vec<u8>> {
        let length = to_usize(range.end - range.start);
        let mut bytes = Vec::with_capacity(length);
        for (number, span) in self.spans(range) {
            let file = StoredFile::open_any(self.locations(number))?;
            file.read_at(span.start % self.file_size, to_usize(span.end - span.start), &mut bytes)?;
        }
        if bytes.len() == length { Ok(bytes) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
    }

    /// Keeps the upload's first `length` bytes and discards the rest. Also encrypts or decrypts the
    /// files to match the encryption setting. A file that must be shortened is copied instead, with
    /// a new salt, so that later bytes never reuse the keystream of the discarded bytes.
    pub fn truncate(&self, length: u64) -> io::Result<()> {
        let mut kept = std::collections::HashSet::new();
        for (number, span) in self.spans(0..length) {
            let path = self.path(number);
            let length = span.end - span.start;
            let salt =
                self.disk.object_dir.encryption.write_key().map_or(0, |_| SALT_LENGTH as u64);
            // After a power cut, a file's length may hide bytes that did reach the disk. So an
            // encrypted last file is always copied, even if its length is right.
            let may_grow = salt > 0 && length < self.file_size;
            if may_grow || !fs::metadata(&path).is_ok_and(|file| file.len() == salt + length) {
                self.disk
                    .new_copy(&StoredFile::open_any(self.locations(number))?, length)?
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

    /// Hard-links each file into the staging folder. The original files stay, so the uploader loses
    /// nothing if the commit fails.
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

pub fn remove(disk: &LocalDisk, id: UploadId) -> io::Result<()> {
    match fs::remove_dir_all(disk.unfinished.join(id.to_string())) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}

pub fn list(disk: &LocalDisk) -> io::Result<Vec<UploadId>> {
    let entries = fs::read_dir(&disk.unfinished)?.flatten();
    Ok(entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect())
}
