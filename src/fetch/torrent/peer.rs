//! Opens peer-wire connections for a download and exchanges the BitTorrent handshake on them.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, anyhow, ensure};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_util::codec::{Framed, LengthDelimitedCodec};

use super::{
    Board, Swarm,
    book::{Address, Outcome},
    engine::Engine,
    relay,
};
use crate::{
    content::printable,
    fetch::{Fault, dial},
    swarm::{
        PeerId, SEEDER_MARK,
        wire::{OPENING, Opening},
    },
};

/// The most outgoing peer connections of one download. The same limit applies separately to
/// incoming ones.
const MAX_PEERS: usize = 40;
const GREETING_TIMEOUT: Duration = Duration::from_secs(10);
/// The largest message accepted from a peer. It fits a 16 KiB block, or the bitfield of a torrent
/// with the maximum number of pieces, with room to spare.
const MAX_MESSAGE: usize = 31 << 10;

/// A peer-wire connection that reads and writes whole messages, adding and removing the length
/// prefix.
pub type Line = Framed<TcpStream, LengthDelimitedCodec>;

/// A connection to a peer that has completed the handshake.
pub struct Peer {
    pub line: Line,
    pub id: PeerId,
    pub has_extensions: bool,
}

/// Sends our handshake and reads the peer's. Fails if the peer names a different torrent.
pub async fn greet(
    mut stream: TcpStream,
    ours: Opening,
    id: &PeerId,
) -> anyhow::Result<(Line, Opening, PeerId)> {
    stream.set_nodelay(true)?;
    stream.write_all(&ours.handshake(id)).await?;
    let mut bytes = [0; OPENING];
    let mut their_id = PeerId::default();
    stream.read_exact(&mut bytes).await.context("it hung up")?;
    let theirs = Opening::parse(&bytes).map_err(|violation| anyhow!(violation))?;
    let theirs = theirs
        .filter(|theirs| theirs.infohash == ours.infohash)
        .context("it has another torrent")?;
    stream.read_exact(&mut their_id).await?;
    Ok((
        LengthDelimitedCodec::builder().max_frame_length(MAX_MESSAGE).new_framed(stream),
        theirs,
        their_id,
    ))
}

impl Swarm {
    async fn meet(&self, stream: TcpStream) -> anyhow::Result<Peer> {
        let ours = Opening { infohash: self.infohash, fast: false, extensions: true };
        let greeting = timeout(GREETING_TIMEOUT, greet(stream, ours, &self.peer_id));
        let (line, theirs, id) = greeting.await.context("it did not greet us")??;
        ensure!(id != self.peer_id, "it is ourselves");
        Ok(Peer { line, id, has_extensions: theirs.extensions })
    }

    /// Connects to a peer and exchanges handshakes. A failure is recorded as the download's latest
    /// fault.
    pub(super) async fn dial(&self, (host, port): &Address) -> Result<Peer, Outcome> {
        let failed =
            |cause: String| Fault::Unavailable(format!("the peer at {}: {cause}", printable(host)));
        let dialling = async {
            let fetcher = &self.fetcher;
            let dialling = dial::tcp(host, *port, fetcher.proxy.as_ref(), fetcher.guard);
            let stream = match timeout(GREETING_TIMEOUT, dialling).await {
                Ok(Err(Fault::Unavailable(cause))) => Err(failed(cause)),
                dialled => dialled.map_err(|_| failed("no answer".into()))?,
            };
            self.meet(stream?).await.map_err(|error| failed(error.to_string()))
        };
        dialling.await.map_err(|fault| {
            let outcome = if fault.is_passing() { Outcome::Failed } else { Outcome::Done };
            self.note(fault);
            outcome
        })
    }
}

/// Peeks at an incoming connection's handshake and returns whether it names our torrent. Our own
/// handshake reveals the infohash, so we send it only to peers that already know the infohash.
async fn names_torrent(stream: &TcpStream, swarm: &Swarm) -> bool {
    let mut bytes = [0; OPENING];
    loop {
        let Ok(length @ 1..) = stream.peek(&mut bytes).await else { return false };
        match Opening::parse(&bytes[..length]) {
            Ok(None) => sleep(Duration::from_millis(20)).await,
            read => return read.ok().flatten().is_some_and(|it| it.infohash == swarm.infohash),
        }
    }
}

/// Dials known peers, accepts incoming peers on `listener`, and relays each connection to librqbit.
pub async fn keep_trading(
    swarm: Arc<Swarm>,
    board: Arc<Board>,
    engine: Engine,
    listener: Option<TcpListener>,
) {
    let mut dialled = JoinSet::new();
    let mut accepted = JoinSet::new();
    for _ in 0..MAX_PEERS {
        dialled.spawn(keep_dialling(Arc::clone(&swarm), Arc::clone(&board), engine.clone()));
    }
    let Some(listener) = listener else { return drop(dialled.join_all().await) };
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(Duration::from_secs(1)).await;
            continue;
        };
        while accepted.try_join_next().is_some() {}
        let swarm = Arc::clone(&swarm);
        let board = Arc::clone(&board);
        let engine = engine.clone();
        if accepted.len() < MAX_PEERS {
            accepted.spawn(async move {
                if timeout(GREETING_TIMEOUT, names_torrent(&stream, &swarm)).await == Ok(true)
                    && let Ok(peer) = swarm.meet(stream).await
                {
                    let _hope = Arc::clone(&swarm.hope);
                    relay::trade(&swarm, &board, engine, peer).await;
                }
            });
        }
    }
}

async fn keep_dialling(swarm: Arc<Swarm>, board: Arc<Board>, engine: Engine) {
    loop {
        let mut turn = swarm.book.next().await;
        let outcome = match swarm.dial(&turn.address).await {
            // A gateway's seeder serves the same bytes as that gateway's web seed. librqbit would
            // ask the seeder for pieces that other downloaders are already fetching from the web
            // seed, so the seeder is used only while no web seed is working.
            Ok(peer) if peer.id.starts_with(SEEDER_MARK) && board.web_works() => {
                drop(peer);
                while board.web_works() {
                    sleep(Duration::from_millis(200)).await;
                }
                continue;
            }
            Ok(peer) => relay::trade(&swarm, &board, engine.clone(), peer).await,
            Err(outcome) => outcome,
        };
        turn.outcome = Some(if board.is_complete() { Outcome::Done } else { outcome });
    }
}
