//! Downloads a torrent from its peers and web seeds, and optionally seeds it afterwards.

use std::{
    net::{Ipv4Addr, Ipv6Addr},
    path::Path,
    sync::Arc,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures_util::FutureExt;
use tokio::net::TcpListener;

use super::{
    downloader::{DownloadSummary, GetCommandRun},
    files::TorrentFilesOnDisk,
    target::{DownloadResumeState, DownloadTarget, hash_file},
};
use crate::{
    cli::{client, output::print_notice, progress, signals::ShutdownSignals},
    config::PUBLIC_ROUTERS,
    content::{ContentId, InfoHash},
    fetch::{
        DownloadStorage, FetchError,
        torrent::{PeerLookup, PieceTracker, TorrentDownload, TorrentProgress},
    },
    swarm::DhtLookupClient,
    torrent::{InfoDict, Magnet, Metainfo, PeerSources},
};

impl GetCommandRun<'_> {
    pub async fn download_magnet(&self, mut magnet: Magnet) -> Result<()> {
        ensure!(magnet.only.is_empty(), "this fetches whole torrents; take so= out of the magnet");
        // For a bare infohash, as for a bare SHA-256, ask the local gateway.
        let is_bare = self.args.proxy.is_none() && magnet.sources == PeerSources::default();
        if self.options.server.is_some() || is_bare {
            let path = format!("/torrent/{}.torrent", magnet.infohash);
            magnet.sources.metainfo.extend(client::server(self.options)?.join(&path));
        }
        let mut download = self.join_swarm(magnet.infohash, magnet.sources, true).await?;
        let waiting = progress::spinner("Finding", &magnet.name.unwrap_or_default());
        let info = download.metainfo().await.map_err(|fault| self.with_dht_hint(fault))?.info;
        drop(waiting);
        let name = info.portable_paths().0;
        self.fetch(download, info.into(), &name, self.args.sha256).await
    }

    pub async fn download_torrent(
        &self,
        Metainfo { info, sources: peer_sources, .. }: Metainfo,
    ) -> Result<()> {
        let download = self.join_swarm(info.infohash, peer_sources, !info.is_private).await?;
        let name = info.portable_paths().0;
        self.fetch(download, info.into(), &name, self.args.sha256).await
    }

    /// Downloads the torrent that a URL's server links to. The file may be unlisted, so the DHT is not
    /// used: a lookup would reveal the infohash.
    pub async fn download_linked_torrent(
        &self,
        Metainfo { info, sources: peer_sources, .. }: Metainfo,
        name: &str,
        hash: Option<ContentId>,
    ) -> Result<()> {
        self.fetch(
            self.join_swarm(info.infohash, peer_sources, false).await?,
            info.into(),
            name,
            hash,
        )
        .await
    }

    /// Creates the `TorrentDownload`. With a proxy, it neither uses the DHT nor accepts connections,
    /// because both would bypass the proxy.
    async fn join_swarm(
        &self,
        infohash: InfoHash,
        peer_sources: PeerSources,
        may_use_dht: bool,
    ) -> Result<TorrentDownload> {
        if self.args.proxy.is_some() {
            return Ok(self.fetcher.start_torrent_download(infohash, peer_sources, None, None));
        }
        let listener = match self.args.listen {
            Some(address) => TcpListener::bind(address)
                .await
                .with_context(|| format!("cannot listen on {address}"))?,
            None => {
                TcpListener::bind(
                    &[(Ipv6Addr::UNSPECIFIED, 0).into(), (Ipv4Addr::UNSPECIFIED, 0).into()][..],
                )
                .await?
            }
        };
        let look_up = if may_use_dht { self.dht_lookup().await? } else { None };
        Ok(self.fetcher.start_torrent_download(infohash, peer_sources, look_up, Some(listener)))
    }

    fn bootstrap_nodes(&self) -> Vec<String> {
        let own = self.config.dht.bootstrap.iter().map(|node| node.0.clone());
        own.chain(PUBLIC_ROUTERS.into_iter().filter(|_| self.args.dht).map(Into::into)).collect()
    }

    /// Joins the DHT and returns a function that finds peers, or None if no bootstrap nodes are configured.
    async fn dht_lookup(&self) -> Result<Option<PeerLookup>> {
        let Some(nodes) = Some(self.bootstrap_nodes()).filter(|nodes| !nodes.is_empty()) else {
            return Ok(None);
        };
        let node = Arc::new(DhtLookupClient::join(&nodes).await.context("cannot join the DHT")?);
        Ok(Some(Arc::new(move |infohash| {
            let node = Arc::clone(&node);
            async move { node.find_peers(infohash).await }.boxed()
        })))
    }

    /// Adds a hint about `--dht` to an error, if that flag could have helped.
    fn with_dht_hint(&self, fault: FetchError) -> anyhow::Error {
        let could_ask = self.args.proxy.is_none() && self.bootstrap_nodes().is_empty();
        if could_ask { anyhow!("{fault}; --dht also asks the public DHT") } else { fault.into() }
    }

    async fn fetch(
        &self,
        mut download: TorrentDownload,
        info: Arc<InfoDict>,
        name: &str,
        hash: Option<ContentId>,
    ) -> Result<()> {
        self.check_size(info.extents.length)?;
        ensure!(!(info.is_folder && hash.is_some()), "this is a folder, which has no one SHA-256");
        let output = self.args.output.as_deref();
        let target = DownloadTarget::new(output, name);
        // Look for a complete copy first. If an earlier run created the folder that -o names, that folder
        // is the torrent's root, not its parent.
        let mut earlier = None;
        for path in [&*target.path].into_iter().chain(output.filter(|_| info.is_folder)) {
            if earlier.is_none() {
                earlier =
                    find_complete_copy(&info, path).await?.map(|pieces| (path.to_owned(), pieces));
            }
        }
        let (path, done, sha256) = match earlier {
            Some((path, pieces)) => {
                download.start(pieces);
                let sha256 = checked_hash(&info, &path, hash).await?;
                (path, TorrentProgress::default(), sha256)
            }
            None => {
                let (done, sha256) = download_pieces(&mut download, &info, &target, hash).await?;
                (target.path, done, sha256)
            }
        };
        let mut signals = ShutdownSignals::listen()?;
        let TorrentProgress { from_web, from_peers, .. } = done;
        self.report(&DownloadSummary {
            path,
            size: info.size(),
            sha256,
            infohash: Some(info.infohash),
            from_web,
            from_peers,
        })?;
        if self.args.seed {
            print_notice("Seeding until Ctrl-C.");
            signals.next().await;
        }
        download.stop().await;
        Ok(())
    }
}

