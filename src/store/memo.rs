//! Catalog rows kept in memory, so that a cached read needs no SQL.

use std::{
    collections::HashMap,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash},
    sync::{Arc, Weak},
};

use moka::{policy::EvictionPolicy, sync::Cache};
use parking_lot::Mutex;

const LARGE: usize = 64 << 10;
const STRIPES: usize = 16;

pub struct Memo<K, V> {
    cache: Cache<K, Arc<V>>,
    /// The key that each stripe is loading. Forgetting a key takes it out of here, so that a row which was
    /// read before a change is not remembered after it.
    valid_loads: Mutex<[Option<K>; STRIPES]>,
    weight: fn(&V) -> usize,
    /// Large rows that are in use, evicted or not, so that there is never a second copy of one.
    large: Mutex<HashMap<K, Weak<V>>>,
    /// Held while loading, by a hash of the key, so that a crowd loads a large row once.
    loading: [tokio::sync::Mutex<()>; STRIPES],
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
            valid_loads: Mutex::new([None; STRIPES]),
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
        let stripe = usize::from(stripe) % STRIPES;
        let _turn = self.loading[stripe].lock().await;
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
            let mut valid_loads = self.valid_loads.lock();
            for key in keys {
                valid_loads.iter_mut().for_each(|load| _ = load.take_if(|loading| loading == key));
                self.cache.invalidate(key);
                self.large.lock().remove(key);
            }
        }
    }

    pub fn forget_all(&self) {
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
    async fn a_change_to_another_row_does_not_keep_a_row_from_being_remembered() {
        let memo = Memo::<u8, &str>::new(9, |_| 1);
        let slow = || async {
            memo.forget(&[2]);
            Ok::<_, ()>(Some("row"))
        };
        memo.get(1, slow).await.unwrap();
        assert_eq!(memo.get(1, || async { Err(()) }).await, Ok(Some(Arc::new("row"))));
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
