//! Tracks which pieces of a torrent download are stored, and which source could supply each of the
//! others. A piece counts as stored only once its SHA-1 matches, and a stored piece is never
//! overwritten.

use std::{io, ops::Range, sync::Arc, time::Duration};

use parking_lot::Mutex;
use rand::seq::IteratorRandom;
use tokio::{
    sync::{Notify, watch},
    time::Instant,
};

use crate::{
    content::{PIECE_SIZE, to_usize},
    fetch::{DownloadStorage, FetchError, Result, storage::run_blocking},
    torrent::{InfoDict, TorrentSegment},
};

/// Once a peer offers a piece, web seeds are not asked for that piece for this long. librqbit may
/// take five seconds to request it from the peer.
const PEER_DELIVERY_TIMEOUT: Duration = Duration::from_secs(7);
/// A web seed that sends nothing for this long no longer counts as active. The limit allows for a
/// rate-limited gateway, which delays a request by up to eight seconds.
const WEB_SEED_SILENCE_TIMEOUT: Duration = Duration::from_secs(10);

/// The counters of one torrent download. `total`, `left`, `from_web`, `from_peers` and `uploaded`
/// are in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct TorrentProgress {
    /// The combined size of the wanted pieces.
    pub total: u64,
    pub left: u64,
    pub from_web: u64,
    pub from_peers: u64,
    pub uploaded: u64,
    pub peers: usize,
    /// How many pieces librqbit has verified. After a restart, librqbit must verify the stored
    /// pieces again before peers can supply new ones, so a rise in this number counts as progress.
    pub(super) in_engine: usize,
}

impl TorrentProgress {
    pub fn received(&self) -> u64 {
        self.from_web + self.from_peers
    }
}

/// The download status of one piece.
#[derive(Clone, Default)]
pub(super) struct PieceStatus {
    pub is_wanted: bool,
    pub is_stored: bool,
    pub is_in_engine: bool,
    /// Whether we are fetching this piece from a web seed.
    is_claimed: bool,
    /// When a peer first told us that it was fetching this piece from a web seed.
    promised_at: Option<Instant>,
    /// When a peer first advertised this piece, or last sent us a block of it.
    offered_at: Option<Instant>,
}

/// The mutable part of a [`PieceTracker`], behind its lock.
pub(super) struct PieceTrackerState {
    pub statuses: Vec<PieceStatus>,
    pub progress: TorrentProgress,
    pub failure: Option<FetchError>,
    /// When a web seed was last seen to be working. A failed web-seed request resets this to None.
    pub web_seed_active_at: Option<Instant>,
}

/// Records which pieces of a download are stored, writes incoming pieces, and picks the pieces to
/// fetch from web seeds.
pub struct PieceTracker {
    pub info: Arc<InfoDict>,
    backing: Arc<dyn DownloadStorage>,
    pub(super) state: Mutex<PieceTrackerState>,
    /// Held from the check that a piece is still missing until the write ends, so that no write
    /// lands on a piece that has just been verified.
    write_lock: Mutex<()>,
    /// Notified when a piece from a web seed has been verified and written.
    pub(super) piece_arrived: Notify,
    /// The ranges of pieces that we are fetching from web seeds right now.
    pub(super) claims: watch::Sender<Vec<Range<usize>>>,
}

impl PieceTracker {
    /// `only` selects the files to download, as indexes into `info.files`; None selects all.
    /// `backing` stores each byte at its offset in the whole torrent, whichever files are selected.
    pub fn new(
        info: Arc<InfoDict>,
        only: Option<&[usize]>,
        backing: Arc<dyn DownloadStorage>,
    ) -> Arc<Self> {
        let pieces = info.pieces();
        let mut statuses = vec![
            PieceStatus { is_wanted: only.is_none(), ..PieceStatus::default() };
            pieces.count()
        ];
        for bytes in only.into_iter().flatten().map(|&file| info.extents.file_range(file)) {
            statuses[pieces.covering(&bytes)].iter_mut().for_each(|status| status.is_wanted = true);
        }
        let wanted = (0..statuses.len()).filter(|&index| statuses[index].is_wanted);
        let total = wanted.map(|index| pieces.len_of(index) as u64).sum();
        let progress = TorrentProgress { total, left: total, ..TorrentProgress::default() };
        let state = Mutex::new(PieceTrackerState {
            statuses,
            progress,
            failure: None,
            web_seed_active_at: None,
        });
        Arc::new(Self {
            info,
            backing,
            state,
            write_lock: Mutex::default(),
            piece_arrived: Notify::new(),
            claims: watch::Sender::default(),
        })
    }

