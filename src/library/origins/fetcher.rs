//! Fetches or revalidates one URL of an origin, streams the file to the waiting clients, and stores
//! it.

use std::{io, sync::Arc, time::Duration};

use futures_util::TryStreamExt;
use reqwest::{Method, Response, header::HeaderMap};
use tokio::{sync::watch, task::spawn_blocking, time::Instant};
use url::Url;

use super::{
    entries::OriginEntries,
    incoming_file::{DownloadState, IncomingOriginFile},
    reply::{self, OriginReplyHeaders},
    site::{OriginResponse, OriginState},
    version::OriginFileVersion,
};
use crate::{
    catalog::OriginCacheEntry,
    content::{FileOrTorrentHash, InfoHash, MediaType},
    fetch::{FetchError, HttpDownload, HttpSource},
    library::{
        context::LibraryContext,
        error::{Error, Result, to_download_error},
    },
    store::{self, SpoolFile, StagedUpload, StagingChunkingMode},
};

/// Sends the response, or the error, to every request that is waiting for a fetch.
type ResponseSender = watch::Sender<Option<std::result::Result<OriginResponse, FetchError>>>;

/// Converts an error to a type that can be cloned, because every waiting request gets a copy.
fn to_cloneable_error(error: Error) -> FetchError {
    match error {
        Error::Fetch(error) => error,
        Error::Store(store::Error::DiskFull) => io::Error::from(io::ErrorKind::StorageFull).into(),
        other => FetchError::Refused(other.to_string()),
    }
}

/// Removes a fetch from the origin's map of fetches in progress when dropped, so that the fetch is
/// removed however it ends.
struct InflightFetchGuard<'a>(&'a OriginState, &'a Url);

impl Drop for InflightFetchGuard<'_> {
    fn drop(&mut self) {
        self.0.fetches.lock().remove(self.1);
    }
}

enum OriginFetchOutcome {
    /// The waiting requests have no response yet, and are sent this response.
    Answered(OriginResponse),
    /// The waiting requests are already reading the file, and only its last byte is still withheld.
    /// The value is the infohash of the file's torrent, if the file was stored and has a torrent.
    Fetched(Option<InfoHash>),
}

/// Fetches or revalidates one URL of an origin, and stores the result.
pub(super) struct OriginFetcher {
    pub context: Arc<LibraryContext>,
    pub entries: Arc<OriginEntries>,
}

impl OriginFetcher {
    /// Runs one fetch to its end, and reports the outcome to the waiting requests.
    pub(super) async fn run(
        self,
        site: Arc<OriginState>,
        url: Url,
        max_age: Option<Duration>,
        sender: ResponseSender,
    ) {
        let guard = InflightFetchGuard(&site, &url);
        let _slot = site.request_slots.acquire().await;
        let state = watch::Sender::default();
        let outcome = self
            .fetch_or_revalidate(&site, &url, max_age, &sender, &state)
            .await
            .map_err(to_cloneable_error);
        // The fetch is removed before its outcome is sent. A client that receives the outcome and
        // requests the URL again must not join this finished fetch.
        drop(guard);
        match outcome {
            Ok(OriginFetchOutcome::Answered(answer)) => drop(sender.send_replace(Some(Ok(answer)))),
            Ok(OriginFetchOutcome::Fetched(torrent)) => {
                state.send_modify(|state| state.end = Some(Ok(torrent)))
            }
            Err(error) => {
                tracing::warn!(
                    "the origin {}, asked for {}: {error}",
                    site.origin.name,
                    url.path()
                );
                state.send_modify(|state| state.end = Some(Err(error.clone())));
                sender.send_replace(Some(Err(error)));
            }
        }
    }

