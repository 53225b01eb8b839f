//! Fetches pieces from a torrent's web seeds (BEP-19).

use std::{ops::Range, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep},
};
use url::Url;

use super::{
    board::Board,
    context::{Swarm, TICK},
};
use crate::{
    content::in_memory,
    fetch::{Fault, Fetcher, Result, backing::blocking, http::host, pause_after},
    torrent::{Info, Stretch, escape},
};

/// The most concurrent web-seed requests while no peer is connected. With peers connected only one
/// request runs at a time, which leaves the peers as many pieces as possible to exchange.
const LANES: u64 = 4;
/// The most bytes that the concurrent requests may buffer in total. A larger piece is still
/// fetched, one at a time.
const IN_MEMORY: u64 = 64 << 20;
/// After this many failures in a row, a web seed that has never delivered a piece is dropped.
const TRIES: u32 = 3;
/// The shortest time to wait for a peer that has said it is fetching a piece, before fetching the
/// piece ourselves.
const LEAST_PATIENCE: Duration = Duration::from_secs(5);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// One web seed's URL, and how its requests have gone so far.
struct Seed {
    url: Url,
    failures: u32,
    has_worked: bool,
}

/// The state shared by the tasks that fetch one download's pieces from web seeds.
struct Lanes {
    swarm: Arc<Swarm>,
    board: Arc<Board>,
    /// Has a quarter of the download's idle timeout, so that one silent web seed times out well
    /// before the whole download does.
    fetcher: Fetcher,
    /// All requests go to the first web seed in this list. A web seed that fails is moved to the
    /// end or dropped.
    seeds: Mutex<Vec<Seed>>,
    _hope: Arc<()>,
}

pub fn start(swarm: &Arc<Swarm>, board: &Arc<Board>, urls: &[Url], tasks: &mut JoinSet<()>) {
    let seeds = urls.iter().map(|url| Seed { url: url.clone(), failures: 0, has_worked: false });
    board.state.lock().web_heard_at = urls.first().map(|_| Instant::now());
    let lanes = Arc::new(Lanes {
        swarm: Arc::clone(swarm),
        board: Arc::clone(board),
        fetcher: Fetcher { idle_timeout: swarm.fetcher.idle_timeout / 4, ..swarm.fetcher.clone() },
        seeds: Mutex::new(seeds.collect()),
        _hope: Arc::clone(&swarm.hope),
    });
    for lane in 0..in_memory((IN_MEMORY / board.info.piece_length).clamp(1, LANES)) {
        tasks.spawn(Arc::clone(&lanes).run(lane));
    }
}

/// The URL of one file on a web seed. The torrent's name and the file's path are appended for a
/// multi-file torrent, and for a single-file torrent if the web seed's URL ends with a slash.
fn url_of(seed: &Url, info: &Info, file: usize) -> Url {
    let mut url = seed.clone();
    if info.is_folder || seed.path().ends_with('/') {
        let parts = info.files[file].web_path.split(|&byte| byte == b'/');
        let path: String = parts.map(|part| format!("/{}", escape(part))).collect();
        url.set_path(&format!("{}{path}", seed.path().trim_end_matches('/')));
    }
    url
}

impl Lanes {
    async fn run(self: Arc<Self>, lane: usize) {
        let longest = self.swarm.fetcher.idle_timeout / 2;
        let mut patience = longest;
        while !self.board.is_complete() {
            let Some((url, has_worked)) = self.seed() else { return };
            let is_open = lane == 0 || (has_worked && self.board.state.lock().progress.peers == 0);
            let Some(pieces) = is_open.then(|| self.board.claim(patience)).flatten() else {
                // We have nothing to request, so the web seed's silence must not mark it as
                // inactive.
                if let Some(heard_at) =
                    self.board.state.lock().web_heard_at.as_mut().filter(|_| lane == 0)
                {
                    *heard_at = Instant::now();
                }
                sleep(TICK).await;
                continue;
            };
            let started = Instant::now();
            let fetching = self.fetch(&url, pieces.clone());
            let outcome = fetching.await.transpose();
            self.board.release(pieces);
            let Some(outcome) = outcome else { continue };
            // Peers fetch from the same web seed, so expect their requests to take about as long as
            // ours.
            patience = longest.min(LEAST_PATIENCE + 3 * started.elapsed());
            if let Some(pause) = self.judge(&url, outcome) {
                sleep(pause).await;
            }
        }
    }

    fn seed(&self) -> Option<(Url, bool)> {
        self.seeds.lock().first().map(|seed| (seed.url.clone(), seed.has_worked))
    }

    /// Records how a request ended, and demotes or drops a web seed that failed. Returns how long
    /// to wait before the next request, or None for no wait.
    fn judge(&self, url: &Url, outcome: Result<()>) -> Option<Duration> {
        self.board.state.lock().web_heard_at.take_if(|_| outcome.is_err());
        let mut seeds = self.seeds.lock();
        let place = seeds.iter().position(|seed| seed.url == *url)?;
        let Err(fault) = outcome else {
            seeds[place].failures = 0;
            seeds[place].has_worked = true;
            return None;
        };
        let mut seed = seeds.remove(place);
        seed.failures += 1;
        if fault.is_passing() && (seed.has_worked || seed.failures < TRIES) {
            seeds.push(seed);
        }
        match fault {
            Fault::Disk(_) => self.board.fail(fault),
            Fault::Status(host, status, reason) => {
                self.swarm.note(Fault::Status(format!("the web seed at {host}"), status, reason))
            }
            _ => self.swarm.note(fault),
        }
        let next = seeds.first().filter(|next| next.failures > 0)?;
        Some(pause_after(next.failures, LONGEST_PAUSE))
    }

    /// Fetches, verifies and stores a range of pieces. Returns None if peers delivered or took over
    /// the pieces in the meantime.
    async fn fetch(&self, seed: &Url, pieces: Range<usize>) -> Result<Option<()>> {
        let info = &self.board.info;
        let span = info.pieces().span(pieces.start).start..info.pieces().span(pieces.end - 1).end;
        let mut bytes = Vec::with_capacity(in_memory(span.end - span.start));
        for stretch in info.extents.cut(span) {
            let end = bytes.len() + in_memory(stretch.length());
            if let Stretch::File(file, part) = stretch {
                let url = url_of(seed, info, file);
                let mut body = self.fetcher.range(&url, part.start, part.end).await?;
                while bytes.len() < end
                    && let Some(more) = body.next_of_reply().await?
                {
                    self.board.note_web_bytes(more.len());
                    bytes.extend_from_slice(&more);
                    if !self.board.is_still_claimed(pieces.clone()) {
                        return Ok(None);
                    }
                }
            }
            bytes.resize(end, 0);
        }
        let is_right = blocking(&self.board, move |board| board.put(pieces.start, &bytes)).await?;
        let wrong = || {
            Fault::Refused(format!(
                "the web seed at {} has other bytes than the torrent",
                host(seed)
            ))
        };
        if is_right { Ok(Some(())) } else { Err(wrong()) }
    }
}
