//! Everything that a user can do with files, collections and imports, and whether they may.
//!
//! [`Library`] has one component for each group of operations, and does not expose the store or the
//! catalog. Every change is one transaction, which completes even if the client that asked for the
//! change disconnects.

mod admin;
mod admission;
mod backend;
mod collections;
mod error;
mod files;
mod hold_recorder;
mod hold_steps;
mod imports;
mod integrity;
mod lists;
mod media;
mod mirror;
mod moderation;
mod options;
mod origins;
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
    collections::NewCollection,
    error::{Error, Result},
    imports::{ImportHandler, ImportSettings, MirrorHandler, NewImport, keep_mirroring},
    integrity::CheckOptions,
    options::{IfFinished, IfHeld, ItemEdit, StoredItem},
    origins::{
        IncomingFile, OriginCache, OriginFileVersion, OriginRequest, OriginResponse,
        max_age_of_request,
    },
    resumable::AppendRequest,
    retention::ExpiryEvent,
    sessions::SESSION_LIFETIME,
};
use self::{
    admission::Admission, backend::Backend, collections::Collections, files::Files,
    hold_recorder::HoldRecorder, imports::Imports, integrity::IntegrityChecker, lists::Lists,
    media::MediaFiles, mirror::BlobMirror, moderation::Moderation, policy::UploadPolicy,
    quotas::Quotas, replication::Replication, resumable::ResumableUploads, retention::Retention,
    sessions::Sessions, statistics::Statistics, uploads::Uploads,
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
    backend: Arc<Backend>,
    uploads: Arc<Uploads>,
    resumable_uploads: Arc<ResumableUploads>,
    media_files: Arc<MediaFiles>,
    blob_mirror: BlobMirror,
    files: Arc<Files>,
    collections: Arc<Collections>,
    imports: Arc<Imports>,
    origin_cache: Arc<OriginCache>,
    lists: Lists,
    sessions: Arc<Sessions>,
    quotas: Arc<Quotas>,
    moderation: Arc<Moderation>,
    retention: Arc<Retention>,
    integrity: Arc<IntegrityChecker>,
    replication: Replication,
    statistics: Statistics,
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
        let shared = Arc::new(Backend { store, catalog, gate, policy, media });
        let backend = || Arc::clone(&shared);
        let fetcher = Fetcher::new(&config.fetch);
        let admission = Arc::new(Admission { backend: backend() });
        let recorder = Arc::new(HoldRecorder { backend: backend() });
        let uploads = Arc::new(Uploads {
            backend: backend(),
            admission: Arc::clone(&admission),
            recorder: Arc::clone(&recorder),
        });
        let collections =
            Arc::new(Collections { backend: backend(), recorder: Arc::clone(&recorder) });
        let resumable_uploads = Arc::new(ResumableUploads {
            backend: backend(),
            admission: Arc::clone(&admission),
            recorder,
            uploads: Arc::clone(&uploads),
            collections: Arc::clone(&collections),
        });
        Ok(Self {
            media_files: Arc::new(MediaFiles {
                backend: backend(),
                admission: Arc::clone(&admission),
                uploads: Arc::clone(&uploads),
            }),
            blob_mirror: BlobMirror {
                backend: backend(),
                admission: Arc::clone(&admission),
                uploads: Arc::clone(&uploads),
                fetcher: fetcher.clone(),
            },
            files: Arc::new(Files { backend: backend() }),
            origin_cache: Arc::new(OriginCache::new(backend(), &config.fetch, &fetcher)),
            imports: Arc::new(Imports {
                backend: backend(),
                admission,
                uploads: Arc::clone(&uploads),
                collections: Arc::clone(&collections),
                fetcher,
            }),
            lists: Lists { backend: backend() },
            sessions: Arc::new(Sessions { backend: backend() }),
            quotas: Arc::new(Quotas { backend: backend() }),
            moderation: Arc::new(Moderation {
                backend: backend(),
                resumable: Arc::clone(&resumable_uploads),
            }),
            retention: Arc::new(Retention::open(backend(), &config.retention).await?),
            integrity: Arc::new(IntegrityChecker { backend: backend() }),
            replication: Replication { replicas },
            statistics: Statistics { backend: backend() },
            backend: backend(),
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
        &self.backend.gate
    }

    pub fn policy(&self) -> &UploadPolicy {
        &self.backend.policy
    }

    pub fn uploads(&self) -> &Arc<Uploads> {
        &self.uploads
    }

    pub fn resumable_uploads(&self) -> &Arc<ResumableUploads> {
        &self.resumable_uploads
    }

    pub fn media_files(&self) -> &Arc<MediaFiles> {
        &self.media_files
    }

    pub fn blob_mirror(&self) -> &BlobMirror {
        &self.blob_mirror
    }

    pub fn files(&self) -> &Arc<Files> {
        &self.files
    }

    pub fn collections(&self) -> &Arc<Collections> {
        &self.collections
    }

    pub fn imports(&self) -> &Arc<Imports> {
        &self.imports
    }

    pub fn origin_cache(&self) -> &Arc<OriginCache> {
        &self.origin_cache
    }

    pub fn lists(&self) -> &Lists {
        &self.lists
    }

    pub fn sessions(&self) -> &Arc<Sessions> {
        &self.sessions
    }

    pub fn quotas(&self) -> &Arc<Quotas> {
        &self.quotas
    }

    pub fn moderation(&self) -> &Arc<Moderation> {
        &self.moderation
    }

    pub fn retention(&self) -> &Arc<Retention> {
        &self.retention
    }

    pub fn integrity(&self) -> &Arc<IntegrityChecker> {
        &self.integrity
    }

    pub fn replication(&self) -> &Replication {
        &self.replication
    }

    pub fn statistics(&self) -> &Statistics {
        &self.statistics
    }
}