    /// Hashes the wanted pieces that an earlier attempt left in `backing`, and marks the valid ones
    /// as stored. `checked` is called with the size of every piece examined, valid or not.
    pub async fn recheck_existing(self: &Arc<Self>, mut checked: impl FnMut(u64)) -> Result<()> {
        let pieces = self.info.pieces();
        for index in
            (0..pieces.count()).filter(|&index| self.state.lock().statuses[index].is_wanted)
        {
            let checking = run_blocking(self, move |piece_tracker| {
                let mut bytes = vec![0; pieces.len_of(index)];
                let is_read = piece_tracker.read(pieces.span(index).start, &mut bytes).is_ok();
                Ok(is_read && piece_tracker.info.verify_piece(index, &bytes))
            });
            if checking.await? {
                self.mark_stored(index);
            }
            checked(pieces.len_of(index) as u64);
        }
        Ok(())
    }

    pub fn progress(&self) -> Result<TorrentProgress> {
        let state = self.state.lock();
        state.failure.clone().map_or(Ok(state.progress), Err)
    }

    pub(super) fn update_progress(&self, change: impl FnOnce(&mut TorrentProgress)) {
        change(&mut self.state.lock().progress);
    }

    pub(super) fn is_complete(&self) -> bool {
        self.state.lock().progress.left == 0
    }

    pub(super) fn is_web_seed_active(&self) -> bool {
        self.state
            .lock()
            .web_seed_active_at
            .is_some_and(|at| at.elapsed() < WEB_SEED_SILENCE_TIMEOUT)
    }

    pub(super) fn record_web_seed_bytes(&self, length: usize) {
        let state = &mut *self.state.lock();
        state.web_seed_active_at = Some(Instant::now());
        state.progress.from_web += length as u64;
    }

    pub(super) fn fail(&self, fault: FetchError) {
        self.state.lock().failure.get_or_insert(fault);
    }

    pub(super) fn mark_stored(&self, index: usize) {
        let PieceTrackerState { statuses, progress, .. } = &mut *self.state.lock();
        if !std::mem::replace(&mut statuses[index].is_stored, true) && statuses[index].is_wanted {
            progress.left -= self.info.pieces().len_of(index) as u64;
        }
    }

    /// Splits a byte range of the torrent at file boundaries and leaves out the padding. Yields
    /// each part's offset in the torrent and its position in a buffer that holds the whole range.
    fn file_parts(&self, offset: u64, length: usize) -> impl Iterator<Item = (u64, Range<usize>)> {
        let mut at = 0;
        self.info.extents.segments(offset..offset + length as u64).filter_map(move |segment| {
            let start = at;
            at += to_usize(segment.length());
            matches!(segment, TorrentSegment::File(..))
                .then_some((offset + start as u64, start..at))
        })
    }

