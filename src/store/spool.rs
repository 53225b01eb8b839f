//! Spools: the files that a download from elsewhere is written to before it is stored. Spools are
//! encrypted if encryption is on.
//!
//! An import's spool survives a restart, and the import must keep track of which of its bytes are
//! valid. A piece that a peer sent wrong is written again at the same offset, which reuses the
//! keystream. Someone who saw the disk both times learns how the two versions differ, and nothing
//! more.

use std::{
    fs::{self, File},
    io,
    ops::Range,
    os::unix::fs::OpenOptionsExt,
    path::PathBuf,
    sync::Arc,
};

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use tokio::task::spawn_blocking;

use super::{
    batches::BATCH_SIZE,
    disk::LocalDisk,
    durable::sync_folder,
    error::Result,
    stored_file::{self, ENCRYPTED_EXTENSION, StoredFile},
};
use crate::content::{ImportId, to_usize};

/// A file that receives a download in any order, before the download is stored as content. All
/// methods block, except [`SpoolFile::stream`].
pub struct SpoolFile {
    file: StoredFile,
    disk: Arc<LocalDisk>,
}

impl SpoolFile {
    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.disk.check_space(bytes.len())?;
        self.file.write_at(offset, bytes)
    }

    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(offset, buffer)
    }

    pub fn sync_data(&self) -> io::Result<()> {
        self.file.sync()
    }

    pub fn stream(
        self: &Arc<Self>,
        range: Range<u64>,
    ) -> impl Stream<Item = io::Result<Bytes>> + use<> {
        let spool = Arc::clone(self);
        let end = range.end;
        stream::iter(range.step_by(BATCH_SIZE)).then(move |start| {
            let spool = Arc::clone(&spool);
            let mut batch = vec![0; BATCH_SIZE.min(to_usize(end - start))];
            let reading =
                spawn_blocking(move || spool.read_at(start, &mut batch).map(|()| batch.into()));
            async { reading.await? }
        })
    }
}

fn spool_path(disk: &LocalDisk, id: ImportId) -> PathBuf {
    let extension = disk.object_dir.encryption.write_key().map_or("", |_| ENCRYPTED_EXTENSION);
    disk.imports.join(id.to_string()).with_extension(extension)
}

/// Creates, reopens and removes the files that downloads are written to before they are stored.
pub struct SpoolDir {
    disk: Arc<LocalDisk>,
}

impl SpoolDir {
    pub(super) fn new(disk: &Arc<LocalDisk>) -> Self {
        Self { disk: Arc::clone(disk) }
    }

    async fn spool(
        &self,
        open: impl FnOnce(&LocalDisk) -> io::Result<StoredFile> + Send + 'static,
    ) -> io::Result<Arc<SpoolFile>> {
        Ok(Arc::new(SpoolFile {
            file: self.disk.run_blocking(open).await?,
            disk: Arc::clone(&self.disk),
        }))
    }

    /// Creates a spool that has no name on disk, and so disappears when it is dropped.
    pub async fn temporary_spool(&self) -> Result<Arc<SpoolFile>> {
        Ok(self.spool(|disk| disk.new_file().map(|(file, _removed)| file)).await?)
    }

    /// Creates an empty spool for an import, replacing any spool that the import had.
    pub async fn new_spool(&self, id: ImportId) -> Result<Arc<SpoolFile>> {
        let creating = self.spool(move |disk| {
            let path = spool_path(disk, id);
            stored_file::remove(&path)?;
            let file =
                File::options().read(true).write(true).create_new(true).mode(0o600).open(path)?;
            let file = StoredFile::create(file, disk.object_dir.encryption.write_key())?;
            file.sync().and_then(|()| sync_folder(&disk.imports)).map(|()| file)
        });
        Ok(creating.await?)
    }

    /// Opens the spool from an earlier attempt at an import. `None` if there is none, or if it
    /// cannot be opened.
    pub async fn existing_spool(&self, id: ImportId) -> Option<Arc<SpoolFile>> {
        let opening = self.spool(move |disk| {
            let file = File::options().read(true).write(true).open(spool_path(disk, id))?;
            StoredFile::of(file, disk.object_dir.encryption.write_key())
        });
        opening.await.ok()
    }

    /// The imports that have a spool.
    pub async fn imports_with_spools(&self) -> Result<Vec<ImportId>> {
        let listing = self.disk.run_blocking(|disk| {
            let paths = fs::read_dir(&disk.imports)?.flatten().map(|entry| entry.path());
            Ok(paths.filter_map(|path| path.file_stem()?.to_str()?.parse().ok()).collect())
        });
        Ok(listing.await?)
    }

    pub async fn remove_spool(&self, id: ImportId) -> Result<()> {
        let removing = self.disk.run_blocking(move |disk| {
            let remove = |suffix| stored_file::remove(&spool_path(disk, id).with_extension(suffix));
            remove("").and(remove(ENCRYPTED_EXTENSION)).map(drop)
        });
        Ok(removing.await?)
    }
}
