//! A file that is being downloaded from an origin. Any number of clients can read the file while it
//! downloads.

use std::{io, ops::Range, sync::Arc};

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt, stream};
use tokio::sync::watch;

use super::version::OriginFileVersion;
use crate::{
    content::{InfoHash, MediaType},
    fetch::FetchError,
    store::SpoolFile,
};

/// The metadata of a download in progress, and the spool file that holds the bytes received so far.
pub struct IncomingOriginFile {
    pub size: Option<u64>,
    pub media_type: MediaType,
    pub version: OriginFileVersion,
    /// Whether the file may be cached. False if the origin forbids caching, or if the file is known
    /// to exceed the origin's budget.
    pub may_be_kept: bool,
    pub(super) spool: Arc<SpoolFile>,
    pub(super) state: watch::Receiver<DownloadState>,
}

/// The progress of a download.
#[derive(Clone, Default)]
pub(super) struct DownloadState {
    /// The number of bytes in the spool file.
    pub written: u64,
    /// The result, once the download has ended. A success contains the infohash of the file's
    /// torrent, if the file was stored and has a torrent.
    pub end: Option<Result<Option<InfoHash>, FetchError>>,
}

impl DownloadState {
    /// The number of bytes that clients may read. The last byte is withheld until the download has
    /// succeeded, so that no client mistakes a failed download for a complete file.
    fn readable(&self) -> u64 {
        self.written.saturating_sub((!matches!(self.end, Some(Ok(_)))).into())
    }
}

impl IncomingOriginFile {
    /// Waits until `condition` is true or the download has ended. Fails if the download has failed.
    async fn wait_for(
        &self,
        condition: impl Fn(&DownloadState) -> bool,
    ) -> Result<DownloadState, FetchError> {
        let mut states = self.state.clone();
        let state = states.wait_for(|state| state.end.is_some() || condition(state)).await;
        let state =
            state.map_err(|_| FetchError::Unavailable("the fetch was stopped".into()))?.clone();
        state.end.clone().transpose().map(|_| state)
    }

    /// Waits for the download to end, and returns the infohash of the file's torrent, if there is
    /// one.
    pub async fn torrent(&self) -> Result<Option<InfoHash>, FetchError> {
        self.wait_for(|_| false).await?.end.unwrap_or(Ok(None))
    }

    /// Waits for the download to end, and returns the file's size.
    pub async fn final_size(&self) -> Result<u64, FetchError> {
        Ok(self.wait_for(|_| false).await?.written)
    }

    /// Streams the bytes of `range` as they are downloaded. The range may extend past the end of
    /// the file if the size is not known yet.
    pub fn read(self: Arc<Self>, range: Range<u64>) -> impl Stream<Item = io::Result<Bytes>> {
        let segments = stream::try_unfold((self, range), |(file, range)| async move {
            if range.is_empty() {
                return Ok(None);
            }
            let state = file.wait_for(|state| state.readable() > range.start).await;
            let end = state.map_err(io::Error::other)?.readable().min(range.end);
            let segment = file.spool.stream(range.start..end);
            io::Result::Ok((end > range.start).then_some((segment, (file, end..range.end))))
        });
        segments.try_flatten()
    }
}
