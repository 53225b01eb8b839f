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
    geo::GeoIpDatabase,
    peer_id::PeerId,
    table::{AnnounceEvent, AnnounceRequest, PeerTable, PeerTransport, SwarmCounts},
};
use crate::{
    catalog::{ClusterPeer, ClusterPeerTable},
    content::InfoHash,
};

/// The most peers of one swarm that are read from the catalog for one announce.
const SAMPLE_SIZE: usize = 200;
const DATABASE_TIMEOUT: Duration = Duration::from_secs(1);
const SIGNAL_POLL_INTERVAL: Duration = Duration::from_millis(200);

/// Synchronises this gateway's peer table with the peers that all gateways record in the shared
/// catalog.
pub struct ClusterSwarms {
    pub shared_peers: ClusterPeerTable,
    pub table: Arc<PeerTable>,
    pub geo: Option<Arc<GeoIpDatabase>>,
}

fn peer(address: SocketAddr, id: PeerId, transport: PeerTransport, is_seed: bool) -> ClusterPeer {
    let is_webrtc = transport == PeerTransport::WebRtc;
    ClusterPeer { address, id, is_webrtc, is_seed, time_left: transport.lifetime(), gateway: None }
}

impl ClusterSwarms {
    /// Records an announce in the catalog, then refreshes the swarm in the peer table. Writing
    /// before reading ensures that when two peers announce at once, at least one finds the other.
    /// Returns the swarm's seeders and leechers across all gateways, or None if the database failed
    /// or timed out.
    pub async fn announce(
        &self,
        announce: &AnnounceRequest,
        address: SocketAddr,
        transport: PeerTransport,
        is_ours: bool,
    ) -> Option<SwarmCounts> {
        let AnnounceRequest { infohash, peer_id, event, is_seed, .. } = *announce;
        let announcer =
            peer(address, peer_id, transport, is_seed || event == AnnounceEvent::Completed);
        let writing = async {
            match event {
                AnnounceEvent::Stopped => self.shared_peers.leave_swarm(infohash, &announcer).await,
                _ if self.table.has_room_for(infohash, &announcer, is_ours) => {
                    self.shared_peers.enter_swarm(infohash, &announcer).await
                }
                _ => Ok(()),
            }
        };
        timeout(DATABASE_TIMEOUT, writing).await.ok()?.ok()?;
        self.refresh(infohash, transport, is_ours, Some(&announcer)).await
    }

    pub async fn refresh(
        &self,
        infohash: InfoHash,
        transport: PeerTransport,
        is_ours: bool,
        announcer: Option<&ClusterPeer>,
    ) -> Option<SwarmCounts> {
        let reading =
            self.shared_peers.swarm(infohash, transport == PeerTransport::WebRtc, SAMPLE_SIZE);
        let (peers, counts) = timeout(DATABASE_TIMEOUT, reading).await.ok()?.ok()?;
        let with_position = |peer: ClusterPeer| {
            (self.geo.as_ref().and_then(|geo| geo.locate(peer.address.ip())), peer)
        };
        let peers: Vec<_> = peers.into_iter().map(with_position).collect();
        self.table.replace_announced_peers(
            (infohash, transport),
            is_ours,
            &peers,
            announcer,
            Instant::now(),
        );
        let [seeders, leechers] = counts.map(|count| count.try_into().unwrap_or(u32::MAX));
        Some(SwarmCounts { seeders, leechers, completed: 0 })
    }

    /// Queues a WebRTC offer or answer for a browser that is connected to another gateway. Returns
    /// false if no gateway has that browser, or if the database failed or timed out.
    pub async fn signal(&self, infohash: InfoHash, to: PeerId, text: &str) -> bool {
        matches!(
            timeout(DATABASE_TIMEOUT, self.shared_peers.send_signal(infohash, &to, text)).await,
            Ok(Ok(true))
        )
    }

    pub async fn remove_webrtc_peer(&self, infohash: InfoHash, id: PeerId, address: SocketAddr) {
        let _ = self
            .shared_peers
            .leave_swarm(infohash, &peer(address, id, PeerTransport::WebRtc, false))
            .await;
    }

    /// Polls the catalog for WebRTC offers and answers that other gateways have queued, and
    /// delivers them to the browsers connected here.
    pub async fn keep_delivering(self: Arc<Self>) {
        loop {
            sleep(SIGNAL_POLL_INTERVAL).await;
            if self.table.has_browsers() {
                for (infohash, to, text) in
                    self.shared_peers.take_signals().await.unwrap_or_default()
                {
                    let _ =
                        self.table.webrtc_peer(infohash, to).map(|outbox| outbox.try_send(text));
                }
            }
        }
    }
}
