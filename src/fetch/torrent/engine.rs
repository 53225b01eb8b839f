//! Runs librqbit for one download, listening on a loopback port. librqbit starts only when the
//! first peer connects.
//!
//! librqbit gets a stand-in for the real torrent, with the same pieces divided into made-up files.
//! This way it cannot reject the real file names, it fetches only the wanted pieces, and every
//! download requests its pieces in a different order. The stand-in is private and has no tracker,
//! so librqbit never dials anyone.

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use futures_util::{SinkExt, StreamExt};
use librqbit::{
    AddTorrent, AddTorrentOptions, ListenerOptions, ManagedTorrentShared, PeerConnectionOptions,
    Session, SessionOptions, TorrentMetadata,
    storage::{BoxStorageFactory, StorageFactory, StorageFactoryExt, TorrentStorage},
};
use librqbit_core::lengths::ValidPieceIndex;
use tokio::{
    net::TcpStream,
    sync::{Notify, watch},
    time::{Instant, timeout},
};

use super::{
    message::PeerMessage,
    peer::{MessageStream, exchange_handshakes},
    piece_tracker::{PieceStatus, PieceTracker},
};
use crate::{
    bencode::BencodeValue,
    content::InfoHash,
    fetch::FetchError,
    swarm::{new_peer_id, wire::Handshake},
};

/// The stand-in torrent is cut into up to this many ranges of pieces, which are fetched in random
/// order.
const STRIPES: usize = 64;
/// The most block requests outstanding with one peer. Every common client accepts this many.
const REQUEST_WINDOW: usize = 128;
const HANDOVER_POLL_INTERVAL: Duration = Duration::from_millis(10);
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(1);

/// Where librqbit listens, and the stand-in torrent's infohash, which a handshake with librqbit
/// must name.
#[derive(Clone, Copy)]
struct LibrqbitEndpoint {
    address: SocketAddr,
    infohash: InfoHash,
}

impl LibrqbitEndpoint {
    async fn connect(self) -> Result<MessageStream> {
        let stream = TcpStream::connect(self.address).await?;
        let handshake = Handshake { infohash: self.infohash, fast: false, extensions: false };
        Ok(exchange_handshakes(stream, handshake, &new_peer_id(b"-SG")).await?.0)
    }
}

/// A handle for connecting to the librqbit session of one download.
#[derive(Clone)]
pub struct LibrqbitHandle {
    wanted: Arc<Notify>,
    endpoint: watch::Receiver<Option<LibrqbitEndpoint>>,
}

impl LibrqbitHandle {
    /// Opens a loopback connection to librqbit, which treats the connection as an ordinary peer.
    pub async fn connect(&mut self) -> Result<MessageStream> {
        self.wanted.notify_one();
        let endpoint = *self.endpoint.wait_for(Option::is_some).await?;
        endpoint.context("it has stopped")?.connect().await
    }
}

/// Returns a handle to librqbit, and the future that runs librqbit once the handle is first used.
pub fn prepare(piece_tracker: Arc<PieceTracker>) -> (LibrqbitHandle, impl Future<Output = ()>) {
    let wanted = Arc::new(Notify::new());
    let (endpoint_sender, endpoint) = watch::channel(None);
    let engine = LibrqbitHandle { wanted: Arc::clone(&wanted), endpoint };
    (engine, async move {
        wanted.notified().await;
        let Err(error) = run(&piece_tracker, &endpoint_sender).await;
        piece_tracker
            .fail(FetchError::Unavailable(format!("cannot trade pieces with peers: {error:#}")));
    })
}

async fn run(
    piece_tracker: &Arc<PieceTracker>,
    endpoint_sender: &watch::Sender<Option<LibrqbitEndpoint>>,
) -> Result<std::convert::Infallible> {
    let listen =
        ListenerOptions { listen_addr: (Ipv4Addr::LOCALHOST, 0).into(), ..Default::default() };
    let options = SessionOptions {
        dht: None,
        listen: Some(listen),
        disable_trackers: true,
        disable_local_service_discovery: true,
        ..SessionOptions::default()
    };
    // librqbit requires an output folder but never writes there, because we supply the storage.
    let session = Session::new_with_opts("/nonexistent".into(), options).await?;
    let _stop = session.cancellation_token().clone().drop_guard();
    let (metainfo, only_files, starts) = stand_in(piece_tracker);
    let storage = LibrqbitStorage {
        piece_tracker: Arc::clone(piece_tracker),
        starts: starts.into(),
        is_ready: Arc::default(),
    };
    let options = AddTorrentOptions {
        only_files: Some(only_files),
        storage_factory: Some(storage.clone().boxed()),
        // The relay times out idle peers, so librqbit's own limit is set far higher.
        peer_opts: Some(PeerConnectionOptions {
            read_write_timeout: Some(Duration::from_secs(3600)),
            max_request_window: Some(REQUEST_WINDOW),
            ..Default::default()
        }),
        ..AddTorrentOptions::default()
    };
    let added = session.add_torrent(AddTorrent::from_bytes(metainfo), Some(options)).await?;
    let torrent = added.into_handle().context("it did not start")?;
    torrent.wait_until_initialized().await?;
    storage.is_ready.store(true, Relaxed);
    let endpoint = LibrqbitEndpoint {
        address: session.listen_addr().context("it does not listen")?,
        infohash: torrent.info_hash().0.into(),
    };
    loop {
        // librqbit must learn which pieces are stored before it meets a peer, or it would download
        // them again.
        if let Err(error) = hand_over(piece_tracker, endpoint).await {
            tracing::debug!("cannot hand pieces to librqbit: {error:#}");
        }
        endpoint_sender.send_replace(Some(endpoint));
        let _ = timeout(Duration::from_secs(1), piece_tracker.piece_arrived.notified()).await;
        ensure!(torrent.live().is_some(), torrent.stats().error.unwrap_or_default());
    }
}

