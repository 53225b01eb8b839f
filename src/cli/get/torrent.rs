//! What has a torrent.

use std::{
    net::{Ipv4Addr, Ipv6Addr},
    path::Path,
    sync::Arc,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures_util::FutureExt;
use tokio::net::TcpListener;

use super::{
    Got, Job,
    files::Files,
    target::{Label, Target, sha256},
};
use crate::{
    cli::{client, note, progress, signals::Signals},
    config::PUBLIC_ROUTERS,
    content::{ContentId, InfoHash},
    fetch::{
        Backing, Fault,
        torrent::{Board, LookUp, Progress, Visit},
    },
    swarm::Visitor,
    torrent::{Info, Leads, Magnet, Metainfo},
};

impl Job<'_> {
    pub(super) async fn magnet(&self, mut magnet: Magnet) -> Result<()> {
        ensure!(magnet.only.is_empty(), "this fetches whole torrents; take so= out of the magnet");
        // A bare infohash, like a bare SHA-256, is looked for at the local gateway.
        let is_bare = self.get.proxy.is_none() && magnet.leads == Leads::default();
        if self.options.server.is_some() || is_bare {
            let path = format!("/torrent/{}.torrent", magnet.infohash);
            magnet.leads.metainfo.extend(client::server(self.options)?.join(&path));
        }
        let mut visit = self.visit(magnet.infohash, magnet.leads, true).await?;
        let waiting = progress::spinner("Finding", &magnet.name.unwrap_or_default());
        let info = visit.metainfo().await.map_err(|fault| self.advised(fault))?.info;
        drop(waiting);
        let name = info.portable().0;
        self.fetch(visit, info.into(), &name, self.get.sha256).await
    }

    pub(super) async fn torrent(&self, Metainfo { info, leads, .. }: Metainfo) -> Result<()> {
        let (visit, name) =
            (self.visit(info.infohash, leads, !info.is_private).await?, info.portable().0);
        self.fetch(visit, info.into(), &name, self.get.sha256).await
    }

    /// The torrent that a URL's server has named. It may be unlisted, so the DHT does not hear of it.
    pub(super) async fn linked(
        &self,
        Metainfo { info, leads, .. }: Metainfo,
        name: &str,
        hash: Option<ContentId>,
    ) -> Result<()> {
        self.fetch(self.visit(info.infohash, leads, false).await?, info.into(), name, hash).await
    }

    /// Under a proxy there is no DHT and no listening, because both would go around it.
    async fn visit(&self, infohash: InfoHash, leads: Leads, may_look_up: bool) -> Result<Visit> {
        if self.get.proxy.is_some() {
            return Ok(self.fetcher.visit(infohash, leads, None, None));
        }
        let listener = match self.get.listen {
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
        let look_up = if may_look_up { self.look_up().await? } else { None };
        Ok(self.fetcher.visit(infohash, leads, look_up, Some(listener)))
    }

    fn bootstrap(&self) -> Vec<String> {
        let own = self.config.dht.bootstrap.iter().map(|node| node.0.clone());
        own.chain(PUBLIC_ROUTERS.into_iter().filter(|_| self.get.dht).map(Into::into)).collect()
    }

    async fn look_up(&self) -> Result<Option<LookUp>> {
        let Some(nodes) = Some(self.bootstrap()).filter(|nodes| !nodes.is_empty()) else {
            return Ok(None);
        };
        let node = Arc::new(Visitor::join(&nodes).await.context("cannot join the DHT")?);
        Ok(Some(Arc::new(move |infohash| {
            let node = Arc::clone(&node);
            async move { node.find_peers(infohash).await }.boxed()
        })))
    }

    fn advised(&self, fault: Fault) -> anyhow::Error {
        let could_ask = self.get.proxy.is_none() && self.bootstrap().is_empty();
        if could_ask { anyhow!("{fault}; --dht also asks the public DHT") } else { fault.into() }
    }

    async fn fetch(
        &self,
        mut visit: Visit,
        info: Arc<Info>,
        name: &str,
        hash: Option<ContentId>,
    ) -> Result<()> {
        self.check_size(info.extents.length)?;
        ensure!(!(info.is_folder && hash.is_some()), "this is a folder, which has no one SHA-256");
        let output = self.get.output.as_deref();
        let target = Target::new(output, name);
        // After an earlier run, the folder that -o names is the torrent's own.
        let mut earlier = None;
        for path in [&*target.path].into_iter().chain(output.filter(|_| info.is_folder)) {
            if earlier.is_none() {
                earlier = already_there(&info, path).await?.map(|board| (path.to_owned(), board));
            }
        }
        let (path, done, sha256) = match earlier {
            Some((path, board)) => {
                visit.start(board);
                let sha256 = checked_hash(&info, &path, hash).await?;
                (path, Progress::default(), sha256)
            }
            None => {
                let (done, sha256) = download(&mut visit, &info, &target, hash).await?;
                (target.path, done, sha256)
            }
        };
        let mut signals = Signals::listen()?;
        let Progress { from_web, from_peers, .. } = done;
        self.report(&Got {
            path,
            size: info.size(),
            sha256,
            infohash: Some(info.infohash),
            from_web,
            from_peers,
        })?;
        if self.get.seed {
            note("Seeding until Ctrl-C.");
            signals.next().await;
        }
        visit.leave().await;
        Ok(())
    }
}

async fn recover(board: &Arc<Board>) -> Result<()> {
    let bar = progress::bar("Checking", board.info.name.as_str(), board.info.extents.length);
    Ok(board.recover(|bytes| bar.inc(bytes)).await?)
}

/// A board of the files at `path`, if they are whole.
async fn already_there(info: &Arc<Info>, path: &Path) -> Result<Option<Arc<Board>>> {
    let files = Files::new(info, path);
    if !files.exist() {
        return Ok(None);
    }
    let board = Board::new(Arc::clone(info), None, files);
    recover(&board).await?;
    Ok((board.progress()?.left == 0).then_some(board))
}

/// The SHA-256 of a torrent's one file.
async fn checked_hash(
    info: &Info,
    path: &Path,
    wanted: Option<ContentId>,
) -> Result<Option<ContentId>> {
    if info.is_folder {
        return Ok(None);
    }
    match (sha256(path).await?, wanted) {
        (actual, Some(wanted)) if actual != wanted => bail!(Fault::Refused(format!(
            "the torrent's file has the SHA-256 {actual}, not {wanted}"
        ))),
        (actual, _) => Ok(Some(actual)),
    }
}

async fn download(
    visit: &mut Visit,
    info: &Arc<Info>,
    target: &Target,
    hash: Option<ContentId>,
) -> Result<(Progress, Option<ContentId>)> {
    let (part, is_resumed) = (target.part(), target.part().exists());
    let _lock = target.begin(info.is_folder)?;
    target.set_label(&Label::Torrent)?;
    let files = Files::new(info, &part);
    files.create().with_context(|| format!("cannot write {}", part.display()))?;
    let board = Board::new(Arc::clone(info), None, files.clone());
    if is_resumed {
        recover(&board).await?;
    }
    let Progress { total, left, .. } = board.progress()?;
    target.check_room(left)?;

    visit.start(board);
    let bar = progress::bar("Fetching", info.name.as_str(), total).with_position(total - left);
    bar.reset_eta();
    let done = visit.finish(|now| bar.set_position(total - now.left)).await;
    // A part with nothing in it would only be in the way of plain HTTP.
    if done.is_err() && bar.position() == 0 {
        target.discard();
    }
    drop(bar);
    let done = done?;
    let sha256 = checked_hash(info, &part, hash).await.inspect_err(|_| target.discard())?;
    tokio::task::block_in_place(|| files.sync())?;
    files
        .follow(&target.path, || target.finish())
        .with_context(|| format!("cannot rename {}", part.display()))?;
    Ok((done, sha256))
}
