//! Downloads one torrent from its peers and its web seeds at the same time.
//!
//! librqbit exchanges the pieces with peers. It cannot use web seeds, check addresses with our
//! address guard, or accept peers that are discovered later. So librqbit gets no network access:
//! this module opens every peer connection and relays it to librqbit (`relay.rs`).

mod context;
mod engine;
mod message;
mod metadata;
mod peer;
mod peer_list;
mod piece_tracker;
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

pub use self::piece_tracker::{PieceTracker, TorrentProgress};
use self::{
    context::{DownloadContext, POLL_INTERVAL},
    peer_list::PeerList,
};
use super::{FetchError, Fetcher, Result, pause_after};
use crate::{
    config::ByteCount,
    content::{InfoHash, to_usize},
    swarm::new_peer_id,
    torrent::{Metainfo, PeerSources},
};

const MAX_TRACKERS: usize = 50;
const MAX_LOOKUP_INTERVAL: Duration = Duration::from_secs(5 * 60);
const STOP_ANNOUNCE_TIMEOUT: Duration = Duration::from_secs(2);
const SMALL_FILE_TIMEOUT: Duration = Duration::from_secs(30);

/// A function that asks the DHT for a torrent's peers.
pub type PeerLookup = Arc<dyn Fn(InfoHash) -> BoxFuture<'static, Vec<SocketAddr>> + Send + Sync>;

/// One running torrent download, from finding peers to seeding. Dropping it closes every
/// connection.
pub struct TorrentDownload {
    context: Arc<DownloadContext>,
    sources: PeerSources,
    listener: Option<TcpListener>,
    started: Instant,
    trackers: JoinSet<()>,
    tasks: JoinSet<()>,
}

impl Fetcher {
    /// Starts looking for a torrent's peers. Pass no `look_up` for a torrent that is known to be
    /// private, because a DHT lookup reveals the infohash.
    pub fn start_torrent_download(
        &self,
        infohash: InfoHash,
        sources: PeerSources,
        look_up: Option<PeerLookup>,
        listener: Option<TcpListener>,
    ) -> TorrentDownload {
        let context = Arc::new(DownloadContext {
            fetcher: self.clone(),
            infohash,
            peer_id: new_peer_id(b"-SG"),
            port: listener.as_ref().and_then(|it| Some(it.local_addr().ok()?.port())),
            peer_list: PeerList::default(),
            is_private: AtomicBool::new(false),
            piece_tracker: OnceLock::new(),
            live_source: Arc::default(),
            last_fault: Mutex::default(),
            stopping: CancellationToken::new(),
        });
        context.peer_list.add(sources.peers.iter().cloned());
        let mut tasks = JoinSet::new();
        if let Some(look_up) = look_up {
            tasks.spawn(keep_looking_up(
                Arc::clone(&context),
                look_up,
                Arc::clone(&context.live_source),
            ));
        }
        let started = Instant::now();
        let trackers = JoinSet::new();
        let mut download = TorrentDownload { context, sources, listener, started, trackers, tasks };
        download.announce_to(0);
        download
    }

    /// Downloads a single-file torrent into memory from the given peers. The file must be called
    /// `name`, and its size is checked against `limit` before any piece is fetched.
    pub async fn fetch_small_torrent(
        &self,
        infohash: InfoHash,
        name: &str,
        peers: &[SocketAddr],
        limit: ByteCount,
    ) -> Result<Bytes> {
        if peers.is_empty() {
            return Err(FetchError::Unavailable("no peer has it".into()));
        }
        let mut download =
            self.start_torrent_download(infohash, PeerSources::default(), None, None);
        download.context.peer_list.add_without_retries(peers);
        let fetching = async {
            let info = download.metainfo().await?.info;
            if info.is_folder || info.name.as_str() != name {
                return Err(FetchError::Refused(format!("its torrent is not the one file {name}")));
            }
            if info.size() > limit.0 {
                return Err(FetchError::Refused(format!("it is over {limit}")));
            }
            let bytes = Arc::new(Mutex::new(vec![0; to_usize(info.size())]));
            download.start(PieceTracker::new(info.into(), None, bytes.clone()));
            download.finish(|_| {}).await?;
            Ok(std::mem::take(&mut *bytes.lock()).into())
        };
        let slow = format!("its peers did not send it within {SMALL_FILE_TIMEOUT:?}");
        timeout(SMALL_FILE_TIMEOUT, fetching).await.map_err(|_| FetchError::Unavailable(slow))?
    }
}

