//! How many of something each address holds at once.

use std::{collections::HashMap, net::IpAddr, pin::pin, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::content::address::subscriber;

#[derive(Clone, Default)]
pub struct Crowd(Arc<Shared>);

#[derive(Default)]
struct Shared {
    held: Mutex<HashMap<IpAddr, usize>>,
    freed: Notify,
}

/// Given back on drop.
pub struct Place(Crowd, IpAddr);

impl Crowd {
    /// None if the address has `limit` places already.
    pub fn enter(&self, ip: IpAddr, limit: usize) -> Option<Place> {
        let (ip, mut held) = (subscriber(ip), self.0.held.lock());
        let count = held.entry(ip).or_default();
        (*count < limit.max(1)).then(|| {
            *count += 1;
            Place(self.clone(), ip)
        })
    }

    pub async fn wait_to_enter(&self, ip: IpAddr, limit: usize) -> Place {
        loop {
            let freed = pin!(self.0.freed.notified());
            match self.enter(ip, limit) {
                Some(place) => return place,
                None => freed.await,
            }
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let (Self(Crowd(shared), ip), mut held) = (&*self, self.0.0.held.lock());
        match held.get_mut(ip) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(held.remove(ip)),
        }
        shared.freed.notify_waiters();
    }
}
