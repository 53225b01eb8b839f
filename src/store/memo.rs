//! Catalog rows kept in memory, so that a cached read needs no SQL.

use std::{
    collections::HashMap,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash},
    sync::{Arc, Weak},
};

use moka::{policy::EvictionPolicy, sync::Cache};
use parking_lot::Mutex;

const LARGE: usize = 64 << 10;

pub struct Memo<K, V> {
    cache: Cache<K, Arc<V>>,
    /// Counts the times that something was forgotten. A row that was read before such a time may be
    /// the forgotten one, and must not be remembered after it.
    epoch: Mutex<u64>,
    weight: fn(&V) -> usize,
    /// Large rows that are in use, evicted or not, so that there is never a second copy of one.
    large: Mutex<HashMap<K, Weak<V>>>,
    /// Held while loading, by a hash of the key, so that a crowd loads a large row once.
    loading: [tokio::sync::Mutex<()>; 16],
}

impl<K: Copy + Eq + Hash + Send + Sync + 'static, V: Send + Sync + 'static> Memo<K, V> {
    /// Both in bytes.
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
            epoch: Mutex::default(),
            loading: Default::default(),
        }
    }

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
        let _turn = self.loading[usize::from(stripe) % self.loading.len()].lock().await;
        if let Some(value) = self.cache.get(&key) {
            return Ok(Some(value));
        }
        let before = *self.epoch.lock();
        let in_use = self.large.lock().get(&key).and_then(Weak::upgrade);
        let value = if in_use.is_some() { in_use } else { load().await?.map(Arc::new) };
        let Some(value) = value else { return Ok(None) };
        let epoch = self.epoch.lock();
        if *epoch == before {
            self.cache.insert(key, Arc::clone(&value));
            if (self.weight)(&value) > LARGE {
                let mut large = self.large.lock();
                large.retain(|_, value| value.strong_count() > 0);
                large.insert(key, Arc::downgrade(&value));
            }
        }
        Ok(Some(value))
    }

    /// Call this after the commit that changed these rows.
    pub fn forget(&self, keys: &[K]) {
        if !keys.is_empty() {
            let mut epoch = self.epoch.lock();
            *epoch += 1;
            for key in keys {
                self.cache.invalidate(key);
                self.large.lock().remove(key);
            }
        }
    }

    pub fn forget_all(&self) {
        let mut epoch = self.epoch.lock();
        *epoch += 1;
        self.cache.invalidate_all();
        self.large.lock().clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_large_row_that_is_in_use_is_not_loaded_again() {
        let memo = Memo::<u8, &str>::new(9, |_| 2 * LARGE);
        let load = || async { Ok::<_, ()>(Some("row")) };
        let held = memo.get(1, load).await.unwrap().unwrap();
        memo.cache.invalidate_all();
        assert!(Arc::ptr_eq(&held, &memo.get(1, load).await.unwrap().unwrap()));
    }

    #[tokio::test]
    async fn a_crowd_shares_one_load() {
        let memo = Memo::<u8, &str>::new(9, |_| 1);
        let slow = || async {
            tokio::task::yield_now().await;
            Ok::<_, ()>(Some("row"))
        };
        let (a, b) = tokio::join!(memo.get(1, slow), memo.get(1, slow));
        assert!(Arc::ptr_eq(&a.unwrap().unwrap(), &b.unwrap().unwrap()));
    }

    #[tokio::test]
    async fn a_row_removed_while_it_loads_is_not_remembered() {
        let memo = Memo::<u8, &str>::new(9, |_| 1);
        let overtaken = || async {
            memo.forget(&[1]);
            Ok::<_, ()>(Some("stale"))
        };
        assert_eq!(memo.get(1, overtaken).await, Ok(Some(Arc::new("stale"))));
        assert_eq!(memo.get(1, || async { Ok::<_, ()>(None) }).await, Ok(None));
    }
}
