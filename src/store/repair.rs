//! Repairs damaged objects by writing them again from verified copies of their pieces. An object is
//! replaced only if a good copy of every piece is found.

use std::{
    collections::HashSet,
    path::Path,
    sync::{Arc, OnceLock},
};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::{
    backend::ObjectSource,
    cache::PieceCache,
    commit::UploadCommitter,
    disk::LocalDisk,
    error::{Result, is_damage},
    keyring,
    lookup::MetadataLookup,
    object_dir::ObjectDir,
    piece_location::PieceLocation,
    sweep::Sweeper,
    temp_files::TempFiles,
};
use crate::{
    catalog::Catalog,
    config::{Config, EncryptionConfig},
    content::{Content, ContentId, ObjectId},
};

/// How many contents that contain the same piece a repair tries as sources.
const MAX_DUPLICATES: usize = 16;

/// A callback that fetches a piece, by content and index, from replicas on other servers. It
/// returns `None` if that content has no replica.
pub type RepairSource =
    Box<dyn Fn(ContentId, usize) -> BoxFuture<'static, Result<Option<Bytes>>> + Send + Sync>;

/// Searches for an undamaged copy of a piece. Every copy that it returns has been verified.
pub struct IntactPieceFinder {
    source: Arc<dyn ObjectSource>,
    catalog: Catalog,
    lookup: Arc<MetadataLookup>,
    cache: Arc<PieceCache>,
    repair_source: OnceLock<RepairSource>,
}

impl IntactPieceFinder {
    pub fn new(
        source: &Arc<dyn ObjectSource>,
        catalog: &Catalog,
        lookup: &Arc<MetadataLookup>,
        cache: &Arc<PieceCache>,
    ) -> Self {
        Self {
            source: Arc::clone(source),
            catalog: catalog.clone(),
            lookup: Arc::clone(lookup),
            cache: Arc::clone(cache),
            repair_source: OnceLock::new(),
        }
    }

    /// Tries the piece cache, then every object in the store that contains the piece, and then the
    /// same objects in `backup`.
    async fn find_stored(
        &self,
        piece: PieceLocation,
        backup: Option<&ObjectDir>,
    ) -> Result<Option<Bytes>> {
        if let Some(cached) = self.cache.get(&piece.digest).await {
            return Ok(Some(cached.bytes()));
        }
        let mut locations = vec![piece];
        for (id, index) in self.catalog.contents_with_piece(piece.digest, MAX_DUPLICATES).await? {
            let other = self.lookup.content(id).await?;
            locations.extend(other.map(|other| PieceLocation::of(&other, index)));
        }
        let mut sources = vec![&*self.source];
        if let Some(backup) = backup {
            sources.push(backup);
        }
        for source in sources {
            for &location in &locations {
                let read = source.read_piece(location).await;
                if !read.as_ref().is_err_and(is_damage) {
                    return Ok(Some(read?));
                }
            }
        }
        Ok(None)
    }

    /// Asks the repair source, if there is one, for piece `index` of content `id`.
    pub async fn find_in_replicas(
        &self,
        id: ContentId,
        index: usize,
        piece: PieceLocation,
    ) -> Result<Option<Bytes>> {
        let Some(repair_source) = self.repair_source.get() else { return Ok(None) };
        Ok(repair_source(id, index).await?.filter(|bytes| piece.verify(bytes).is_ok()))
    }
}

/// Replaces damaged objects with good copies.
pub struct Repairer {
    pub(super) finder: IntactPieceFinder,
    disk: Arc<LocalDisk>,
    committer: Arc<UploadCommitter>,
    sweeper: Arc<Sweeper>,
    /// The settings that unlock a backup's keyring.
    encryption: EncryptionConfig,
    /// The objects that [`Self::repair_in_background`] is working on.
    background_repairs: Mutex<HashSet<ObjectId>>,
}

