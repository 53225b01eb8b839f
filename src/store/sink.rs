//! An upload's temporary files: one while it is a blob, one per piece once it is chunked. All but
//! [`Sink::finish`] blocks.

use std::{io, mem, path::Path, sync::Arc};

use tempfile::TempPath;
use tokio::task::{JoinSet, spawn_blocking};

use super::{Disk, stored_file::StoredFile};
use crate::content::{Layout, PIECE_SIZE, in_memory};

const SYNCS_AT_ONCE: usize = 4;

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

    pub fn path(&self, index: usize) -> &Path {
        &self.0[index]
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
    /// Of whole chunks, while writing goes on.
    syncs: JoinSet<io::Result<()>>,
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
            syncs: JoinSet::new(),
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
            if let Some(chunk) = self.open.take_if(|_| part.len() == room) {
                self.sync_behind(chunk)?;
            }
            bytes = rest;
        }
        Ok(())
    }

    /// If the disk is behind, the upload waits for it here.
    fn sync_behind(&mut self, chunk: StoredFile) -> io::Result<()> {
        while let Some(synced) = self.syncs.try_join_next() {
            synced??;
        }
        if self.syncs.len() == SYNCS_AT_ONCE {
            return chunk.sync();
        }
        self.syncs.spawn_blocking(move || chunk.sync());
        Ok(())
    }

    /// Returns the files in order, all synced.
    pub async fn finish(mut self) -> io::Result<(Layout, TempFiles)> {
        let mut syncs = mem::take(&mut self.syncs);
        let last = spawn_blocking(move || {
            if self.layout == Layout::Blob {
                self.current()?;
            }
            self.open.iter().try_for_each(StoredFile::sync).map(|()| (self.layout, self.files))
        });
        let finished = last.await??;
        while let Some(synced) = syncs.join_next().await {
            synced??;
        }
        Ok(finished)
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
        blob.read_all(mem::take(&mut self.written), |_, bytes| self.write(bytes))
    }
}
