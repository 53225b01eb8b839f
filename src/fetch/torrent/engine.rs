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
    board::{Board, Slot},
    message::Message,
    peer::{Line, greet},
};
use crate::{
    bencode::BencodeValue,
    content::InfoHash,
    fetch::Fault,
    swarm::{new_peer_id, wire::Opening},
};

/// The stand-in torrent is cut into up to this many ranges of pieces, which are fetched in random
/// order.
const STRIPES: usize = 64;
/// The most block requests outstanding with one peer. Every common client accepts this many.
const WINDOW: usize = 128;
const QUIET: Duration = Duration::from_millis(10);
const PATIENCE: Duration = Duration::from_secs(1);

/// Where librqbit listens, and the stand-in torrent's infohash, which a handshake with librqbit
/// must name.
#[derive(Clone, Copy)]
struct Door {
    address: SocketAddr,
    infohash: InfoHash,
}

impl Door {
    async fn enter(self) -> Result<Line> {
        let stream = TcpStream::connect(self.address).await?;
        let opening = Opening { infohash: self.infohash, fast: false, extensions: false };
        Ok(greet(stream, opening, &new_peer_id(b"-SG")).await?.0)
    }
}

/// A handle for connecting to the librqbit session of one download.
#[derive(Clone)]
pub struct Engine {
    wanted: Arc<Notify>,
    door: watch::Receiver<Option<Door>>,
}

impl Engine {
    /// Opens a loopback connection to librqbit, which treats the connection as an ordinary peer.
    pub async fn connect(&mut self) -> Result<Line> {
        self.wanted.notify_one();
        let door = *self.door.wait_for(Option::is_some).await?;
        door.context("it has stopped")?.enter().await
    }
}

/// Returns a handle to librqbit, and the future that runs librqbit once the handle is first used.
pub fn prepare(board: Arc<Board>) -> (Engine, impl Future<Output = ()>) {
    let wanted = Arc::new(Notify::new());
    let (open, door) = watch::channel(None);
    let engine = Engine { wanted: Arc::clone(&wanted), door };
    (engine, async move {
        wanted.notified().await;
        let Err(error) = run(&board, &open).await;
        board.fail(Fault::Unavailable(format!("cannot trade pieces with peers: {error:#}")));
    })
}

async fn run(
    board: &Arc<Board>,
    open: &watch::Sender<Option<Door>>,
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
    let (metainfo, only_files, starts) = stand_in(board);
    let storage =
        Storage { board: Arc::clone(board), starts: starts.into(), is_ready: Arc::default() };
    let options = AddTorrentOptions {
        only_files: Some(only_files),
        storage_factory: Some(storage.clone().boxed()),
        // The relay times out idle peers, so librqbit's own limit is set far higher.
        peer_opts: Some(PeerConnectionOptions {
            read_write_timeout: Some(Duration::from_secs(3600)),
            max_request_window: Some(WINDOW),
            ..Default::default()
        }),
        ..AddTorrentOptions::default()
    };
    let added = session.add_torrent(AddTorrent::from_bytes(metainfo), Some(options)).await?;
    let torrent = added.into_handle().context("it did not start")?;
    torrent.wait_until_initialized().await?;
    storage.is_ready.store(true, Relaxed);
    let door = Door {
        address: session.listen_addr().context("it does not listen")?,
        infohash: torrent.info_hash().0.into(),
    };
    loop {
        // librqbit must learn which pieces are stored before it meets a peer, or it would download
        // them again.
        if let Err(error) = hand_over(board, door).await {
            tracing::debug!("cannot hand pieces to librqbit: {error:#}");
        }
        open.send_replace(Some(door));
        let _ = timeout(Duration::from_secs(1), board.arrived.notified()).await;
        ensure!(torrent.live().is_some(), torrent.stats().error.unwrap_or_default());
    }
}

/// Builds the stand-in torrent. Returns its .torrent file, the indexes of its wanted files, and
/// each file's byte offset in the torrent.
fn stand_in(board: &Board) -> (Vec<u8>, Vec<usize>, Vec<u64>) {
    let info = &board.info;
    let slots = board.state.lock().slots.clone();
    let stripes = slots.chunks(slots.len().div_ceil(STRIPES));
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
async fn hand_over(board: &Board, door: Door) -> Result<()> {
    let is_due = |slot: &Slot| slot.is_here && !slot.is_in_engine;
    let due: Vec<bool> = board.state.lock().slots.iter().map(is_due).collect();
    if !due.contains(&true) {
        return Ok(());
    }
    let mut line = door.enter().await?;
    line.send(Message::bitfield(&due)).await?;
    line.send(Message::UNCHOKE).await?;
    let is_done =
        || board.state.lock().slots.iter().zip(&due).all(|(slot, &due)| !due || slot.is_in_engine);
    // librqbit does not request a piece that it is already getting from a real peer, so stop
    // waiting after a while. The next call offers such a piece again.
    let mut asked_at = Instant::now();
    while asked_at.elapsed() < PATIENCE {
        match timeout(QUIET, line.next()).await {
            Ok(frame) => {
                if let Message::Request(block) = Message::of(&frame.context("it hung up")??) {
                    line.send(Message::blank(block)).await?;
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
struct Storage {
    board: Arc<Board>,
    starts: Arc<[u64]>,
    /// Every read fails until this is set, so that librqbit's initial hash check finds nothing and
    /// ends at once.
    is_ready: Arc<AtomicBool>,
}

impl StorageFactory for Storage {
    type Storage = Self;

    fn create(&self, _: &ManagedTorrentShared, _: &TorrentMetadata) -> Result<Self> {
        Ok(self.clone())
    }

    fn clone_box(&self) -> BoxStorageFactory {
        self.clone().boxed()
    }
}

impl TorrentStorage for Storage {
    fn pread_exact(&self, file: usize, offset: u64, buffer: &mut [u8]) -> Result<()> {
        ensure!(self.is_ready.load(Relaxed), "nothing is here yet");
        Ok(self.board.read(self.starts[file] + offset, buffer)?)
    }

    fn pwrite_all(&self, file: usize, offset: u64, bytes: &[u8]) -> Result<()> {
        let written =
            self.board.write(self.starts[file] + offset, bytes, false).map_err(Fault::from);
        Ok(written.inspect_err(|fault| self.board.fail(fault.clone()))?)
    }

    fn on_piece_completed(&self, piece: ValidPieceIndex) -> Result<()> {
        self.board.state.lock().slots[piece.get_usize()].is_in_engine = true;
        self.board.count(|progress| progress.in_engine += 1);
        self.board.mark(piece.get_usize());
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
