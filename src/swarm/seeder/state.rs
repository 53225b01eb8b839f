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
    registry::ConnectionRegistry,
    slots::{ConnectionId, UploadSlots},
};
use crate::{
    config,
    gate::ReadGate,
    limits::BandwidthLimiter,
    swarm::{dht::Dht, seeder_address::SeederAddress, table::PeerTable},
};

/// The state that all of the seeder's peer connections share.
pub struct Seeder {
    pub(super) gate: ReadGate,
    pub(super) table: Arc<PeerTable>,
    pub(super) seeder_address: Arc<SeederAddress>,
    pub(super) dht: Option<Arc<Dht>>,
    pub(super) bandwidth: Option<Arc<BandwidthLimiter>>,
    pub(super) idle_timeout: Duration,
    pub(super) registry: Mutex<ConnectionRegistry>,
    pub(super) slots: Mutex<UploadSlots>,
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
pub struct ConnectionPermit {
    pub(super) seeder: Arc<Seeder>,
    pub(super) id: ConnectionId,
    pub(super) ip: IpAddr,
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        self.seeder.slots.lock().leave(self.id, Instant::now());
        self.seeder.registry.lock().leave(self.ip);
    }
}

impl Seeder {
    pub fn new(
        config: &config::SeederConfig,
        gate: &ReadGate,
        table: &Arc<PeerTable>,
        seeder_address: &Arc<SeederAddress>,
        dht: Option<Arc<Dht>>,
        bandwidth: Option<Arc<BandwidthLimiter>>,
    ) -> Arc<Self> {
        Arc::new(Self {
            gate: gate.clone(),
            table: Arc::clone(table),
            seeder_address: Arc::clone(seeder_address),
            dht,
            bandwidth,
            idle_timeout: config.idle_timeout,
            registry: Mutex::new(ConnectionRegistry::new(config)),
            slots: Mutex::new(UploadSlots::new(config.upload_slots)),
            bytes_sent: AtomicU64::default(),
            refused: AtomicU64::default(),
        })
    }

    /// Admits a connection from `ip`, or returns None if a connection limit is reached.
    pub(super) fn try_admit(self: &Arc<Self>, ip: IpAddr) -> Option<ConnectionPermit> {
        let id = self.registry.lock().enter(ip);
        self.refused.fetch_add(id.is_none().into(), Relaxed);
        id.map(|id| ConnectionPermit { seeder: Arc::clone(self), id, ip })
    }

    pub fn has_room_for(&self, ip: IpAddr) -> bool {
        self.registry.lock().has_room_for(ip)
    }

    pub fn stats(&self) -> SeederStats {
        let unchoked = self.slots.lock().unchoked();
        let registry = self.registry.lock();
        SeederStats {
            connections: registry.open(),
            is_full: registry.is_full(),
            unchoked,
            refused: self.refused.load(Relaxed),
            bytes_sent: self.bytes_sent.load(Relaxed),
        }
    }
}
