//! Keeps track of the seeder's open connections, to enforce the connection limits and to supply
//! addresses for peer exchange.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
};

use super::slots::ConnectionId;
use crate::{
    config,
    content::{InfoHash, address::client_network},
    swarm::key_counter::CountsByKey,
};

/// Counts the seeder's open connections, in total and per IP address, and lists where the connected
/// peers listen.
pub struct ConnectionRegistry {
    max: usize,
    max_per_address: usize,
    next_id: ConnectionId,
    open: usize,
    by_address: CountsByKey<IpAddr>,
    /// For each torrent, the listening addresses that connected peers have declared.
    listening: HashMap<InfoHash, HashMap<ConnectionId, SocketAddr>>,
}

impl ConnectionRegistry {
    pub fn new(config: &config::SeederConfig) -> Self {
        Self {
            max: config.max_connections,
            max_per_address: config.max_per_address,
            next_id: 0,
            open: 0,
            by_address: CountsByKey::default(),
            listening: HashMap::new(),
        }
    }

    pub fn open(&self) -> usize {
        self.open
    }

    pub fn is_full(&self) -> bool {
        self.open >= self.max
    }

    pub fn has_room_for(&self, ip: IpAddr) -> bool {
        !self.is_full() && self.by_address.get(&client_network(ip)) < self.max_per_address
    }

    /// Registers a new connection and returns its id, or None if the total or per-address limit is
    /// reached.
    pub fn enter(&mut self, ip: IpAddr) -> Option<ConnectionId> {
        if !self.has_room_for(ip) {
            return None;
        }
        self.open += 1;
        self.by_address.add(client_network(ip));
        self.next_id += 1;
        Some(self.next_id)
    }

    pub fn leave(&mut self, ip: IpAddr) {
        self.open -= 1;
        self.by_address.subtract(&client_network(ip));
    }

    pub fn set_listening(
        &mut self,
        infohash: InfoHash,
        id: ConnectionId,
        address: Option<SocketAddr>,
    ) {
        let swarm = self.listening.entry(infohash).or_default();
        match address {
            Some(address) => swarm.insert(id, address),
            None => swarm.remove(&id),
        };
        if swarm.is_empty() {
            self.listening.remove(&infohash);
        }
    }

    pub fn listening(&self, infohash: InfoHash) -> impl Iterator<Item = SocketAddr> {
        self.listening.get(&infohash).into_iter().flat_map(|swarm| swarm.values().copied())
    }
}
