//! Images and video. Originals are never changed: what is made from them is ordinary content, held
//! as renditions for as long as the original is.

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

/// A post or an announcement is made right after the upload, and cannot be given a blurhash later.
const THUMBNAIL_WAIT: Duration = Duration::from_secs(3);
/// Uploads to /media that are worked on at once. Each may need hundreds of megabytes.
const CLEANING_AT_ONCE: usize = 2;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// It is not a kind of file that we work on.
    #[error("{0}")]
    Unsupported(String),
    /// It is, but this one cannot be used. The text is for its uploader.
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

/// A file in a scratch folder, which goes when this is dropped.
pub struct Cleaned {
    pub path: PathBuf,
    pub media_type: MediaType,
    _scratch: Scratch,
}

pub struct Media {
    store: Arc<Store>,
    catalog: Catalog,
    pub video: config::Video,
    images: config::Images,
    cleaning: Semaphore,
    /// Whether this gateway runs video jobs.
    converts: bool,
}

impl Media {
    pub fn new(store: Arc<Store>, catalog: Catalog, config: &Config) -> Arc<Self> {
        let (video, images) = (config.video.clone(), config.images.clone());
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

    /// What keeps video jobs waiting, if anything.
    pub fn issue(&self) -> Option<&'static str> {
        let issue = "ffmpeg and ffprobe are not both on the PATH, so videos wait to be converted; install ffmpeg";
        (self.converts && Tools::find().is_err()).then_some(issue)
    }

    /// Enqueues what new content needs, going by its first bytes and not by its label. What only
    /// claims to be a video gets a job too, which tells its uploader why it does not play.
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

    /// Drops all that was made from some content, and queues the job that made it.
    pub async fn remake(&self, tx: &mut Transaction, source: ContentId) -> catalog::Result<()> {
        let is_image = tx.media(source).await?.is_some_and(|media| media.mp4.is_none());
        tx.forget_media(source).await?;
        let kind = if is_image { Thumbnail::KIND } else { Transcode::KIND };
        tx.enqueue(kind, source.as_bytes(), 5, Timestamp::now()).await
    }

    /// What is known of some content, after a short wait if its thumbnail is being made.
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

    /// Makes a copy of an image or a video that is fit to publish: with no word of where it was taken.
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

    /// The refusal that [`Self::clean`] would give to a file of this type, if it is plain already.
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

/// Runs work that keeps a core busy. Decoders of outside input may panic.
async fn compute<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|_| Error::Unusable("this file cannot be decoded".into()))?
}
