//! Shares swarms between the gateways of a cluster, so that peers who announce to different
//! gateways find each other. The shared catalog lists all peers, and a gateway copies a swarm from
//! the catalog into its own peer table before answering an announce. If the database is slow or
//! unavailable, the gateway answers from its peer table as it is.

use std::{
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::time::{sleep, timeout};

use super::{
    geo::Geo,
    peer_id::PeerId,
    table::{Announce, Counts, Event, Table, Transport},
};
use crate::{
    catalog::{Catalog, SharedPeer},
    content::InfoHash,
};

/// The most peers of one swarm that are read from the catalog for one announce.
const SAMPLE: usize = 200;
const PATIENCE: Duration = Duration::from_secs(1);
const SIGNALS_EVERY: Duration = Duration::from_millis(200);

/// Synchronises this gateway's peer table with the peers that all gateways record in the shared
/// catalog.
pub struct SharedSwarms {
    pub catalog: Catalog,
    pub table: Arc<Table>,
    pub geo: Option<Arc<Geo>>,
}

fn peer(address: SocketAddr, id: PeerId, transport: Transport, is_seed: bool) -> SharedPeer {
    let is_webrtc = transport == Transport::WebRtc;
    SharedPeer { address, id, is_webrtc, is_seed, time_left: transport.lifetime(), gateway: None }
}

impl SharedSwarms {
    /// Records an announce in the catalog, then refreshes the swarm in the peer table. Writing
    /// before reading ensures that when two peers announce at once, at least one finds the other.
    /// Returns the swarm's seeders and leechers across all gateways, or None if the database failed
    /// or timed out.
    pub async fn announce(
        &self,
        announce: &Announce,
        address: SocketAddr,
        transport: Transport,
        is_ours: bool,
    ) -> Option<Counts> {
        let Announce { infohash, peer_id, event, is_seed, .. } = *announce;
        let asker = peer(address, peer_id, transport, is_seed || event == Event::Completed);
        let writing = async {
            match event {
                Event::Stopped => self.catalog.leave_swarm(infohash, &asker).await,
                _ if self.table.has_place_for(infohash, &asker, is_ours) => {
                    self.catalog.enter_swarm(infohash, &asker).await
                }
                _ => Ok(()),
            }
        };
        timeout(PATIENCE, writing).await.ok()?.ok()?;
        self.refresh(infohash, transport, is_ours, Some(&asker)).await
    }

    pub async fn refresh(
        &self,
        infohash: InfoHash,
        transport: Transport,
        is_ours: bool,
        asker: Option<&SharedPeer>,
    ) -> Option<Counts> {
        let reading = self.catalog.swarm(infohash, transport == Transport::WebRtc, SAMPLE);
        let (peers, counts) = timeout(PATIENCE, reading).await.ok()?.ok()?;
        let place = |peer: SharedPeer| {
            (self.geo.as_ref().and_then(|geo| geo.locate(peer.address.ip())), peer)
        };
        let peers: Vec<_> = peers.into_iter().map(place).collect();
        self.table.adopt((infohash, transport), is_ours, &peers, asker, Instant::now());
        let [seeders, leechers] = counts.map(|count| count.try_into().unwrap_or(u32::MAX));
        Some(Counts { seeders, leechers, completed: 0 })
    }

    /// Queues a WebRTC offer or answer for a browser that is connected to another gateway. Returns
    /// false if no gateway has that browser, or if the database failed or timed out.
    pub async fn signal(&self, infohash: InfoHash, to: PeerId, text: &str) -> bool {
        matches!(
            timeout(PATIENCE, self.catalog.send_signal(infohash, &to, text)).await,
            Ok(Ok(true))
        )
    }

    pub async fn hang_up(&self, infohash: InfoHash, id: PeerId, address: SocketAddr) {
        let _ =
            self.catalog.leave_swarm(infohash, &peer(address, id, Transport::WebRtc, false)).await;
    }

    /// Polls the catalog for WebRTC offers and answers that other gateways have queued, and
    /// delivers them to the browsers connected here.
    pub async fn keep_delivering(self: Arc<Self>) {
        loop {
            sleep(SIGNALS_EVERY).await;
            if self.table.has_browsers() {
                for (infohash, to, text) in self.catalog.take_signals().await.unwrap_or_default() {
                    let _ =
                        self.table.webrtc_peer(infohash, to).map(|outbox| outbox.try_send(text));
                }
            }
        }
    }
}
