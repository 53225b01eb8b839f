//! Stores the bytes of content, in the data folder or in an S3 bucket.
//!
//! If the catalog has a row for some content, the bytes of that content are complete and synced. A
//! crash may leave bytes that have no row. The catalog lists those objects as orphan candidates,
//! and the sweep removes them.
//!
//! New bytes go through the [`UploadStager`] and then the [`Ingester`]. Downloads go through the
//! [`ContentReader`], which returns only verified bytes.

mod backend;
mod batches;
mod bucket;
mod cache;
mod capacity;
mod commit;
mod convert;
mod copier;
mod damage;
mod disk;
mod durable;
mod error;
mod folder;

mod data_key;
mod hashers;
mod ingest;
mod integrity;
mod invalidation;
pub mod keyring;
mod lookup;
mod object_dir;
mod observer;
mod piece_location;
mod read;
mod repair;
mod reserve;
mod resumable;
mod row_cache;
mod scratch;
mod spool;
mod stage;
mod staging_writer;
mod stored_file;
mod sweep;
mod temp_files;
mod unknown;

use std::sync::Arc;

pub use self::{
    backend::ObjectSource,
    bucket::{Bucket, BucketSource, STORE_MARKER, copy_to_bucket},
    cache::CacheStats,
    capacity::StorageCapacity,
    commit::UploadCommitter,
    convert::EncryptionConverter,
    copier::{CopySource, ObjectCopier},
    data_key::DataKey,
    disk::LocalDisk,
    durable::{replace_file, sync_folder},
    error::{Error, Result},
    ingest::{IngestTransaction, Ingester},
    integrity::PieceVerifier,
    invalidation::CacheInvalidator,
    lookup::MetadataLookup,
    object_dir::{ObjectDir, StoreEncryption},
    read::ContentReader,
    repair::{RepairSource, Repairer},
    resumable::{ResumableStorage, UploadLock},
    scratch::{ScratchDir, open_file},
    spool::{SpoolDir, SpoolFile},
    stage::{SNIFF_LENGTH, StagedUpload, StagingChunkingMode, UploadStager},
    sweep::Sweeper,
    unknown::{UnknownObjectAudit, describe_unknown, unknown_objects},
};
use self::{
    backend::{StorageBackend, SweepLock},
    bucket::BucketBackend,
    cache::PieceCache,
    damage::DamagedObjects,
    folder::DiskBackend,
    observer::StoreCommitObserver,
    repair::IntactPieceFinder,
    resumable::{BucketResumableUploads, DiskResumableUploads},
};
use crate::{
    catalog::{Catalog, CommitObserver},
    config::Config,
};

/// Builds the parts of the store and hands them out. Each part does one job and is behind an `Arc`,
/// so a caller can keep just the part that it needs.
pub struct Store {
    lookup: Arc<MetadataLookup>,
    reader: Arc<ContentReader>,
    invalidator: Arc<CacheInvalidator>,
    capacity: Arc<StorageCapacity>,
    stager: Arc<UploadStager>,
    spool_dir: Arc<SpoolDir>,
    committer: Arc<UploadCommitter>,
    uploads: Arc<ResumableStorage>,
    ingester: Arc<Ingester>,
    sweeper: Arc<Sweeper>,
    audit: Arc<UnknownObjectAudit>,
    integrity: Arc<PieceVerifier>,
    repairer: Arc<Repairer>,
    converter: Arc<EncryptionConverter>,
    /// The catalog has only a weak reference to this observer.
    _commit_observer: Arc<dyn CommitObserver>,
}

