//! The backend that keeps objects in the data folder.
//!
//! An upload holds the [`SweepLock`] for reading from before it installs its objects until they are
//! recorded, and the sweep holds that lock for writing. Nothing else keeps a delete from removing a
//! blob or a shared chunk that an upload has just installed.

use std::{io, sync::Arc};

use async_trait::async_trait;
use bytes::Bytes;
use tokio::{sync::OwnedRwLockReadGuard, task::spawn_blocking};

use super::{
    backend::{
        InstallGuard, NameVisitor, ObjectSource, ObjectSourceProperties, RebuildObject,
        SWEEP_BATCH, StorageBackend, SweepLock, UnreviewedObjects,
    },
    damage::DamagedObjects,
    disk::LocalDisk,
    error::Result,
    object_dir::{ObjectDir, StoreEncryption},
    piece_location::PieceLocation,
    stored_file::{StoredFile, is_missing},
    temp_files::TempFiles,
};
use crate::{
    catalog::{Catalog, Transaction},
    content::{ObjectId, UploadId},
};

/// How many objects are encrypted or decrypted between two syncs of their folders.
const CONVERSION_BATCH: usize = 64;

#[async_trait]
impl ObjectSource for ObjectDir {
    fn properties(&self) -> ObjectSourceProperties {
        ObjectSourceProperties { concurrent_loads: 8, read_ahead: 1, is_shared: false }
    }

    fn encryption(&self) -> &StoreEncryption {
        &self.encryption
    }

    async fn read_piece(&self, piece: PieceLocation) -> io::Result<Bytes> {
        // The buffer is allocated here, on one of the few runtime threads, so that it reuses the
        // memory of evicted pieces. Allocated on the blocking threads, freed memory would pile up
        // in the allocator's arena for each thread.
        let mut buffer = Vec::with_capacity(piece.length);
        let folder = self.clone();
        spawn_blocking(move || folder.read_piece_into(&piece, &mut buffer).map(|()| buffer.into()))
            .await?
    }

    async fn contains(&self, object: ObjectId) -> io::Result<bool> {
        let folder = self.clone();
        spawn_blocking(move || folder.has(&object)).await?
    }

    async fn list(&self, mut visit: NameVisitor) -> io::Result<()> {
        let root = self.root.clone();
        let files = self.files();
        let listing = move || {
            for path in files {
                if let Some(name) = path.strip_prefix(&root).ok().and_then(|name| name.to_str()) {
                    visit(name);
                }
            }
        };
        Ok(spawn_blocking(listing).await?)
    }

    async fn probe(&self) -> io::Result<()> {
        let folder = self.clone();
        spawn_blocking(move || folder.check_readable()).await?
    }
}

/// Adds objects to the data folder, deletes unused ones, and encrypts or decrypts stored ones.
pub struct DiskBackend {
    disk: Arc<LocalDisk>,
    sweep_lock: SweepLock,
    catalog: Catalog,
    damage: Arc<DamagedObjects>,
}

impl DiskBackend {
    pub fn new(
        disk: &Arc<LocalDisk>,
        sweep_lock: &SweepLock,
        catalog: &Catalog,
        damage: &Arc<DamagedObjects>,
    ) -> Self {
        Self {
            disk: Arc::clone(disk),
            sweep_lock: Arc::clone(sweep_lock),
            catalog: catalog.clone(),
            damage: Arc::clone(damage),
        }
    }
}

#[async_trait]
impl InstallGuard for OwnedRwLockReadGuard<()> {
    /// A lock cannot expire, so there is nothing to check.
    async fn before_commit(&mut self, _tx: &mut Transaction) -> Result<()> {
        Ok(())
    }
}