    async fn fetch_or_revalidate(
        &self,
        site: &Arc<OriginState>,
        url: &Url,
        max_age: Option<Duration>,
        sender: &ResponseSender,
        state: &watch::Sender<DownloadState>,
    ) -> Result<OriginFetchOutcome> {
        // Another fetch may have refreshed the entry since the request that started this fetch
        // looked it up.
        let (response, stored) = match self.entries.origin_entry(site, url).await? {
            Some(entry) if site.is_fresh(url, &entry, max_age) => {
                return Ok(OriginFetchOutcome::Answered(site.stored(url, entry)));
            }
            Some(entry) => (revalidate(site, url, &entry).await?, Some(entry)),
            None => (site.fetcher.get(url).await?, None),
        };
        let status = response.status().as_u16();
        let stored = match stored {
            Some(entry) if status == 304 => {
                return self
                    .entries
                    .renew_entry(site, url, entry, &response)
                    .await
                    .map(OriginFetchOutcome::Answered);
            }
            other => other,
        };
        let is_denied = matches!(status, 401 | 403 | 451);
        if is_denied || matches!(status, 404 | 410) {
            match stored {
                Some(entry) if is_denied => self.entries.remove_denied_entry(site, entry).await?,
                Some(entry) => self.entries.remove_entry(entry.id).await?,
                None => {}
            }
            let refusal = OriginResponse::Refused(
                response.status(),
                OriginReplyHeaders::of(&response).into(),
            );
            return Ok(OriginFetchOutcome::Answered(refusal));
        }
        self.receive_from_origin(site, url, response, stored, sender, state).await
    }

    /// Streams the file to the waiting requests while it downloads, and then stores it in place of
    /// the entry `old`.
    async fn receive_from_origin(
        &self,
        site: &Arc<OriginState>,
        url: &Url,
        response: Response,
        old: Option<OriginCacheEntry>,
        sender: &ResponseSender,
        state: &watch::Sender<DownloadState>,
    ) -> Result<OriginFetchOutcome> {
        let started = Instant::now();
        let mut reply = OriginReplyHeaders::of(&response);
        let last_modified = reply::trusted_last_modified(&response);
        let download = site.fetcher.download(url, response)?;
        let mut head = download.head.clone();
        head.last_modified = last_modified;
        let max_size = self.context.policy.uploads().max_size;
        match head.size.unwrap_or(0) {
            size if size > max_size.0 => return Err(Error::TooLarge(max_size)),
            size if size > self.context.store.capacity().space_for_uploads().await? / 2 => {
                return Err(store::Error::DiskFull.into());
            }
            _ => {}
        }
        let name = HttpSource::from_url(url.as_str()).ok().and_then(|web| web.name);
        let spool = self.context.store.spool_dir().temporary_spool().await?;
        let version = OriginFileVersion {
            etag: head.etag.clone(),
            last_modified: head.last_modified.clone(),
            ..OriginFileVersion::new(&site.origin, url, reply.clone())
        };
        let budget = site.origin.budget.0;
        let may_be_kept =
            !version.rules.is_uncacheable && head.size.is_none_or(|size| size <= budget);
        let incoming = Arc::new(IncomingOriginFile {
            size: head.size,
            media_type: MediaType::choose(head.content_type.as_deref(), &[], name.as_ref()),
            version,
            may_be_kept,
            spool: Arc::clone(&spool),
            state: state.subscribe(),
        });
        let start_readers =
            || sender.send_replace(Some(Ok(OriginResponse::Incoming(Arc::clone(&incoming)))));
        // If the old copy was taken down, the origin may be sending the same content again. The
        // hash is known only at the end of the download, so nothing is streamed before then.
        let was_taken_down = old.as_ref().is_some_and(|entry| entry.is_taken_down);
        if !was_taken_down {
            start_readers();
        }

        let staged = tokio::select! {
            staged = self.stage_and_spool(download, &spool, state) => staged?,
            () = wait_until_no_readers(&incoming), if !may_be_kept && !was_taken_down => {
                return Err(FetchError::Unavailable("it cannot be kept, and no one was reading it".into()).into());
            }
        };
        let content = staged.content(incoming.media_type.clone());
        let is_taken_down =
            self.context.catalog.is_blocked(FileOrTorrentHash::Content(content.id)).await?;
        let mut entry = None;
        if is_taken_down || (may_be_kept && content.size <= budget) {
            reply.add_age(started.elapsed());
            let site = Arc::clone(site);
            let url = url.clone();
            let entries = Arc::clone(&self.entries);
            let storing = self.context.change(async move {
                entries.store_entry(&site, &url, name, head, &reply, staged).await
            });
            entry = storing
                .await
                .inspect_err(|error| {
                    tracing::warn!("an origin's file was passed on, but not kept: {error}");
                })
                .ok();
        }
        match entry {
            Some(entry) if was_taken_down => {
                Ok(OriginFetchOutcome::Answered(site.stored(url, entry)))
            }
            Some(entry) if !entry.is_taken_down => Ok(OriginFetchOutcome::Fetched(entry.infohash)),
            None if !is_taken_down => {
                // The new file was not stored. The old copy is outdated, and must not be served
                // instead of the new file.
                if let Some(old) = old {
                    self.entries.remove_entry(old.id).await?;
                }
                start_readers();
                Ok(OriginFetchOutcome::Fetched(None))
            }
            _ => Err(Error::Blocked(FileOrTorrentHash::Content(content.id))),
        }
    }