impl Store {
    /// Objects are kept in `bucket` if there is one, and otherwise on `disk`. Uploads are staged on
    /// `disk` in both cases.
    pub fn new(disk: LocalDisk, bucket: Option<Bucket>, catalog: Catalog, config: &Config) -> Self {
        let disk = Arc::new(disk);
        let bucket =
            bucket.map(|bucket| BucketSource::new(bucket, disk.object_dir.encryption.clone()));
        let source: Arc<dyn ObjectSource> = match &bucket {
            Some(bucket) => Arc::new(bucket.clone()),
            None => Arc::new(disk.object_dir.clone()),
        };
        let cache_size = config.storage.cache_size.0;
        let cache = Arc::new(PieceCache::new(cache_size, source.properties().concurrent_loads));
        let damage = Arc::new(DamagedObjects::default());
        let lookup = Arc::new(MetadataLookup::new(&catalog));
        let invalidator = Arc::new(CacheInvalidator::new(&lookup, &cache, &damage));
        let sweep_lock = SweepLock::default();
        let backend: Arc<dyn StorageBackend> = match bucket {
            Some(bucket) => Arc::new(BucketBackend::new(bucket, &catalog, &damage)),
            None => Arc::new(DiskBackend::new(&disk, &sweep_lock, &catalog, &damage)),
        };

        let capacity = Arc::new(StorageCapacity::new(&disk, &catalog, config.storage.quota));
        let stager = Arc::new(UploadStager::new(&disk, config));
        let sweeper = Arc::new(Sweeper::new(&backend, &capacity));
        let committer = Arc::new(UploadCommitter::new(&backend, &sweeper, &damage));
        let integrity = Arc::new(PieceVerifier::new(&source, &sweep_lock, &catalog, &damage));
        let finder = IntactPieceFinder::new(&source, &catalog, &lookup, &cache);
        let repairer = Arc::new(Repairer::new(finder, &disk, &committer, &sweeper, config));
        let converter = Arc::new(EncryptionConverter::new(&backend, &repairer));
        let reader =
            Arc::new(ContentReader::new(&source, &lookup, &cache, &integrity, &repairer, config));
        let uploads = Arc::new(ResumableStorage::new(
            DiskResumableUploads::new(&disk, &catalog, &stager, &capacity),
            BucketResumableUploads::new(
                &source, &catalog, &stager, &committer, &capacity, &converter,
            ),
            source.properties().is_shared,
            config,
        ));
        let ingester = Arc::new(Ingester {
            catalog: catalog.clone(),
            committer: Arc::clone(&committer),
            capacity: Arc::clone(&capacity),
            sweeper: Arc::clone(&sweeper),
        });
        let commit_observer: Arc<dyn CommitObserver> = Arc::new(StoreCommitObserver {
            invalidator: Arc::clone(&invalidator),
            lookup: Arc::clone(&lookup),
            sweeper: Arc::clone(&sweeper),
        });
        catalog.observe_commits(&commit_observer);
        Self {
            _commit_observer: commit_observer,
            ingester,
            audit: Arc::new(UnknownObjectAudit::new(&source, &catalog, &sweeper)),
            spool_dir: Arc::new(SpoolDir::new(&disk)),
            lookup,
            reader,
            invalidator,
            capacity,
            stager,
            committer,
            uploads,
            sweeper,
            integrity,
            repairer,
            converter,
        }
    }

    /// Sets where good copies of damaged pieces come from when this store has none.
    pub fn with_repair_source(self, repair_source: Option<RepairSource>) -> Self {
        if let Some(repair_source) = repair_source {
            self.repairer.set_repair_source(repair_source);
        }
        self
    }

    pub fn lookup(&self) -> &Arc<MetadataLookup> {
        &self.lookup
    }

    pub fn reader(&self) -> &Arc<ContentReader> {
        &self.reader
    }

    pub fn invalidator(&self) -> &Arc<CacheInvalidator> {
        &self.invalidator
    }

    pub fn capacity(&self) -> &Arc<StorageCapacity> {
        &self.capacity
    }

    pub fn stager(&self) -> &Arc<UploadStager> {
        &self.stager
    }

    pub fn spool_dir(&self) -> &Arc<SpoolDir> {
        &self.spool_dir
    }

    pub fn committer(&self) -> &Arc<UploadCommitter> {
        &self.committer
    }

    pub fn ingester(&self) -> &Arc<Ingester> {
        &self.ingester
    }

    pub fn uploads(&self) -> &Arc<ResumableStorage> {
        &self.uploads
    }

    pub fn sweeper(&self) -> &Arc<Sweeper> {
        &self.sweeper
    }

    pub fn audit(&self) -> &Arc<UnknownObjectAudit> {
        &self.audit
    }

    pub fn integrity(&self) -> &Arc<PieceVerifier> {
        &self.integrity
    }

    pub fn repairer(&self) -> &Arc<Repairer> {
        &self.repairer
    }

    pub fn converter(&self) -> &Arc<EncryptionConverter> {
        &self.converter
    }
}
