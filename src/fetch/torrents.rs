//! Downloads small single-file torrents with librqbit, from peers that the caller has found. All of
//! its own ways to find peers are off but peer exchange, which the guard's networks restrict.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::{Context, anyhow};
use librqbit::{AddTorrent, AddTorrentOptions, AddTorrentResponse, Session, SessionOptions};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::Guard;
use crate::{
    config::Size,
    content::InfoHash,
    store::{Scratch, Store},
};

const TIME_LIMIT: Duration = Duration::from_secs(30);
const MAX_PEERS: usize = 8;

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    /// The torrent is not what it should be, so another try would be no use.
    #[error("{0}")]
    Refused(String),
    #[error("{0:#}")]
    Unavailable(#[from] anyhow::Error),
}

pub struct Downloader {
    _stop: DropGuard,
    session: Arc<Session>,
    scratch: Scratch,
    guard: Guard,
}

impl Downloader {
    pub async fn start(store: &Store, guard: Guard) -> anyhow::Result<Self> {
        let scratch = store.scratch().await?;
        let blocklist = std::path::absolute(scratch.path("blocklist"))?;
        let ranges: String = guard
            .refused_networks()
            .map(|net| format!("refused:{}-{}\n", net.network(), net.broadcast()))
            .collect();
        tokio::fs::write(&blocklist, &ranges).await?;
        let stop = CancellationToken::new();
        let options = SessionOptions {
            dht: None,
            listen: None,
            disable_trackers: true,
            disable_local_service_discovery: true,
            blocklist_url: url::Url::from_file_path(blocklist)
                .ok()
                .filter(|_| !ranges.is_empty())
                .map(Into::into),
            peer_limit: Some(MAX_PEERS),
            cancellation_token: Some(stop.clone()),
            ..SessionOptions::default()
        };
        let session = Session::new_with_opts(scratch.path("downloads"), options).await?;
        Ok(Self { _stop: stop.drop_guard(), session, scratch, guard })
    }

    /// The bytes of the torrent's one file, which must be called `name`. Its size is checked before
    /// any of it is fetched.
    pub async fn file(
        &self,
        infohash: InfoHash,
        name: &str,
        peers: &[SocketAddr],
        limit: Size,
    ) -> Result<Vec<u8>, Fault> {
        let allowed: Vec<_> =
            peers.iter().copied().filter(|&peer| self.guard.allows(peer)).take(MAX_PEERS).collect();
        match (peers.len(), allowed.len()) {
            (0, _) => return Err(anyhow!("no peer has it").into()),
            (_, 0) => {
                return Err(anyhow!(
                    "its peers are at private addresses, which need fetch.allow_private"
                )
                .into());
            }
            _ => {}
        }
        let downloading =
            tokio::time::timeout(TIME_LIMIT, self.download(infohash, name, allowed, limit)).await;
        downloading.map_err(|_| anyhow!("its peers did not send it within {TIME_LIMIT:?}"))?
    }

    async fn download(
        &self,
        infohash: InfoHash,
        name: &str,
        peers: Vec<SocketAddr>,
        limit: Size,
    ) -> Result<Vec<u8>, Fault> {
        let folder = self.scratch.path(&infohash.to_string());
        let options = |list_only| AddTorrentOptions {
            list_only,
            overwrite: true,
            initial_peers: Some(peers.clone()),
            output_folder: Some(folder.to_string_lossy().into_owned()),
            ..AddTorrentOptions::default()
        };
        let magnet = AddTorrent::from_url(format!("magnet:?xt=urn:btih:{infohash}"));
        let listing = self
            .session
            .add_torrent(magnet, Some(options(true)))
            .await
            .context("no peer gave its metadata")?;
        let AddTorrentResponse::ListOnly(listing) = listing else {
            return Err(anyhow!("it is being fetched already").into());
        };
        let info = listing.info.info();
        if info.files.is_some() || info.name.as_ref().map(AsRef::as_ref) != Some(name.as_bytes()) {
            return Err(Fault::Refused(format!("its torrent is not the one file {name}")));
        }
        if info.length.is_none_or(|length| length > limit.0) {
            return Err(Fault::Refused(format!("it is over {limit}")));
        }
        let added = self
            .session
            .add_torrent(AddTorrent::from_bytes(listing.torrent_bytes), Some(options(false)))
            .await?;
        let torrent = added.into_handle().context("it did not start")?;
        torrent.wait_until_completed().await?;
        let bytes = tokio::fs::read(folder.join(name)).await.map_err(anyhow::Error::from)?;
        self.session.delete(torrent.id().into(), true).await?;
        Ok(bytes)
    }
}