#[async_trait]
impl StorageBackend for DiskBackend {
    async fn install(
        &self,
        objects: &[ObjectId],
        files: TempFiles,
        _resumed: Option<UploadId>,
    ) -> Result<Box<dyn InstallGuard>> {
        let no_sweep = Arc::clone(&self.sweep_lock).read_owned().await;
        let mut tx = self.catalog.begin_upload(objects.len()).await?;
        tx.add_orphan_candidates(objects).await?;
        tx.commit_without_sweep().await?;
        let objects = objects.to_vec();
        self.disk.run_blocking(move |disk| disk.install(&objects, files)).await?;
        Ok(Box::new(no_sweep))
    }

    async fn sweep_batch(
        &self,
        after: Option<ObjectId>,
        unreviewed: &UnreviewedObjects,
        fault: &mut Option<String>,
    ) -> Result<Option<ObjectId>> {
        if self.catalog.orphan_candidates(after, 1).await?.is_empty() {
            return Ok(None);
        }
        // While this lock is held, no upload is between installing its objects and recording them.
        // So an object that the catalog does not need now is not about to be needed.
        let _no_uploads = self.sweep_lock.write().await;
        // A backup that is running in another process may still need the objects.
        let Some(_no_backup) =
            self.disk.run_blocking(|disk| disk.object_dir.try_lock_for_sweep()).await?
        else {
            return Ok(None);
        };
        let candidates = self.catalog.orphan_candidates(after, SWEEP_BATCH).await?;
        let Some(&(last, _)) = candidates.last() else { return Ok(None) };
        let unused: Vec<_> = candidates
            .iter()
            .filter(|(object, needed)| !needed && !unreviewed.lock().contains(object))
            .map(|(object, _)| *object)
            .collect();
        self.damage.clear(&unused);
        let (removed, refusal) = self.disk.run_blocking(move |disk| disk.remove(unused)).await?;
        if let Some(refusal) = refusal {
            *fault = Some(io::Error::from(refusal).to_string());
        }
        // An object that was needed a moment ago may have lost its last use to a delete since. So
        // read the candidates again inside the transaction, where no other write can come before
        // the commit.
        let mut tx = self.catalog.begin().await?;
        let again = self.catalog.orphan_candidates(after, SWEEP_BATCH).await?;
        let still_needed = again.iter().filter(|(_, needed)| *needed).map(|(object, _)| object);
        for object in removed.iter().chain(still_needed) {
            tx.remove_orphan_candidate(object).await?;
        }
        tx.commit_without_sweep().await?;
        Ok(Some(last))
    }

    /// Copies each file without verifying it, so damaged objects are converted too.
    async fn convert(
        &self,
        objects: Vec<(ObjectId, Vec<PieceLocation>)>,
        _rebuild: &RebuildObject,
    ) -> Result<usize> {
        let objects: Vec<_> = objects.into_iter().map(|(object, _)| object).collect();
        let converting = self.disk.run_blocking(move |disk| {
            objects.chunks(CONVERSION_BATCH).map(|batch| convert_batch(disk, batch)).sum()
        });
        Ok(converting.await?)
    }

    async fn any_unconverted(&self) -> io::Result<Option<String>> {
        Ok(self.disk.object_dir.unconverted_files().next().map(|path| path.display().to_string()))
    }
}

/// Returns how many of the objects had to be converted.
fn convert_batch(disk: &LocalDisk, batch: &[ObjectId]) -> io::Result<usize> {
    let mut converted = Vec::new();
    let mut files = TempFiles::default();
    for object in batch {
        if StoredFile::open_any(disk.object_dir.locations(object).skip(1))
            .is_err_and(|error| is_missing(&error))
        {
            continue;
        }
        // After a killed conversion both copies may exist. The converted copy is then complete, and
        // is opened first.
        files.push(match StoredFile::open_any(disk.object_dir.locations(object)) {
            // The encrypted file is too short to hold its salt. It becomes an empty file, which is
            // just as damaged.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => disk.new_file()?.1,
            source => disk.new_copy(&source?, u64::MAX)?,
        });
        converted.push(*object);
    }
    disk.install(&converted, files)?;
    Ok(converted.len())
}
