//! The seeder's side of the peer-wire protocol for one peer: turns incoming messages into outgoing
//! bytes. `connection.rs` does the socket I/O.

use std::{
    collections::{HashSet, VecDeque},
    net::SocketAddr,
    ops::Range,
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant},
};

use bytes::{BufMut, BytesMut};
use tokio::sync::watch;

use super::{
    disconnect::DisconnectReason,
    extension::{self, PeerExtensions},
    state::ConnectionPermit,
    wire::{BlockRange, Handshake, IncomingMessage, OutgoingMessage, ProtocolViolation},
};
use crate::{
    content::{InfoHash, to_usize},
    gate::{Readable, TorrentVisibilityOf},
    store,
    torrent::{Torrent, TorrentSegment},
};

const MAX_QUEUED: usize = 2000;
/// The largest block that a peer may request. Current clients ask for 16 KiB, but old ones ask for
/// up to this much.
const MAX_BLOCK: u32 = 128 << 10;
/// BEP-11 allows one peer exchange message a minute, with at most 50 added and 50 dropped peers.
const PEX_INTERVAL: Duration = Duration::from_secs(60);
const MAX_PEX_CHANGES: usize = 50;

/// The protocol state of one connection between the seeder and a peer.
pub struct PeerSession {
    /// Encoded messages that are waiting to be sent to the peer.
    pub out: BytesMut,
    permit: ConnectionPermit,
    torrent: Readable<Torrent>,
    peer_handshake: Handshake,
    peer_extensions: PeerExtensions,
    /// Whether this peer currently holds an upload slot. `is_unchoked` is what the peer was last
    /// told.
    slot: watch::Sender<bool>,
    is_unchoked: bool,
    /// Since when the peer has been not interested, or None while the peer is interested.
    uninterested_since: Option<Instant>,
    queue: VecDeque<BlockRange>,
    /// The pieces found damaged since the last tick. Requests for them wait in `unreadable` and are
    /// rejected only at the next tick, because a client repeats a rejected request at once.
    damaged: HashSet<u32>,
    unreadable: Vec<BlockRange>,
    /// How long the peer has been unchoked with nothing queued, since its last accepted request.
    slot_unused: Duration,
    has_sent_blocks: bool,
    metadata_left: usize,
    pex_sent: HashSet<SocketAddr>,
    pex_at: Option<Instant>,
}

impl PeerSession {
    pub(super) fn new(
        permit: ConnectionPermit,
        peer_handshake: Handshake,
        torrent: Readable<Torrent>,
    ) -> Self {
        let mut out = BytesMut::new();
        if peer_handshake.fast {
            OutgoingMessage::HaveAll
        } else {
            OutgoingMessage::FullBitfield(torrent.pieces().count())
        }
        .write(&mut out);
        if peer_handshake.extensions {
            let handshake = extension::handshake(
                &torrent.info,
                if torrent.is_private { &[] } else { &[extension::PEER_EXCHANGE] },
                permit.seeder.seeder_address.port(),
                MAX_QUEUED,
            );
            OutgoingMessage::Extended(extension::HANDSHAKE, &handshake).write(&mut out);
        }
        Self {
            out,
            permit,
            peer_handshake,
            peer_extensions: PeerExtensions::default(),
            slot: watch::Sender::new(false),
            is_unchoked: false,
            uninterested_since: Some(Instant::now()),
            queue: VecDeque::new(),
            damaged: HashSet::new(),
            unreadable: Vec::new(),
            slot_unused: Duration::ZERO,
            has_sent_blocks: false,
            metadata_left: extension::metadata_allowance(&torrent.info),
            pex_sent: HashSet::new(),
            pex_at: None,
            torrent,
        }
    }

    pub fn unchoked(&self) -> watch::Receiver<bool> {
        self.slot.subscribe()
    }

    pub fn idle_timeout(&self) -> Duration {
        self.permit.seeder.idle_timeout
    }