impl Repairer {
    pub(super) fn new(
        finder: IntactPieceFinder,
        disk: &Arc<LocalDisk>,
        committer: &Arc<UploadCommitter>,
        sweeper: &Arc<Sweeper>,
        config: &Config,
    ) -> Self {
        Self {
            finder,
            disk: Arc::clone(disk),
            committer: Arc::clone(committer),
            sweeper: Arc::clone(sweeper),
            encryption: config.encryption.clone(),
            background_repairs: Mutex::default(),
        }
    }

    /// Only the first call has an effect.
    pub(super) fn set_repair_source(&self, repair_source: RepairSource) {
        let _ = self.finder.repair_source.set(repair_source);
    }

    /// Opens the backup in `root` as a source for [`Self::repair`].
    ///
    /// The backup's keyring is tried first, because the store may have been decrypted since the
    /// backup was made. If that keyring cannot be unlocked, the store's data key is used, which is
    /// right if only the operator's key has changed.
    pub fn open_backup(&self, root: &Path) -> ObjectDir {
        let encryption = keyring::unlock(&self.encryption, root);
        ObjectDir::new(root, encryption.unwrap_or_else(|_| self.disk.object_dir.encryption.clone()))
    }

    /// Rewrites the objects that contain the `damaged` pieces. Good copies come from the cache,
    /// from other content with the same piece, from `backup`, or from replicas. Returns whether all
    /// of those objects were repaired.
    pub async fn repair(
        &self,
        id: ContentId,
        damaged: &[usize],
        backup: Option<&ObjectDir>,
    ) -> Result<bool> {
        let Some(content) = self.finder.lookup.content(id).await? else { return Ok(true) };
        let objects: HashSet<_> = damaged.iter().map(|&index| content.locate(index).0).collect();
        let mut is_whole = true;
        for (object, pieces) in PieceLocation::by_object(&content) {
            if objects.contains(&object) {
                is_whole &= self.rebuild(object, pieces, backup, Some(&content)).await?;
            }
        }
        self.sweeper.sweep().await;
        Ok(is_whole)
    }

    /// Starts a task that repairs `object`, which contains piece `index` of content `id`, unless
    /// such a task is already running.
    pub(super) fn repair_in_background(
        self: &Arc<Self>,
        id: ContentId,
        index: usize,
        object: ObjectId,
    ) {
        if !self.background_repairs.lock().insert(object) {
            return;
        }
        let repairer = Arc::clone(self);
        tokio::spawn(async move {
            match repairer.repair(id, &[index], None).await {
                Ok(true) => tracing::info!("piece {index} of {id} has been rebuilt from replicas"),
                Ok(false) => {}
                Err(error) => tracing::warn!("cannot write a rebuilt piece back: {error}"),
            }
            repairer.background_repairs.lock().remove(&object);
        });
    }

    /// Writes an object again and installs it. Returns false, and leaves the object unchanged, if
    /// some piece has no good copy. The replicas of `content` are the last resort for each piece.
    pub(super) async fn rebuild(
        &self,
        object: ObjectId,
        pieces: Vec<PieceLocation>,
        backup: Option<&ObjectDir>,
        content: Option<&Content>,
    ) -> Result<bool> {
        let (mut file, path) = self.disk.run_blocking(|disk| disk.new_file()).await?;
        let mut files = TempFiles::default();
        files.push(path);
        for piece in pieces {
            let mut found = self.finder.find_stored(piece, backup).await?;
            if let Some(content) = content.filter(|_| found.is_none())
                && let Some(index) =
                    content.digests.iter().position(|digest| *digest == piece.digest)
            {
                found = self.finder.find_in_replicas(content.id, index, piece).await?;
            }
            let Some(bytes) = found else { return Ok(false) };
            let write = move |_: &LocalDisk| file.write_at(piece.offset, &bytes).map(|()| file);
            file = self.disk.run_blocking(write).await?;
        }
        self.disk.run_blocking(move |_| file.sync()).await?;
        // Installing lists the object as an orphan candidate, so it is swept if its content has
        // been removed meanwhile.
        self.committer.install_objects(&[object], files, None).await.map(|_| true)
    }
}
