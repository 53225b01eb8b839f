//! `seedhead get`. What is fetched is kept as `<target>.part`, and gets its name only once it is
//! whole and verified.

mod files;
mod plain;
mod swarm;
mod target;

use std::{
    net::SocketAddr,
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use reqwest::{Method, header};
use serde::Serialize;

use super::{Options, client, note, progress, say};
use crate::{
    backoff::Backoff,
    config::{Config, Proxy, Rate, Size, from_text},
    content::{ContentId, InfoHash, printable},
    fetch::{Bookmark, Fault, Fetcher, Head, Relays, Source, Web, is_encoded},
    torrent::{MAX_METAINFO, Metainfo},
};

/// For a server that has just answered, and may be restarting.
const RETRY_FOR: Duration = Duration::from_secs(10);
const BACKOFF: Backoff = Backoff::doubling(Duration::from_millis(250), Duration::from_secs(1));

#[derive(clap::Args)]
pub struct Get {
    /// A URL, a magnet, a .torrent, a blossom: URI, or a SHA-256 or an infohash at --server
    source: String,
    /// Where to put it, or a folder to put it in [default: its own name, here]
    #[arg(short, long, value_name = "PATH")]
    output: Option<PathBuf>,
    /// Go on uploading to other peers afterwards, until stopped
    #[arg(long)]
    seed: bool,
    /// Download no faster than this, such as "5 MB/s"
    #[arg(long, visible_alias = "rate-limit", value_name = "RATE", value_parser = from_text::<Rate>)]
    limit_rate: Option<Rate>,
    /// Refuse what is larger than this
    #[arg(long, value_name = "SIZE", value_parser = from_text::<Size>, default_value = "10 TB")]
    max_size: Size,
    /// The SHA-256 that the file must have
    #[arg(long, value_name = "HASH")]
    sha256: Option<ContentId>,
    /// Send everything through this SOCKS5 proxy, such as socks5://127.0.0.1:9050
    #[arg(long, value_name = "URL")]
    proxy: Option<Proxy>,
    /// A Nostr relay to ask for the servers of a blossom: URI's author [default: nostr.relays]
    #[arg(long, value_name = "URL")]
    relay: Vec<nostr::RelayUrl>,
    /// Ask the public DHT for the peers of a magnet or a .torrent [default: only if dht.bootstrap is set]
    #[arg(long, conflicts_with = "proxy")]
    dht: bool,
    /// Where other peers connect to [default: a free port on every interface]
    #[arg(long, value_name = "ADDRESS", conflicts_with = "proxy")]
    listen: Option<SocketAddr>,
}

struct Job<'a> {
    get: Get,
    config: Config,
    fetcher: Fetcher,
    options: &'a Options,
}

#[derive(Default, Serialize)]
struct Got {
    path: PathBuf,
    size: u64,
    /// Of a single file.
    sha256: Option<ContentId>,
    infohash: Option<InfoHash>,
    /// Bytes fetched in this run.
    from_web: u64,
    from_peers: u64,
}

impl Get {
    pub async fn run(self, options: &Options) -> Result<()> {
        ensure!(
            self.output.as_ref().is_none_or(|path| path != "-"),
            "it is verified before it is handed over, so -o needs a file"
        );
        // This is run in any folder, and a config.toml there may well be another program's.
        let config = options.config().or_else(|_| Config::read(options.config.as_deref()))?;
        let fetcher = Fetcher::for_command(&config.fetch, self.proxy.clone(), self.limit_rate);
        let job = Job { get: self, config, fetcher, options };
        let file = std::path::Path::new(&job.get.source);
        match job.get.source.parse() {
            Ok(Source::Magnet(magnet)) => job.magnet(magnet).await,
            Ok(Source::Web(web)) => job.web(web).await,
            Err(_) if file.is_file() => {
                ensure!(
                    file.metadata()?.len() <= MAX_METAINFO.0,
                    "{} is too large to be a .torrent",
                    file.display()
                );
                let bytes = std::fs::read(file)
                    .with_context(|| format!("cannot read {}", file.display()))?;
                job.torrent(
                    Metainfo::parse(bytes.into())
                        .map_err(|why| anyhow!("{}: {why}", file.display()))?,
                )
                .await
            }
            Err(_) if file.extension().is_some_and(|end| end == "torrent") => {
                bail!("there is no file {}", file.display())
            }
            Err(reason) => bail!("{reason}, or the path of a .torrent"),
        }
    }
}

