//! Limits how many connections, uploads or similar resources each IP address holds at once.

use std::{collections::HashMap, net::IpAddr, pin::pin, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::content::address::client_network;

/// How many permits each user behind a shared IP address may hold even when the address has reached
/// its limit.
const EXTRA_PERMITS_PER_USER: usize = 4;

/// Works like one semaphore per client IP address. Clones share the same counts.
#[derive(Clone, Default)]
pub struct PerIpLimiter(Arc<PermitCounts>);

/// What permits are counted under: an IP address and one user behind it, or the address and `None`
/// for the total of all its users.
type PermitHolder = (IpAddr, Option<u64>);

/// The permit counts that all clones of a `PerIpLimiter` share.
#[derive(Default)]
struct PermitCounts {
    held: Mutex<HashMap<PermitHolder, usize>>,
    /// Wakes the waiting tasks whenever a permit is released.
    released: Notify,
}

/// One unit of an IP address's limit in a `PerIpLimiter`. Dropping the permit releases it.
pub struct PerIpPermit(PerIpLimiter, PermitHolder);

/// The counters that one permit adds to: the address's total and, if the user is known, the user's
/// count.
fn counters_of((ip, caller): PermitHolder) -> impl Iterator<Item = PermitHolder> {
    [(ip, None)].into_iter().chain(caller.map(|_| (ip, caller)))
}

impl PerIpLimiter {
    /// Takes a permit, or returns `None` if the address already holds `limit` permits.
    pub fn try_acquire(&self, ip: IpAddr, limit: usize) -> Option<PerIpPermit> {
        self.try_acquire_for(ip, None, limit)
    }

    /// Takes a permit if the address is under `limit`. A known `caller` who holds fewer than
    /// `EXTRA_PERMITS_PER_USER` gets a permit even above the limit, until the address holds twice
    /// its limit.
    fn try_acquire_for(
        &self,
        ip: IpAddr,
        caller: Option<u64>,
        limit: usize,
    ) -> Option<PerIpPermit> {
        let ip = client_network(ip);
        let limit = limit.max(1);
        let mut held = self.0.held.lock();
        let count = |holder| held.get(&holder).copied().unwrap_or(0);
        let may_exceed_limit = caller.is_some()
            && count((ip, caller)) < EXTRA_PERMITS_PER_USER.min(limit)
            && count((ip, None)) < limit.saturating_mul(2);
        (count((ip, None)) < limit || may_exceed_limit).then(|| {
            counters_of((ip, caller)).for_each(|holder| *held.entry(holder).or_default() += 1);
            PerIpPermit(self.clone(), (ip, caller))
        })
    }

    /// Waits for a permit. `caller` distinguishes the users behind one IP address, so that one user
    /// cannot block the others by taking all of the address's permits.
    pub async fn acquire(&self, ip: IpAddr, caller: Option<u64>, limit: usize) -> PerIpPermit {
        loop {
            let released = pin!(self.0.released.notified());
            match self.try_acquire_for(ip, caller, limit) {
                Some(permit) => return permit,
                None => released.await,
            }
        }
    }
}

impl Drop for PerIpPermit {
    fn drop(&mut self) {
        let PerIpLimiter(shared) = &self.0;
        let mut held = shared.held.lock();
        for holder in counters_of(self.1) {
            match held.get_mut(&holder) {
                Some(count @ 2..) => *count -= 1,
                _ => drop(held.remove(&holder)),
            }
        }
        shared.released.notify_waiters();
    }
}
