//! An upload's temporary files: one while it is a blob, one per piece once it is chunked. Everything
//! here blocks.

use std::{io, mem, path::Path, sync::Arc};

use tempfile::TempPath;

use super::{Disk, stored_file::StoredFile};
use crate::content::{Layout, PIECE_SIZE, in_memory};

/// Files that are removed when this is dropped.
#[derive(Default)]
pub struct TempFiles(Vec<TempPath>);

impl TempFiles {
    pub fn into_paths(mut self) -> Vec<TempPath> {
        mem::take(&mut self.0)
    }

    pub fn push(&mut self, path: TempPath) {
        self.0.push(path);
    }

    pub fn first(&self) -> Option<&Path> {
        self.0.first().map(|path| &**path)
    }

    /// Removes each file whose flag is false.
    pub fn retain(&mut self, flags: &[bool]) {
        let mut flags = flags.iter();
        tokio::task::block_in_place(|| self.0.retain(|_| flags.next() == Some(&true)));
    }
}

impl Drop for TempFiles {
    fn drop(&mut self) {
        if !self.0.is_empty() {
            // A refused upload can be gigabytes in thousands of files.
            tokio::task::block_in_place(|| self.0.clear());
        }
    }
}

pub struct Sink {
    disk: Arc<Disk>,
    threshold: u64,
    layout: Layout,
    written: u64,
    files: TempFiles,
    open: Option<StoredFile>,
    /// Whole chunks that are not synced yet.
    full: Vec<StoredFile>,
}

impl Sink {
    pub fn new(disk: Arc<Disk>, threshold: u64, declared: Option<u64>) -> Self {
        let layout = Layout::of(declared.unwrap_or(0), threshold);
        Self {
            disk,
            threshold,
            layout,
            written: 0,
            files: TempFiles::default(),
            open: None,
            full: Vec::new(),
        }
    }

    pub fn write(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        self.disk.check_room(bytes.len())?;
        if self.layout == Layout::Blob
            && Layout::of(self.written + bytes.len() as u64, self.threshold) == Layout::Chunked
        {
            self.split()?;
        }
        while !bytes.is_empty() {
            let room = match self.layout {
                Layout::Blob => usize::MAX,
                Layout::Chunked => in_memory(PIECE_SIZE - self.written % PIECE_SIZE),
            };
            let (part, rest) = bytes.split_at(bytes.len().min(room));
            let offset =
                if self.layout == Layout::Blob { self.written } else { self.written % PIECE_SIZE };
            self.current()?.write_at(offset, part)?;
            self.written += part.len() as u64;
            if part.len() == room {
                self.full.extend(self.open.take());
            }
            bytes = rest;
        }
        Ok(())
    }

    /// Chunks that are complete, for the caller to sync while writing goes on.
    pub fn take_full(&mut self) -> Vec<StoredFile> {
        mem::take(&mut self.full)
    }

    /// Syncs all that the caller has not taken, and returns the files in order.
    pub fn finish(mut self) -> io::Result<(Layout, TempFiles)> {
        if self.layout == Layout::Blob {
            self.current()?;
        }
        self.full.iter().chain(&self.open).try_for_each(StoredFile::sync)?;
        Ok((self.layout, self.files))
    }

    fn current(&mut self) -> io::Result<&mut StoredFile> {
        let file = match self.open.take() {
            Some(file) => file,
            None => {
                let (file, path) = self.disk.new_file()?;
                self.files.push(path);
                file
            }
        };
        Ok(self.open.insert(file))
    }

    /// A body of unknown length has reached the threshold: writes what came so far again, as chunks.
    fn split(&mut self) -> io::Result<()> {
        self.layout = Layout::Chunked;
        let _blob_path = mem::take(&mut self.files);
        let Some(blob) = self.open.take() else { return Ok(()) };
        blob.read_all(mem::take(&mut self.written), |_, bytes| {
            self.write(bytes)?;
            self.take_full().iter().try_for_each(StoredFile::sync)
        })
    }
}
