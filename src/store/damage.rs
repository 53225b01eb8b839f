//! Remembers, in memory only, which objects have been found damaged.

use std::collections::HashMap;

use parking_lot::Mutex;

use crate::content::{ContentId, ObjectId};

const MAX_REMEMBERED: usize = 10_000;

/// The objects that have failed verification since start-up and have not been replaced or removed
/// since, each with the content whose read failed.
#[derive(Default)]
pub struct DamagedObjects(Mutex<HashMap<ObjectId, ContentId>>);

impl DamagedObjects {
    /// Returns whether the object was newly recorded. Nothing is recorded once the list is full.
    pub(super) fn record(&self, object: ObjectId, content: ContentId) -> bool {
        let mut damaged = self.0.lock();
        damaged.len() < MAX_REMEMBERED && damaged.insert(object, content).is_none()
    }

    pub(super) fn clear(&self, objects: &[ObjectId]) {
        let mut damaged = self.0.lock();
        for object in objects {
            damaged.remove(object);
        }
    }

    /// Forgets the damage of content that has since been read in full without an error, or has been
    /// removed.
    pub fn clear_content(&self, id: ContentId) {
        self.0.lock().retain(|_, content| *content != id);
    }

    pub fn contains(&self, id: ContentId) -> bool {
        self.0.lock().values().any(|content| *content == id)
    }

    /// The contents that could not be read because of a damaged object.
    pub fn contents(&self) -> Vec<ContentId> {
        let mut contents: Vec<_> = self.0.lock().values().copied().collect();
        contents.sort_unstable();
        contents.dedup();
        contents
    }
}
