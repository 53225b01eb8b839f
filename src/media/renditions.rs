//! Reads a media job's source from the store, and stores the renditions that the job makes. Nothing
//! is recorded unless the job still holds its lease, so a source that is removed during the job
//! leaves no renditions behind.

use std::{io, path::Path, pin::pin, sync::Arc};

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt, stream};
use tokio::io::{AsyncWrite, AsyncWriteExt};

use super::{
    error::{Error, Result},
    image::ImagePreview,
    service::MediaService,
};
use crate::{
    catalog::{Catalog, JobLease, MediaInfo, Transaction},
    content::{Content, ContentId, FileOrTorrentHash, MediaType},
    store::{self, Store},
};

/// A video's renditions may always take this many bytes, however small the video is.
const MIN_ALLOWANCE: u64 = 5_000_000;

/// Stores the renditions (thumbnails, MP4s and playlists) that one job makes from one source.
pub struct RenditionWriter {
    store: Arc<Store>,
    catalog: Catalog,
    lease: JobLease,
    pub source: Arc<Content>,
    made: Vec<ContentId>,
    /// How many more bytes the video renditions may take (video.max_growth).
    allowance: u64,
}

impl RenditionWriter {
    pub async fn of(media: &MediaService, id: ContentId, lease: &JobLease) -> Result<Self> {
        let source = media.store.lookup().content(id).await?.ok_or(store::Error::Gone)?;
        let allowance =
            source.size.saturating_mul(media.video.max_growth as u64).max(MIN_ALLOWANCE);
        Ok(Self {
            allowance,
            store: Arc::clone(&media.store),
            catalog: media.catalog.clone(),
            lease: lease.clone(),
            source,
            made: Vec::new(),
        })
    }

    /// Writes the source's bytes to `to`. They are read through the piece cache, so they are
    /// verified however the source is stored.
    pub async fn copy_source(&self, mut to: impl AsyncWrite + Unpin) -> Result<()> {
        let mut parts =
            pin!(self.store.reader().read(Arc::clone(&self.source), 0..self.source.size));
        while let Some(bytes) = parts.try_next().await? {
            to.write_all(&bytes).await?;
        }
        Ok(to.flush().await?)
    }

    pub async fn add_video(&mut self, path: &Path, frame: Option<(u32, u32)>) -> Result<ContentId> {
        let (size, body) = store::open_file(path).await?;
        self.allowance = self.allowance.checked_sub(size).ok_or_else(|| {
            Error::Unusable(
                "its copies for streaming would be too much larger than the video itself (video.max_growth)".into(),
            )
        })?;
        self.add(body, size, "video/mp4", frame).await
    }

    pub async fn add_bytes(
        &mut self,
        bytes: impl Into<Bytes>,
        media_type: &'static str,
    ) -> Result<ContentId> {
        let bytes = bytes.into();
        self.add(stream::iter([Ok(bytes.clone())]), bytes.len() as u64, media_type, None).await
    }

    /// Stores a preview as the source's thumbnail. Returns the source's media details, as far as
    /// the preview gives them.
    pub async fn add_preview(&mut self, preview: ImagePreview) -> Result<MediaInfo> {
        Ok(MediaInfo {
            width: preview.width.into(),
            height: preview.height.into(),
            duration_ms: None,
            blurhash: preview.blurhash,
            has_location: false,
            thumbnail: self.add_bytes(preview.bytes, preview.media_type).await?,
            thumbnail_extension: MediaType::from_static(preview.media_type)
                .extension(None)
                .to_owned(),
            mp4: None,
            hls: None,
        })
    }

    async fn add(
        &mut self,
        body: impl Stream<Item = io::Result<Bytes>>,
        size: u64,
        media_type: &'static str,
        frame: Option<(u32, u32)>,
    ) -> Result<ContentId> {
        let staged = self
            .store
            .stager()
            .stage(body, Some(size), u64::MAX, store::StagingChunkingMode::BySize)
            .await?;
        let store = Arc::clone(&self.store);
        let lease = self.lease.clone();
        let source = self.source.id;
        let id = staged.id;
        let adding = async move {
            let mut ingest =
                store.ingester().begin(staged, MediaType::from_static(media_type)).await?;
            check_lease(&mut ingest.tx, &lease).await?;
            if ingest.tx.is_blocked(FileOrTorrentHash::Content(id)).await? {
                return Err(Error::Unusable("what it converts to has been taken down".into()));
            }
            ingest.tx.add_rendition(source, id, frame).await?;
            Ok(ingest.commit().await?)
        };
        self.store.committer().run_to_completion(adding).await?;
        self.made.push(id);
        Ok(id)
    }

    /// Makes the renditions added so far visible. With `is_last`, it also drops the renditions that
    /// other attempts at the job left behind.
    pub async fn publish(&self, info: MediaInfo, is_last: bool) -> Result<()> {
        let catalog = self.catalog.clone();
        let lease = self.lease.clone();
        let source = self.source.id;
        let made = self.made.clone();
        self.store
            .committer()
            .run_to_completion(async move {
                let mut tx = catalog.begin().await?;
                check_lease(&mut tx, &lease).await?;
                tx.put_media(source, &info).await?;
                if is_last {
                    tx.keep_renditions(source, &made).await?;
                }
                store::Result::Ok(tx.commit().await?)
            })
            .await?;
        Ok(())
    }
}

/// Fails if the job has been cancelled, or another worker has taken it over.
async fn check_lease(tx: &mut Transaction, lease: &JobLease) -> store::Result<()> {
    if tx.holds_lease(lease).await? { Ok(()) } else { Err(store::Error::Gone) }
}
