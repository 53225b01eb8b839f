//! Image and video processing. An original is never changed. Whatever is made from it is stored as
//! ordinary content, and held as a rendition for as long as the original exists.

mod image;
mod kind;
mod renditions;
mod thumbnail;
mod video;

use std::{io, path::PathBuf, sync::Arc, time::Duration};

pub use kind::Kind;
pub use thumbnail::Thumbnail;
use tokio::sync::Semaphore;
pub use video::{Transcode, hls::rungs};

use self::video::Tools;
use crate::{
    catalog::{self, Catalog, JobStatus, MediaInfo, Transaction},
    config::{self, Config},
    content::{Content, ContentId, MediaType, Timestamp},
    jobs::{Failure, Job},
    store::{self, Scratch, Staged, Store},
};

/// How long a caller waits for a pending thumbnail. A post or an announcement is made right after
/// the upload, and a blurhash cannot be added to it later.
const THUMBNAIL_WAIT: Duration = Duration::from_secs(3);
/// How many uploads to /media are cleaned at once. Each may need hundreds of megabytes of memory.
const CLEANING_AT_ONCE: usize = 2;

/// Why an image or a video could not be processed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The file is not of a type that the gateway processes.
    #[error("{0}")]
    Unsupported(String),
    /// The file is of a supported type, but is damaged or cannot be converted. The message is for
    /// its uploader.
    #[error("{0}")]
    Unusable(String),
    #[error("{0}")]
    TooLarge(String),
    #[error("ffmpeg is not installed on this gateway, so it cannot work on video")]
    NoFfmpeg,
    #[error("{0}")]
    Interrupted(&'static str),
    #[error(transparent)]
    Store(#[from] store::Error),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Store(error.into())
    }
}

impl From<catalog::Error> for Error {
    fn from(error: catalog::Error) -> Self {
        Self::Store(error.into())
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Unsupported(_)
            | Error::Unusable(_)
            | Error::TooLarge(_)
            | Error::Store(store::Error::Damaged { .. }) => Self::Permanent(error.to_string()),
            Error::NoFfmpeg | Error::Interrupted(_) => Self::Passing(error.to_string()),
            Error::Store(error) => error.into(),
        }
    }
}

type Result<T> = std::result::Result<T, Error>;

/// A copy of an image or a video without its metadata. It is in a scratch folder, which is deleted
/// when this value is dropped.
pub struct Cleaned {
    pub path: PathBuf,
    pub media_type: MediaType,
    _scratch: Scratch,
}

/// The entry point to image and video processing. It enqueues thumbnail and transcode jobs, and
/// removes metadata from uploads.
pub struct Media {
    store: Arc<Store>,
    catalog: Catalog,
    pub video: config::Video,
    images: config::Images,
    cleaning: Semaphore,
    /// Whether this gateway runs transcode jobs.
    converts: bool,
}

impl Media {
    pub fn new(store: Arc<Store>, catalog: Catalog, config: &Config) -> Arc<Self> {
        let video = config.video.clone();
        let images = config.images.clone();
        let converts = video.enabled && config.role != config::Role::Server;
        Arc::new(Self {
            store,
            catalog,
            video,
            images,
            converts,
            cleaning: Semaphore::new(CLEANING_AT_ONCE),
        })
    }

    /// Returns a message for the health report if transcode jobs cannot run because ffmpeg is
    /// missing.
    pub fn issue(&self) -> Option<&'static str> {
        let issue = "ffmpeg and ffprobe are not both on the PATH, so videos wait to be converted; install ffmpeg";
        (self.converts && Tools::find().is_err()).then_some(issue)
    }

    /// Enqueues the thumbnail or transcode job that new content needs, judging by its first bytes.
    /// Content that only has a video media type gets a transcode job too, so that the job's error
    /// tells the uploader why it does not play.
    pub async fn enqueue(
        &self,
        tx: &mut Transaction,
        content: &Content,
        head: &[u8],
    ) -> catalog::Result<()> {
        let kind = Kind::of(head).or((content.media_type.kind() == "video").then_some(Kind::Video));
        let Some(kind) = kind else { return Ok(()) };
        let known = tx.media(content.id).await?;
        match kind {
            Kind::Image if known.is_none() => {
                tx.enqueue(Thumbnail::KIND, content.id.as_bytes(), 5, Timestamp::now()).await
            }
            Kind::Video
                if known.is_none_or(|known| known.hls.is_none())
                    && self.video.enabled
                    && content.size >= self.video.min_size.0 =>
            {
                Transcode::enqueue(tx, content.id, content.size).await
            }
            _ => Ok(()),
        }
    }

    /// Discards all renditions of `source`, and enqueues the job that makes them again.
    pub async fn remake(&self, tx: &mut Transaction, source: ContentId) -> catalog::Result<()> {
        let is_image = tx.media(source).await?.is_some_and(|media| media.mp4.is_none());
        tx.forget_media(source).await?;
        let kind = if is_image { Thumbnail::KIND } else { Transcode::KIND };
        tx.enqueue(kind, source.as_bytes(), 5, Timestamp::now()).await
    }

    /// Returns the content's media details, waiting briefly if its thumbnail job is pending.
    pub async fn await_thumbnail(&self, id: ContentId) -> Option<MediaInfo> {
        let mut changes = self.catalog.job_changes();
        let is_pending = |job: JobStatus| job.error.is_none();
        let waiting = async {
            while self.catalog.job(Thumbnail::KIND, id.as_bytes()).await?.is_some_and(is_pending) {
                let _ = changes.changed().await;
            }
            self.catalog.media(id).await
        };
        tokio::time::timeout(THUMBNAIL_WAIT, waiting).await.ok()?.ok()?
    }

    /// Makes a copy of an image or a video that is safe to publish, without metadata such as where
    /// it was taken.
    pub async fn clean(&self, staged: Staged) -> Result<Cleaned> {
        let kind = Kind::of(&staged.head)
            .filter(|&kind| kind == Kind::Image || self.video.enabled)
            .ok_or_else(|| self.unsupported())?;
        let _turn = self.cleaning.acquire().await;
        let scratch = self.store.scratch().await?;
        let original = scratch.path("upload");
        self.store.unstage(staged, original.clone()).await?;
        let (path, media_type) = match kind {
            Kind::Image => {
                image::clean_file(original, scratch.path("cleaned"), self.images.max_side).await?
            }
            Kind::Video => video::remux(&original, &scratch).await?,
        };
        Ok(Cleaned { path, media_type: MediaType::known(media_type), _scratch: scratch })
    }

    /// Fails with the error that [`Self::clean`] would return, if the declared media type already
    /// shows that the file would be refused.
    pub fn check_label(&self, media_type: &MediaType) -> Result<()> {
        match media_type.kind() {
            "video" if self.video.enabled => Tools::find().map(drop),
            "image" if image::is_supported(media_type.essence()) => Ok(()),
            _ => Err(self.unsupported()),
        }
    }

    fn unsupported(&self) -> Error {
        let video = if self.video.enabled { ", and video" } else { "" };
        Error::Unsupported(format!(
            "/media takes JPEG, PNG, GIF, WebP, BMP and TIFF images{video}; /upload takes anything, unchanged"
        ))
    }
}

/// Runs CPU-heavy work on a blocking thread. A decoder may panic on untrusted input, so a panic is
/// reported as a file that cannot be decoded.
async fn compute<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|_| Error::Unusable("this file cannot be decoded".into()))?
}
