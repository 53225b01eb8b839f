//! Builds the parts from the config, starts them, and stops them in order.

pub mod backup;
mod chores;
mod data_dir;
mod home;
mod listen;
pub mod migrate;
mod offline;
mod open_files;
pub mod recover;

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    path::Path,
    sync::Arc,
};

use anyhow::{Context, Result, anyhow};
use futures_util::FutureExt;
use nostr::Keys;
use tokio::task::{JoinHandle, JoinSet};
use tokio_util::sync::CancellationToken;
use url::Url;

use self::data_dir::DataDir;
pub use self::{data_dir::InUse, offline::Offline};
use crate::{
    announce::{Announce, Discovery, Signer},
    catalog::Member,
    cluster::Cluster,
    config::{Config, PublicUrl, Role, reachable},
    content::Owner,
    fetch::{Fetcher, Relays},
    health::{self, Health, Running},
    http::{self, Gateway},
    jobs::Workers,
    library::{Importer, Library, Mirroring, Origins, Policy, Retention, keep_mirroring},
    limits::Limits,
    media::{Media, Thumbnail, Transcode},
    replica::{Replicas, Replicate},
    store::{Disk, Shelves, Store, keyring},
    swarm::{Addresses, Geo, Swarm},
    torrent::Links,
};

pub struct App {
    pub running: Running,
    pub links: Links,
    pub keys: Keys,
    /// Signs a browser in as the gateway's own key, once.
    pub sign_in_link: String,
    workers: Workers,
    http: JoinHandle<()>,
    stop: CancellationToken,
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
        let (library, keys) = open_library(config, &data_dir).await?;
        let limits = Limits::new(&config.limits);
        let cluster = Cluster::new(library.catalog.clone(), config);

        let swarm = Swarm::start(
            config,
            sockets,
            geo,
            &library.store,
            &library.catalog,
            &cluster,
            limits.bandwidth.clone(),
        )?;
        let links = links(config, address, swarm.addresses);
        let announce = Announce {
            store: Arc::clone(&library.store),
            catalog: library.catalog.clone(),
            media: Arc::clone(&library.media),
            links: links.clone(),
            keys: keys.clone(),
            transport: Signer::transport(&keys).id(),
        };
        let discovery = Discovery::start(config, &announce, swarm.dht.as_ref(), &cluster).await?;
        let workers = start_workers(config, &library, announce, &swarm).await?;
        let (news, local) = (discovery.news(), format!("http://{}", reachable(address)).parse()?);
        let running = Running {
            library: Arc::clone(&library),
            swarm,
            discovery,
            cluster: Arc::clone(&cluster),
            http: address,
        };
        let health = Arc::new(Health::new(running.clone())?);
        let gateway = Gateway::new(
            running.clone(),
            Arc::clone(&health),
            Arc::clone(&limits),
            links.clone(),
            config.clone(),
            keys.public_key(),
        );
        let sign_in_link = gateway.sign_in_link(keys.public_key()).await?;

        let stop = CancellationToken::new();
        let mut chores = vec![
            chores::keep_saving_reads(Arc::clone(&library)).boxed(),
            health::keep_watch(health, config.health.clone()).boxed(),
            limits.keep_forgetting().boxed(),
            chores::review_store(Arc::clone(&library)).boxed(),
            Arc::clone(&library.store).keep_retrying_sweeps().boxed(),
        ];
        if config.is_shared() {
            let (swarm, neighbour, role) =
                (Arc::clone(&running.swarm), database_address(config).await, config.role);
            let us = move || {
                if role == Role::Worker { Member::default() } else { swarm.member(neighbour) }
            };
            cluster.beat(us()).await;
            chores.extend([
                Arc::clone(&cluster).keep_beating(us).boxed(),
                chores::keep_listening(
                    Arc::clone(&library),
                    Arc::clone(&running.discovery.channels),
                )
                .boxed(),
                chores::keep_own_house(
                    Arc::clone(&library),
                    Arc::clone(&cluster),
                    config.tracker.max_peers,
                )
                .boxed(),
            ]);
        }
        let (config, owner) = (config.clone(), Owner::Key(keys.public_key()));
        let periodic = move || {
            let library = || Arc::clone(&library);
            let mut chores = JoinSet::new();
            chores.spawn(chores::keep_house(library()));
            chores.spawn(chores::keep_expiring(library()));
            chores.spawn(chores::keep_indexing(library()));
            chores.spawn(keep_mirroring(
                library(),
                config.clone(),
                owner,
                news.clone(),
                Url::clone(&local),
            ));
            if let Some(replicas) = library().replicas.clone() {
                chores.spawn(replicas.keep_auditing());
            }
            if config.storage.scrub {
                chores.spawn(chores::keep_scrubbing(library(), config.storage.clone()));
            }
            async move { while chores.join_next().await.is_some() {} }
        };
        for chore in chores.into_iter().chain([cluster.while_leading(periodic).boxed()]) {
            tokio::spawn(stop.clone().run_until_cancelled_owned(chore));
        }
        let http = tokio::spawn(http::serve(listener, gateway, stop.clone()));
        Ok(Self { running, links, keys, sign_in_link, workers, http, stop, _data_dir: data_dir })
    }

    /// Stops taking requests, and lets those under way finish until `out_of_time`. What is cut off
    /// was never acknowledged.
    pub async fn stop(self, out_of_time: impl Future<Output = ()>) {
        self.stop.cancel();
        let Running { library, swarm, discovery, .. } = self.running;
        tokio::join!(discovery.stop(), swarm.stop(), self.workers.stop());
        // At once, so that the others stop naming our seeder, and one takes over the periodic work.
        leave(&library).await;
        tokio::select! {
            _ = self.http => {}
            () = out_of_time => tracing::warn!("cutting off the transfers that are still under way"),
        }
        chores::save_reads(&library).await;
        close(&library).await;
    }
}

