//! The objects that have failed their check since start-up and have not been replaced or removed.

use std::collections::HashMap;

use parking_lot::Mutex;

use crate::content::{ContentId, Object};

const MAX_REMEMBERED: usize = 10_000;

#[derive(Default)]
pub struct Damage(Mutex<HashMap<Object, ContentId>>);

impl Damage {
    /// Returns whether this is news.
    pub(super) fn record(&self, object: Object, content: ContentId) -> bool {
        let mut damaged = self.0.lock();
        damaged.len() < MAX_REMEMBERED && damaged.insert(object, content).is_none()
    }

    pub(super) fn clear(&self, objects: &[Object]) {
        let mut damaged = self.0.lock();
        for object in objects {
            damaged.remove(object);
        }
    }

    /// For content that has been read through without a fault, or has gone.
    pub fn clear_content(&self, id: ContentId) {
        self.0.lock().retain(|_, content| *content != id);
    }

    pub fn has(&self, id: ContentId) -> bool {
        self.0.lock().values().any(|content| *content == id)
    }

    /// The content that could not be read because of them.
    pub fn contents(&self) -> Vec<ContentId> {
        let mut contents: Vec<_> = self.0.lock().values().copied().collect();
        contents.sort_unstable();
        contents.dedup();
        contents
    }
}
