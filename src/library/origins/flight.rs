//! One request to an origin, from the question to the stored file.

use std::{io, sync::Arc, time::Duration};

use futures_util::TryStreamExt;
use reqwest::{
    Method,
    header::{self, HeaderMap},
};
use tokio::{sync::watch, task::spawn_blocking};
use url::Url;

use super::{Answer, Arrival, Site, arrival::State, milliseconds};
use crate::{
    catalog::OriginEntry,
    content::{FileName, InfoHash, MediaType, Target},
    fetch::{Download, Fault, Head, Web},
    library::{Error, Library, Result, files::put_torrent, mirror::as_fetched},
    store::{self, Form, Spool, Staged},
    torrent::Torrent,
};

type Tell = watch::Sender<Option<std::result::Result<Answer, Fault>>>;

/// All who wait get a copy of an error.
fn shared(error: Error) -> Fault {
    match error {
        Error::Fetch(fault) => fault,
        Error::Store(store::Error::DiskFull) => io::Error::from(io::ErrorKind::StorageFull).into(),
        other => Fault::Refused(other.to_string()),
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
    Stored(Answer),
    /// Its readers have had all but the end.
    Fetched(Option<InfoHash>),
}

impl Library {
    pub(super) async fn fly(self: Arc<Self>, site: Arc<Site>, url: Url, tell: Tell) {
        let landing = Landing(&site, &url);
        let (_turn, state) = (site.turns.acquire().await, watch::Sender::default());
        let outcome = self.ask(&site, &url, &tell, &state).await.map_err(shared);
        // Whoever hears of the end and asks again must not join this flight.
        drop(landing);
        match outcome {
            Ok(Outcome::Stored(answer)) => drop(tell.send_replace(Some(Ok(answer)))),
            Ok(Outcome::Fetched(torrent)) => {
                state.send_modify(|state| state.end = Some(Ok(torrent)))
            }
            Err(fault) => {
                if !fault.is_not_found() {
                    tracing::warn!(
                        "the origin {}, asked for {}: {fault}",
                        site.origin.name,
                        url.path()
                    );
                }
                state.send_modify(|state| state.end = Some(Err(fault.clone())));
                tell.send_replace(Some(Err(fault)));
            }
        }
    }

    async fn ask(
        self: &Arc<Self>,
        site: &Arc<Site>,
        url: &Url,
        tell: &Tell,
        state: &watch::Sender<State>,
    ) -> Result<Outcome> {
        // Another flight may have ended since its first reader looked.
        let stored = self.origin_entry(site, url).await?;
        if let Some(fresh) = stored.as_ref().and_then(|entry| site.fresh(entry)) {
            return Ok(Outcome::Stored(fresh));
        }
        let was_taken_down = stored.as_ref().is_some_and(|entry| entry.is_taken_down);
        let response = site.fetcher.send(Method::GET, url, conditions(stored.as_ref())).await?;
        match (response.status().as_u16(), stored) {
            (304, Some(entry)) => {
                let mut tx = self.begin_removal().await?;
                tx.note_origin_checked(entry.id, milliseconds()).await?;
                self.commit(tx).await?;
                return Ok(Outcome::Stored(Answer::Stored(entry, site.origin.fresh_for)));
            }
            (404 | 410, Some(entry)) => {
                let removing = self.change(|library| async move {
                    let mut tx = library.begin_removal().await?;
                    tx.remove_origin_entry(entry.id).await?;
                    library.commit(tx).await
                });
                removing.await?;
            }
            _ => {}
        }
        let download = site.fetcher.download(url, response)?;
        let (head, max_size) = (download.head.clone(), self.policy.uploads.max_size);
        match head.size.unwrap_or(0) {
            size if size > max_size.0 => return Err(Error::TooLarge(max_size)),
            size if size > self.store.room().await? / 2 => {
                return Err(store::Error::DiskFull.into());
            }
            _ => {}
        }
        let name = Web::of_url(url.as_str()).ok().and_then(|web| web.name);
        let (spool, media_type) = (
            self.store.passing_spool().await?,
            MediaType::choose(head.label.as_deref(), &[], name.as_ref()),
        );
        let may_be_kept = head.size.is_none_or(|size| size <= site.origin.budget.0);
        let arrival = Arc::new(Arrival {
            size: head.size,
            media_type,
            may_be_kept,
            spool: Arc::clone(&spool),
            state: state.subscribe(),
        });
        // It may be the same file again, and only its end will tell.
        if !was_taken_down {
            tell.send_replace(Some(Ok(Answer::Arriving(Arc::clone(&arrival)))));
        }

        let staged = tokio::select! {
            staged = self.stage_and_spool(download, &spool, state) => staged?,
            () = until_unread(&arrival), if !may_be_kept => {
                return Err(Fault::Unavailable("it is over the budget, and no one was reading it".into()).into());
            }
        };
        let (fresh_for, site, url) = (site.origin.fresh_for, Arc::clone(site), url.clone());
        let keeping = self.change(|library| async move {
            library.keep_entry(&site, &url, name, head, staged).await
        });
        match keeping.await {
            kept if was_taken_down => Ok(Outcome::Stored(Answer::Stored(kept?, fresh_for))),
            Ok(entry) if entry.is_taken_down => Err(Error::Blocked(Target::Content(entry.sha256))),
            Ok(entry) => Ok(Outcome::Fetched(entry.infohash)),
            Err(error) => {
                tracing::warn!("an origin's file was passed on, but not kept: {error}");
                Ok(Outcome::Fetched(None))
            }
        }
    }

    async fn stage_and_spool(
        &self,
        download: Download,
        spool: &Arc<Spool>,
        state: &watch::Sender<State>,
    ) -> Result<Staged> {
        let (size, max_size) = (download.head.size, self.policy.uploads.max_size);
        let body = download.into_stream().map_err(io::Error::other).and_then(|bytes| async move {
            let (spool, offset) = (Arc::clone(spool), state.borrow().written);
            let bytes =
                spawn_blocking(move || spool.write_at(offset, &bytes).map(|()| bytes)).await??;
            state.send_modify(|state| state.written += bytes.len() as u64);
            Ok(bytes)
        });
        self.store.stage(body, size, max_size.0, Form::ToStore).await.map_err(|error| match error {
            store::Error::OverLimit => Error::TooLarge(max_size),
            other => as_fetched(other.into()),
        })
    }

    async fn keep_entry(
        &self,
        site: &Site,
        url: &Url,
        name: Option<FileName>,
        head: Head,
        mut staged: Staged,
    ) -> Result<OriginEntry> {
        let (origin, Head { label, etag, last_modified, .. }) = (&site.origin, head);
        let content =
            staged.content(MediaType::choose(label.as_deref(), &staged.head, name.as_ref()));
        let placed = self.store.place(&mut staged).await?;
        let mut tx = self.catalog.begin().await?;
        let mut entry = OriginEntry {
            id: 0,
            sha256: content.id,
            infohash: None,
            size: 0,
            media_type: content.media_type.clone(),
            etag,
            last_modified,
            checked_at: milliseconds(),
            is_taken_down: tx.is_blocked(Target::Content(content.id)).await?,
        };
        if !entry.is_taken_down {
            if content.size > origin.budget.0 {
                return Err(Error::Invalid(format!(
                    "it is over the budget of the origin {}",
                    origin.name
                )));
            }
            entry.size = content.size;
            tx.put_content(&content, &staged.hashes.sha1).await?;
        }
        if entry.size > 0 {
            let name =
                name.unwrap_or_else(|| FileName::for_nameless(content.id, &content.media_type));
            let torrent = Torrent::of_file(&name, content.id, content.size, &staged.hashes.sha1);
            put_torrent(&mut tx, &torrent).await?;
            entry.infohash = Some(torrent.summary.infohash);
        }
        self.origins.save_uses(&mut tx).await?;
        tx.put_origin_entry(&origin.name, url.as_str(), &entry).await?;
        tx.evict(&origin.name, Some(origin.budget.0), usize::MAX).await?;
        self.store.check_quota(&mut tx).await?;
        self.store.commit(tx, placed).await?;
        if entry.is_taken_down {
            self.store.sweep().await;
        }
        Ok(entry)
    }
}

async fn until_unread(arrival: &Arc<Arrival>) {
    loop {
        tokio::time::sleep(Duration::from_secs(2)).await;
        // The flight has one, and so has the answer for those who join it.
        if Arc::strong_count(arrival) <= 2 {
            return;
        }
    }
}

fn conditions(stored: Option<&OriginEntry>) -> HeaderMap {
    let validators = stored.into_iter().flat_map(|entry| {
        [(header::IF_NONE_MATCH, &entry.etag), (header::IF_MODIFIED_SINCE, &entry.last_modified)]
    });
    validators.filter_map(|(name, value)| Some((name, value.as_ref()?.parse().ok()?))).collect()
}