/// If the database is away, the others notice by themselves.
async fn leave(library: &Library) {
    if library.catalog.is_shared() {
        let _ = library.catalog.leave().await;
    }
}

async fn close(library: &Library) {
    library.store.committer().settle().await;
    leave(library).await;
    library.catalog.close().await;
}

/// It is on the network that the gateways have in common.
async fn database_address(config: &Config) -> IpAddr {
    let host =
        config.storage.database_url.as_ref().and_then(|url| url.0.host_str()).unwrap_or_default();
    let found =
        tokio::net::lookup_host(format!("{host}:0")).await.ok().and_then(|mut found| found.next());
    found.map_or(Ipv4Addr::LOCALHOST.into(), |address| address.ip())
}

fn links(config: &Config, http: SocketAddr, swarm: Addresses) -> Links {
    let base = config
        .http
        .public_url
        .as_ref()
        .map_or_else(|| format!("http://{}", reachable(http)), PublicUrl::origin);
    let outside = |bound: SocketAddr| match config.swarm_host() {
        Some(host) => format!("{host}:{}", bound.port()),
        None => reachable(bound).to_string(),
    };
    let trackers = vec![
        format!("{base}/announce"),
        format!("udp://{}/announce", outside(swarm.tracker)),
        format!("{}/announce", base.replacen("http", "ws", 1)),
    ];
    Links { base, trackers, peer: Some(outside(swarm.seeder)) }
}

fn open_geo(path: &Path) -> Result<Geo> {
    Geo::open(path).map_err(|error| {
        anyhow!(
            "cannot read {} as a MaxMind database (tracker.geoip_database): {error}",
            path.display()
        )
    })
}

/// The encryption key is checked before anything in the folder is touched.
async fn open_library(config: &Config, data_dir: &DataDir) -> Result<(Arc<Library>, Keys)> {
    let open_disk = |sealing| {
        Disk::open(
            Shelves::new(&data_dir.path, sealing),
            config.storage.min_free.map(|size| size.0),
        )
        .with_context(|| format!("cannot prepare {}", data_dir.path.display()))
    };
    let bucket = home::open_bucket(config)?;
    let open_catalog = async || {
        home::refuse_taken_bucket(config, data_dir, bucket.as_ref()).await?;
        let catalog = home::open_catalog(config, data_dir).await?;
        home::check(config, &catalog, bucket.as_ref()).await.map(|()| catalog)
    };
    let (keys, disk, catalog) = if config.is_shared() {
        let catalog = open_catalog().await?;
        let (keys, sealing) = home::join(config, &catalog, data_dir).await?;
        (keys, open_disk(sealing)?, catalog)
    } else {
        // On a full disk, opening the disk makes room for the catalog.
        let sealing = keyring::unlock_or_create(config)?;
        let (disk, catalog) = (open_disk(sealing)?, open_catalog().await?);
        (data_dir.keys(config)?, disk, catalog)
    };
    let keyring = home::keyring_text(config, &catalog).await?;
    let replicas = Replicas::new(config, &keys, catalog.clone(), &disk.shelves.sealing, keyring);
    let store = Store::new(disk, bucket, catalog.clone(), config);
    let store = Arc::new(store.with_spares(replicas.as_ref().map(Replicas::spares)));
    store.audit().note_leftovers().await?;
    let fetcher = Fetcher::new(&config.fetch);
    let library = Library {
        origins: Origins::new(&config.fetch, &fetcher),
        fetcher,
        media: Media::new(Arc::clone(&store), catalog.clone(), config),
        policy: Policy::open(config, keys.public_key(), &catalog).await?,
        replicas,
        retention: Retention::open(&config.retention, &catalog).await?,
        store,
        catalog,
    };
    Ok((Arc::new(library), keys))
}

async fn start_workers(
    config: &Config,
    library: &Arc<Library>,
    announce: Announce,
    swarm: &Swarm,
) -> Result<Workers> {
    let (workers, media) = (Workers::new(library.catalog.clone()), &library.media);
    // Announcements name a seeder, which a worker has not.
    workers.start(announce, usize::from(config.role != Role::Worker)).await?;
    if config.role == Role::Server {
        return Ok(workers);
    }
    workers.start(Thumbnail(Arc::clone(media)), config.images.workers).await?;
    let transcoders = if config.video.enabled { config.video.workers } else { 0 };
    workers.start(Transcode(Arc::clone(media)), transcoders).await?;
    if let Some(replicas) = library.replicas.clone() {
        workers.start(Replicate { replicas, store: Arc::clone(&library.store) }, 1).await?;
    }
    let importer = Importer {
        library: Arc::clone(library),
        dht: swarm.dht.clone(),
        mirrors: config.fetch.mirrors.clone(),
        relays: Relays::of(&config.nostr),
    };
    workers.start(Mirroring(importer.clone()), 1).await?;
    workers.start(importer, config.fetch.workers).await?;
    if let Some(issue) = media.issue() {
        tracing::warn!("{issue}");
    }
    Ok(workers)
}