    /// Reads bytes at an offset in the torrent, with zeros for padding. Blocks the thread on I/O.
    pub(super) fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        buffer.fill(0);
        self.file_parts(offset, buffer.len())
            .try_for_each(|(at, part)| self.backing.read(at, &mut buffer[part]))
    }

    /// Writes bytes that lie within one piece, unless that piece is already stored. Blocks the
    /// thread on I/O.
    pub(super) fn write(&self, offset: u64, bytes: &[u8], is_verified: bool) -> io::Result<()> {
        let index = to_usize(offset / self.info.piece_length);
        let _write_guard = self.write_lock.lock();
        if bytes.is_empty() || self.state.lock().statuses[index].is_stored {
            return Ok(());
        }
        self.file_parts(offset, bytes.len())
            .try_for_each(|(at, part)| self.backing.write(at, &bytes[part]))?;
        if is_verified {
            self.mark_stored(index);
            self.piece_arrived.notify_one();
        }
        Ok(())
    }

    /// Verifies and writes consecutive whole pieces, starting at piece `first`. Stops and returns
    /// false at the first piece whose hash is wrong. Blocks the thread on I/O.
    pub(super) fn write_verified(&self, first: usize, bytes: &[u8]) -> io::Result<bool> {
        for (index, piece) in (first..).zip(bytes.chunks(to_usize(self.info.piece_length))) {
            if !self.info.verify_piece(index, piece) {
                return Ok(false);
            }
            self.write(self.info.pieces().span(index).start, piece, true)?;
        }
        Ok(true)
    }

    pub(super) fn record_offered(&self, pieces: impl Iterator<Item = usize>) {
        let statuses = &mut self.state.lock().statuses;
        let now = Instant::now();
        for index in pieces {
            if let Some(status) = statuses.get_mut(index) {
                status.offered_at.get_or_insert(now);
            }
        }
    }

    /// Records that a peer says it is fetching these pieces from a web seed, so that we wait for
    /// that peer instead. If we are fetching the same piece, we give it up only when
    /// `peer_has_priority`. Only the first promise for a piece counts, so a lying peer can delay
    /// each piece only once.
    pub(super) fn record_promised(&self, pieces: Range<usize>, peer_has_priority: bool) {
        let statuses = &mut self.state.lock().statuses;
        let now = Instant::now();
        for status in
            statuses.get_mut(pieces).unwrap_or_default().iter_mut().take(self.max_claim_length())
        {
            if status.promised_at.is_none() && (peer_has_priority || !status.is_claimed) {
                status.promised_at = Some(now);
                status.is_claimed = false;
            }
        }
    }

    /// Whether any of these pieces is still ours to fetch from a web seed. False once peers have
    /// delivered them all or taken over fetching them.
    pub(super) fn is_still_claimed(&self, pieces: Range<usize>) -> bool {
        self.state.lock().statuses[pieces]
            .iter()
            .any(|status| status.is_claimed && !status.is_stored)
    }

    /// The largest number of consecutive pieces that one claim may cover.
    fn max_claim_length(&self) -> usize {
        to_usize(PIECE_SIZE / self.info.piece_length).max(1)
    }

    pub(super) fn record_block(&self, piece: usize, length: u32) {
        let state = &mut *self.state.lock();
        state.statuses[piece].offered_at = Some(Instant::now());
        state.progress.from_peers += u64::from(length);
    }

    /// Claims a range of pieces to fetch from a web seed. Prefers pieces that no peer has, then
    /// pieces that peers are slow to deliver. The range is picked at random, so that machines
    /// downloading the same torrent end up with different pieces to trade. A piece that a peer has
    /// promised to fetch is skipped until `promise_timeout` has passed.
    pub(super) fn claim(&self, promise_timeout: Duration) -> Option<Range<usize>> {
        let statuses = &mut self.state.lock().statuses;
        let now = Instant::now();
        let is_claimable = |status: &PieceStatus| {
            let is_left_to_peers =
                status.offered_at.is_some_and(|at| now - at < PEER_DELIVERY_TIMEOUT);
            let is_promised = status.promised_at.is_some_and(|at| now - at < promise_timeout);
            status.is_wanted
                && !(status.is_stored || status.is_claimed || is_left_to_peers || is_promised)
        };
        let run = self.max_claim_length();
        let pick = |is_good: &dyn Fn(&PieceStatus) -> bool| {
            let runs = statuses.chunks(run).enumerate();
            let firsts =
                runs.filter_map(|(at, statuses)| Some((at, statuses.iter().position(is_good)?)));
            let (at, skipped) = firsts.choose(&mut rand::rng())?;
            let first = at * run + skipped;
            let good =
                statuses[first..].iter().take(run - skipped).take_while(|status| is_good(status));
            Some(first..first + good.count())
        };
        let claimed = pick(&|status| is_claimable(status) && status.offered_at.is_none())
            .or_else(|| pick(&is_claimable))?;
        statuses[claimed.clone()].iter_mut().for_each(|status| status.is_claimed = true);
        self.claims.send_modify(|claims| claims.push(claimed.clone()));
        Some(claimed)
    }

    pub(super) fn release(&self, claimed: Range<usize>) {
        self.claims.send_modify(|claims| claims.retain(|claim| *claim != claimed));
        self.state.lock().statuses[claimed].iter_mut().for_each(|status| status.is_claimed = false);
    }
}
