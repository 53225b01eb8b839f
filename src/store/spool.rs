//! Files that a download is written to before it is stored. They are encrypted if new files are.
//!
//! An import's spool outlasts a restart, and its owner must know which of its bytes can be trusted.
//! A piece that a peer sent wrong is written again, which shows someone who saw the disk both times
//! how the two differ, and no more.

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
    Disk, Result, Store,
    stage::BATCH,
    stored_file::{self, SUFFIX, StoredFile},
};
use crate::content::{ImportId, in_memory};

pub struct Spool {
    file: StoredFile,
    disk: Arc<Disk>,
}

/// All but [`Spool::stream`] block.
impl Spool {
    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.disk.check_room(bytes.len())?;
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
        let (spool, end) = (Arc::clone(self), range.end);
        stream::iter(range.step_by(BATCH)).then(move |start| {
            let (spool, mut batch) =
                (Arc::clone(&spool), vec![0; BATCH.min(in_memory(end - start))]);
            let reading =
                spawn_blocking(move || spool.read_at(start, &mut batch).map(|()| batch.into()));
            async { reading.await? }
        })
    }
}

impl Disk {
    fn spool_path(&self, id: ImportId) -> PathBuf {
        let suffix = self.shelves.sealing.current().map_or("", |_| SUFFIX);
        self.imports.join(id.to_string()).with_extension(suffix)
    }
}

impl Store {
    async fn spool(
        &self,
        open: impl FnOnce(&Disk) -> io::Result<StoredFile> + Send + 'static,
    ) -> io::Result<Arc<Spool>> {
        Ok(Arc::new(Spool { file: self.on_disk(open).await?, disk: Arc::clone(&self.disk) }))
    }

    /// It has no name, and goes when it is dropped.
    pub async fn passing_spool(&self) -> Result<Arc<Spool>> {
        Ok(self.spool(|disk| disk.new_file().map(|(file, _removed)| file)).await?)
    }

    /// An empty one, in place of any that the import had.
    pub async fn new_spool(&self, id: ImportId) -> Result<Arc<Spool>> {
        let creating = self.spool(move |disk| {
            let path = disk.spool_path(id);
            stored_file::remove(&path)?;
            let file =
                File::options().read(true).write(true).create_new(true).mode(0o600).open(path)?;
            let file = StoredFile::create(file, disk.shelves.sealing.current())?;
            file.sync().and_then(|()| super::sync_folder(&disk.imports)).map(|()| file)
        });
        Ok(creating.await?)
    }

    pub async fn earlier_spool(&self, id: ImportId) -> Option<Arc<Spool>> {
        let opening = self.spool(move |disk| {
            let file = File::options().read(true).write(true).open(disk.spool_path(id))?;
            StoredFile::of(file, disk.shelves.sealing.current())
        });
        opening.await.ok()
    }

    /// The imports that have a spool.
    pub async fn spools(&self) -> Result<Vec<ImportId>> {
        let listing = self.on_disk(|disk| {
            let paths = fs::read_dir(&disk.imports)?.flatten().map(|entry| entry.path());
            Ok(paths.filter_map(|path| path.file_stem()?.to_str()?.parse().ok()).collect())
        });
        Ok(listing.await?)
    }

    pub async fn remove_spool(&self, id: ImportId) -> Result<()> {
        let removing = self.on_disk(move |disk| {
            let remove = |suffix| stored_file::remove(&disk.spool_path(id).with_extension(suffix));
            remove("").and(remove(SUFFIX)).map(drop)
        });
        Ok(removing.await?)
    }
}