impl Job<'_> {
    async fn web(&self, mut web: Web) -> Result<()> {
        let relays = Relays {
            urls: [&self.get.relay[..], &self.config.nostr.relays].concat(),
            proxy: self.get.proxy.clone().or(self.config.nostr.proxy.clone()),
        };
        relays.add_servers_of_authors(&mut web).await;
        if web.urls.is_empty() && !web.authors.is_empty() {
            note("Its author's servers were not found; --relay names a relay to ask for them.");
        }
        if web.urls.is_empty()
            || (self.options.server.is_some() && self.get.source.contains("blossom:"))
        {
            web.add_server(client::server(self.options)?.as_str());
        }
        web.hash = self.get.sha256.or(web.hash);
        let head = if web.is_torrent { Head::default() } else { self.look_at(&mut web).await? };
        if web.is_torrent || (head.is_torrent() && web.hash.is_none()) {
            let download = self.fetcher.open(&web, &Bookmark::default()).await?;
            return self.torrent(download.into_metainfo().await?).await;
        }
        let name = head
            .name_instead_of(web.name.as_ref())
            .or(web.name.clone())
            .map_or("index.html".into(), |name| name.to_string());
        let mut may_start_afresh = false;
        if let Some(metainfo) = self.torrent_of(&web, &head, &name).await {
            let is_nameless = web.hash.is_some_and(|hash| name.starts_with(&hash.to_string()));
            let name = if is_nameless { metainfo.info.name.to_string() } else { name.clone() };
            let Err(error) = self.linked(metainfo, &name, web.hash).await else { return Ok(()) };
            // If the server is away too, the pieces are kept for the next run.
            may_start_afresh = !matches!(error.downcast_ref(), None | Some(Fault::Disk(_)))
                && self.look_at(&mut web).await?.start.is_some();
            ensure!(may_start_afresh, error);
            note(printable(&format!("its torrent failed ({error}), so it is fetched directly")));
        }
        self.report(&self.plain(&web, &name, may_start_afresh).await?)?;
        if self.get.seed {
            note("It has no torrent, so there is nothing to seed.");
        }
        Ok(())
    }

    /// Puts first the URL that has the file. Not every server answers HEAD, so that decides no more.
    async fn look_at(&self, web: &mut Web) -> Result<Head> {
        for place in 0..web.urls.len() {
            match self.fetcher.send(Method::HEAD, &web.urls[place], Default::default()).await {
                Ok(response) if response.status() == 200 => {
                    web.urls.swap(0, place);
                    let head = Head::of(&response);
                    // That would be the size of the file as it is compressed on its way.
                    return Ok(Head { size: head.size.filter(|_| !is_encoded(&response)), ..head });
                }
                Err(fault) if web.urls.len() == 1 && !fault.is_passing() => bail!(fault),
                _ => {}
            }
        }
        Ok(Head::default())
    }

    /// None if the server names no torrent of just this file, or does not send it.
    async fn torrent_of(&self, web: &Web, head: &Head, name: &str) -> Option<Metainfo> {
        let (url, _waiting) = (head.torrent.as_ref()?, progress::spinner("Waiting", name));
        let started = Instant::now();
        let mut retries = BACKOFF.retries(RETRY_FOR);
        let response = loop {
            match self.fetcher.get(url).await {
                // A gateway that is still fetching the file from its origin says when to come back.
                Ok(reply)
                    if reply.status() == 503
                        && reply.headers().contains_key(header::RETRY_AFTER) =>
                {
                    retries.reset();
                }
                Ok(reply) => break reply,
                Err(fault) if fault.is_passing() => {}
                Err(_) => return None,
            }
            if started.elapsed() > self.config.fetch.time_limit || !retries.wait().await {
                return None;
            }
        };
        let mut metainfo = self.fetcher.download(url, response).ok()?.into_metainfo().await.ok()?;
        // Its own web seed may be at an address that only others can reach.
        metainfo
            .leads
            .web_seeds
            .extend(web.urls.first().filter(|url| !url.path().ends_with('/')).cloned());
        let info = &metainfo.info;
        let is_same = !info.is_folder
            && head.size.into_iter().chain(web.size).all(|size| size == info.size());
        is_same.then_some(metainfo)
    }

    fn check_size(&self, size: u64) -> Result<()> {
        ensure!(
            size <= self.get.max_size.0,
            "it is larger than {}; raise --max-size",
            self.get.max_size
        );
        Ok(())
    }

    fn report(&self, got: &Got) -> Result<()> {
        match self.options.json {
            true => say(serde_json::to_string(got)?),
            false => say(printable(&got.path.to_string_lossy())),
        }
    }
}
