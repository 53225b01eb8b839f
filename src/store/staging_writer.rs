//! Writes an upload to temporary files: a single file for a blob, or one file per piece for chunked
//! content. Everything here blocks, except [`StagingWriter::finish`].

use std::{io, mem, sync::Arc};

use tokio::task::{JoinSet, spawn_blocking};

use super::{disk::LocalDisk, stored_file::StoredFile, temp_files::TempFiles};
use crate::content::{ChunkingMode, PIECE_SIZE, to_usize};

/// How many finished chunks of one upload may be syncing in the background.
const MAX_CONCURRENT_SYNCS: usize = 4;

/// Writes one upload's bytes to the staging folder, as a blob or as chunks.
pub struct StagingWriter {
    disk: Arc<LocalDisk>,
    /// The size from which the upload is stored as chunks.
    threshold: u64,
    layout: ChunkingMode,
    written: u64,
    files: TempFiles,
    open: Option<StoredFile>,
    /// The syncs of finished chunks, which run while later chunks are written.
    syncs: JoinSet<io::Result<()>>,
}

impl StagingWriter {
    pub fn new(disk: Arc<LocalDisk>, threshold: u64, declared: Option<u64>) -> Self {
        let layout = ChunkingMode::of(declared.unwrap_or(0), threshold);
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
        self.disk.check_space(bytes.len())?;
        if self.layout == ChunkingMode::Blob
            && ChunkingMode::of(self.written + bytes.len() as u64, self.threshold)
                == ChunkingMode::Chunked
        {
            self.split()?;
        }
        while !bytes.is_empty() {
            let room = match self.layout {
                ChunkingMode::Blob => usize::MAX,
                ChunkingMode::Chunked => to_usize(PIECE_SIZE - self.written % PIECE_SIZE),
            };
            let (part, rest) = bytes.split_at(bytes.len().min(room));
            let offset = if self.layout == ChunkingMode::Blob {
                self.written
            } else {
                self.written % PIECE_SIZE
            };
            self.current()?.write_at(offset, part)?;
            self.written += part.len() as u64;
            if let Some(chunk) = self.open.take_if(|_| part.len() == room) {
                self.start_sync(chunk)?;
            }
            bytes = rest;
        }
        Ok(())
    }

    /// Syncs a finished chunk in the background. If too many syncs are running already, syncs it
    /// here, which slows the upload to the speed of the disk.
    fn start_sync(&mut self, chunk: StoredFile) -> io::Result<()> {
        while let Some(synced) = self.syncs.try_join_next() {
            synced??;
        }
        if self.syncs.len() == MAX_CONCURRENT_SYNCS {
            return chunk.sync();
        }
        self.syncs.spawn_blocking(move || chunk.sync());
        Ok(())
    }

    /// Waits until all files are synced, and returns them in order.
    pub async fn finish(mut self) -> io::Result<(ChunkingMode, TempFiles)> {
        let mut syncs = mem::take(&mut self.syncs);
        let last = spawn_blocking(move || {
            if self.layout == ChunkingMode::Blob {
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

    /// Rewrites the bytes received so far as chunks. This is needed when a body of unknown length
    /// reaches the chunk threshold.
    fn split(&mut self) -> io::Result<()> {
        self.layout = ChunkingMode::Chunked;
        let _blob_path = mem::take(&mut self.files);
        let Some(blob) = self.open.take() else { return Ok(()) };
        blob.read_all(mem::take(&mut self.written), |_, bytes| self.write(bytes))
    }
}
