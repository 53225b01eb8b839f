//! Reads and writes a file of content, which may be plain or encrypted. An encrypted file starts
//! with a random salt, which gives it a unique keystream. Callers must not write the same offset
//! twice, because that would reuse the keystream. Everything here blocks.

use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use super::data_key::{DataKey, Keystream, SALT_LENGTH};
use crate::content::to_usize;

/// The file name extension of every encrypted file.
pub const ENCRYPTED_EXTENSION: &str = "enc";

/// A path at which a file may be stored, and the key that a file at that path is encrypted with, if
/// any.
pub struct FileLocation<'a> {
    pub path: PathBuf,
    pub data_key: Option<&'a DataKey>,
}

/// An open file of content. If the file is encrypted, reads decrypt and writes encrypt, and offsets
/// do not count the salt.
pub struct StoredFile {
    file: File,
    keystream: Option<Keystream>,
}

impl StoredFile {
    /// Starts a new file, which is encrypted if there is a key. `file` must be empty.
    pub fn create(file: File, data_key: Option<&DataKey>) -> io::Result<Self> {
        let Some(data_key) = data_key else { return Ok(Self { file, keystream: None }) };
        let salt = rand::random();
        let keystream = Some(data_key.keystream(&salt));
        file.write_all_at(&salt, 0).map(|()| Self { file, keystream })
    }

    pub fn open(path: &Path, data_key: Option<&DataKey>) -> io::Result<Self> {
        Self::of(File::open(path)?, data_key)
    }

    /// Wraps an existing file that is already open.
    pub fn of(file: File, data_key: Option<&DataKey>) -> io::Result<Self> {
        let Some(data_key) = data_key else { return Ok(Self { file, keystream: None }) };
        let mut salt = [0; SALT_LENGTH];
        file.read_exact_at(&mut salt, 0)?;
        Ok(Self { file, keystream: Some(data_key.keystream(&salt)) })
    }

    /// Opens the first of the given locations at which a file exists.
    pub fn open_any<'a>(locations: impl IntoIterator<Item = FileLocation<'a>>) -> io::Result<Self> {
        let mut tries =
            locations.into_iter().map(|location| Self::open(&location.path, location.data_key));
        let is_there = |opened: &io::Result<Self>| !opened.as_ref().is_err_and(is_missing);
        tries.find(is_there).unwrap_or_else(|| Err(io::ErrorKind::NotFound.into()))
    }

    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let Some(keystream) = &self.keystream else { return self.file.write_all_at(bytes, offset) };
        let mut encrypted = bytes.to_vec();
        keystream.apply(offset, &mut encrypted);
        self.file.write_all_at(&encrypted, SALT_LENGTH as u64 + offset)
    }

    /// Appends up to `length` bytes to `buffer`.
    pub fn read_at(&self, offset: u64, length: usize, buffer: &mut Vec<u8>) -> io::Result<()> {
        let mut file = &self.file;
        let start = buffer.len();
        file.seek(SeekFrom::Start(
            offset + self.keystream.as_ref().map_or(0, |_| SALT_LENGTH as u64),
        ))?;
        file.take(length as u64).read_to_end(buffer)?;
        if let Some(keystream) = &self.keystream {
            keystream.apply(offset, &mut buffer[start..]);
        }
        Ok(())
    }

    /// Fills `buffer`. Unlike [`Self::read_at`], this does not move the file's cursor, so many
    /// threads can call it at the same time.
    pub fn read_exact_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let Some(keystream) = &self.keystream else {
            return self.file.read_exact_at(buffer, offset);
        };
        self.file
            .read_exact_at(buffer, SALT_LENGTH as u64 + offset)
            .map(|()| keystream.apply(offset, buffer))
    }

    /// Reads the file's first `length` bytes, or the whole file if it is shorter. Calls `take` with
    /// the offset and the bytes of each block.
    pub fn read_all(
        &self,
        length: u64,
        mut take: impl FnMut(u64, &[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut offset = 0;
        let mut buffer = Vec::new();
        loop {
            buffer.clear();
            self.read_at(offset, to_usize((length - offset).min(512 << 10)), &mut buffer)?;
            if buffer.is_empty() {
                return Ok(());
            }
            take(offset, &buffer)?;
            offset += buffer.len() as u64;
        }
    }

    pub fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }
}

pub fn is_missing(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::NotFound
}

/// Removes a file, and returns whether it existed. A missing file is not an error.
pub fn remove(path: &Path) -> io::Result<bool> {
    match std::fs::remove_file(path) {
        Err(error) if is_missing(&error) => Ok(false),
        outcome => outcome.map(|()| true),
    }
}