    pub fn has_sent_blocks(&self) -> bool {
        self.has_sent_blocks
    }

    /// Whether the peer has been uninterested, or has left its upload slot unused, for longer than
    /// the idle timeout. Such a peer only takes up a connection that another peer could use.
    pub fn is_idle(&self) -> bool {
        let uninterested = self.uninterested_since.map(|since| since.elapsed()).unwrap_or_default();
        uninterested.max(self.slot_unused) > self.idle_timeout()
    }

    fn infohash(&self) -> InfoHash {
        self.peer_handshake.infohash
    }

    pub fn handle(&mut self, message: IncomingMessage) -> Result<(), ProtocolViolation> {
        match message {
            IncomingMessage::Interested(is_interested) => self.set_interested(is_interested),
            IncomingMessage::Request(block) => {
                let is_valid = self.range_of(block).is_some();
                if is_valid
                    && self.is_unchoked
                    && self.queue.len() + self.unreadable.len() < MAX_QUEUED
                {
                    self.slot_unused = Duration::ZERO;
                    self.queue.push_back(block);
                } else if is_valid || self.peer_handshake.fast {
                    self.reject(block);
                } else {
                    return Err("a request lies outside the torrent or is over 128 KiB");
                }
            }
            IncomingMessage::Cancel(block) => {
                if let Some(index) = self.queue.iter().position(|&queued| queued == block) {
                    self.queue.remove(index);
                    self.reject(block);
                }
            }
            IncomingMessage::Extended(extension::HANDSHAKE, body) => {
                self.peer_extensions.update(&body)?;
                self.set_listening(self.listening());
            }
            IncomingMessage::Extended(extension::METADATA, body) => {
                if let Some((piece, id)) =
                    extension::metadata_request(&body)?.zip(self.peer_extensions.metadata)
                {
                    let info = if self.metadata_left > 0 { &self.torrent.info[..] } else { &[] };
                    self.metadata_left = self.metadata_left.saturating_sub(1);
                    OutgoingMessage::Extended(id, &extension::metadata_reply(info, piece))
                        .write(&mut self.out);
                }
            }
            IncomingMessage::Extended(..) | IncomingMessage::Other => {}
        }
        Ok(())
    }

    /// Joins or leaves the queue for upload slots. A free slot unchokes the peer at once, so that
    /// requests sent right after the `interested` message are not rejected.
    fn set_interested(&mut self, is_interested: bool) {
        let now = Instant::now();
        if is_interested {
            self.uninterested_since = None;
            self.permit.seeder.slots.lock().join(self.permit.id, &self.slot, now);
        } else {
            self.uninterested_since.get_or_insert(now);
            self.permit.seeder.slots.lock().leave(self.permit.id, now);
        }
        let is_unchoked = *self.slot.borrow();
        self.set_unchoked(is_unchoked);
    }

    pub fn set_unchoked(&mut self, is_unchoked: bool) {
        if std::mem::replace(&mut self.is_unchoked, is_unchoked) != is_unchoked {
            if is_unchoked { OutgoingMessage::Unchoke } else { OutgoingMessage::Choke }
                .write(&mut self.out);
            std::mem::take(&mut self.queue).into_iter().for_each(|block| self.reject(block));
        }
    }

    /// Refuses a request. The fast extension (BEP-6) requires exactly one answer per request, so a
    /// `reject` message is sent. Without that extension, the request is silently dropped.
    fn reject(&mut self, block: BlockRange) {
        if self.peer_handshake.fast {
            OutgoingMessage::Reject(block).write(&mut self.out);
        }
    }

    fn range_of(&self, block: BlockRange) -> Option<Range<u64>> {
        let piece = self.torrent.pieces().span(block.piece as usize);
        let start = piece.start + u64::from(block.offset);
        let end = start + u64::from(block.length);
        ((1..=MAX_BLOCK).contains(&block.length) && end <= piece.end).then_some(start..end)
    }

