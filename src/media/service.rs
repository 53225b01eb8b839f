//! The store, catalog and settings that the media jobs and the cleaning of uploads share.

use std::sync::Arc;

use tokio::sync::Semaphore;

use crate::{
    catalog::Catalog,
    config::{self, Config},
    store::Store,
};

/// How many uploads to /media are cleaned at once. Each may need hundreds of megabytes of memory.
const CONCURRENT_CLEANINGS: usize = 2;

/// The entry point to image and video processing. It enqueues thumbnail and transcode jobs, and
/// removes metadata from uploads.
pub struct MediaService {
    pub(super) store: Arc<Store>,
    pub(super) catalog: Catalog,
    pub video: config::VideoConfig,
    pub(super) images: config::ImagesConfig,
    pub(super) cleaning: Semaphore,
    /// Whether this gateway runs transcode jobs.
    pub(super) runs_transcodes: bool,
}

impl MediaService {
    pub fn new(store: Arc<Store>, catalog: Catalog, config: &Config) -> Arc<Self> {
        let video = config.video.clone();
        let images = config.images.clone();
        let runs_transcodes = video.enabled && config.role != config::ClusterRole::Server;
        Arc::new(Self {
            store,
            catalog,
            video,
            images,
            runs_transcodes,
            cleaning: Semaphore::new(CONCURRENT_CLEANINGS),
        })
    }
}
