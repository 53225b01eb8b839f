//! Uploads of images and videos whose metadata is removed before they are stored, and the status of
//! video conversions.

use std::{io, sync::Arc};

use bytes::Bytes;
use futures_util::Stream;

use super::{
    admission::{AdmittedUpload, UploadAdmission, UploadRequest},
    context::LibraryContext,
    error::{Error, Result},
    options::StoredItem,
    uploads::UploadService,
};
use crate::{
    catalog::{FileRecord, JobStatus, MediaInfo, TranscodePayload},
    content::{Content, ContentId, MediaType, Owner},
    gate::Readable,
    media::TranscodeJob,
    store,
};

/// Stores images and videos with their metadata removed, and reports on a video's conversion.
pub struct MediaUploadService {
    pub(super) context: Arc<LibraryContext>,
    pub(super) admission: Arc<UploadAdmission>,
    pub(super) uploads: Arc<UploadService>,
}

impl MediaUploadService {
    pub async fn admit_media(&self, request: UploadRequest) -> Result<AdmittedUpload> {
        let label = request.label.as_deref().and_then(MediaType::from_content_type);
        let admitted = self.admission.admit_file(request).await?;
        label.map_or(Ok(()), |label| self.context.media.check_media_type(&label))?;
        Ok(admitted)
    }

    /// Stores a copy of the upload with its metadata removed. The original is not stored. Returns
    /// the stored file and the hash of the original.
    pub async fn upload_media(
        self: &Arc<Self>,
        mut admitted: AdmittedUpload,
        body: impl Stream<Item = io::Result<Bytes>>,
    ) -> Result<(StoredItem<FileRecord>, ContentId)> {
        let original = self
            .admission
            .receive(&mut admitted, body, store::StagingChunkingMode::SingleFile)
            .await?;
        let original_id = original.id;
        self.context.check_not_blocked(original_id).await?;
        let cleaned = self.context.media.clean(original).await?;
        let (size, body) = store::open_file(&cleaned.path).await?;
        let UploadRequest { user, name, visibility, .. } = admitted.request;
        let name = name.map(|name| name.with_extension_for(&cleaned.media_type));
        let request = UploadRequest {
            user,
            name,
            visibility,
            size: Some(size),
            label: Some(cleaned.media_type.to_string()),
            ..UploadRequest::default()
        };
        Ok((
            self.uploads.upload_file(self.admission.admit_file(request).await?, body).await?,
            original_id,
        ))
    }

    /// Returns a video's conversion job, unless the job has completed, and the renditions that have
    /// been published.
    pub async fn transcoding(
        &self,
        owner: Owner,
        id: ContentId,
    ) -> Result<(Option<JobStatus>, Option<MediaInfo>)> {
        // The job is read before the file, because a job publishes its renditions before it ends.
        // In the other order, a job that ends between the two reads would be missing from both.
        let job = self.context.catalog.job_status(&TranscodePayload(id)).await?;
        let file = self.context.catalog.file(owner, id).await?.ok_or(Error::NoSuchFile)?;
        Ok((
            job.map(|job| self.with_waiting_reason(job)),
            file.media.filter(|media| media.mp4.is_some()),
        ))
    }

    /// The job that converts a video, while it is queued or running, or after it has failed.
    pub async fn conversion(&self, content: &Readable<Content>) -> Result<Option<JobStatus>> {
        let job = self.context.catalog.job_status(&TranscodePayload(content.id)).await?;
        Ok(job.map(|job| self.with_waiting_reason(job)))
    }

    /// Adds an explanation to the status of a queued job if the job is waiting because ffmpeg is
    /// missing.
    fn with_waiting_reason(&self, job: JobStatus) -> JobStatus {
        let waits_for =
            self.context.media.issue().filter(|_| job.state == "queued").map(str::to_owned);
        JobStatus { error: job.error.or(waits_for), ..job }
    }

    /// Queues a file for conversion, whatever the result of any earlier conversion.
    pub async fn transcode_again(self: &Arc<Self>, owner: Owner, id: ContentId) -> Result<()> {
        self.context.policy.check_uploader(owner)?;
        if !self.context.media.video.enabled {
            return Err(Error::Invalid("this gateway converts no video (video.enabled)".into()));
        }
        let this = Arc::clone(self);
        self.context
            .change(async move {
                let mut tx = this.context.catalog.begin().await?;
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
