//! One request to an origin, from the question to the stored file.

use std::{io, sync::Arc, time::Duration};

use futures_util::TryStreamExt;
use reqwest::{Method, Response, header::HeaderMap};
use tokio::{sync::watch, task::spawn_blocking, time::Instant};
use url::Url;

use super::{
    arrival::{IncomingFile, State},
    entries::OriginEntries,
    reply::{self, Reply},
    site::{OriginResponse, Site},
    version::OriginFileVersion,
};
use crate::{
    catalog::OriginCacheEntry,
    content::{InfoHash, MediaType, TargetHash},
    fetch::{FetchError, HttpDownload, HttpSource},
    library::{
        backend::Backend,
        error::{Error, Result, as_fetched},
    },
    store::{self, SpoolFile, StagedUpload, StagingLayout},
};

type Tell = watch::Sender<Option<std::result::Result<OriginResponse, FetchError>>>;

/// All who wait get a copy of an error.
fn shared(error: Error) -> FetchError {
    match error {
        Error::Fetch(fault) => fault,
        Error::Store(store::Error::DiskFull) => io::Error::from(io::ErrorKind::StorageFull).into(),
        other => FetchError::Refused(other.to_string()),
    }
}

/// Takes a flight off the list, however it ends.
struct Landing<'a>(&'a Site, &'a Url);

impl Drop for Landing<'_> {
    fn drop(&mut self) {
        self.0.flights.lock().remove(self.1);
    }
}

enum Outcome {
    /// Its readers are still waiting, and get this.
    Answered(OriginResponse),
    /// Its readers have had all but the end.
    Fetched(Option<InfoHash>),
}

/// Fetches or revalidates one URL of an origin, and stores the result.
pub(super) struct OriginFetcher {
    pub backend: Arc<Backend>,
    pub entries: Arc<OriginEntries>,
}

impl OriginFetcher {
    pub(super) async fn fly(
        self,
        site: Arc<Site>,
        url: Url,
        max_age: Option<Duration>,
        tell: Tell,
    ) {
        let landing = Landing(&site, &url);
        let (_turn, state) = (site.turns.acquire().await, watch::Sender::default());
        let outcome = self.ask(&site, &url, max_age, &tell, &state).await.map_err(shared);
        // Whoever hears of the end and asks again must not join this flight.
        drop(landing);
        match outcome {
            Ok(Outcome::Answered(answer)) => drop(tell.send_replace(Some(Ok(answer)))),
            Ok(Outcome::Fetched(torrent)) => {
                state.send_modify(|state| state.end = Some(Ok(torrent)))
            }
            Err(fault) => {
                tracing::warn!(
                    "the origin {}, asked for {}: {fault}",
                    site.origin.name,
                    url.path()
                );
                state.send_modify(|state| state.end = Some(Err(fault.clone())));
                tell.send_replace(Some(Err(fault)));
            }
        }
    }

    async fn ask(
        &self,
        site: &Arc<Site>,
        url: &Url,
        max_age: Option<Duration>,
        tell: &Tell,
        state: &watch::Sender<State>,
    ) -> Result<Outcome> {
        // Another flight may have ended since its first reader looked.
        let (response, stored) = match self.entries.origin_entry(site, url).await? {
            Some(entry) if site.is_fresh(url, &entry, max_age) => {
                return Ok(Outcome::Answered(site.stored(url, entry)));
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
                    .map(Outcome::Answered);
            }
            other => other,
        };
        let is_denied = matches!(status, 401 | 403 | 451);
        if is_denied || matches!(status, 404 | 410) {
            match stored {
                Some(entry) if is_denied => self.entries.withdraw(site, entry).await?,
                Some(entry) => self.entries.remove_entry(entry.id).await?,
                None => {}
            }
            let refusal = OriginResponse::Refused(response.status(), Reply::of(&response).into());
            return Ok(Outcome::Answered(refusal));
        }
        self.receive_from_origin(site, url, response, stored, tell, state).await
    }

