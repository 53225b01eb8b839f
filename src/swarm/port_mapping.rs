//! Asks a home router, through UPnP, to forward the BitTorrent ports. The HTTP port is not
//! forwarded, because the operator should put it behind a TLS proxy.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use igd_next::{
    AddPortError, PortMappingProtocol as Protocol, SearchError, SearchOptions,
    aio::{
        Gateway,
        tokio::{Tokio, search_gateway},
    },
};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::{seeder_address::route_to, sockets::SwarmAddresses};

const LEASE_SECONDS: u32 = 3600;
const RENEW_INTERVAL: Duration = Duration::from_secs(20 * 60);
const RETRY_DELAY: Duration = Duration::from_secs(60);
const ROUTER_TIMEOUT: Duration = Duration::from_secs(30);

/// Why the ports could not be forwarded through UPnP.
#[derive(Debug, thiserror::Error)]
enum PortMappingError {
    #[error("no UPnP router was found ({0})")]
    NoRouter(SearchError),
    #[error("there is no route to the router")]
    NoRoute,
    #[error("the router does not answer")]
    TimedOut,
    #[error("the router refused {protocol} port {port} ({cause})")]
    Refused { protocol: Protocol, port: u16, cause: AddPortError },
}

/// Keeps the UPnP port forwardings alive, and removes them at shutdown.
pub struct PortMapping {
    ports: Vec<(Protocol, SocketAddr)>,
    issue: Mutex<Option<String>>,
}

impl PortMapping {
    pub fn new(addresses: SwarmAddresses) -> Arc<Self> {
        let udp = [addresses.seeder, addresses.tracker]
            .into_iter()
            .chain(addresses.dht)
            .map(|address| (Protocol::UDP, address));
        let ports = [(Protocol::TCP, addresses.seeder)].into_iter().chain(udp);
        Arc::new(Self {
            ports: ports.filter(|(_, address)| !address.ip().is_loopback()).collect(),
            issue: Mutex::default(),
        })
    }

    pub fn issue(&self) -> Option<String> {
        self.issue.lock().clone()
    }

    pub async fn run(self: Arc<Self>, stop: CancellationToken) {
        if self.ports.is_empty() {
            *self.issue.lock() = Some(
                "seeder.port_mapping has nothing to map while seeder.listen is a loopback address"
                    .into(),
            );
            return;
        }
        let mut router = None;
        stop.run_until_cancelled(self.keep_mapped(&mut router)).await;
        if let Some(router) = router {
            let removals = self
                .ports
                .iter()
                .map(|(protocol, address)| router.remove_port(*protocol, address.port()));
            let _ = timeout(Duration::from_secs(2), futures_util::future::join_all(removals)).await;
        }
    }

    async fn keep_mapped(&self, router: &mut Option<Gateway<Tokio>>) {
        loop {
            let outcome = timeout(ROUTER_TIMEOUT, self.map(router))
                .await
                .unwrap_or(Err(PortMappingError::TimedOut));
            let pause = if outcome.is_ok() { RENEW_INTERVAL } else { RETRY_DELAY };
            *self.issue.lock() = outcome
                .err()
                .map(|cause| format!("port mapping failed: {cause}; forward the ports by hand"));
            sleep(pause).await;
        }
    }

    async fn map(&self, router: &mut Option<Gateway<Tokio>>) -> Result<(), PortMappingError> {
        let found = search_gateway(SearchOptions::default()).await;
        let router = router.insert(found.map_err(PortMappingError::NoRouter)?);
        let here = route_to(router.addr.ip()).ok_or(PortMappingError::NoRoute)?;
        for &(protocol, bound) in &self.ports {
            let local = SocketAddr::new(
                if bound.ip().is_unspecified() { here } else { bound.ip() },
                bound.port(),
            );
            let add = |lease| router.add_port(protocol, bound.port(), local, lease, "Seedhead");
            let added = match add(LEASE_SECONDS).await {
                Err(AddPortError::OnlyPermanentLeasesSupported) => add(0).await,
                added => added,
            };
            added.map_err(|cause| PortMappingError::Refused {
                protocol,
                port: bound.port(),
                cause,
            })?;
        }
        Ok(())
    }
}
