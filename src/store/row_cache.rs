//! Caches catalog rows in rowsry, so that a cached read needs no SQL. A row that was invalidated
//! while it was loading is never cached.

use std::{
    collections::HashMap,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash},
    sync::{Arc, Weak},
};

use moka::{policy::EvictionPolicy, sync::Cache};
use parking_lot::Mutex;

/// A row that weighs more bytes than this is never held in rowsry twice.
const LARGE_ROW: usize = 64 << 10;
/// How many rows can be loading at the same time. A key's hash selects its stripe.
const STRIPES: usize = 16;

/// A least-recently-used cache of catalog rows, bounded in bytes. Concurrent requests for a missing
/// row share one load.
pub struct RowCache<K, V> {
    cache: Cache<K, Arc<V>>,
    /// The key that each stripe is loading. Invalidating a key clears its entry here, so that a row
    /// which was read before a change is not cached after the change.
    valid_loads: Mutex<[Option<K>; STRIPES]>,
    weight: fn(&V) -> usize,
    /// Large rows that callers still hold, even if they have been evicted. They are reused, so that
    /// rowsry never holds two copies of one large row.
    large: Mutex<HashMap<K, Weak<V>>>,
    /// One lock per stripe, held during a load, so that concurrent requests for a row load it only
    /// once.
    loading: [tokio::sync::Mutex<()>; STRIPES],
}

impl<K: Copy + Eq + Hash + Send + Sync + 'static, V: Send + Sync + 'static> RowCache<K, V> {
    /// `capacity` is in bytes, and `weight` returns the size of a row in bytes.
    pub fn new(capacity: u64, weight: fn(&V) -> usize) -> Self {
        let cache = Cache::builder()
            .max_capacity(capacity)
            .eviction_policy(EvictionPolicy::lru())
            .weigher(move |_, value: &Arc<V>| u32::try_from(weight(value)).unwrap_or(u32::MAX))
            .build();
        Self {
            cache,
            weight,
            large: Mutex::default(),
            valid_loads: Mutex::new([None; STRIPES]),
            loading: Default::default(),
        }
    }

    /// Returns the cached row, or calls `load` and caches its result. A missing row is not cached.
    pub async fn get<E, F>(&self, key: K, load: impl FnOnce() -> F) -> Result<Option<Arc<V>>, E>
    where
        F: Future<Output = Result<Option<V>, E>>,
    {
        match self.cache.get(&key) {
            Some(value) => Ok(Some(value)),
            None => Box::pin(self.load(key, load)).await,
        }
    }

    async fn load<E, F>(&self, key: K, load: impl FnOnce() -> F) -> Result<Option<Arc<V>>, E>
    where
        F: Future<Output = Result<Option<V>, E>>,
    {
        let stripe = BuildHasherDefault::<DefaultHasher>::new().hash_one(key).to_le_bytes()[0];
        let stripe = usize::from(stripe) % STRIPES;
        let _lock = self.loading[stripe].lock().await;
        if let Some(value) = self.cache.get(&key) {
            return Ok(Some(value));
        }
        self.valid_loads.lock()[stripe] = Some(key);
        let in_use = self.large.lock().get(&key).and_then(Weak::upgrade);
        let value = if in_use.is_some() { in_use } else { load().await?.map(Arc::new) };
        let Some(value) = value else { return Ok(None) };
        let valid_loads = self.valid_loads.lock();
        if valid_loads[stripe].is_some() {
            self.cache.insert(key, Arc::clone(&value));
            if (self.weight)(&value) > LARGE_ROW {
                let mut large = self.large.lock();
                large.retain(|_, value| value.strong_count() > 0);
                large.insert(key, Arc::downgrade(&value));
            }
        }
        Ok(Some(value))
    }

    /// Evicts rows. Call this after the commit that changed them.
    pub fn invalidate(&self, keys: &[K]) {
        if !keys.is_empty() {
            let mut valid_loads = self.valid_loads.lock();
            for key in keys {
                valid_loads.iter_mut().for_each(|load| _ = load.take_if(|loading| loading == key));
                self.cache.invalidate(key);
                self.large.lock().remove(key);
            }
        }
    }

    pub fn invalidate_all(&self) {
        let mut valid_loads = self.valid_loads.lock();
        *valid_loads = [None; STRIPES];
        self.cache.invalidate_all();
        self.large.lock().clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_large_row_that_is_in_use_is_not_loaded_again() {
        let rows = RowCache::<u8, &str>::new(9, |_| 2 * LARGE_ROW);
        let load = || async { Ok::<_, ()>(Some("row")) };
        let held = rows.get(1, load).await.unwrap().unwrap();
        rows.cache.invalidate_all();
        assert!(Arc::ptr_eq(&held, &rows.get(1, load).await.unwrap().unwrap()));
    }

    #[tokio::test]
    async fn concurrent_requests_share_one_load() {
        let rows = RowCache::<u8, &str>::new(9, |_| 1);
        let slow = || async {
            tokio::task::yield_now().await;
            Ok::<_, ()>(Some("row"))
        };
        let (a, b) = tokio::join!(rows.get(1, slow), rows.get(1, slow));
        assert!(Arc::ptr_eq(&a.unwrap().unwrap(), &b.unwrap().unwrap()));
    }

    #[tokio::test]
    async fn a_change_to_another_row_does_not_keep_a_row_from_being_remembered() {
        let rows = RowCache::<u8, &str>::new(9, |_| 1);
        let slow = || async {
            rows.invalidate(&[2]);
            Ok::<_, ()>(Some("row"))
        };
        rows.get(1, slow).await.unwrap();
        assert_eq!(rows.get(1, || async { Err(()) }).await, Ok(Some(Arc::new("row"))));
    }

    #[tokio::test]
    async fn a_row_removed_while_it_loads_is_not_remembered() {
        let rows = RowCache::<u8, &str>::new(9, |_| 1);
        let overtaken = || async {
            rows.invalidate(&[1]);
            Ok::<_, ()>(Some("stale"))
        };
        assert_eq!(rows.get(1, overtaken).await, Ok(Some(Arc::new("stale"))));
        assert_eq!(rows.get(1, || async { Ok::<_, ()>(None) }).await, Ok(None));
    }
}
