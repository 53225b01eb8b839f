//! Starts all the services of a gateway from its settings, and stops them in order.

use std::{path::Path, sync::Arc};

use anyhow::{Result, anyhow};
use nostr::Keys;

use super::{
    addresses,
    background::BackgroundTasks,
    data_dir::DataDir,
    listen, open_files,
    services::{self, OpenedLibrary},
};
use crate::{
    announce::{AnnounceJob, Ed25519Signer, NostrAndFeedTasks},
    cluster::Cluster,
    config::{ClusterRole, Config},
    fetch::NostrRelayLookup,
    health::{HealthChecker, RunningServices},
    http::{self, Gateway, GatewayServices, OneTimeTokenStorage},
    jobs::JobWorkerPool,
    library::{ImportHandler, ImportSettings, Library, MirrorHandler, StorageServices},
    limits::RateLimiters,
    media::{ThumbnailJob, TranscodeJob},
    replica::ReplicateJob,
    supervisor::Supervisor,
    swarm::{BitTorrentServices, GeoIpDatabase},
    torrent::GatewayLinks,
};

/// A running gateway: its HTTP server, BitTorrent services, job workers and background tasks.
pub struct App {
    pub running: RunningServices,
    pub library: Arc<Library>,
    pub links: GatewayLinks,
    pub keys: Keys,
    /// A one-time link that signs a browser in as the gateway's own key.
    pub sign_in_link: String,
    workers: JobWorkerPool,
    /// The periodic tasks. The groups of all other tasks are children of this group.
    supervisor: Supervisor,
    http_server: Supervisor,
    _data_dir: DataDir,
}

impl App {
    pub async fn start(config: &Config) -> Result<Self> {
        let config = &open_files::fit_to_limit(config.clone());
        let geo = config.tracker.geoip_database.as_deref().map(open_geo).transpose()?;
        let data_dir = DataDir::open(config)?;
        let listener = listen::http(config)?;
        let sockets = listen::swarm(config)?;
        let address = listener.local_addr()?;
        let services = services::open_library(config, &data_dir).await?;
        let OpenedLibrary { storage, library, keys } = &services;
        let supervisor = Supervisor::default();
        let limits = RateLimiters::new(&config.limits);
        let cluster = Cluster::new(storage.catalog.clone(), config);

        let swarm = BitTorrentServices::start(
            config,
            sockets,
            geo,
            library.gate(),
            storage.catalog.shared_peers(),
            &cluster,
            limits.bandwidth.clone(),
            supervisor.child(),
        )?;
        let links = addresses::links(config, address, swarm.addresses);
        let announce = AnnounceJob {
            store: Arc::clone(&storage.store),
            catalog: storage.catalog.clone(),
            media: Arc::clone(&storage.media),
            links: links.clone(),
            keys: keys.clone(),
            transport: Ed25519Signer::transport(keys).id(),
        };
        let discovery = NostrAndFeedTasks::start(
            config,
            &announce,
            swarm.dht.as_ref(),
            &cluster,
            supervisor.child(),
        )
        .await?;
        let workers =
            start_workers(config, &services, announce, &swarm, supervisor.child()).await?;
        let running = RunningServices {
            storage: storage.clone(),
            swarm: Arc::clone(&swarm),
            discovery: Arc::clone(&discovery),
            cluster: Arc::clone(&cluster),
            http: address,
        };
        let health = Arc::new(HealthChecker::new(running.clone(), supervisor.clone())?);
        let parts = GatewayServices {
            library: Arc::clone(library),
            swarm,
            discovery,
            cluster,
            health: Arc::clone(&health),
            limits: Arc::clone(&limits),
            links: links.clone(),
            pubkey: keys.public_key(),
            address,
            tickets: OneTimeTokenStorage(storage.catalog.tickets()),
        };
        let gateway = Gateway::new(parts, config.clone());
        let sign_in_link = gateway.sign_in_link(keys.public_key()).await?;

        let OpenedLibrary { library, keys, .. } = services;
        let background = BackgroundTasks {
            config: config.clone(),
            running: running.clone(),
            library: Arc::clone(&library),
            gateway_owner: keys.public_key().into(),
        };
        background.start(&supervisor, health, limits).await?;
        let http_server = supervisor.child();
        http_server.spawn_graceful("HTTP server", |stop| http::serve(listener, gateway, stop));
        Ok(Self {
            running,
            library,
            links,
            keys,
            sign_in_link,
            workers,
            supervisor,
            http_server,
            _data_dir: data_dir,
        })
    }

    /// Stops accepting requests, and lets the requests in progress finish until `out_of_time`. An
    /// upload that is cut off then was never acknowledged, so nothing that was promised is lost.
    pub async fn stop(self, out_of_time: impl Future<Output = ()>) {
        self.supervisor.cancel();
        let RunningServices { storage, swarm, discovery, .. } = self.running;
        tokio::join!(discovery.stop(), swarm.stop(), self.workers.stop());
        // Leave the cluster before the requests have drained, so that the other gateways stop
        // sending peers to our seeder, and one of them takes over the periodic tasks.
        services::leave(&storage).await;
        tokio::select! {
            () = self.http_server.stop() => {}
            () = out_of_time => tracing::warn!("cutting off the transfers that are still under way"),
        }
        super::background::save_read_times(&self.library).await;
        services::close(&storage).await;
    }
}

fn open_geo(path: &Path) -> Result<GeoIpDatabase> {
    GeoIpDatabase::open(path).map_err(|error| {
        anyhow!(
            "cannot read {} as a MaxMind database (tracker.geoip_database): {error}",
            path.display()
        )
    })
}

async fn start_workers(
    config: &Config,
    services: &OpenedLibrary,
    announce: AnnounceJob,
    swarm: &BitTorrentServices,
    tasks: Supervisor,
) -> Result<JobWorkerPool> {
    let StorageServices { store, catalog, media, replicas } = &services.storage;
    let workers = JobWorkerPool::new(catalog.clone(), tasks);
    // An announcement names the seeder of the gateway that signs it, and a worker has no seeder.
    workers.start(announce, usize::from(config.role != ClusterRole::Worker)).await?;
    if config.role == ClusterRole::Server {
        return Ok(workers);
    }
    workers.start(ThumbnailJob(Arc::clone(media)), config.images.workers).await?;
    let transcoders = if config.video.enabled { config.video.workers } else { 0 };
    workers.start(TranscodeJob(Arc::clone(media)), transcoders).await?;
    if let Some(replicas) = replicas.clone() {
        workers.start(ReplicateJob { replicas, store: Arc::clone(store) }, 1).await?;
    }
    let importer = ImportHandler {
        imports: Arc::clone(services.library.imports()),
        settings: ImportSettings {
            dht: swarm.dht.clone(),
            mirrors: config.fetch.mirrors.clone(),
            relays: NostrRelayLookup::of(&config.nostr),
        },
    };
    workers.start(MirrorHandler(importer.clone()), 1).await?;
    workers.start(importer, config.fetch.workers).await?;
    if let Some(issue) = media.issue() {
        tracing::warn!("{issue}");
    }
    Ok(workers)
}
