//! How many of something each address holds at once.

use std::{collections::HashMap, net::IpAddr, pin::pin, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::content::address::subscriber;

/// The places that a caller can have when others behind the same address have taken all of its places.
const SPARE_PLACES: usize = 4;

#[derive(Clone, Default)]
pub struct Crowd(Arc<Shared>);

/// An address, and one caller behind it or else all of them.
type Holder = (IpAddr, Option<u64>);

#[derive(Default)]
struct Shared {
    held: Mutex<HashMap<Holder, usize>>,
    freed: Notify,
}

/// Given back on drop.
pub struct Place(Crowd, Holder);

fn counted_for((ip, caller): Holder) -> impl Iterator<Item = Holder> {
    [(ip, None)].into_iter().chain(caller.map(|_| (ip, caller)))
}

impl Crowd {
    /// None if the address has `limit` places already.
    pub fn enter(&self, ip: IpAddr, limit: usize) -> Option<Place> {
        self.enter_as(ip, None, limit)
    }

    /// A caller with few places gets one all the same, until the address has twice its limit.
    fn enter_as(&self, ip: IpAddr, caller: Option<u64>, limit: usize) -> Option<Place> {
        let ip = subscriber(ip);
        let limit = limit.max(1);
        let mut held = self.0.held.lock();
        let count = |holder| held.get(&holder).copied().unwrap_or(0);
        let is_spare = caller.is_some()
            && count((ip, caller)) < SPARE_PLACES.min(limit)
            && count((ip, None)) < limit.saturating_mul(2);
        (count((ip, None)) < limit || is_spare).then(|| {
            counted_for((ip, caller)).for_each(|holder| *held.entry(holder).or_default() += 1);
            Place(self.clone(), (ip, caller))
        })
    }

    /// `caller` tells people behind one address apart, so that one of them cannot hold up the others.
    pub async fn wait_to_enter(&self, ip: IpAddr, caller: Option<u64>, limit: usize) -> Place {
        loop {
            let freed = pin!(self.0.freed.notified());
            match self.enter_as(ip, caller, limit) {
                Some(place) => return place,
                None => freed.await,
            }
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let Crowd(shared) = &self.0;
        let mut held = shared.held.lock();
        for holder in counted_for(self.1) {
            match held.get_mut(&holder) {
                Some(count @ 2..) => *count -= 1,
                _ => drop(held.remove(&holder)),
            }
        }
        shared.freed.notify_waiters();
    }
}
