//! The job that computes an image's thumbnail, dimensions and blurhash.

use std::sync::Arc;

use super::{blocking::compute, error::Result, image, renditions::RenditionWriter, service::Media};
use crate::{
    catalog::ThumbnailPayload,
    jobs::{Attempt, Failure, JobHandler},
};

const THUMBNAIL_SIDE: u32 = 640;

/// The job that makes the thumbnail of one image.
pub struct Thumbnail(pub Arc<Media>);

impl JobHandler for Thumbnail {
    type Payload = ThumbnailPayload;

    async fn run(
        &self,
        ThumbnailPayload(id): ThumbnailPayload,
        attempt: &Attempt,
    ) -> std::result::Result<(), Failure> {
        Ok(self.make(id, attempt).await?)
    }
}

impl Thumbnail {
    async fn make(&self, id: crate::content::ContentId, attempt: &Attempt) -> Result<()> {
        let mut renditions = RenditionWriter::of(&self.0, id, &attempt.lease).await?;
        image::check_file_size(renditions.source.size)?;
        let mut bytes = Vec::with_capacity(crate::content::in_memory(renditions.source.size));
        renditions.copy_source(&mut bytes).await?;
        let preview = compute(move || image::preview(&bytes, THUMBNAIL_SIDE)).await?;
        let info = renditions.add_preview(preview).await?;
        renditions.publish(info, true).await
    }
}
