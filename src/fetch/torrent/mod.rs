//! Downloads one torrent from its peers and its web seeds at the same time.
//!
//! librqbit exchanges the pieces with peers. It cannot use web seeds, check addresses with our
//! address guard, or accept peers that are discovered later. So librqbit gets no network access:
//! this module opens every peer connection and relays it to librqbit (`relay.rs`).

mod board;
mod book;
mod context;
mod engine;
mod message;
mod metadata;
mod peer;
mod pool;
mod relay;
mod tracker;
mod web_seeds;

use std::{
    net::SocketAddr,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::{
    net::TcpListener,
    task::JoinSet,
    time::{Instant, sleep, timeout},
};
use tokio_util::sync::CancellationToken;

pub use self::board::{Board, Progress};
use self::{
    book::Book,
    context::{Swarm, TICK},
};
use super::{Fault, Fetcher, Result, pause_after};
use crate::{
    config::Size,
    content::{InfoHash, in_memory},
    swarm::new_peer_id,
    torrent::{Leads, Metainfo},
};

const MAX_TRACKERS: usize = 50;
const LOOK_UP_EVERY: Duration = Duration::from_secs(5 * 60);
const TIME_TO_LEAVE: Duration = Duration::from_secs(2);
const TIME_FOR_SMALL_FILE: Duration = Duration::from_secs(30);

/// A function that asks the DHT for a torrent's peers.
pub type LookUp = Arc<dyn Fn(InfoHash) -> BoxFuture<'static, Vec<SocketAddr>> + Send + Sync>;

/// One running torrent download, from finding peers to seeding. Dropping it closes every
/// connection.
pub struct Visit {
    swarm: Arc<Swarm>,
    leads: Leads,
    listener: Option<TcpListener>,
    started: Instant,
    trackers: JoinSet<()>,
    tasks: JoinSet<()>,
}

impl Fetcher {
    /// Starts looking for a torrent's peers. Pass no `look_up` for a torrent that is known to be
    /// private, because a DHT lookup reveals the infohash.
    pub fn visit(
        &self,
        infohash: InfoHash,
        leads: Leads,
        look_up: Option<LookUp>,
        listener: Option<TcpListener>,
    ) -> Visit {
        let swarm = Arc::new(Swarm {
            fetcher: self.clone(),
            infohash,
            peer_id: new_peer_id(b"-SG"),
            port: listener.as_ref().and_then(|it| Some(it.local_addr().ok()?.port())),
            book: Book::default(),
            is_private: AtomicBool::new(false),
            board: OnceLock::new(),
            hope: Arc::default(),
            trouble: Mutex::default(),
            leaving: CancellationToken::new(),
        });
        swarm.book.add(leads.peers.iter().cloned());
        let mut tasks = JoinSet::new();
        if let Some(look_up) = look_up {
            tasks.spawn(keep_looking_up(Arc::clone(&swarm), look_up, Arc::clone(&swarm.hope)));
        }
        let started = Instant::now();
        let trackers = JoinSet::new();
        let mut visit = Visit { swarm, leads, listener, started, trackers, tasks };
        visit.announce_to(0);
        visit
    }

    /// Downloads a single-file torrent into memory from the given peers. The file must be called
    /// `name`, and its size is checked against `limit` before any piece is fetched.
    pub async fn small_file(
        &self,
        infohash: InfoHash,
        name: &str,
        peers: &[SocketAddr],
        limit: Size,
    ) -> Result<Bytes> {
        if peers.is_empty() {
            return Err(Fault::Unavailable("no peer has it".into()));
        }
        let mut visit = self.visit(infohash, Leads::default(), None, None);
        visit.swarm.book.add_for_one_try(peers);
        let fetching = async {
            let info = visit.metainfo().await?.info;
            if info.is_folder || info.name.as_str() != name {
                return Err(Fault::Refused(format!("its torrent is not the one file {name}")));
            }
            if info.size() > limit.0 {
                return Err(Fault::Refused(format!("it is over {limit}")));
            }
            let bytes = Arc::new(Mutex::new(vec![0; in_memory(info.size())]));
            visit.start(Board::new(info.into(), None, bytes.clone()));
            visit.finish(|_| {}).await?;
            Ok(std::mem::take(&mut *bytes.lock()).into())
        };
        let slow = format!("its peers did not send it within {TIME_FOR_SMALL_FILE:?}");
        timeout(TIME_FOR_SMALL_FILE, fetching).await.map_err(|_| Fault::Unavailable(slow))?
    }
}

async fn keep_looking_up(swarm: Arc<Swarm>, look_up: LookUp, _hope: Arc<()>) {
    for round in 1.. {
        if swarm.is_private.load(Relaxed) {
            return;
        }
        swarm.book.add_addresses(look_up(swarm.infohash).await);
        sleep(pause_after(round, LOOK_UP_EVERY)).await;
    }
}

impl Visit {
    /// Starts announcing to the trackers in the list, skipping those before index `first`.
    fn announce_to(&mut self, first: usize) {
        for url in self.leads.trackers.iter().take(MAX_TRACKERS).skip(first) {
            let swarm = Arc::clone(&self.swarm);
            let hope = Arc::clone(&self.swarm.hope);
            self.trackers.spawn(tracker::keep_announcing(swarm, url.clone(), hope));
        }
    }

    /// Fetches the .torrent of a magnet, from a URL in the magnet or from peers.
    pub async fn metainfo(&mut self) -> Result<Metainfo> {
        let mut asking = metadata::ask_all(&self.swarm, &self.leads.metainfo);
        loop {
            match timeout(TICK, asking.join_next()).await {
                Ok(Some(Ok(Some(found)))) => {
                    let found = found?;
                    self.swarm.is_private.store(found.info.is_private, Relaxed);
                    let known = self.leads.trackers.len();
                    self.leads.extend(found.leads.clone());
                    self.announce_to(known);
                    return Ok(found);
                }
                _ => self.swarm.check(self.started, "its list of files")?,
            }
        }
    }

    pub fn start(&mut self, board: Arc<Board>) {
        let swarm = &self.swarm;
        swarm.is_private.store(board.info.is_private, Relaxed);
        let _ = swarm.board.set(Arc::clone(&board));
        web_seeds::start(swarm, &board, &self.leads.web_seeds, &mut self.tasks);
        let (engine, running) = engine::prepare(Arc::clone(&board));
        self.tasks.spawn(running);
        self.tasks.spawn(pool::keep_trading(
            Arc::clone(swarm),
            board,
            engine,
            self.listener.take(),
        ));
    }

    /// Waits until every wanted piece is verified and written. Peers are still served afterwards,
    /// until the download is stopped or dropped.
    pub async fn finish(&self, mut report: impl FnMut(Progress)) -> Result<Progress> {
        let board = self.swarm.board.get().expect("a visit is started before it is finished");
        let mut work = (0, 0);
        let mut quiet_since = Instant::now();
        loop {
            let progress = board.progress()?;
            report(progress);
            if progress.left == 0 {
                return Ok(progress);
            }
            if std::mem::replace(&mut work, (progress.received(), progress.in_engine)) != work {
                quiet_since = Instant::now();
            }
            if self.started.elapsed() > self.swarm.fetcher.time_limit {
                return Err(self.swarm.fetcher.out_of_time());
            }
            match self.swarm.check(quiet_since, "the rest of it") {
                // Check again before failing: the last source may have left right after delivering
                // the last piece.
                Err(fault) if board.progress()?.left > 0 => return Err(fault),
                _ => sleep(TICK).await,
            }
        }
    }

    /// Closes all connections and sends each tracker a `stopped` announce, waiting at most
    /// [`STOP_ANNOUNCE_TIMEOUT`] for the trackers.
    pub async fn leave(mut self) {
        self.tasks.shutdown().await;
        self.swarm.leaving.cancel();
        let _ = timeout(TIME_TO_LEAVE, self.trackers.join_all()).await;
    }
}
