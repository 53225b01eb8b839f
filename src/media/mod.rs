//! Image and video processing. An original is never changed. Whatever is made from it is stored as
//! ordinary content, and held as a rendition for as long as the original exists.

mod blocking;
mod error;
mod image;
mod kind;
mod renditions;
mod service;
mod thumbnail;
mod video;

use std::{path::PathBuf, time::Duration};

pub use error::Error;
pub use kind::MediaKind;
pub use service::MediaService;
pub use thumbnail::ThumbnailJob;
pub use video::{TranscodeJob, hls::rungs};

use self::{error::Result, video::FfmpegTools};
use crate::{
    catalog::{self, JobStatus, MediaInfo, ThumbnailPayload, Transaction, TranscodePayload},
    content::{Content, ContentId, MediaType},
    store::{ScratchDir, StagedUpload},
};

/// How long a caller waits for a pending thumbnail. A post or an announcement is made right after
/// the upload, and a blurhash cannot be added to it later.
const THUMBNAIL_TIMEOUT: Duration = Duration::from_secs(3);

/// A copy of an image or a video without its metadata. It is in a scratch folder, which is deleted
/// when this value is dropped.
pub struct MetadataStrippedUpload {
    pub path: PathBuf,
    pub media_type: MediaType,
    _scratch: ScratchDir,
}

impl MediaService {
    /// Returns a message for the health report if transcode jobs cannot run because ffmpeg is
    /// missing.
    pub fn issue(&self) -> Option<&'static str> {
        let issue = "ffmpeg and ffprobe are not both on the PATH, so videos wait to be converted; install ffmpeg";
        (self.runs_transcodes && FfmpegTools::find().is_err()).then_some(issue)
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
        let kind = MediaKind::of(head)
            .or((content.media_type.kind() == "video").then_some(MediaKind::Video));
        let Some(kind) = kind else { return Ok(()) };
        let known = tx.media(content.id).await?;
        match kind {
            MediaKind::Image if known.is_none() => tx.enqueue(&ThumbnailPayload(content.id)).await,
            MediaKind::Video
                if known.is_none_or(|known| known.hls.is_none())
                    && self.video.enabled
                    && content.size >= self.video.min_size.0 =>
            {
                TranscodeJob::enqueue(tx, content.id, content.size).await
            }
            _ => Ok(()),
        }
    }

    /// Discards all renditions of `source`, and enqueues the job that makes them again.
    pub async fn remake(&self, tx: &mut Transaction, source: ContentId) -> catalog::Result<()> {
        let is_image = tx.media(source).await?.is_some_and(|media| media.mp4.is_none());
        tx.forget_media(source).await?;
        match is_image {
            true => tx.enqueue(&ThumbnailPayload(source)).await,
            false => tx.enqueue(&TranscodePayload(source)).await,
        }
    }

    /// Returns the content's media details, waiting briefly if its thumbnail job is pending.
    pub async fn await_thumbnail(&self, id: ContentId) -> Option<MediaInfo> {
        let mut changes = self.catalog.job_changes();
        let is_pending = |job: JobStatus| job.error.is_none();
        let waiting = async {
            while self.catalog.job_status(&ThumbnailPayload(id)).await?.is_some_and(is_pending) {
                let _ = changes.changed().await;
            }
            self.catalog.media(id).await
        };
        tokio::time::timeout(THUMBNAIL_TIMEOUT, waiting).await.ok()?.ok()?
    }

    /// Makes a copy of an image or a video that is safe to publish, without metadata such as where
    /// it was taken.
    pub async fn clean(&self, staged: StagedUpload) -> Result<MetadataStrippedUpload> {
        let kind = MediaKind::of(&staged.head)
            .filter(|&kind| kind == MediaKind::Image || self.video.enabled)
            .ok_or_else(|| self.unsupported())?;
        let _permit = self.cleaning.acquire().await;
        let scratch = self.store.stager().new_scratch_dir().await?;
        let original = scratch.path("upload");
        self.store.stager().export_plain(staged, original.clone()).await?;
        let (path, media_type) = match kind {
            MediaKind::Image => {
                image::clean_file(original, scratch.path("cleaned"), self.images.max_side).await?
            }
            MediaKind::Video => video::remux(&original, &scratch).await?,
        };
        Ok(MetadataStrippedUpload {
            path,
            media_type: MediaType::from_static(media_type),
            _scratch: scratch,
        })
    }

    /// Fails with the error that [`Self::clean`] would return, if the declared media type already
    /// shows that the file would be refused.
    pub fn check_media_type(&self, media_type: &MediaType) -> Result<()> {
        match media_type.kind() {
            "video" if self.video.enabled => FfmpegTools::find().map(drop),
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