    /// Reads requested blocks into `out` until `out` holds at least `enough` bytes or the queue is
    /// empty. After an error `out` may end in a partial message, and must not be sent.
    pub async fn read_blocks(&mut self, enough: usize) -> store::Result<()> {
        let mut sent = 0;
        while self.out.len() < enough
            && let Some(block) = self.queue.pop_front()
        {
            let before = self.out.len();
            if !self.damaged.contains(&block.piece) {
                match self.read_block(block).await {
                    Ok(()) => sent += u64::from(block.length),
                    Err(store::Error::Damaged { .. }) => drop(self.damaged.insert(block.piece)),
                    Err(error) => return Err(error),
                }
            }
            if self.damaged.contains(&block.piece) {
                self.out.truncate(before);
                self.unreadable.push(block);
            }
        }
        let seeder = &self.permit.seeder;
        if sent > 0 {
            self.has_sent_blocks = true;
            seeder.bytes_sent.fetch_add(sent, Relaxed);
            seeder.slots.lock().record_activity(self.permit.id);
        }
        Ok(())
    }

    async fn read_block(&mut self, block: BlockRange) -> store::Result<()> {
        OutgoingMessage::PieceHeader(block).write(&mut self.out);
        for segment in self.torrent.extents.segments(self.range_of(block).unwrap_or_default()) {
            let (index, mut part) = match segment {
                TorrentSegment::File(index, part) => (index, part),
                TorrentSegment::Padding(length) => {
                    self.out.put_bytes(0, to_usize(length));
                    continue;
                }
            };
            let content = self.torrent.open_file(index).await?;
            while !part.is_empty() {
                let bytes = content.read_next(&part).await?;
                part.start += bytes.len() as u64;
                self.out.extend_from_slice(&bytes);
            }
        }
        Ok(())
    }

    pub async fn tick(&mut self, period: Duration) -> Result<(), DisconnectReason> {
        self.damaged.clear();
        std::mem::take(&mut self.unreadable).into_iter().for_each(|block| self.reject(block));
        if self.is_unchoked && self.queue.is_empty() {
            self.slot_unused += period;
        }
        self.permit
            .seeder
            .gate
            .swarm_visibility(TorrentVisibilityOf(self.infohash()))
            .await?
            .ok_or(DisconnectReason::NoTorrent)?;
        if let Some(id) = self.peer_extensions.pex
            && !self.torrent.is_private
            && self.pex_at.is_none_or(|sent| sent.elapsed() >= PEX_INTERVAL)
        {
            self.exchange_peers(id);
        }
        Ok(())
    }

    /// Sends a peer exchange message, which lists the torrent's peers that have connected to us or
    /// disconnected since the last such message.
    fn exchange_peers(&mut self, id: u8) {
        let registry = self.permit.seeder.registry.lock();
        let now: HashSet<_> = registry
            .listening(self.infohash())
            .filter(|&peer| Some(peer) != self.listening())
            .collect();
        drop(registry);
        let added: Vec<_> = now.difference(&self.pex_sent).take(MAX_PEX_CHANGES).copied().collect();
        let dropped: Vec<_> =
            self.pex_sent.difference(&now).take(MAX_PEX_CHANGES).copied().collect();
        if !added.is_empty() || !dropped.is_empty() {
            OutgoingMessage::Extended(id, &extension::pex(&added, &dropped)).write(&mut self.out);
            self.pex_sent.retain(|peer| !dropped.contains(peer));
            self.pex_sent.extend(added);
            self.pex_at = Some(Instant::now());
        }
    }

    fn listening(&self) -> Option<SocketAddr> {
        self.peer_extensions.port.map(|port| SocketAddr::new(self.permit.ip, port))
    }

    fn set_listening(&self, address: Option<SocketAddr>) {
        self.permit.seeder.registry.lock().set_listening(self.infohash(), self.permit.id, address);
    }
}

impl Drop for PeerSession {
    fn drop(&mut self) {
        self.set_listening(None);
    }
}
