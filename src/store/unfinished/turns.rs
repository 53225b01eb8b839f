//! One request at a time works on an upload, and the latest wins: a client that has lost its
//! connection comes back long before we notice that the old one is dead.

use std::{mem, pin::pin, sync::Arc, time::Duration};

use indexmap::IndexMap;
use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio_util::sync::CancellationToken;

use crate::{content::UploadId, store::hashers::Hashers};

/// Time for a request whose connection has just closed to take in what was still on its way.
const GRACE: Duration = Duration::from_millis(500);
/// Uploads whose hashes are kept between requests. Any other is read again when it goes on.
const REMEMBERED: usize = 2000;

#[derive(Default)]
pub struct Turns(parking_lot::Mutex<IndexMap<UploadId, Slot>>);

#[derive(Default)]
struct Slot {
    hashers: Arc<Mutex<Option<Hashers>>>,
    latest: CancellationToken,
}

pub struct Turn {
    pub(super) hashers: OwnedMutexGuard<Option<Hashers>>,
    /// Cancelled when another request wants the upload.
    pub(in crate::store) ousted: CancellationToken,
}

impl Turns {
    pub async fn take(&self, id: UploadId) -> Turn {
        let ousted = CancellationToken::new();
        let (hashers, earlier) = {
            let mut slots = self.0.lock();
            let mut slot = slots.shift_remove(&id).unwrap_or_default();
            let is_idle = |slot: &Slot| Arc::strong_count(&slot.hashers) == 1;
            if slots.len() >= REMEMBERED
                && let Some(oldest) = slots.values().position(is_idle)
            {
                slots.shift_remove_index(oldest);
            }
            let taken = (Arc::clone(&slot.hashers), mem::replace(&mut slot.latest, ousted.clone()));
            slots.insert(id, slot);
            taken
        };
        let oust_earlier = earlier.drop_guard();
        let mut locking = pin!(hashers.lock_owned());
        let in_time = tokio::time::timeout(GRACE, &mut locking).await;
        drop(oust_earlier);
        let hashers = match in_time {
            Ok(hashers) => hashers,
            Err(_) => locking.await,
        };
        Turn { hashers, ousted }
    }

    /// For an upload whose row is finished or gone, so that no later request will write to it.
    pub fn forget(&self, id: UploadId) {
        self.0.lock().shift_remove(&id);
    }
}
