//! The job that computes an image's thumbnail, dimensions and blurhash.

use std::sync::Arc;

use super::{
    blocking::compute, error::Result, image, renditions::RenditionWriter, service::MediaService,
};
use crate::{
    catalog::ThumbnailPayload,
    jobs::{JobAttempt, JobFailure, JobHandler},
};

const THUMBNAIL_SIDE: u32 = 640;

/// The job that makes the thumbnail of one image.
pub struct ThumbnailJob(pub Arc<MediaService>);

impl JobHandler for ThumbnailJob {
    type Payload = ThumbnailPayload;

    async fn run(
        &self,
        ThumbnailPayload(id): ThumbnailPayload,
        attempt: &JobAttempt,
    ) -> std::result::Result<(), JobFailure> {
        Ok(self.make(id, attempt).await?)
    }
}

impl ThumbnailJob {
    async fn make(&self, id: crate::content::ContentId, attempt: &JobAttempt) -> Result<()> {
        let mut renditions = RenditionWriter::of(&self.0, id, &attempt.lease).await?;
        image::check_file_size(renditions.source.size)?;
        let mut bytes = Vec::with_capacity(crate::content::to_usize(renditions.source.size));
        renditions.copy_source(&mut bytes).await?;
        let preview = compute(move || image::preview(&bytes, THUMBNAIL_SIDE)).await?;
        let info = renditions.add_preview(preview).await?;
        renditions.publish(info, true).await
    }
}
