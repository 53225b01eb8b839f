//! Verified pieces in memory, by digest, least recently used out first.
//!
//! A slice that a slow client has not taken yet keeps its whole piece alive, evicted or not. So
//! pieces are lent against a budget of half the cache size. When that is spent, readers get small
//! copies instead, and stalled clients cannot hold more memory than that however many they are.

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

use crate::content::{PieceDigest, in_memory};

const MIN_SIZE: u64 = 16 << 20;
/// A piece this small is not worth keeping account of.
const SMALL: usize = 32 << 10;
/// What a reader gets at a time when nothing can be lent. hyper queues sixteen for a stalled client.
const SIP: usize = 4 << 10;
/// Roughly what an entry costs beyond its bytes.
const OVERHEAD: usize = 400;

pub struct Piece {
    bytes: Bytes,
    /// Shared by all who borrow this piece, so that a popular piece is paid for once.
    loan: Mutex<Weak<OwnedSemaphorePermit>>,
}

impl Piece {
    pub fn new(bytes: Bytes) -> Arc<Self> {
        Arc::new(Self { bytes, loan: Mutex::default() })
    }

    pub fn bytes(&self) -> Bytes {
        self.bytes.clone()
    }
}

struct Loan {
    slice: Bytes,
    _permit: Arc<OwnedSemaphorePermit>,
}

impl AsRef<[u8]> for Loan {
    fn as_ref(&self) -> &[u8] {
        &self.slice
    }
}

pub struct PieceCache {
    pieces: Cache<PieceDigest, Arc<Piece>>,
    /// In KiB.
    lendable: Arc<Semaphore>,
    loads: Semaphore,
    loads_at_once: usize,
    hits: AtomicU64,
    misses: AtomicU64,
}

#[derive(serde::Serialize)]
pub struct CacheStats {
    pub size: u64,
    pub capacity: u64,
    pub hits: u64,
    /// Pieces read from disk.
    pub misses: u64,
    pub hit_ratio: f64,
}

impl PieceCache {
    pub(super) fn new(size: u64, loads_at_once: usize) -> Self {
        let size = size.max(MIN_SIZE);
        let pieces = Cache::builder()
            .max_capacity(size)
            .eviction_policy(EvictionPolicy::lru())
            .weigher(|_, piece: &Arc<Piece>| {
                u32::try_from(piece.bytes.len() + OVERHEAD).unwrap_or(u32::MAX)
            })
            .build();
        Self {
            pieces,
            lendable: Arc::new(Semaphore::new(
                in_memory(size / 2 / 1024).min(Semaphore::MAX_PERMITS),
            )),
            loads: Semaphore::new(loads_at_once),
            loads_at_once,
            hits: AtomicU64::default(),
            misses: AtomicU64::default(),
        }
    }

    pub(super) async fn get(&self, digest: &PieceDigest) -> Option<Arc<Piece>> {
        self.pieces.get(digest).await
    }

    pub(super) fn count_hit(&self) {
        self.hits.fetch_add(1, Relaxed);
    }

    /// Whether reading a piece before it is asked for would help, and delay no one who is waiting.
    pub(super) fn wants(&self, digest: &PieceDigest) -> bool {
        self.loads.available_permits() > self.loads_at_once / 2 && !self.pieces.contains_key(digest)
    }

    /// Runs `load` unless someone else is loading the same piece. It must verify what it returns.
    pub(super) async fn load(
        &self,
        digest: PieceDigest,
        load: impl Future<Output = Option<Bytes>>,
    ) -> Option<Arc<Piece>> {
        let piece = self.pieces.optionally_get_with(digest, async {
            let _turn = self.loads.acquire().await;
            self.misses.fetch_add(1, Relaxed);
            load.await.map(Piece::new)
        });
        let piece = piece.await;
        // Left alone, moka evicts after dozens of inserts, which is a lot of memory at 2 MiB each.
        self.pieces.run_pending_tasks().await;
        piece
    }

    /// Returns `range` of the piece, or a first part of it that is never empty.
    pub(super) fn lend(&self, piece: &Piece, range: Range<usize>) -> Bytes {
        if piece.bytes.len() <= SMALL {
            return piece.bytes.slice(range);
        }
        let mut loan = piece.loan.lock();
        let permit = loan.upgrade().or_else(|| {
            let kib = u32::try_from(piece.bytes.len().div_ceil(1024)).ok()?;
            let permit = Arc::new(Arc::clone(&self.lendable).try_acquire_many_owned(kib).ok()?);
            *loan = Arc::downgrade(&permit);
            Some(permit)
        });
        drop(loan);
        match permit {
            Some(permit) => {
                Bytes::from_owner(Loan { slice: piece.bytes.slice(range), _permit: permit })
            }
            None => {
                Bytes::copy_from_slice(&piece.bytes[range.start..range.end.min(range.start + SIP)])
            }
        }
    }

    pub(super) fn clear(&self) {
        self.pieces.invalidate_all();
        // moka frees the memory only when it is next worked on.
        let pieces = self.pieces.clone();
        tokio::spawn(async move { pieces.run_pending_tasks().await });
    }

    pub fn stats(&self) -> CacheStats {
        let (hits, misses) = (self.hits.load(Relaxed), self.misses.load(Relaxed));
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

    async fn piece(cache: &PieceCache, fill: u8) -> Arc<Piece> {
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
            held.push(cache.lend(&*piece(&cache, fill).await, 0..2 * MIB));
        }
        let lengths: Vec<_> = held.iter().map(Bytes::len).collect();
        assert_eq!(lengths, [2 * MIB, 2 * MIB, 2 * MIB, 2 * MIB, 2 * MIB, 2 * MIB, SIP, SIP]);
        held.clear();
        assert_eq!(cache.lend(&*piece(&cache, 5).await, 1..MIB).len(), MIB - 1);
    }
}
