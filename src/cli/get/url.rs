//! Decides how to download a URL: through the torrent that its server links to, or else over plain HTTP.

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use reqwest::{Method, header};

use super::downloader::GetCommandRun;
use crate::{
    backoff::Backoff,
    cli::{client, output::print_notice, progress},
    content::printable,
    fetch::{
        DownloadResumePoint, FetchError, HttpSource, NostrRelayLookup, ResponseFileInfo, is_encoded,
    },
    torrent::Metainfo,
};

/// How long to retry the request for a .torrent. The server has just answered a HEAD, so a failure
/// probably means that it is restarting.
const RETRY_TIMEOUT: Duration = Duration::from_secs(10);
const BACKOFF: Backoff = Backoff::doubling(Duration::from_millis(250), Duration::from_secs(1));

impl GetCommandRun<'_> {
    pub async fn download_url(&self, mut web: HttpSource) -> Result<()> {
        let relays = NostrRelayLookup {
            urls: [&self.args.relay[..], &self.config.nostr.relays].concat(),
            proxy: self.args.proxy.clone().or(self.config.nostr.proxy.clone()),
        };
        relays.add_servers_of_authors(&mut web).await;
        if web.urls.is_empty() && !web.authors.is_empty() {
            print_notice(
                "Its author's servers were not found; --relay names a relay to ask for them.",
            );
        }
        if web.urls.is_empty()
            || (self.options.server.is_some() && self.args.source.contains("blossom:"))
        {
            web.add_server(client::server(self.options)?.as_str());
        }
        web.hash = self.args.sha256.or(web.hash);
        let head = if web.is_torrent {
            ResponseFileInfo::default()
        } else {
            self.probe_urls(&mut web).await?
        };
        if web.is_torrent || (head.is_torrent() && web.hash.is_none()) {
            let download = self.fetcher.open(&web, &DownloadResumePoint::default()).await?;
            return self.download_torrent(download.into_metainfo().await?).await;
        }
        let name = head
            .server_file_name(web.name.as_ref())
            .or(web.name.clone())
            .map_or("index.html".into(), |name| name.to_string());
        let mut may_discard_pieces = false;
        if let Some(metainfo) = self.linked_torrent(&web, &head, &name).await {
            let is_nameless = web.hash.is_some_and(|hash| name.starts_with(&hash.to_string()));
            let name = if is_nameless { metainfo.info.name.to_string() } else { name.clone() };
            let Err(error) = self.download_linked_torrent(metainfo, &name, web.hash).await else {
                return Ok(());
            };
            // Fall back to plain HTTP only if the server still answers. Otherwise keep the downloaded
            // pieces for the next run.
            may_discard_pieces = !matches!(error.downcast_ref(), None | Some(FetchError::Disk(_)))
                && self.probe_urls(&mut web).await?.start.is_some();
            ensure!(may_discard_pieces, error);
            print_notice(printable(&format!(
                "its torrent failed ({error}), so it is fetched directly"
            )));
        }
        self.report(&self.download_over_http(&web, &name, may_discard_pieces).await?)?;
        if self.args.seed {
            print_notice("It has no torrent, so there is nothing to seed.");
        }
        Ok(())
    }

    /// Sends a HEAD to each URL in turn, and moves the first URL that answers 200 to the front. Some
    /// servers do not support HEAD, so the URLs that fail stay in the list.
    async fn probe_urls(&self, web: &mut HttpSource) -> Result<ResponseFileInfo> {
        for index in 0..web.urls.len() {
            match self.fetcher.send(Method::HEAD, &web.urls[index], Default::default()).await {
                Ok(response) if response.status() == 200 => {
                    web.urls.swap(0, index);
                    let head = ResponseFileInfo::of(&response);
                    // With a Content-Encoding, the length is the compressed size and not the file's size.
                    return Ok(ResponseFileInfo {
                        size: head.size.filter(|_| !is_encoded(&response)),
                        ..head
                    });
                }
                Err(fault) if web.urls.len() == 1 && !fault.is_transient() => bail!(fault),
                _ => {}
            }
        }
        Ok(ResponseFileInfo::default())
    }

    /// Fetches the torrent that the server links to. Returns None if there is no link, if the torrent
    /// cannot be fetched, or if it is not a torrent of just this file.
    async fn linked_torrent(
        &self,
        web: &HttpSource,
        head: &ResponseFileInfo,
        name: &str,
    ) -> Option<Metainfo> {
        let url = head.torrent.as_ref()?;
        let _spinner = progress::spinner("Waiting", name);
        let started = Instant::now();
        let mut retries = BACKOFF.retries(RETRY_TIMEOUT);
        let response = loop {
            match self.fetcher.get(url).await {
                // A gateway that is still fetching the file from its origin answers 503 with Retry-After.
                // That wait does not count against `RETRY_TIMEOUT`.
                Ok(reply)
                    if reply.status() == 503
                        && reply.headers().contains_key(header::RETRY_AFTER) =>
                {
                    retries.reset();
                }
                Ok(reply) => break reply,
                Err(fault) if fault.is_transient() => {}
                Err(_) => return None,
            }
            if started.elapsed() > self.config.fetch.time_limit || !retries.wait().await {
                return None;
            }
        };
        let mut metainfo = self.fetcher.download(url, response).ok()?.into_metainfo().await.ok()?;
        // Add the URL as a web seed, because the torrent's web seed may be unreachable from this machine.
        metainfo
            .sources
            .web_seeds
            .extend(web.urls.first().filter(|url| !url.path().ends_with('/')).cloned());
        let info = &metainfo.info;
        let is_same = !info.is_folder
            && head.size.into_iter().chain(web.size).all(|size| size == info.size());
        is_same.then_some(metainfo)
    }
}