    /// Writes the download both to the store's staging area and to the spool file that clients read
    /// from.
    async fn stage_and_spool(
        &self,
        download: HttpDownload,
        spool: &Arc<SpoolFile>,
        state: &watch::Sender<DownloadState>,
    ) -> Result<StagedUpload> {
        let size = download.head.size;
        let max_size = self.context.policy.uploads().max_size;
        let body = download.into_stream().map_err(io::Error::other).and_then(|bytes| async move {
            let spool = Arc::clone(spool);
            let offset = state.borrow().written;
            let bytes =
                spawn_blocking(move || spool.write_at(offset, &bytes).map(|()| bytes)).await??;
            state.send_modify(|state| state.written += bytes.len() as u64);
            Ok(bytes)
        });
        self.context
            .store
            .stager()
            .stage(body, size, max_size.0, StagingChunkingMode::BySize)
            .await
            .map_err(|error| match error {
                store::Error::OverLimit => Error::TooLarge(max_size),
                other => to_download_error(other.into()),
            })
    }
}

/// Returns when no client is reading the file any more.
async fn wait_until_no_readers(incoming: &Arc<IncomingOriginFile>) {
    loop {
        tokio::time::sleep(Duration::from_secs(2)).await;
        // Two references do not belong to readers: the fetch holds one, and the response that is
        // kept for joining requests holds the other.
        if Arc::strong_count(incoming) <= 2 {
            return;
        }
    }
}

/// Asks the origin whether the stored copy is still current. The result is a 304 only if the copy
/// is current.
///
/// A server also answers `If-Modified-Since` with a 304 when it has gone back to an older file, and
/// a redirect may now lead to another file. So a 304 is accepted only if its validators match those
/// of the stored copy.
async fn revalidate(site: &OriginState, url: &Url, entry: &OriginCacheEntry) -> Result<Response> {
    let response = site.fetcher.send(Method::GET, url, reply::conditional_headers(entry)).await?;
    if response.status() != 304 {
        return Ok(response);
    }
    let is_confirmed = match reply::describes_entry(entry, &response) {
        Some(is_same_file) => is_same_file,
        None => {
            let head = site.fetcher.send(Method::HEAD, url, HeaderMap::new()).await?;
            head.status() == 200 && reply::describes_entry(entry, &head) == Some(true)
        }
    };
    if is_confirmed && !OriginReplyHeaders::of(&response).rules(&site.origin).is_uncacheable {
        return Ok(response);
    }
    let full_response = site.fetcher.get(url).await?;
    if full_response.status() == 304 {
        return Err(
            FetchError::Refused("it answers 304 to a request with no condition".into()).into()
        );
    }
    Ok(full_response)
}
