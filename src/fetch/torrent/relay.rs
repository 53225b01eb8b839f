//! Relays messages between one peer and librqbit. The relay also records which pieces the peer has,
//! applies the download rate limit, and handles all extension messages, which librqbit never sees.

use std::{collections::HashSet, time::Duration};

use anyhow::{Context, Result, anyhow, bail};
use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use parking_lot::Mutex;
use tokio::{
    sync::mpsc,
    time::{Instant, sleep_until},
};

use super::{
    board::Board,
    book::Outcome,
    context::Swarm,
    engine::Engine,
    message::{Message, QUEUE, runs, set_bits},
    peer::Peer,
    tracker::uncompact,
};
use crate::{
    bencode::RawBencode,
    fetch::Fault,
    swarm::{
        extension::{self, Abilities},
        wire::Block,
    },
};

/// A peer that neither sends nor receives a block for this long is disconnected, to make room for
/// another peer.
const IDLE: Duration = Duration::from_secs(90);
/// A peer with this many unanswered requests is disconnected when it sends another.
const MAX_OWED: usize = 4000;

/// Inspects the messages that pass between one peer and librqbit.
struct Relay<'a> {
    swarm: &'a Swarm,
    board: &'a Board,
    /// When we and this peer fetch the same piece from a web seed, whether the peer continues and
    /// we stop. The lower peer id wins.
    goes_first: bool,
    /// Messages for the peer that come from the relay itself, not from librqbit.
    asides: mpsc::Sender<Bytes>,
    state: Mutex<State>,
}

/// What the relay remembers about one peer connection.
struct State {
    abilities: Abilities,
    asked: HashSet<Block>,
    /// How many of the peer's block requests librqbit has not answered yet.
    owed: usize,
    metadata_left: usize,
    busy_at: Instant,
    has_given: bool,
}

/// Decrements the download's count of connected peers when dropped.
struct Counted<'a>(&'a Board);

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.count(|progress| progress.peers -= 1);
    }
}

/// Relays one peer connection to librqbit until either side closes it or the peer goes idle.
pub async fn trade(swarm: &Swarm, board: &Board, mut engine: Engine, peer: Peer) -> Outcome {
    board.count(|progress| progress.peers += 1);
    let _counted = Counted(board);
    let Ok(inner) = engine.connect().await else { return Outcome::Failed };
    let (mut to_peer, mut from_peer) = peer.line.split();
    let (mut to_engine, mut from_engine) = inner.split();
    let (asides, mut to_say) = mpsc::channel(2 * QUEUE);
    let state = State {
        abilities: Abilities::default(),
        asked: HashSet::new(),
        owed: 0,
        metadata_left: extension::metadata_allowance(&board.info.bytes),
        busy_at: Instant::now(),
        has_given: false,
    };
    let relay = Relay {
        swarm,
        board,
        goes_first: peer.id < swarm.peer_id,
        asides,
        state: Mutex::new(state),
    };
    let inward = async {
        // librqbit sends `have` messages to a peer only after receiving that peer's bitfield, and a
        // peer with no pieces sends no bitfield. So send an empty one; the peer's real bitfield
        // replaces it.
        let _ = to_engine.send(Message::bitfield(&vec![false; board.info.pieces().count()])).await;
        loop {
            let frame = from_peer.next().await.context("it hung up")??;
            if relay.hear(&Message::of(&frame))? {
                swarm.fetcher.pace(frame.len()).await;
                // Ignore a send error: if librqbit has disconnected, the `outward` loop reports
                // that.
                let _ = to_engine.send(frame.freeze()).await;
            }
        }
    };
    let outward = async {
        let mut greeting = peer.has_extensions.then(|| {
            let offered = [extension::SHARED_FETCHING, extension::PEER_EXCHANGE];
            let info = &board.info;
            let port = swarm.port.unwrap_or(0);
            Message::extended(
                extension::HANDSHAKE,
                &extension::handshake(
                    &info.bytes,
                    if info.is_private { &offered[..1] } else { &offered },
                    port,
                    QUEUE,
                ),
            )
        });
        let mut claims = board.claims.subscribe();
        loop {
            let frame = tokio::select! {
                Ok(()) = claims.changed(), if greeting.is_none() => {
                    let id = relay.state.lock().abilities.fetching;
                    let Some(id) = id else { continue };
                    Message::fetching(id, &board.claims.borrow())
                }
                Some(aside) = to_say.recv(), if greeting.is_none() => aside,
                frame = from_engine.next() => {
                    let Some(Ok(frame)) = frame else { return Ok(()) };
                    relay.note_sent(&Message::of(&frame));
                    frame.freeze()
                }
            };
            to_peer.send(frame).await?;
            // The bitfield must be the first message, so our extension handshake follows librqbit's
            // first message, which is always a bitfield or an unchoke.
            if let Some(greeting) = greeting.take() {
                to_peer.send(greeting).await?;
            }
        }
    };
    let idle = async {
        let deadline = || relay.state.lock().busy_at + IDLE;
        while deadline() > Instant::now() {
            sleep_until(deadline()).await;
        }
    };
    let end: Result<()> = tokio::select! {
        end = inward => end,
        end = outward => end,
        () = idle => Err(anyhow!("it was idle")),
    };
    let (outcome, cause) = match end {
        // librqbit disconnects a peer that breaks the protocol or sends a piece with a wrong hash.
        Ok(()) => (Outcome::Suspect, "it sent what is not right".into()),
        Err(cause) if relay.state.lock().has_given => (Outcome::Good, cause.to_string()),
        Err(cause) => (Outcome::Failed, cause.to_string()),
    };
    swarm.note(Fault::Unavailable(format!("a peer: {cause}")));
    outcome
}

