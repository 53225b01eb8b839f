//! Fetches pieces from a torrent's web seeds (BEP-19).

use std::{ops::Range, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep},
};
use url::Url;

use super::{Board, Swarm, TICK};
use crate::{
    content::in_memory,
    fetch::{Fault, Fetcher, Result, backing::blocking, http::host, pause_after},
    torrent::{Info, Stretch, escape},
};

/// Requests at once, while there is no peer. With peers it is one, which leaves them the most to share.
const LANES: u64 = 4;
/// What the lanes hold in memory together, unless one piece is larger.
const IN_MEMORY: u64 = 64 << 20;
/// After this many failures in a row, a web seed that has never sent a piece is dropped.
const TRIES: u32 = 3;
/// With a peer that has said that it is fetching a piece.
const LEAST_PATIENCE: Duration = Duration::from_secs(5);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

struct Seed {
    url: Url,
    failures: u32,
    has_worked: bool,
}

struct Lanes {
    swarm: Arc<Swarm>,
    board: Arc<Board>,
    /// It gives up on one web seed well before the download gives up on all.
    fetcher: Fetcher,
    /// The first is used until it fails, and then goes to the end.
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

/// One file's URL. A folder's files are below the web seed's, and so is a single file if that ends with a slash.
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
                // A web seed that is not asked has not gone silent.
                if let Some(heard_at) =
                    self.board.state.lock().web_heard_at.as_mut().filter(|_| lane == 0)
                {
                    *heard_at = Instant::now();
                }
                sleep(TICK).await;
                continue;
            };
            let (started, fetching) = (Instant::now(), self.fetch(&url, pieces.clone()));
            let outcome = fetching.await.transpose();
            self.board.release(pieces);
            let Some(outcome) = outcome else { continue };
            // The others share its line, so they take about as long.
            patience = longest.min(LEAST_PATIENCE + 3 * started.elapsed());
            if let Some(pause) = self.judge(&url, outcome) {
                sleep(pause).await;
            }
        }
    }

    fn seed(&self) -> Option<(Url, bool)> {
        self.seeds.lock().first().map(|seed| (seed.url.clone(), seed.has_worked))
    }

    /// Returns how long to wait before the next request.
    fn judge(&self, url: &Url, outcome: Result<()>) -> Option<Duration> {
        self.board.state.lock().web_heard_at.take_if(|_| outcome.is_err());
        let mut seeds = self.seeds.lock();
        let place = seeds.iter().position(|seed| seed.url == *url)?;
        let Err(fault) = outcome else {
            (seeds[place].failures, seeds[place].has_worked) = (0, true);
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

    /// None if it turned out not to be needed.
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
