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
    context::DownloadContext,
    engine::LibrqbitHandle,
    message::{PeerMessage, REQUEST_QUEUE_LENGTH, piece_ranges, set_bits},
    peer::PeerConnection,
    peer_list::PeerConnectionOutcome,
    piece_tracker::PieceTracker,
    tracker::read_compact_peers,
};
use crate::{
    bencode::RawBencode,
    fetch::FetchError,
    swarm::{
        extension::{self, PeerExtensions},
        wire::BlockRange,
    },
};

/// A peer that neither sends nor receives a block for this long is disconnected, to make room for
/// another peer.
const IDLE_TIMEOUT: Duration = Duration::from_secs(90);
/// A peer with this many unanswered requests is disconnected when it sends another.
const MAX_UNANSWERED: usize = 4000;

/// Inspects the messages that pass between one peer and librqbit.
struct PeerWireProxy<'a> {
    context: &'a DownloadContext,
    piece_tracker: &'a PieceTracker,
    /// When we and this peer fetch the same piece from a web seed, whether the peer continues and
    /// we stop. The lower peer id wins.
    peer_has_priority: bool,
    /// Messages for the peer that come from the relay itself, not from librqbit.
    own_messages: mpsc::Sender<Bytes>,
    state: Mutex<PeerProxyState>,
}

/// What the relay remembers about one peer connection.
struct PeerProxyState {
    peer_extensions: PeerExtensions,
    requested: HashSet<BlockRange>,
    /// How many of the peer's block requests librqbit has not answered yet.
    unanswered: usize,
    metadata_left: usize,
    busy_at: Instant,
    has_delivered: bool,
}

/// Decrements the download's count of connected peers when dropped.
struct PeerCountGuard<'a>(&'a PieceTracker);

impl Drop for PeerCountGuard<'_> {
    fn drop(&mut self) {
        self.0.update_progress(|progress| progress.peers -= 1);
    }
}

/// Relays one peer connection to librqbit until either side closes it or the peer goes idle.
pub async fn relay_peer(
    context: &DownloadContext,
    piece_tracker: &PieceTracker,
    mut engine: LibrqbitHandle,
    peer: PeerConnection,
) -> PeerConnectionOutcome {
    piece_tracker.update_progress(|progress| progress.peers += 1);
    let _counted = PeerCountGuard(piece_tracker);
    let Ok(inner) = engine.connect().await else { return PeerConnectionOutcome::Failed };
    let (mut to_peer, mut from_peer) = peer.messages.split();
    let (mut to_engine, mut from_engine) = inner.split();
    let (own_messages, mut own_message_queue) = mpsc::channel(2 * REQUEST_QUEUE_LENGTH);
    let state = PeerProxyState {
        peer_extensions: PeerExtensions::default(),
        requested: HashSet::new(),
        unanswered: 0,
        metadata_left: extension::metadata_allowance(&piece_tracker.info.bytes),
        busy_at: Instant::now(),
        has_delivered: false,
    };
    let relay = PeerWireProxy {
        context,
        piece_tracker,
        peer_has_priority: peer.id < context.peer_id,
        own_messages,
        state: Mutex::new(state),
    };
    let inward = async {
        // librqbit sends `have` messages to a peer only after receiving that peer's bitfield, and a
        // peer with no pieces sends no bitfield. So send an empty one; the peer's real bitfield
        // replaces it.
        let _ = to_engine
            .send(PeerMessage::bitfield(&vec![false; piece_tracker.info.pieces().count()]))
            .await;
        loop {
            let frame = from_peer.next().await.context("it hung up")??;
            if relay.handle_incoming(&PeerMessage::of(&frame))? {
                context.fetcher.throttle(frame.len()).await;
                // Ignore a send error: if librqbit has disconnected, the `outward` loop reports
                // that.
                let _ = to_engine.send(frame.freeze()).await;
            }
        }
    };
    let outward = async {
        let mut handshake = peer.has_extensions.then(|| {
            let offered = [extension::SHARED_FETCHING, extension::PEER_EXCHANGE];
            let info = &piece_tracker.info;
            let port = context.port.unwrap_or(0);
            PeerMessage::extended(
                extension::HANDSHAKE,
                &extension::handshake(
                    &info.bytes,
                    if info.is_private { &offered[..1] } else { &offered },
                    port,
                    REQUEST_QUEUE_LENGTH,
                ),
            )
        });
        let mut claims = piece_tracker.claims.subscribe();
        loop {
            let frame = tokio::select! {
                Ok(()) = claims.changed(), if handshake.is_none() => {
                    let id = relay.state.lock().peer_extensions.fetching;
                    let Some(id) = id else { continue };
                    PeerMessage::fetching(id, &piece_tracker.claims.borrow())
                }
                Some(message) = own_message_queue.recv(), if handshake.is_none() => message,
                frame = from_engine.next() => {
                    let Some(Ok(frame)) = frame else { return Ok(()) };
                    relay.record_sent(&PeerMessage::of(&frame));
                    frame.freeze()
                }
            };
            to_peer.send(frame).await?;
            // The bitfield must be the first message, so our extension handshake follows librqbit's
            // first message, which is always a bitfield or an unchoke.
            if let Some(handshake) = handshake.take() {
                to_peer.send(handshake).await?;
            }
        }
    };
    let idle = async {
        let deadline = || relay.state.lock().busy_at + IDLE_TIMEOUT;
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
        Ok(()) => (PeerConnectionOutcome::Suspect, "it sent what is not right".into()),
        Err(cause) if relay.state.lock().has_delivered => {
            (PeerConnectionOutcome::Good, cause.to_string())
        }
        Err(cause) => (PeerConnectionOutcome::Failed, cause.to_string()),
    };
    context.record_fault(FetchError::Unavailable(format!("a peer: {cause}")));
    outcome
}

