//! `seedhead get`. What is fetched is kept as `<target>.part`, and gets its name only once it is
//! whole and verified.

mod files;
mod plain;
mod swarm;
mod target;

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use anyhow::{Context, Result, anyhow, bail, ensure};
use reqwest::{Method, header};
use serde::Serialize;
use url::Url;

use super::{Options, client, note, progress, say};
use crate::{
    config::{Config, Proxy, Rate, Size, from_text},
    content::{ContentId, InfoHash, printable},
    fetch::{Bookmark, Fault, Fetcher, Head, Source, Web},
    torrent::{MAX_METAINFO, Metainfo},
};

#[derive(clap::Args)]
pub struct Get {
    /// A URL, a magnet, a .torrent, a blossom: URI, or the SHA-256 of a file at --server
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
        let config = options.config()?;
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
            Err(reason) => bail!("{reason}, or the path of a .torrent"),
        }
    }
}

impl Job<'_> {
    async fn web(&self, mut web: Web) -> Result<()> {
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
            .name
            .clone()
            .or(web.name.clone())
            .map_or("index.html".into(), |name| name.to_string());
        if let Some(url) = &head.torrent {
            match self.through_torrent(url, &web, &head, &name).await {
                Ok(true) => return Ok(()),
                Ok(false) => {}
                Err(error) if matches!(error.downcast_ref(), None | Some(Fault::Disk(_))) => {
                    return Err(error);
                }
                Err(error) => note(printable(&format!(
                    "its torrent failed ({error}), so it is fetched directly"
                ))),
            }
        }
        self.report(&self.plain(&web, &name).await?)?;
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
                    return Ok(Head::of(&response));
                }
                Err(fault) if web.urls.len() == 1 && !fault.is_passing() => bail!(fault),
                _ => {}
            }
        }
        Ok(Head::default())
    }

    /// Returns false if there is no torrent of just this file after all.
    async fn through_torrent(&self, url: &Url, web: &Web, head: &Head, name: &str) -> Result<bool> {
        let waiting = progress::spinner("Waiting", name);
        let deadline = tokio::time::Instant::now() + self.config.fetch.time_limit;
        // A gateway that is still fetching the file from its origin says when to come back.
        let response = loop {
            let response = self.fetcher.get(url).await?;
            if response.status() != 503
                || !response.headers().contains_key(header::RETRY_AFTER)
                || tokio::time::Instant::now() > deadline
            {
                break response;
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        };
        drop(waiting);
        if response.status() == 404 {
            return Ok(false);
        }
        let mut metainfo = self.fetcher.download(url, response)?.into_metainfo().await?;
        let info = &metainfo.info;
        if info.is_folder || head.size.into_iter().chain(web.size).any(|size| size != info.size()) {
            return Ok(false);
        }
        // Its own web seed may be at an address that only others can reach.
        metainfo
            .leads
            .web_seeds
            .extend(web.urls.first().filter(|url| !url.path().ends_with('/')).cloned());
        let is_nameless = web.hash.is_some_and(|hash| name.starts_with(&hash.to_string()));
        let name = if is_nameless { info.name.to_string() } else { name.to_owned() };
        self.linked(metainfo, &name, web.hash).await.map(|()| true)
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
