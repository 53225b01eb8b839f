//! Catalog rows kept in memory, so that a cached read needs no SQL.

use std::{
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash},
    sync::Arc,
};

use moka::{policy::EvictionPolicy, sync::Cache};
use parking_lot::Mutex;

pub struct Memo<K, V> {
    cache: Cache<K, Arc<V>>,
    /// Counts the times that something was forgotten. A row that was read before such a time may be
    /// the forgotten one, and must not be remembered after it.
    epoch: Mutex<u64>,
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
        Self { cache, epoch: Mutex::default(), loading: Default::default() }
    }

    pub async fn get<E, F>(&self, key: K, load: impl FnOnce() -> F) -> Result<Option<Arc<V>>, E>
    where
        F: Future<Output = Result<Option<V>, E>>,
    {
        if let Some(value) = self.cache.get(&key) {
            return Ok(Some(value));
        }
        let stripe = BuildHasherDefault::<DefaultHasher>::new().hash_one(key).to_le_bytes()[0];
        let _turn = self.loading[usize::from(stripe) % self.loading.len()].lock().await;
        if let Some(value) = self.cache.get(&key) {
            return Ok(Some(value));
        }
        let before = *self.epoch.lock();
        let Some(value) = Box::pin(load()).await?.map(Arc::new) else { return Ok(None) };
        let epoch = self.epoch.lock();
        if *epoch == before {
            self.cache.insert(key, Arc::clone(&value));
        }
        Ok(Some(value))
    }

    /// Call this after the commit that changed these rows.
    pub fn forget(&self, keys: &[K]) {
        if !keys.is_empty() {
            *self.epoch.lock() += 1;
            keys.iter().for_each(|key| self.cache.invalidate(key));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
