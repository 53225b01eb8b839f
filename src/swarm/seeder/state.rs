//! The state that the seeder's connections share: the connection limits, the upload slots and the
//! counters.

use std::{
    net::IpAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::{
    roster::Roster,
    slots::{ConnectionId, Slots},
};
use crate::{
    config,
    limits::Bandwidth,
    store::Store,
    swarm::{dht::Dht, own_address::OwnAddress, table::Table},
};

/// The state that all of the seeder's peer connections share.
pub struct Seeder {
    pub(super) store: Arc<Store>,
    pub(super) table: Arc<Table>,
    pub(super) own: Arc<OwnAddress>,
    pub(super) dht: Option<Arc<Dht>>,
    pub(super) bandwidth: Option<Arc<Bandwidth>>,
    pub(super) idle_timeout: Duration,
    pub(super) roster: Mutex<Roster>,
    pub(super) slots: Mutex<Slots>,
    pub(super) bytes_sent: AtomicU64,
    refused: AtomicU64,
}

/// The seeder's counters, as the monitoring API reports them.
#[derive(serde::Serialize)]
pub struct SeederStats {
    pub connections: usize,
    pub is_full: bool,
    pub unchoked: usize,
    /// How many connections were refused because a connection limit was reached.
    pub refused: u64,
    pub bytes_sent: u64,
}

/// Counts one peer connection against the seeder's connection limits. Dropping the permit frees
/// that capacity and any upload slot that the connection held.
pub struct Ticket {
    pub(super) seeder: Arc<Seeder>,
    pub(super) id: ConnectionId,
    pub(super) ip: IpAddr,
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.seeder.slots.lock().leave(self.id, Instant::now());
        self.seeder.roster.lock().leave(self.ip);
    }
}

impl Seeder {
    pub fn new(
        config: &config::Seeder,
        store: &Arc<Store>,
        table: &Arc<Table>,
        own: &Arc<OwnAddress>,
        dht: Option<Arc<Dht>>,
        bandwidth: Option<Arc<Bandwidth>>,
    ) -> Arc<Self> {
        Arc::new(Self {
            store: Arc::clone(store),
            table: Arc::clone(table),
            own: Arc::clone(own),
            dht,
            bandwidth,
            idle_timeout: config.idle_timeout,
            roster: Mutex::new(Roster::new(config)),
            slots: Mutex::new(Slots::new(config.upload_slots)),
            bytes_sent: AtomicU64::default(),
            refused: AtomicU64::default(),
        })
    }

    /// Admits a connection from `ip`, or returns None if a connection limit is reached.
    pub(super) fn ticket(self: &Arc<Self>, ip: IpAddr) -> Option<Ticket> {
        let id = self.roster.lock().enter(ip);
        self.refused.fetch_add(id.is_none().into(), Relaxed);
        id.map(|id| Ticket { seeder: Arc::clone(self), id, ip })
    }

    pub fn has_room_for(&self, ip: IpAddr) -> bool {
        self.roster.lock().has_room_for(ip)
    }

    pub fn stats(&self) -> SeederStats {
        let unchoked = self.slots.lock().unchoked();
        let roster = self.roster.lock();
        SeederStats {
            connections: roster.open(),
            is_full: roster.is_full(),
            unchoked,
            refused: self.refused.load(Relaxed),
            bytes_sent: self.bytes_sent.load(Relaxed),
        }
    }
}
