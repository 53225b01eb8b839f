//! Everything that a user can do with files, collections and imports, and whether they may.
//!
//! [`Library`] has one component for each group of operations, and does not expose the store or the
//! catalog. Every change is one transaction, which completes even if the client that asked for the
//! change disconnects.

mod admin;
mod admission;
mod collections;
mod context;
mod error;
mod files;
mod hold_steps;
mod imports;
mod integrity;
mod lists;
mod media;
mod mirror;
mod moderation;
mod options;
mod origins;
mod ownership;
mod policy;
mod quotas;
mod replication;
mod resumable;
mod retention;
mod sessions;
mod statistics;
mod uploads;

use std::sync::Arc;

pub use self::{
    admin::Admin,
    admission::UploadRequest,
    error::{Error, Result},
    imports::{ImportHandler, ImportSettings, MirrorHandler, keep_mirroring},
    integrity::IntegrityCheckOptions,
    options::{CancelFinishedPolicy, StoredItem},
    origins::{
        IncomingOriginFile, OriginCache, OriginFileVersion, OriginRequest, OriginResponse,
        max_age_of_request,
    },
    resumable::UploadAppendRequest,
    retention::ExpiryEvent,
    sessions::SESSION_LIFETIME,
};
use self::{
    admission::UploadAdmission, collections::CollectionService, context::LibraryContext,
    files::FileService, imports::ImportService, integrity::IntegrityChecker, lists::ListService,
    media::MediaUploadService, mirror::BlobMirror, moderation::ModerationService,
    ownership::OwnershipRecorder, policy::UploadPolicy, quotas::QuotaService,
    replication::ReplicationControl, resumable::ResumableUploads, retention::RetentionService,
    sessions::SessionService, statistics::StatisticsService, uploads::UploadService,
};
use crate::{
    catalog::Catalog,
    config::Config,
    content::UserId,
    fetch::Fetcher,
    gate::{Caller, ReadGate, ReadTarget, Readable},
    media::MediaService,
    replica::ReplicaService,
    store::{self, Store},
};

/// The storage and the background services that a [`Library`] is built on. The application keeps
/// these handles for start-up, periodic tasks and health. HTTP handlers never get them.
#[derive(Clone)]
pub struct StorageServices {
    pub store: Arc<Store>,
    pub catalog: Catalog,
    pub media: Arc<MediaService>,
    pub replicas: Option<Arc<ReplicaService>>,
}

/// The entry point to everything that users can do with stored files. It has one component for each
/// group of operations.
pub struct Library {
    context: Arc<LibraryContext>,
    uploads: Arc<UploadService>,
    resumable_uploads: Arc<ResumableUploads>,
    media_files: Arc<MediaUploadService>,
    blob_mirror: BlobMirror,
    files: Arc<FileService>,
    collections: Arc<CollectionService>,
    imports: Arc<ImportService>,
    origin_cache: Arc<OriginCache>,
    lists: ListService,
    sessions: Arc<SessionService>,
    quotas: Arc<QuotaService>,
    moderation: Arc<ModerationService>,
    retention: Arc<RetentionService>,
    integrity: Arc<IntegrityChecker>,
    replication: ReplicationControl,
    statistics: StatisticsService,
}

impl Library {
    /// `gateway_user` is the gateway's own identity, which is always an admin.
    pub async fn new(
        services: StorageServices,
        config: &Config,
        gateway_user: UserId,
    ) -> Result<Self> {
        let StorageServices { store, catalog, media, replicas } = services;
        let gate = ReadGate::new(Arc::clone(&store), catalog.clone());
        let policy = UploadPolicy::open(config, gateway_user, &catalog).await?;
        let shared = Arc::new(LibraryContext { store, catalog, gate, policy, media });
        let context = || Arc::clone(&shared);
        let fetcher = Fetcher::new(&config.fetch);
        let admission = Arc::new(UploadAdmission { context: context() });
        let recorder = Arc::new(OwnershipRecorder { context: context() });
        let uploads = Arc::new(UploadService {
            context: context(),
            admission: Arc::clone(&admission),
            recorder: Arc::clone(&recorder),
        });
        let collections =
            Arc::new(CollectionService { context: context(), recorder: Arc::clone(&recorder) });
        let resumable_uploads = Arc::new(ResumableUploads {
            context: context(),
            admission: Arc::clone(&admission),
            recorder,
            uploads: Arc::clone(&uploads),
            collections: Arc::clone(&collections),
        });
        Ok(Self {
            media_files: Arc::new(MediaUploadService {
                context: context(),
                admission: Arc::clone(&admission),
                uploads: Arc::clone(&uploads),
            }),
            blob_mirror: BlobMirror {
                context: context(),
                admission: Arc::clone(&admission),
                uploads: Arc::clone(&uploads),
                fetcher: fetcher.clone(),
            },
            files: Arc::new(FileService { context: context() }),
            origin_cache: Arc::new(OriginCache::new(context(), &config.fetch, &fetcher)),
            imports: Arc::new(ImportService {
                context: context(),
                admission,
                uploads: Arc::clone(&uploads),
                collections: Arc::clone(&collections),
                fetcher,
            }),
            lists: ListService { context: context() },
            sessions: Arc::new(SessionService { context: context() }),
            quotas: Arc::new(QuotaService { context: context() }),
            moderation: Arc::new(ModerationService {
                context: context(),
                resumable: Arc::clone(&resumable_uploads),
            }),
            retention: Arc::new(RetentionService::open(context(), &config.retention).await?),
            integrity: Arc::new(IntegrityChecker { context: context() }),
            replication: ReplicationControl { replicas },
            statistics: StatisticsService { context: context() },
            context: context(),
            uploads,
            resumable_uploads,
            collections,
        })
    }

    /// Opens content or a torrent for reading. See [`ReadGate::open`].
    pub async fn open<T: ReadTarget>(
        &self,
        caller: Caller,
        target: T,
    ) -> store::Result<Option<Readable<T::Item>>> {
        self.gate().open(caller, target).await
    }

    pub fn gate(&self) -> &ReadGate {
        &self.context.gate
    }

    pub fn policy(&self) -> &UploadPolicy {
        &self.context.policy
    }

    pub fn uploads(&self) -> &Arc<UploadService> {
        &self.uploads
    }

    pub fn resumable_uploads(&self) -> &Arc<ResumableUploads> {
        &self.resumable_uploads
    }

    pub fn media_files(&self) -> &Arc<MediaUploadService> {
        &self.media_files
    }

    pub fn blob_mirror(&self) -> &BlobMirror {
        &self.blob_mirror
    }

    pub fn files(&self) -> &Arc<FileService> {
        &self.files
    }

    pub fn collections(&self) -> &Arc<CollectionService> {
        &self.collections
    }

    pub fn imports(&self) -> &Arc<ImportService> {
        &self.imports
    }

    pub fn origin_cache(&self) -> &Arc<OriginCache> {
        &self.origin_cache
    }

    pub fn lists(&self) -> &ListService {
        &self.lists
    }

    pub fn sessions(&self) -> &Arc<SessionService> {
        &self.sessions
    }

    pub fn quotas(&self) -> &Arc<QuotaService> {
        &self.quotas
    }

    pub fn moderation(&self) -> &Arc<ModerationService> {
        &self.moderation
    }

    pub fn retention(&self) -> &Arc<RetentionService> {
        &self.retention
    }

    pub fn integrity(&self) -> &Arc<IntegrityChecker> {
        &self.integrity
    }

    pub fn replication(&self) -> &ReplicationControl {
        &self.replication
    }

    pub fn statistics(&self) -> &StatisticsService {
        &self.statistics
    }
}
