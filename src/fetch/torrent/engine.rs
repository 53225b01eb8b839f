//! librqbit, on a loopback port of its own, from the first peer on.
//!
//! It is given a stand-in for the torrent: the same pieces, in made-up files. So it has no names to
//! dislike, it fetches only what is wanted, and no two downloads take their pieces in the same order.
//! The stand-in is private and has no tracker, so librqbit never dials anyone.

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
    Board,
    peer::{Line, greet},
    relay::Message,
};
use crate::{
    content::InfoHash,
    fetch::Fault,
    swarm::{new_peer_id, wire::Opening},
    torrent::bencode::Value,
};

/// Runs of pieces that are put in a random order.
const STRIPES: usize = 64;
/// Requests under way to one peer. Every client takes this many.
const WINDOW: usize = 128;
const QUIET: Duration = Duration::from_millis(10);
const PATIENCE: Duration = Duration::from_secs(1);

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

#[derive(Clone)]
pub struct Engine {
    wanted: Arc<Notify>,
    door: watch::Receiver<Option<Door>>,
}

impl Engine {
    /// A connection on which librqbit takes us for a peer.
    pub async fn connect(&mut self) -> Result<Line> {
        self.wanted.notify_one();
        let door = *self.door.wait_for(Option::is_some).await?;
        door.context("it has stopped")?.enter().await
    }
}

/// The engine, and the task that runs it.
pub fn prepare(board: Arc<Board>) -> (Engine, impl Future<Output = ()>) {
    let (wanted, (open, door)) = (Arc::new(Notify::new()), watch::channel(None));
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
    // Nothing is written to this folder: the storage is ours.
    let session = Session::new_with_opts("/nonexistent".into(), options).await?;
    let _stop = session.cancellation_token().clone().drop_guard();
    let (metainfo, only_files, starts) = stand_in(board);
    let storage =
        Storage { board: Arc::clone(board), starts: starts.into(), is_ready: Arc::default() };
    let options = AddTorrentOptions {
        only_files: Some(only_files),
        storage_factory: Some(storage.clone().boxed()),
        // The relay keeps the time-outs.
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
        // It must know what we have before it meets a peer, or it would ask for that.
        if let Err(error) = hand_over(board, door).await {
            tracing::debug!("cannot hand pieces to librqbit: {error:#}");
        }
        open.send_replace(Some(door));
        let _ = timeout(Duration::from_secs(1), board.arrived.notified()).await;
        ensure!(torrent.live().is_some(), torrent.stats().error.unwrap_or_default());
    }
}

/// The .torrent, which of its files are wanted, and where each starts.
fn stand_in(board: &Board) -> (Vec<u8>, Vec<usize>, Vec<u64>) {
    let (info, slots) = (&board.info, board.state.lock().slots.clone());
    let stripes = slots.chunks(slots.len().div_ceil(STRIPES));
    let (mut files, mut wanted, mut starts, mut next) = (Vec::new(), Vec::new(), Vec::new(), 0);
    for run in stripes.flat_map(|stripe| stripe.chunk_by(|a, b| a.is_wanted == b.is_wanted)) {
        let start = info.pieces().span(next).start;
        next += run.len();
        wanted.extend(run[0].is_wanted.then_some(files.len()));
        starts.push(start);
        // librqbit goes through the files in the order of their names.
        let name = hex::encode(rand::random::<[u8; 16]>()).into_bytes();
        let length = info.pieces().span(next - 1).end - start;
        files.push(Value::dict([("length", length.into()), ("path", Value::list([name]))]));
    }
    let stand_in = Value::dict([
        ("files", Value::List(files)),
        ("name", "stand-in".into()),
        ("piece length", info.piece_length.into()),
        ("pieces", info.hashes[..].into()),
        ("private", 1_u32.into()),
    ]);
    (Value::dict([("info", stand_in)]).encode(), wanted, starts)
}

/// Tells librqbit of the pieces that it did not fetch, so that it serves them. It learns only from
/// peers, so this is one. The bytes are in place already, and it checks those, so blanks do for blocks.
async fn hand_over(board: &Board, door: Door) -> Result<()> {
    let is_due = |slot: &super::board::Slot| slot.is_here && !slot.is_in_engine;
    let due: Vec<bool> = board.state.lock().slots.iter().map(is_due).collect();
    if !due.contains(&true) {
        return Ok(());
    }
    let mut line = door.enter().await?;
    line.send(Message::bitfield(&due)).await?;
    line.send(Message::UNCHOKE).await?;
    let is_done =
        || board.state.lock().slots.iter().zip(&due).all(|(slot, &due)| !due || slot.is_in_engine);
    // It does not ask for a piece that a peer is sending. That one is offered again in the next round.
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

#[derive(Clone)]
struct Storage {
    board: Arc<Board>,
    starts: Arc<[u64]>,
    /// Until then every read fails, so that librqbit's first check finds nothing and takes no time.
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

    // The rest are about its own files, of which there are none.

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