/// Builds the stand-in torrent. Returns its .torrent file, the indexes of its wanted files, and
/// each file's byte offset in the torrent.
fn stand_in(piece_tracker: &PieceTracker) -> (Vec<u8>, Vec<usize>, Vec<u64>) {
    let info = &piece_tracker.info;
    let statuses = piece_tracker.state.lock().statuses.clone();
    let stripes = statuses.chunks(statuses.len().div_ceil(STRIPES));
    let mut files = Vec::new();
    let mut wanted = Vec::new();
    let mut starts = Vec::new();
    let mut next = 0;
    for run in stripes.flat_map(|stripe| stripe.chunk_by(|a, b| a.is_wanted == b.is_wanted)) {
        let start = info.pieces().span(next).start;
        next += run.len();
        wanted.extend(run[0].is_wanted.then_some(files.len()));
        starts.push(start);
        // librqbit downloads files in name order, so random names give a random order.
        let name = hex::encode(rand::random::<[u8; 16]>()).into_bytes();
        let length = info.pieces().span(next - 1).end - start;
        files.push(BencodeValue::dict([
            ("length", length.into()),
            ("path", BencodeValue::list([name])),
        ]));
    }
    let stand_in = BencodeValue::dict([
        ("files", BencodeValue::List(files)),
        ("name", "stand-in".into()),
        ("piece length", info.piece_length.into()),
        ("pieces", info.hashes[..].into()),
        ("private", 1_u32.into()),
    ]);
    (BencodeValue::dict([("info", stand_in)]).encode(), wanted, starts)
}

/// Tells librqbit about the stored pieces that it did not download itself, so that it can upload
/// them. librqbit learns of pieces only from peers, so this function connects as a peer. It sends
/// blocks of zeros: writes to stored pieces are ignored, and librqbit verifies the real bytes in
/// storage.
async fn hand_over(piece_tracker: &PieceTracker, endpoint: LibrqbitEndpoint) -> Result<()> {
    let is_due = |status: &PieceStatus| status.is_stored && !status.is_in_engine;
    let due: Vec<bool> = piece_tracker.state.lock().statuses.iter().map(is_due).collect();
    if !due.contains(&true) {
        return Ok(());
    }
    let mut messages = endpoint.connect().await?;
    messages.send(PeerMessage::bitfield(&due)).await?;
    messages.send(PeerMessage::UNCHOKE).await?;
    let is_done = || {
        piece_tracker
            .state
            .lock()
            .statuses
            .iter()
            .zip(&due)
            .all(|(status, &due)| !due || status.is_in_engine)
    };
    // librqbit does not request a piece that it is already getting from a real peer, so stop
    // waiting after a while. The next call offers such a piece again.
    let mut asked_at = Instant::now();
    while asked_at.elapsed() < HANDOVER_TIMEOUT {
        match timeout(HANDOVER_POLL_INTERVAL, messages.next()).await {
            Ok(frame) => {
                if let PeerMessage::Request(block) = PeerMessage::of(&frame.context("it hung up")??)
                {
                    messages.send(PeerMessage::zero_block(block)).await?;
                    asked_at = Instant::now();
                }
            }
            Err(_) if is_done() => break,
            Err(_) => {}
        }
    }
    Ok(())
}

/// librqbit's storage interface, implemented on top of the download's `PieceTracker`.
#[derive(Clone)]
struct LibrqbitStorage {
    piece_tracker: Arc<PieceTracker>,
    starts: Arc<[u64]>,
    /// Every read fails until this is set, so that librqbit's initial hash check finds nothing and
    /// ends at once.
    is_ready: Arc<AtomicBool>,
}

impl StorageFactory for LibrqbitStorage {
    type Storage = Self;

    fn create(&self, _: &ManagedTorrentShared, _: &TorrentMetadata) -> Result<Self> {
        Ok(self.clone())
    }

    fn clone_box(&self) -> BoxStorageFactory {
        self.clone().boxed()
    }
}

impl TorrentStorage for LibrqbitStorage {
    fn pread_exact(&self, file: usize, offset: u64, buffer: &mut [u8]) -> Result<()> {
        ensure!(self.is_ready.load(Relaxed), "nothing is here yet");
        Ok(self.piece_tracker.read(self.starts[file] + offset, buffer)?)
    }

    fn pwrite_all(&self, file: usize, offset: u64, bytes: &[u8]) -> Result<()> {
        let written = self
            .piece_tracker
            .write(self.starts[file] + offset, bytes, false)
            .map_err(FetchError::from);
        Ok(written.inspect_err(|fault| self.piece_tracker.fail(fault.clone()))?)
    }

    fn on_piece_completed(&self, piece: ValidPieceIndex) -> Result<()> {
        self.piece_tracker.state.lock().statuses[piece.get_usize()].is_in_engine = true;
        self.piece_tracker.update_progress(|progress| progress.in_engine += 1);
        self.piece_tracker.mark_stored(piece.get_usize());
        Ok(())
    }

    fn take(&self) -> Result<Box<dyn TorrentStorage>> {
        Ok(Box::new(self.clone()))
    }

    // The remaining methods manage files on disk. The stand-in torrent has none, so they do
    // nothing.

    fn init(&mut self, _: &ManagedTorrentShared, _: &TorrentMetadata) -> Result<()> {
        Ok(())
    }

    fn ensure_file_length(&self, _: usize, _: u64) -> Result<()> {
        Ok(())
    }

    fn remove_file(&self, _: usize, _: &Path) -> Result<()> {
        Ok(())
    }

    fn remove_directory_if_empty(&self, _: &Path) -> Result<()> {
        Ok(())
    }
}