impl PeerWireProxy<'_> {
    /// Handles one message from the peer, and returns whether to forward it to librqbit.
    fn handle_incoming(&self, message: &PeerMessage) -> Result<bool> {
        let state = &mut *self.state.lock();
        let info = &self.piece_tracker.info;
        let send =
            |frame| self.own_messages.try_send(frame).context("it does not take our messages");
        match *message {
            PeerMessage::Have(piece) => {
                self.piece_tracker.record_offered(std::iter::once(piece as usize))
            }
            PeerMessage::Bitfield(bits) => self.piece_tracker.record_offered(set_bits(bits)),
            // A peer discards our pending requests when it chokes us, but librqbit keeps waiting
            // for the answers. So repeat those requests when the peer unchokes us.
            PeerMessage::Unchoke => {
                state.requested.iter().try_for_each(|&block| send(PeerMessage::request(block)))?
            }
            PeerMessage::Piece(block) if state.requested.remove(&block) => {
                state.busy_at = Instant::now();
                state.has_delivered = true;
                self.piece_tracker.record_block(block.piece as usize, block.length);
            }
            // librqbit has no limit on queued requests, so the relay enforces one.
            PeerMessage::Request(_) if state.unanswered >= MAX_UNANSWERED => {
                bail!("it asks for more than it takes")
            }
            PeerMessage::Request(_) => state.unanswered += 1,
            PeerMessage::ChokeOrInterest => {}
            PeerMessage::Extended(extension::HANDSHAKE, body) => {
                let _ = state.peer_extensions.update(body);
                if let Some(id) = state.peer_extensions.fetching {
                    send(PeerMessage::fetching(id, &self.piece_tracker.claims.borrow()))?;
                }
            }
            PeerMessage::Extended(extension::FETCHING, body) => {
                piece_ranges(body).for_each(|pieces| {
                    self.piece_tracker.record_promised(pieces, self.peer_has_priority)
                });
            }
            PeerMessage::Extended(extension::METADATA, body) => {
                let request = extension::metadata_request(body).ok().flatten();
                if let Some((piece, id)) = request.zip(state.peer_extensions.metadata) {
                    let bytes = if state.metadata_left > 0 { &info.bytes[..] } else { &[] };
                    state.metadata_left = state.metadata_left.saturating_sub(1);
                    send(PeerMessage::extended(id, &extension::metadata_reply(bytes, piece)))?;
                }
            }
            PeerMessage::Extended(extension::PEX, body) if !info.is_private => {
                self.context.peer_list.add_addresses(read_compact_peers(
                    RawBencode::unchecked(body),
                    ["added", "added6"],
                ));
            }
            _ => return Ok(false),
        }
        Ok(!matches!(message, PeerMessage::Extended(..)))
    }

    fn record_sent(&self, message: &PeerMessage) {
        let state = &mut *self.state.lock();
        match *message {
            PeerMessage::Request(block) => _ = state.requested.insert(block),
            PeerMessage::Cancel(block) => _ = state.requested.remove(&block),
            PeerMessage::Piece(block) => {
                state.busy_at = Instant::now();
                state.unanswered = state.unanswered.saturating_sub(1);
                self.piece_tracker
                    .update_progress(|progress| progress.uploaded += u64::from(block.length));
            }
            _ => {}
        }
    }
}
