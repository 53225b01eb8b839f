//! Uploads that are cleaned before they are stored, and the work that follows images and videos.

use std::{io, sync::Arc};

use bytes::Bytes;
use futures_util::Stream;

use super::{Added, Error, Library, Offer, Result, upload::Admitted};
use crate::{
    catalog::{File, JobStatus, MediaInfo},
    content::{ContentId, MediaType, Owner},
    jobs::Job,
    media::Transcode,
    store,
};

impl Library {
    pub async fn admit_media(&self, offer: Offer) -> Result<Admitted> {
        let label = offer.label.as_deref().and_then(MediaType::from_label);
        let admitted = self.admit_file(offer).await?;
        label.map_or(Ok(()), |label| self.media.check_label(&label))?;
        Ok(admitted)
    }

    /// Stores a cleaned copy, and not the original, whose hash it also returns.
    pub async fn upload_media(
        self: &Arc<Self>,
        mut admitted: Admitted,
        body: impl Stream<Item = io::Result<Bytes>>,
    ) -> Result<(Added<File>, ContentId)> {
        let original = self.receive(&mut admitted, body, store::Form::OneFile).await?;
        let original_id = original.id;
        self.check_not_blocked(original_id).await?;
        let cleaned = self.media.clean(original).await?;
        let (size, body) = store::open_file(&cleaned.path).await?;
        let Offer { signer, name, visibility, .. } = admitted.offer;
        let name = name.map(|name| name.retyped(&cleaned.media_type));
        let offer = Offer {
            signer,
            name,
            visibility,
            size: Some(size),
            label: Some(cleaned.media_type.to_string()),
            ..Offer::default()
        };
        Ok((self.upload_file(self.admit_file(offer).await?, body).await?, original_id))
    }

    /// The job, if it is not over, and what has been published.
    pub async fn transcoding(
        &self,
        owner: Owner,
        id: ContentId,
    ) -> Result<(Option<JobStatus>, Option<MediaInfo>)> {
        // In this order, because a job publishes before it ends.
        let job = self.catalog.job(Transcode::KIND, id.as_bytes()).await?;
        let file = self.catalog.file(owner, id).await?.ok_or(Error::NoSuchFile)?;
        Ok((job.map(|job| self.explained(job)), file.media.filter(|media| media.mp4.is_some())))
    }

    /// Adds why a conversion waits, if that is for want of ffmpeg.
    pub fn explained(&self, job: JobStatus) -> JobStatus {
        let waits_for = self.media.issue().filter(|_| job.state == "queued").map(str::to_owned);
        JobStatus { error: job.error.or(waits_for), ..job }
    }

    /// Queues a file to be converted, whatever came of it before.
    pub async fn transcode_again(self: &Arc<Self>, owner: Owner, id: ContentId) -> Result<()> {
        self.policy.check_uploader(owner)?;
        if !self.media.video.enabled {
            return Err(Error::Invalid("this gateway converts no video (video.enabled)".into()));
        }
        self.change(|library| async move {
            let mut tx = library.catalog.begin().await?;
            let file = tx.file(owner, id).await?.ok_or(Error::NoSuchFile)?;
            if file.media.is_some_and(|media| media.mp4.is_none()) {
                return Err(Error::Invalid("this file is an image, not a video".into()));
            }
            Transcode::enqueue(&mut tx, id, file.size).await?;
            library.commit(tx).await
        })
        .await
    }
}
