//! A file on its way from an origin, which any number can read as it comes.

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

pub struct IncomingFile {
    pub size: Option<u64>,
    pub media_type: MediaType,
    pub version: OriginFileVersion,
    /// False if the origin forbids that, or it is known to be over the budget.
    pub may_be_kept: bool,
    pub(super) spool: Arc<SpoolFile>,
    pub(super) state: watch::Receiver<State>,
}

#[derive(Clone, Default)]
pub(super) struct State {
    pub written: u64,
    /// With its torrent, if it was stored and has one.
    pub end: Option<Result<Option<InfoHash>, FetchError>>,
}

impl State {
    /// The last byte waits for the end, so that no reader takes a file for whole that was not.
    fn readable(&self) -> u64 {
        self.written.saturating_sub((!matches!(self.end, Some(Ok(_)))).into())
    }
}

impl IncomingFile {
    async fn wait_for(&self, holds: impl Fn(&State) -> bool) -> Result<State, FetchError> {
        let mut states = self.state.clone();
        let state = states.wait_for(|state| state.end.is_some() || holds(state)).await;
        let state =
            state.map_err(|_| FetchError::Unavailable("the fetch was stopped".into()))?.clone();
        state.end.clone().transpose().map(|_| state)
    }

    pub async fn torrent(&self) -> Result<Option<InfoHash>, FetchError> {
        self.wait_for(|_| false).await?.end.unwrap_or(Ok(None))
    }

    /// Waits for the end of the file.
    pub async fn final_size(&self) -> Result<u64, FetchError> {
        Ok(self.wait_for(|_| false).await?.written)
    }

    /// The range may go past the end, if that is not known.
    pub fn read(self: Arc<Self>, range: Range<u64>) -> impl Stream<Item = io::Result<Bytes>> {
        let runs = stream::try_unfold((self, range), |(arrival, range)| async move {
            if range.is_empty() {
                return Ok(None);
            }
            let state = arrival.wait_for(|state| state.readable() > range.start).await;
            let end = state.map_err(io::Error::other)?.readable().min(range.end);
            let run = arrival.spool.stream(range.start..end);
            io::Result::Ok((end > range.start).then_some((run, (arrival, end..range.end))))
        });
        runs.try_flatten()
    }
}