async fn keep_looking_up(
    context: Arc<DownloadContext>,
    look_up: PeerLookup,
    _live_source: Arc<()>,
) {
    for round in 1.. {
        if context.is_private.load(Relaxed) {
            return;
        }
        context.peer_list.add_addresses(look_up(context.infohash).await);
        sleep(pause_after(round, MAX_LOOKUP_INTERVAL)).await;
    }
}

impl TorrentDownload {
    /// Starts announcing to the trackers in the list, skipping those before index `first`.
    fn announce_to(&mut self, first: usize) {
        for url in self.sources.trackers.iter().take(MAX_TRACKERS).skip(first) {
            let context = Arc::clone(&self.context);
            let live_source = Arc::clone(&self.context.live_source);
            self.trackers.spawn(tracker::keep_announcing(context, url.clone(), live_source));
        }
    }

    /// Fetches the .torrent of a magnet, from a URL in the magnet or from peers.
    pub async fn metainfo(&mut self) -> Result<Metainfo> {
        let mut asking = metadata::request_from_all_sources(&self.context, &self.sources.metainfo);
        loop {
            match timeout(POLL_INTERVAL, asking.join_next()).await {
                Ok(Some(Ok(Some(found)))) => {
                    let found = found?;
                    self.context.is_private.store(found.info.is_private, Relaxed);
                    let known = self.sources.trackers.len();
                    self.sources.extend(found.sources.clone());
                    self.announce_to(known);
                    return Ok(found);
                }
                _ => self.context.check(self.started, "its list of files")?,
            }
        }
    }

    pub fn start(&mut self, piece_tracker: Arc<PieceTracker>) {
        let context = &self.context;
        context.is_private.store(piece_tracker.info.is_private, Relaxed);
        let _ = context.piece_tracker.set(Arc::clone(&piece_tracker));
        web_seeds::start(context, &piece_tracker, &self.sources.web_seeds, &mut self.tasks);
        let (engine, running) = engine::prepare(Arc::clone(&piece_tracker));
        self.tasks.spawn(running);
        self.tasks.spawn(pool::keep_connected(
            Arc::clone(context),
            piece_tracker,
            engine,
            self.listener.take(),
        ));
    }

    /// Waits until every wanted piece is verified and written. Peers are still served afterwards,
    /// until the download is stopped or dropped.
    pub async fn finish(&self, mut report: impl FnMut(TorrentProgress)) -> Result<TorrentProgress> {
        let piece_tracker =
            self.context.piece_tracker.get().expect("a download is started before it is finished");
        let mut work = (0, 0);
        let mut quiet_since = Instant::now();
        loop {
            let progress = piece_tracker.progress()?;
            report(progress);
            if progress.left == 0 {
                return Ok(progress);
            }
            if std::mem::replace(&mut work, (progress.received(), progress.in_engine)) != work {
                quiet_since = Instant::now();
            }
            if self.started.elapsed() > self.context.fetcher.time_limit {
                return Err(self.context.fetcher.time_limit_error());
            }
            match self.context.check(quiet_since, "the rest of it") {
                // Check again before failing: the last source may have left right after delivering
                // the last piece.
                Err(fault) if piece_tracker.progress()?.left > 0 => return Err(fault),
                _ => sleep(POLL_INTERVAL).await,
            }
        }
    }

    /// Closes all connections and sends each tracker a `stopped` announce, waiting at most
    /// [`STOP_ANNOUNCE_TIMEOUT`] for the trackers.
    pub async fn stop(mut self) {
        self.tasks.shutdown().await;
        self.context.stopping.cancel();
        let _ = timeout(STOP_ANNOUNCE_TIMEOUT, self.trackers.join_all()).await;
    }
}
