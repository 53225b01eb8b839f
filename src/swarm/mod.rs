//! The gateway's BitTorrent services: the seeder, the tracker and the DHT node.
//!
//! No state is kept per stored torrent. A torrent is looked up when a packet names it, so an idle
//! torrent costs nothing. All swarm state is in memory and is safe to lose, because peers announce
//! again.

mod cluster_swarms;
mod compact;
mod dht;
mod geo;
mod key_counter;
mod lsd;
mod peer_id;
mod port_mapping;
mod rank;
mod responder;
mod seeder;
mod seeder_address;
mod sockets;
mod table;
pub mod tracker;

use std::{net::IpAddr, sync::Arc};

pub use dht::{Dht, DhtLookupClient, DhtStats, MutableItem};
pub use geo::GeoIpDatabase;
pub use lsd::GROUP as LOCAL_DISCOVERY_GROUP;
pub use peer_id::{PeerId, SEEDER_ID_PREFIX, new_peer_id};
pub use seeder::{Seeder, extension, wire};
pub use sockets::{SwarmAddresses, SwarmSockets};
pub use table::SwarmCounts;

use self::{
    cluster_swarms::ClusterSwarms, port_mapping::PortMapping, responder::UdpResponder,
    seeder_address::SeederAddress, table::PeerTable, tracker::Tracker,
};
use crate::{
    catalog::{ClusterMember, ClusterPeerTable},
    cluster::Cluster,
    config::Config,
    gate::ReadGate,
    limits::BandwidthLimiter,
    supervisor::Supervisor,
};

/// The gateway's running BitTorrent services and their background tasks.
pub struct BitTorrentServices {
    pub addresses: SwarmAddresses,
    pub tracker: Arc<Tracker>,
    pub seeder: Arc<Seeder>,
    pub dht: Option<Arc<Dht>>,
    seeder_address: Arc<SeederAddress>,
    port_mapping: Option<Arc<PortMapping>>,
    tasks: Supervisor,
}

impl BitTorrentServices {
    #[expect(clippy::too_many_arguments, reason = "each is a different service")]
    pub fn start(
        config: &Config,
        sockets: SwarmSockets,
        geo: Option<GeoIpDatabase>,
        gate: &ReadGate,
        shared_peers: Option<ClusterPeerTable>,
        cluster: &Arc<Cluster>,
        bandwidth: Option<Arc<BandwidthLimiter>>,
        tasks: Supervisor,
    ) -> std::io::Result<Arc<Self>> {
        let addresses = SwarmAddresses {
            seeder: sockets.seeder.local_addr()?,
            tracker: sockets.tracker.local_addr()?,
            dht: sockets.dht.map(Into::into),
        };
        let seeder_address = Arc::new(SeederAddress::new(
            addresses.seeder,
            config.swarm_host(),
            config.seeder.public_host.is_some(),
        ));
        let table = Arc::new(PeerTable::new(config.tracker.max_peers));
        let geo = geo.map(Arc::new);
        let dht = sockets
            .dht
            .map(|address| Dht::new(config, address, gate, &table, &seeder_address, geo.clone()));
        let shared = shared_peers.map(|shared_peers| {
            Arc::new(ClusterSwarms { shared_peers, table: Arc::clone(&table), geo: geo.clone() })
        });
        let sharing = shared.clone().map(|swarms| (swarms, Arc::clone(cluster)));
        let swarm = Self {
            addresses,
            tracker: Tracker::new(config, gate, &table, &seeder_address, dht.clone(), geo, sharing),
            seeder: Seeder::new(
                &config.seeder,
                gate,
                &table,
                &seeder_address,
                dht.clone(),
                bandwidth,
            ),
            dht,
            seeder_address,
            port_mapping: config.seeder.port_mapping.then(|| PortMapping::new(addresses)),
            tasks,
        };

        let tasks = &swarm.tasks;
        tasks.spawn_finite(
            "public address look-up",
            Arc::clone(&swarm.seeder_address).keep_resolving(),
        );
        tasks.spawn("peer expiry", table.keep_expiring());
        tasks.spawn_finite(
            "swarm removal",
            Arc::clone(&swarm.tracker).forget_removed(gate.subscribe()),
        );
        tasks.spawn(
            "UDP tracker",
            tracker::udp::serve(UdpResponder::new(sockets.tracker)?, Arc::clone(&swarm.tracker)),
        );
        tasks.spawn(
            "seeder",
            Arc::clone(&swarm.seeder).serve(sockets.seeder, UdpResponder::new(sockets.utp)?),
        );
        if let Some(swarms) = shared {
            tasks.spawn("cluster swarms", swarms.keep_delivering());
        }
        if let Some(socket) = sockets.local_discovery {
            tasks.spawn(
                "local discovery",
                lsd::serve(socket, addresses.seeder.port(), gate.clone()),
            );
        }
        // The DHT and the port mapping clean up at shutdown, so they get the stop token instead of
        // being cancelled.
        if let Some(dht) = &swarm.dht {
            tasks.spawn_graceful("DHT", |stop| Arc::clone(dht).run(Arc::clone(cluster), stop));
        }
        if let Some(mapping) = &swarm.port_mapping {
            let mapping = Arc::clone(mapping);
            tasks.spawn_graceful("port mapping", |stop| async move {
                // This returns at once if no port needs to be mapped, which is not a failure.
                mapping.run(stop.clone()).await;
                stop.cancelled().await;
            });
        }
        Ok(Arc::new(swarm))
    }

    /// Stops all services. Peer connections are closed without draining, because clients resume by
    /// themselves.
    pub async fn stop(&self) {
        self.tasks.stop().await;
    }

    /// Describes our seeder to the other gateways of the cluster, whose trackers return it to
    /// peers. The addresses are those that a client at `neighbour` would be given.
    pub fn cluster_member(&self, neighbour: IpAddr) -> ClusterMember {
        ClusterMember {
            peer_id: self.seeder_address.peer_id,
            addresses: self.seeder_address.for_client(neighbour),
            settings: None,
        }
    }

    /// Lists the known problems that may keep remote peers from reaching the seeder.
    pub fn reachability_issues(&self) -> Vec<String> {
        self.seeder_address
            .issue()
            .into_iter()
            .chain(self.port_mapping.as_ref().and_then(|mapping| mapping.issue()))
            .collect()
    }
}
