//! Uploads that are cleaned before they are stored, and the work that follows images and videos.

use std::{io, sync::Arc};

use bytes::Bytes;
use futures_util::Stream;

use super::{
    admission::{Admission, AdmittedUpload, UploadRequest},
    backend::Backend,
    error::{Error, Result},
    options::StoredItem,
    uploads::Uploads,
};
use crate::{
    catalog::{FileRecord, JobStatus, MediaInfo, TranscodePayload},
    content::{Content, ContentId, MediaType, Owner},
    gate::Readable,
    media::TranscodeJob,
    store,
};

/// Stores images and videos with their metadata removed, and reports on a video's conversion.
pub struct MediaFiles {
    pub(super) backend: Arc<Backend>,
    pub(super) admission: Arc<Admission>,
    pub(super) uploads: Arc<Uploads>,
}

impl MediaFiles {
    pub async fn admit_media(&self, offer: UploadRequest) -> Result<AdmittedUpload> {
        let label = offer.label.as_deref().and_then(MediaType::from_content_type);
        let admitted = self.admission.admit_file(offer).await?;
        label.map_or(Ok(()), |label| self.backend.media.check_media_type(&label))?;
        Ok(admitted)
    }

    /// Stores a cleaned copy, and not the original, whose hash it also returns.
    pub async fn upload_media(
        self: &Arc<Self>,
        mut admitted: AdmittedUpload,
        body: impl Stream<Item = io::Result<Bytes>>,
    ) -> Result<(StoredItem<FileRecord>, ContentId)> {
        let original =
            self.admission.receive(&mut admitted, body, store::StagingLayout::SingleFile).await?;
        let original_id = original.id;
        self.backend.check_not_blocked(original_id).await?;
        let cleaned = self.backend.media.clean(original).await?;
        let (size, body) = store::open_file(&cleaned.path).await?;
        let UploadRequest { user, name, visibility, .. } = admitted.offer;
        let name = name.map(|name| name.with_extension_for(&cleaned.media_type));
        let offer = UploadRequest {
            user,
            name,
            visibility,
            size: Some(size),
            label: Some(cleaned.media_type.to_string()),
            ..UploadRequest::default()
        };
        Ok((
            self.uploads.upload_file(self.admission.admit_file(offer).await?, body).await?,
            original_id,
        ))
    }

    /// The job, if it is not over, and what has been published.
    pub async fn transcoding(
        &self,
        owner: Owner,
        id: ContentId,
    ) -> Result<(Option<JobStatus>, Option<MediaInfo>)> {
        // In this order, because a job publishes before it ends.
        let job = self.backend.catalog.job_status(&TranscodePayload(id)).await?;
        let file = self.backend.catalog.file(owner, id).await?.ok_or(Error::NoSuchFile)?;
        Ok((job.map(|job| self.explained(job)), file.media.filter(|media| media.mp4.is_some())))
    }

    /// The job that converts a video, while it is queued or running, or after it has failed.
    pub async fn conversion(&self, content: &Readable<Content>) -> Result<Option<JobStatus>> {
        let job = self.backend.catalog.job_status(&TranscodePayload(content.id)).await?;
        Ok(job.map(|job| self.explained(job)))
    }

    /// Adds why a conversion waits, if that is for want of ffmpeg.
    fn explained(&self, job: JobStatus) -> JobStatus {
        let waits_for =
            self.backend.media.issue().filter(|_| job.state == "queued").map(str::to_owned);
        JobStatus { error: job.error.or(waits_for), ..job }
    }

    /// Queues a file to be converted, whatever came of it before.
    pub async fn transcode_again(self: &Arc<Self>, owner: Owner, id: ContentId) -> Result<()> {
        self.backend.policy.check_uploader(owner)?;
        if !self.backend.media.video.enabled {
            return Err(Error::Invalid("this gateway converts no video (video.enabled)".into()));
        }
        let this = Arc::clone(self);
        self.backend
            .change(async move {
                let mut tx = this.backend.catalog.begin().await?;
                let file = tx.file(owner, id).await?.ok_or(Error::NoSuchFile)?;
                if file.media.is_some_and(|media| media.mp4.is_none()) {
                    return Err(Error::Invalid("this file is an image, not a video".into()));
                }
                TranscodeJob::enqueue(&mut tx, id, file.size).await?;
                Ok(tx.commit().await?)
            })
            .await
    }
}
