//! The seeder: an upload-only BitTorrent peer for every stored torrent. The seeder never dials out.
//! Peers find it through the tracker, the DHT or a magnet, and a torrent is loaded only when a
//! peer's handshake names it.

mod connection;
pub mod extension;
mod roster;
mod session;
mod slots;
mod utp;
pub mod wire;

use std::{
    net::IpAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::{net::TcpListener, task::JoinSet};

use self::{
    roster::Roster,
    slots::{ConnectionId, Slots},
};
use super::{Dht, own_address::OwnAddress, responder::Responder, table::Table};
use crate::{config, limits::Bandwidth, store::Store};

/// The state that all of the seeder's peer connections share.
pub struct Seeder {
    store: Arc<Store>,
    table: Arc<Table>,
    own: Arc<OwnAddress>,
    dht: Option<Arc<Dht>>,
    bandwidth: Option<Arc<Bandwidth>>,
    idle_timeout: Duration,
    roster: Mutex<Roster>,
    slots: Mutex<Slots>,
    bytes_sent: AtomicU64,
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
struct Ticket {
    seeder: Arc<Seeder>,
    id: ConnectionId,
    ip: IpAddr,
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.seeder.slots.lock().leave(self.id, Instant::now());
        self.seeder.roster.lock().leave(self.ip);
    }
}

impl Seeder {
    pub(super) fn new(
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

    /// Accepts and serves peers. Dropping this future closes every peer connection.
    pub(super) async fn serve(self: Arc<Self>, listener: TcpListener, utp: Responder) {
        tokio::join!(self.accept(listener), self.keep_rotating(), utp::refuse(utp));
    }

    async fn accept(self: &Arc<Self>, listener: TcpListener) {
        let mut connections = JoinSet::new();
        loop {
            match listener.accept().await {
                Ok((stream, from)) => {
                    if let Some(ticket) = self.ticket(from.ip().to_canonical()) {
                        connections.spawn(connection::serve(stream, ticket));
                    }
                }
                Err(error) => {
                    tracing::warn!("the seeder cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
            while connections.try_join_next().is_some() {}
        }
    }

    fn ticket(self: &Arc<Self>, ip: IpAddr) -> Option<Ticket> {
        let id = self.roster.lock().enter(ip);
        self.refused.fetch_add(id.is_none().into(), Relaxed);
        id.map(|id| Ticket { seeder: Arc::clone(self), id, ip })
    }

    async fn keep_rotating(&self) {
        loop {
            tokio::time::sleep(slots::ROUND).await;
            self.slots.lock().rotate(Instant::now());
        }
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
