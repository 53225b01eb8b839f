//! Caches verified pieces in memory, keyed by checksum, and evicts the least recently used first.
//!
//! A slice that a slow client has not yet received keeps its whole piece in memory, even after the
//! piece is evicted. So the pieces that slices refer to are charged to a budget of half the cache
//! size. When that budget is used up, readers get small copies instead of slices. Stalled clients
//! therefore cannot pin more memory than the budget, however many of them there are.

use std::{
    ops::Range,
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use moka::{future::Cache, policy::EvictionPolicy};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::content::{PieceDigest, to_usize};

const MIN_SIZE: u64 = 16 << 20;
/// Pieces up to this size are too small to be worth charging to the slice budget.
const SMALL_PIECE: usize = 32 << 10;
/// How many bytes a reader gets at a time, as a copy, when the slice budget is used up. hyper
/// queues sixteen such copies for a stalled client.
const COPY_SIZE: usize = 4 << 10;
/// Roughly how many bytes a cache entry takes in addition to the piece itself.
const ENTRY_OVERHEAD: usize = 400;

/// The verified bytes of one piece, in memory.
pub struct CachedPiece {
    bytes: Bytes,
    /// The piece's charge to the slice budget. All slices of the piece share this permit, so a
    /// popular piece is charged only once.
    charge: Mutex<Weak<OwnedSemaphorePermit>>,
}

impl CachedPiece {
    pub fn new(bytes: Bytes) -> Arc<Self> {
        Arc::new(Self { bytes, charge: Mutex::default() })
    }

    pub fn bytes(&self) -> Bytes {
        self.bytes.clone()
    }
}

/// A slice of a cached piece, which keeps that piece charged to the slice budget until the slice is
/// dropped.
struct CachedPieceSlice {
    slice: Bytes,
    _permit: Arc<OwnedSemaphorePermit>,
}

impl AsRef<[u8]> for CachedPieceSlice {
    fn as_ref(&self) -> &[u8] {
        &self.slice
    }
}

/// The in-memory cache of verified pieces, through which every download is read.
pub struct PieceCache {
    pieces: Cache<PieceDigest, Arc<CachedPiece>>,
    /// The budget for pieces that outstanding slices keep in memory. One permit is one KiB.
    slice_budget: Arc<Semaphore>,
    /// Limits how many pieces are loaded at the same time.
    loads: Semaphore,
    concurrent_loads: usize,
    hits: AtomicU64,
    misses: AtomicU64,
}

/// The size and the hit counts of the piece cache, for the API and the metrics.
#[derive(serde::Serialize)]
pub struct CacheStats {
    pub size: u64,
    pub capacity: u64,
    pub hits: u64,
    /// How many pieces have been loaded from the disk or the bucket.
    pub misses: u64,
    pub hit_ratio: f64,
}

impl PieceCache {
    pub(super) fn new(size: u64, concurrent_loads: usize) -> Self {
        let size = size.max(MIN_SIZE);
        let pieces = Cache::builder()
            .max_capacity(size)
            .eviction_policy(EvictionPolicy::lru())
            .weigher(|_, piece: &Arc<CachedPiece>| {
                u32::try_from(piece.bytes.len() + ENTRY_OVERHEAD).unwrap_or(u32::MAX)
            })
            .build();
        Self {
            pieces,
            slice_budget: Arc::new(Semaphore::new(
                to_usize(size / 2 / 1024).min(Semaphore::MAX_PERMITS),
            )),
            loads: Semaphore::new(concurrent_loads),
            concurrent_loads,
            hits: AtomicU64::default(),
            misses: AtomicU64::default(),
        }
    }

    pub(super) async fn get(&self, digest: &PieceDigest) -> Option<Arc<CachedPiece>> {
        self.pieces.get(digest).await
    }

    pub(super) fn count_hit(&self) {
        self.hits.fetch_add(1, Relaxed);
    }

    /// Whether to load a piece before it is requested: the piece is not cached, and enough load
    /// slots are free that no waiting reader would be delayed.
    pub(super) fn should_prefetch(&self, digest: &PieceDigest) -> bool {
        self.loads.available_permits() > self.concurrent_loads / 2
            && !self.pieces.contains_key(digest)
    }

    /// Runs `load` and caches the result. If the same piece is already being loaded, waits for that
    /// load instead. `load` must verify the bytes that it returns.
    pub(super) async fn load(
        &self,
        digest: PieceDigest,
        load: impl Future<Output = Option<Bytes>>,
    ) -> Option<Arc<CachedPiece>> {
        let piece = self.pieces.optionally_get_with(digest, async {
            let _slot = self.loads.acquire().await;
            self.misses.fetch_add(1, Relaxed);
            load.await.map(CachedPiece::new)
        });
        let piece = piece.await;
        // Evict now. By itself moka evicts only after dozens of inserts, which is a lot of memory
        // at 2 MiB each.
        self.pieces.run_pending_tasks().await;
        piece
    }

    /// Returns `range` of the piece without copying. If the slice budget is used up, returns a copy
    /// of only the start of `range`, which is never empty.
    pub(super) fn slice(&self, piece: &CachedPiece, range: Range<usize>) -> Bytes {
        if piece.bytes.len() <= SMALL_PIECE {
            return piece.bytes.slice(range);
        }
        let mut charge = piece.charge.lock();
        let permit = charge.upgrade().or_else(|| {
            let kib = u32::try_from(piece.bytes.len().div_ceil(1024)).ok()?;
            let permit = Arc::new(Arc::clone(&self.slice_budget).try_acquire_many_owned(kib).ok()?);
            *charge = Arc::downgrade(&permit);
            Some(permit)
        });
        drop(charge);
        match permit {
            Some(permit) => Bytes::from_owner(CachedPieceSlice {
                slice: piece.bytes.slice(range),
                _permit: permit,
            }),
            None => Bytes::copy_from_slice(
                &piece.bytes[range.start..range.end.min(range.start + COPY_SIZE)],
            ),
        }
    }

    pub(super) fn clear(&self) {
        self.pieces.invalidate_all();
        // moka frees the memory only when it next runs its maintenance, so run that now.
        let pieces = self.pieces.clone();
        tokio::spawn(async move { pieces.run_pending_tasks().await });
    }

    pub fn stats(&self) -> CacheStats {
        let hits = self.hits.load(Relaxed);
        let misses = self.misses.load(Relaxed);
        CacheStats {
            size: self.pieces.weighted_size(),
            capacity: self.pieces.policy().max_capacity().unwrap_or_default(),
            hits,
            misses,
            hit_ratio: hits as f64 / (hits + misses).max(1) as f64,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    async fn piece(cache: &PieceCache, fill: u8) -> Arc<CachedPiece> {
        let bytes = Bytes::from(vec![fill; 2 * MIB]);
        cache.load(PieceDigest::of(&[fill]), async { Some(bytes) }).await.unwrap()
    }

    #[tokio::test]
    async fn the_least_recently_used_piece_goes_first() {
        let cache = PieceCache::new(MIN_SIZE, 8);
        for fill in 0..20 {
            piece(&cache, fill).await;
            assert!(cache.get(&PieceDigest::of(&[0])).await.is_some());
            assert!(cache.stats().size <= MIN_SIZE);
        }
        assert!(cache.get(&PieceDigest::of(&[1])).await.is_none());
    }

    #[tokio::test]
    async fn many_readers_cause_one_load() {
        let cache = PieceCache::new(MIN_SIZE, 8);
        let slow = || async {
            tokio::task::yield_now().await;
            Some(Bytes::from_static(b"x"))
        };
        futures_util::future::join_all((0..50).map(|_| cache.load(PieceDigest::of(b"x"), slow())))
            .await;
        assert_eq!(cache.stats().misses, 1);
    }

    #[tokio::test]
    async fn stalled_readers_borrow_at_most_half_the_cache() {
        let cache = PieceCache::new(MIN_SIZE, 8);
        let mut held = Vec::new();
        for fill in [0, 0, 0, 1, 2, 3, 4, 5] {
            held.push(cache.slice(&*piece(&cache, fill).await, 0..2 * MIB));
        }
        let lengths: Vec<_> = held.iter().map(Bytes::len).collect();
        assert_eq!(
            lengths,
            [2 * MIB, 2 * MIB, 2 * MIB, 2 * MIB, 2 * MIB, 2 * MIB, COPY_SIZE, COPY_SIZE]
        );
        held.clear();
        assert_eq!(cache.slice(&*piece(&cache, 5).await, 1..MIB).len(), MIB - 1);
    }
}