/// Verifies the bytes that are already on disk, and marks the good pieces as done.
async fn verify_existing(pieces: &Arc<PieceTracker>) -> Result<()> {
    let bar = progress::bar("Checking", pieces.info.name.as_str(), pieces.info.extents.length);
    Ok(pieces.recheck_existing(|bytes| bar.inc(bytes)).await?)
}

/// Returns a `PieceTracker` for the files at `path`, if all of their pieces are present and valid.
async fn find_complete_copy(
    info: &Arc<InfoDict>,
    path: &Path,
) -> Result<Option<Arc<PieceTracker>>> {
    let files = TorrentFilesOnDisk::new(info, path);
    if !files.exist() {
        return Ok(None);
    }
    let pieces = PieceTracker::new(Arc::clone(info), None, files);
    verify_existing(&pieces).await?;
    Ok((pieces.progress()?.left == 0).then_some(pieces))
}

/// Returns the SHA-256 of a single-file torrent's file, and fails if it is not `wanted`. A folder has none.
async fn checked_hash(
    info: &InfoDict,
    path: &Path,
    wanted: Option<ContentId>,
) -> Result<Option<ContentId>> {
    if info.is_folder {
        return Ok(None);
    }
    match (hash_file(path).await?, wanted) {
        (actual, Some(wanted)) if actual != wanted => bail!(FetchError::Refused(format!(
            "the torrent's file has the SHA-256 {actual}, not {wanted}"
        ))),
        (actual, _) => Ok(Some(actual)),
    }
}

/// Downloads the missing pieces into the partial download, verifies the result, and moves it into place.
async fn download_pieces(
    download: &mut TorrentDownload,
    info: &Arc<InfoDict>,
    target: &DownloadTarget,
    hash: Option<ContentId>,
) -> Result<(TorrentProgress, Option<ContentId>)> {
    let part = target.part();
    let is_resumed = part.exists();
    let _lock = target.begin(info.is_folder)?;
    target.save_resume_state(&DownloadResumeState::Torrent)?;
    let files = TorrentFilesOnDisk::new(info, &part);
    files.create().with_context(|| format!("cannot write {}", part.display()))?;
    let pieces = PieceTracker::new(Arc::clone(info), None, files.clone());
    if is_resumed {
        verify_existing(&pieces).await?;
    }
    let TorrentProgress { total, left, .. } = pieces.progress()?;
    target.check_free_space(left)?;

    download.start(pieces);
    let bar = progress::bar("Fetching", info.name.as_str(), total).with_position(total - left);
    bar.reset_eta();
    let done = download.finish(|now| bar.set_position(total - now.left)).await;
    // Remove an empty partial download, which would only block a later download over plain HTTP.
    if done.is_err() && bar.position() == 0 {
        target.discard();
    }
    drop(bar);
    let done = done?;
    let sha256 = checked_hash(info, &part, hash).await.inspect_err(|_| target.discard())?;
    tokio::task::block_in_place(|| files.sync())?;
    files
        .move_root(&target.path, || target.finish())
        .with_context(|| format!("cannot rename {}", part.display()))?;
    Ok((done, sha256))
}
