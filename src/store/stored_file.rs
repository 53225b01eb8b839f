//! A file of content, plain or encrypted. An encrypted one starts with a random salt, and so has a
//! keystream of its own; its users never write the same offset twice. Everything here blocks.

use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use super::vault::{Keystream, SALT, Vault};
use crate::content::in_memory;

/// Ends the name of every encrypted file.
pub const SUFFIX: &str = "enc";

/// Where a file is or would be, and what it is encrypted with there.
pub struct Place<'a> {
    pub path: PathBuf,
    pub vault: Option<&'a Vault>,
}

pub struct StoredFile {
    file: File,
    keystream: Option<Keystream>,
}

impl StoredFile {
    /// `file` must be empty.
    pub fn create(file: File, vault: Option<&Vault>) -> io::Result<Self> {
        let Some(vault) = vault else { return Ok(Self { file, keystream: None }) };
        let salt = rand::random();
        let keystream = Some(vault.keystream(&salt));
        file.write_all_at(&salt, 0).map(|()| Self { file, keystream })
    }

    pub fn open(path: &Path, vault: Option<&Vault>) -> io::Result<Self> {
        Self::of(File::open(path)?, vault)
    }

    pub fn of(file: File, vault: Option<&Vault>) -> io::Result<Self> {
        let Some(vault) = vault else { return Ok(Self { file, keystream: None }) };
        let mut salt = [0; SALT];
        file.read_exact_at(&mut salt, 0)?;
        Ok(Self { file, keystream: Some(vault.keystream(&salt)) })
    }

    /// Opens the first of these that exists.
    pub fn open_any<'a>(places: impl IntoIterator<Item = Place<'a>>) -> io::Result<Self> {
        let mut tries = places.into_iter().map(|place| Self::open(&place.path, place.vault));
        let is_there = |opened: &io::Result<Self>| !opened.as_ref().is_err_and(is_missing);
        tries.find(is_there).unwrap_or_else(|| Err(io::ErrorKind::NotFound.into()))
    }

    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let Some(keystream) = &self.keystream else { return self.file.write_all_at(bytes, offset) };
        let mut sealed = bytes.to_vec();
        keystream.apply(offset, &mut sealed);
        self.file.write_all_at(&sealed, SALT as u64 + offset)
    }

    /// Appends up to `length` bytes to `buffer`.
    pub fn read_at(&self, offset: u64, length: usize, buffer: &mut Vec<u8>) -> io::Result<()> {
        let (mut file, start) = (&self.file, buffer.len());
        file.seek(SeekFrom::Start(offset + self.keystream.as_ref().map_or(0, |_| SALT as u64)))?;
        file.take(length as u64).read_to_end(buffer)?;
        if let Some(keystream) = &self.keystream {
            keystream.apply(offset, &mut buffer[start..]);
        }
        Ok(())
    }

    /// Unlike [`Self::read_at`], this is for many threads at once.
    pub fn read_exact_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let Some(keystream) = &self.keystream else {
            return self.file.read_exact_at(buffer, offset);
        };
        self.file
            .read_exact_at(buffer, SALT as u64 + offset)
            .map(|()| keystream.apply(offset, buffer))
    }

    /// Hands over its first `length` bytes, or as many as it has, with the offset of each part.
    pub fn read_all(
        &self,
        length: u64,
        mut take: impl FnMut(u64, &[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let (mut offset, mut buffer) = (0, Vec::new());
        loop {
            buffer.clear();
            self.read_at(offset, in_memory((length - offset).min(512 << 10)), &mut buffer)?;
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

/// A file that is not there counts as removed. Returns whether it was there.
pub fn remove(path: &Path) -> io::Result<bool> {
    match std::fs::remove_file(path) {
        Err(error) if is_missing(&error) => Ok(false),
        outcome => outcome.map(|()| true),
    }
}
