//! Builds the parts from the config, starts them, and stops them in order.

pub mod backup;
mod chores;
mod data_dir;

mod listen;
mod offline;

use std::{net::SocketAddr, path::Path, sync::Arc};

use anyhow::{Context, Result, anyhow};
use futures_util::FutureExt;
use nostr::Keys;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use self::data_dir::DataDir;
pub use self::{data_dir::InUse, offline::Offline};
use crate::{
    announce::{Announce, Discovery, Signer},
    catalog::Catalog,
    config::{Config, PublicUrl, reachable},
    content::Owner,
    fetch::Fetcher,
    health::{self, Health, Running},
    http::{self, Gateway},
    jobs::Workers,
    library::{Importer, Library, Mirroring, Origins, Policy, Retention, keep_mirroring},
    limits::Limits,
    media::{Media, Thumbnail, Transcode},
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
        listen::raise_file_limit();
        let geo = config.tracker.geoip_database.as_deref().map(open_geo).transpose()?;
        let data_dir = DataDir::open(&config.data_dir)?;
        let listener = listen::http(config)?;
        let sockets = listen::swarm(config)?;
        let address = listener.local_addr()?;
        let (library, keys) = open_library(config, &data_dir).await?;
        let limits = Limits::new(&config.limits);

        let swarm = Swarm::start(
            config,
            sockets,
            geo,
            &library.store,
            &library.catalog,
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
        let discovery = Discovery::start(config, &announce, swarm.dht.as_ref()).await?;
        let workers = start_workers(config, &library, announce, &swarm).await?;
        let (news, local) = (discovery.news(), format!("http://{}", reachable(address)).parse()?);
        let running = Running { library: Arc::clone(&library), swarm, discovery, http: address };
        let health = Arc::new(Health::new(running.clone())?);
        let gateway = Gateway::new(
            running.clone(),
            Arc::clone(&health),
            Arc::clone(&limits),
            links.clone(),
            config.clone(),
            keys.public_key(),
        );
        let sign_in_link = gateway.sign_in_link(keys.public_key());

        let stop = CancellationToken::new();
        let chores = [
            chores::keep_house(Arc::clone(&library)).boxed(),
            chores::keep_expiring(Arc::clone(&library)).boxed(),
            chores::keep_indexing(Arc::clone(&library)).boxed(),
            chores::keep_saving_reads(Arc::clone(&library)).boxed(),
            health::keep_watch(health, config.health.clone()).boxed(),
            limits.keep_forgetting().boxed(),
            keep_mirroring(
                Arc::clone(&library),
                config.clone(),
                Owner::Key(keys.public_key()),
                news,
                local,
            )
            .boxed(),
        ];
        let scrub = config
            .storage
            .scrub
            .then(|| chores::keep_scrubbing(library, config.storage.clone()).boxed());
        for chore in chores.into_iter().chain(scrub) {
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
        tokio::select! {
            _ = self.http => {}
            () = out_of_time => tracing::warn!("cutting off the transfers that are still under way"),
        }
        chores::save_reads(&library).await;
        library.store.settle().await;
        library.catalog.close().await;
    }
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
    let shelves = Shelves::new(&data_dir.path, keyring::unlock_or_create(config)?);
    let keys = data_dir.keys(config)?;
    let disk = Disk::open(shelves, config.storage.min_free.map(|size| size.0))
        .with_context(|| format!("cannot prepare {}", data_dir.path.display()))?;
    let path = data_dir.catalog();
    let catalog =
        Catalog::open(&path).await.with_context(|| format!("cannot open {}", path.display()))?;
    backup::name_store(&catalog).await;
    let store = Arc::new(Store::new(disk, catalog.clone(), config));
    let fetcher = Fetcher::new(&config.fetch);
    let library = Library {
        origins: Origins::new(&config.fetch, &fetcher),
        fetcher,
        media: Media::new(Arc::clone(&store), catalog.clone(), config),
        policy: Policy::new(config, keys.public_key(), &catalog.bans().await?),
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
    workers.start(announce, 1).await?;
    workers.start(Thumbnail(Arc::clone(media)), config.images.workers).await?;
    workers
        .start(
            Transcode(Arc::clone(media)),
            if config.video.enabled { config.video.workers } else { 0 },
        )
        .await?;
    let importer = Importer {
        library: Arc::clone(library),
        dht: swarm.dht.clone(),
        mirrors: config.fetch.mirrors.clone(),
    };
    workers.start(Mirroring(importer.clone()), 1).await?;
    workers.start(importer, config.fetch.workers).await?;
    if let Some(issue) = media.issue() {
        tracing::warn!("{issue}");
    }
    Ok(workers)
}