impl Relay<'_> {
    /// Handles one message from the peer, and returns whether to forward it to librqbit.
    fn hear(&self, message: &Message) -> Result<bool> {
        let state = &mut *self.state.lock();
        let info = &self.board.info;
        let say = |frame| self.asides.try_send(frame).context("it does not take our messages");
        match *message {
            Message::Have(piece) => self.board.note_offered(std::iter::once(piece as usize)),
            Message::Bitfield(bits) => self.board.note_offered(set_bits(bits)),
            // A peer discards our pending requests when it chokes us, but librqbit keeps waiting
            // for the answers. So repeat those requests when the peer unchokes us.
            Message::Unchoke => {
                state.asked.iter().try_for_each(|&block| say(Message::request(block)))?
            }
            Message::Piece(block) if state.asked.remove(&block) => {
                state.busy_at = Instant::now();
                state.has_given = true;
                self.board.note_block(block.piece as usize, block.length);
            }
            // librqbit has no limit on queued requests, so the relay enforces one.
            Message::Request(_) if state.owed >= MAX_OWED => {
                bail!("it asks for more than it takes")
            }
            Message::Request(_) => state.owed += 1,
            Message::Mood => {}
            Message::Extended(extension::HANDSHAKE, body) => {
                let _ = state.abilities.update(body);
                if let Some(id) = state.abilities.fetching {
                    say(Message::fetching(id, &self.board.claims.borrow()))?;
                }
            }
            Message::Extended(extension::FETCHING, body) => {
                runs(body).for_each(|pieces| self.board.note_promised(pieces, self.goes_first));
            }
            Message::Extended(extension::METADATA, body) => {
                let request = extension::metadata_request(body).ok().flatten();
                if let Some((piece, id)) = request.zip(state.abilities.metadata) {
                    let bytes = if state.metadata_left > 0 { &info.bytes[..] } else { &[] };
                    state.metadata_left = state.metadata_left.saturating_sub(1);
                    say(Message::extended(id, &extension::metadata_reply(bytes, piece)))?;
                }
            }
            Message::Extended(extension::PEX, body) if !info.is_private => {
                self.swarm
                    .book
                    .add_addresses(uncompact(RawBencode::unchecked(body), ["added", "added6"]));
            }
            _ => return Ok(false),
        }
        Ok(!matches!(message, Message::Extended(..)))
    }

    fn note_sent(&self, message: &Message) {
        let state = &mut *self.state.lock();
        match *message {
            Message::Request(block) => _ = state.asked.insert(block),
            Message::Cancel(block) => _ = state.asked.remove(&block),
            Message::Piece(block) => {
                state.busy_at = Instant::now();
                state.owed = state.owed.saturating_sub(1);
                self.board.count(|progress| progress.uploaded += u64::from(block.length));
            }
            _ => {}
        }
    }
}
