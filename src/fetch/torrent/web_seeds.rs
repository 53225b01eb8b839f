//! Fetches pieces from a torrent's web seeds (BEP-19).

use std::{ops::Range, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep},
};
use url::Url;

use super::{
    context::{DownloadContext, POLL_INTERVAL},
    piece_tracker::PieceTracker,
};
use crate::{
    content::to_usize,
    fetch::{FetchError, Fetcher, Result, http::host, pause_after, storage::run_blocking},
    torrent::{InfoDict, TorrentSegment, escape},
};

/// The most concurrent web-seed requests while no peer is connected. With peers connected only one
/// request runs at a time, which leaves the peers as many pieces as possible to exchange.
const MAX_WORKERS: u64 = 4;
/// The most bytes that the concurrent requests may buffer in total. A larger piece is still
/// fetched, one at a time.
const MAX_BUFFERED: u64 = 64 << 20;
/// After this many failures in a row, a web seed that has never delivered a piece is dropped.
const MAX_FAILURES: u32 = 3;
/// The shortest time to wait for a peer that has said it is fetching a piece, before fetching the
/// piece ourselves.
const MIN_PROMISE_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(10);

/// One web seed's URL, and how its requests have gone so far.
struct WebSeed {
    url: Url,
    failures: u32,
    has_worked: bool,
}

/// The state shared by the tasks that fetch one download's pieces from web seeds.
struct WebSeedDownloader {
    context: Arc<DownloadContext>,
    piece_tracker: Arc<PieceTracker>,
    /// Has a quarter of the download's idle timeout, so that one silent web seed times out well
    /// before the whole download does.
    fetcher: Fetcher,
    /// All requests go to the first web seed in this list. A web seed that fails is moved to the
    /// end or dropped.
    seeds: Mutex<Vec<WebSeed>>,
    _live_source: Arc<()>,
}

pub fn start(
    context: &Arc<DownloadContext>,
    piece_tracker: &Arc<PieceTracker>,
    urls: &[Url],
    tasks: &mut JoinSet<()>,
) {
    let seeds = urls.iter().map(|url| WebSeed { url: url.clone(), failures: 0, has_worked: false });
    piece_tracker.state.lock().web_seed_active_at = urls.first().map(|_| Instant::now());
    let downloader = Arc::new(WebSeedDownloader {
        context: Arc::clone(context),
        piece_tracker: Arc::clone(piece_tracker),
        fetcher: Fetcher {
            idle_timeout: context.fetcher.idle_timeout / 4,
            ..context.fetcher.clone()
        },
        seeds: Mutex::new(seeds.collect()),
        _live_source: Arc::clone(&context.live_source),
    });
    for worker in
        0..to_usize((MAX_BUFFERED / piece_tracker.info.piece_length).clamp(1, MAX_WORKERS))
    {
        tasks.spawn(Arc::clone(&downloader).run(worker));
    }
}

/// The URL of one file on a web seed. The torrent's name and the file's path are appended for a
/// multi-file torrent, and for a single-file torrent if the web seed's URL ends with a slash.
fn url_of(seed: &Url, info: &InfoDict, file: usize) -> Url {
    let mut url = seed.clone();
    if info.is_folder || seed.path().ends_with('/') {
        let parts = info.files[file].web_path.split(|&byte| byte == b'/');
        let path: String = parts.map(|part| format!("/{}", escape(part))).collect();
        url.set_path(&format!("{}{path}", seed.path().trim_end_matches('/')));
    }
    url
}

