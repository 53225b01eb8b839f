//! A map of counters that uses no memory for a key whose count is zero.

use std::{collections::HashMap, hash::Hash};

/// Keeps a count for each key, and forgets a key when its count reaches zero.
pub struct CountsByKey<K>(HashMap<K, usize>);

impl<K> Default for CountsByKey<K> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<K: Eq + Hash> CountsByKey<K> {
    pub fn get(&self, key: &K) -> usize {
        self.0.get(key).copied().unwrap_or(0)
    }

    pub fn add(&mut self, key: K) {
        *self.0.entry(key).or_default() += 1;
    }

    pub fn subtract(&mut self, key: &K) {
        match self.0.get_mut(key) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(self.0.remove(key)),
        }
    }
}