    /// Passes the file on as it comes, and then stores it in place of `old`.
    async fn receive_from_origin(
        &self,
        site: &Arc<Site>,
        url: &Url,
        response: Response,
        old: Option<OriginCacheEntry>,
        tell: &Tell,
        state: &watch::Sender<State>,
    ) -> Result<Outcome> {
        let started = Instant::now();
        let mut reply = Reply::of(&response);
        let last_modified = reply::trusted_last_modified(&response);
        let download = site.fetcher.download(url, response)?;
        let mut head = download.head.clone();
        head.last_modified = last_modified;
        let max_size = self.backend.policy.uploads().max_size;
        match head.size.unwrap_or(0) {
            size if size > max_size.0 => return Err(Error::TooLarge(max_size)),
            size if size > self.backend.store.capacity().space_for_uploads().await? / 2 => {
                return Err(store::Error::DiskFull.into());
            }
            _ => {}
        }
        let name = HttpSource::from_url(url.as_str()).ok().and_then(|web| web.name);
        let spool = self.backend.store.spool_dir().temporary_spool().await?;
        let version = OriginFileVersion {
            etag: head.etag.clone(),
            last_modified: head.last_modified.clone(),
            ..OriginFileVersion::new(&site.origin, url, reply.clone())
        };
        let budget = site.origin.budget.0;
        let may_be_kept =
            !version.rules.is_uncacheable && head.size.is_none_or(|size| size <= budget);
        let arrival = Arc::new(IncomingFile {
            size: head.size,
            media_type: MediaType::choose(head.content_type.as_deref(), &[], name.as_ref()),
            version,
            may_be_kept,
            spool: Arc::clone(&spool),
            state: state.subscribe(),
        });
        let tell_readers =
            || tell.send_replace(Some(Ok(OriginResponse::Arriving(Arc::clone(&arrival)))));
        // It may be the same file again, and only its end will tell.
        let was_taken_down = old.as_ref().is_some_and(|entry| entry.is_taken_down);
        if !was_taken_down {
            tell_readers();
        }

        let staged = tokio::select! {
            staged = self.stage_and_spool(download, &spool, state) => staged?,
            () = until_unread(&arrival), if !may_be_kept && !was_taken_down => {
                return Err(FetchError::Unavailable("it cannot be kept, and no one was reading it".into()).into());
            }
        };
        let content = staged.content(arrival.media_type.clone());
        let is_taken_down =
            self.backend.catalog.is_blocked(TargetHash::Content(content.id)).await?;
        let mut entry = None;
        if is_taken_down || (may_be_kept && content.size <= budget) {
            reply.add_age(started.elapsed());
            let (site, url) = (Arc::clone(site), url.clone());
            let entries = Arc::clone(&self.entries);
            let keeping = self.backend.change(async move {
                entries.keep_entry(&site, &url, name, head, &reply, staged).await
            });
            entry = keeping
                .await
                .inspect_err(|error| {
                    tracing::warn!("an origin's file was passed on, but not kept: {error}");
                })
                .ok();
        }
        match entry {
            Some(entry) if was_taken_down => Ok(Outcome::Answered(site.stored(url, entry))),
            Some(entry) if !entry.is_taken_down => Ok(Outcome::Fetched(entry.infohash)),
            None if !is_taken_down => {
                // The origin has replaced the old copy, which must not be served in its place.
                if let Some(old) = old {
                    self.entries.remove_entry(old.id).await?;
                }
                tell_readers();
                Ok(Outcome::Fetched(None))
            }
            _ => Err(Error::Blocked(TargetHash::Content(content.id))),
        }
    }

    async fn stage_and_spool(
        &self,
        download: HttpDownload,
        spool: &Arc<SpoolFile>,
        state: &watch::Sender<State>,
    ) -> Result<StagedUpload> {
        let (size, max_size) = (download.head.size, self.backend.policy.uploads().max_size);
        let body = download.into_stream().map_err(io::Error::other).and_then(|bytes| async move {
            let (spool, offset) = (Arc::clone(spool), state.borrow().written);
            let bytes =
                spawn_blocking(move || spool.write_at(offset, &bytes).map(|()| bytes)).await??;
            state.send_modify(|state| state.written += bytes.len() as u64);
            Ok(bytes)
        });
        self.backend
            .store
            .stager()
            .stage(body, size, max_size.0, StagingLayout::BySize)
            .await
            .map_err(|error| match error {
                store::Error::OverLimit => Error::TooLarge(max_size),
                other => as_fetched(other.into()),
            })
    }
}

async fn until_unread(arrival: &Arc<IncomingFile>) {
    loop {
        tokio::time::sleep(Duration::from_secs(2)).await;
        // The flight has one, and so has the answer for those who join it.
        if Arc::strong_count(arrival) <= 2 {
            return;
        }
    }
}

/// Asks whether the stored copy is still the origin's. The result is a 304 only if it is.
///
/// A server answers `If-Modified-Since` with a 304 also when it has gone back to an older file, and a
/// redirect may now lead to another file. So the validators of the 304 must be those of the copy.
async fn revalidate(site: &Site, url: &Url, entry: &OriginCacheEntry) -> Result<Response> {
    let response = site.fetcher.send(Method::GET, url, reply::conditions(entry)).await?;
    if response.status() != 304 {
        return Ok(response);
    }
    let is_confirmed = match reply::is_about(entry, &response) {
        Some(is_about) => is_about,
        None => {
            let head = site.fetcher.send(Method::HEAD, url, HeaderMap::new()).await?;
            head.status() == 200 && reply::is_about(entry, &head) == Some(true)
        }
    };
    if is_confirmed && !Reply::of(&response).rules(&site.origin).is_uncacheable {
        return Ok(response);
    }
    let whole = site.fetcher.get(url).await?;
    if whole.status() == 304 {
        return Err(
            FetchError::Refused("it answers 304 to a request with no condition".into()).into()
        );
    }
    Ok(whole)
}