impl WebSeedDownloader {
    async fn run(self: Arc<Self>, worker: usize) {
        let longest = self.context.fetcher.idle_timeout / 2;
        let mut promise_timeout = longest;
        while !self.piece_tracker.is_complete() {
            let Some((url, has_worked)) = self.seed() else { return };
            let is_open =
                worker == 0 || (has_worked && self.piece_tracker.state.lock().progress.peers == 0);
            let Some(pieces) = is_open.then(|| self.piece_tracker.claim(promise_timeout)).flatten()
            else {
                // We have nothing to request, so the web seed's silence must not mark it as
                // inactive.
                if let Some(heard_at) = self
                    .piece_tracker
                    .state
                    .lock()
                    .web_seed_active_at
                    .as_mut()
                    .filter(|_| worker == 0)
                {
                    *heard_at = Instant::now();
                }
                sleep(POLL_INTERVAL).await;
                continue;
            };
            let started = Instant::now();
            let fetching = self.fetch(&url, pieces.clone());
            let outcome = fetching.await.transpose();
            self.piece_tracker.release(pieces);
            let Some(outcome) = outcome else { continue };
            // Peers fetch from the same web seed, so expect their requests to take about as long as
            // ours.
            promise_timeout = longest.min(MIN_PROMISE_TIMEOUT + 3 * started.elapsed());
            if let Some(pause) = self.record_outcome(&url, outcome) {
                sleep(pause).await;
            }
        }
    }

    fn seed(&self) -> Option<(Url, bool)> {
        self.seeds.lock().first().map(|seed| (seed.url.clone(), seed.has_worked))
    }

    /// Records how a request ended, and demotes or drops a web seed that failed. Returns how long
    /// to wait before the next request, or None for no wait.
    fn record_outcome(&self, url: &Url, outcome: Result<()>) -> Option<Duration> {
        self.piece_tracker.state.lock().web_seed_active_at.take_if(|_| outcome.is_err());
        let mut seeds = self.seeds.lock();
        let index = seeds.iter().position(|seed| seed.url == *url)?;
        let Err(fault) = outcome else {
            seeds[index].failures = 0;
            seeds[index].has_worked = true;
            return None;
        };
        let mut seed = seeds.remove(index);
        seed.failures += 1;
        if fault.is_transient() && (seed.has_worked || seed.failures < MAX_FAILURES) {
            seeds.push(seed);
        }
        match fault {
            FetchError::Disk(_) => self.piece_tracker.fail(fault),
            FetchError::Status(host, status, reason) => self.context.record_fault(
                FetchError::Status(format!("the web seed at {host}"), status, reason),
            ),
            _ => self.context.record_fault(fault),
        }
        let next = seeds.first().filter(|next| next.failures > 0)?;
        Some(pause_after(next.failures, MAX_RETRY_DELAY))
    }

    /// Fetches, verifies and stores a range of pieces. Returns None if peers delivered or took over
    /// the pieces in the meantime.
    async fn fetch(&self, seed: &Url, pieces: Range<usize>) -> Result<Option<()>> {
        let info = &self.piece_tracker.info;
        let span = info.pieces().span(pieces.start).start..info.pieces().span(pieces.end - 1).end;
        let mut bytes = Vec::with_capacity(to_usize(span.end - span.start));
        for segment in info.extents.segments(span) {
            let end = bytes.len() + to_usize(segment.length());
            if let TorrentSegment::File(file, part) = segment {
                let url = url_of(seed, info, file);
                let mut body = self.fetcher.range(&url, part.start, part.end).await?;
                while bytes.len() < end
                    && let Some(more) = body.next_without_resuming().await?
                {
                    self.piece_tracker.record_web_seed_bytes(more.len());
                    bytes.extend_from_slice(&more);
                    if !self.piece_tracker.is_still_claimed(pieces.clone()) {
                        return Ok(None);
                    }
                }
            }
            bytes.resize(end, 0);
        }
        let is_valid = run_blocking(&self.piece_tracker, move |piece_tracker| {
            piece_tracker.write_verified(pieces.start, &bytes)
        })
        .await?;
        let wrong = || {
            FetchError::Refused(format!(
                "the web seed at {} has other bytes than the torrent",
                host(seed)
            ))
        };
        if is_valid { Ok(Some(())) } else { Err(wrong()) }
    }
}
