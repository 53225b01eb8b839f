//! Starts an import, for the gateway's own key, of each thing that a mirrored key or channel announces.
//! Its row stays, so that what an admin has deleted does not come back.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use serde::Deserialize;
use tokio::{sync::watch, time::sleep};
use url::Url;

use super::control::{Imports, enqueue};
use crate::{
    announce::channels::client::{ChannelEndpoint, ChannelFollower},
    catalog::{ImportRecord, JobPayload, ListPageRequest, ListScope, MirrorPayload},
    config::{Config, MirrorConfig, MirroredPublisher},
    content::{ContentId, Owner},
    fetch::DownloadSource,
    library::error::Result,
};

/// Of one mirror, over its life.
const MAX_IMPORTS: usize = 100_000;
const BATCH: usize = 100;
/// Announcements come in bursts.
const SETTLE: Duration = Duration::from_secs(1);
const AFTER_TROUBLE: Duration = Duration::from_secs(30);
const RETRY_FAILED: Duration = Duration::from_secs(6 * 3600);

/// What is needed of a followed key's announcement.
#[derive(Default, Deserialize)]
struct Announced {
    magnet: Option<String>,
    url: Option<String>,
    sha256: Option<ContentId>,
    name: Option<String>,
}

/// `news` changes when a followed key has announced something, and `local` is this gateway's address.
pub async fn keep_mirroring(
    imports: Arc<Imports>,
    config: Config,
    owner: Owner,
    news: watch::Receiver<()>,
    local: Url,
) {
    let following = config.fetch.mirrors.iter().map(async |mirror| match &mirror.publisher {
        MirroredPublisher::Key(key) => {
            let mut news = news.clone();
            loop {
                let listed = imports.announced_by(Owner::from(*key)).await;
                match async { imports.mirror_all(mirror, owner, &listed?).await }.await {
                    Ok(()) => drop(news.changed().await),
                    Err(error) => pause(mirror, error).await,
                }
                sleep(SETTLE).await;
            }
        }
        MirroredPublisher::Channel(key, server) => {
            let proxy = config.nostr.proxy.clone().filter(|_| server.is_some());
            let mut follower = ChannelFollower::new(
                ChannelEndpoint::new(server.as_ref().unwrap_or(&local), proxy),
                *key,
            );
            loop {
                match follower.next_manifest().await {
                    Err(trouble) => tracing::info!("the mirror of {}: {trouble}", mirror.publisher),
                    Ok(manifest) => {
                        let magnets = manifest.collections.into_iter().flat_map(|it| it.items);
                        let listed: Vec<_> = magnets
                            .map(|it| Announced { magnet: Some(it), ..Announced::default() })
                            .collect();
                        while let Err(error) = imports.mirror_all(mirror, owner, &listed).await {
                            pause(mirror, error).await;
                        }
                    }
                }
            }
        }
    });
    let retrying = async {
        while !config.fetch.mirrors.is_empty() {
            if let Err(error) = imports.retry_mirrored().await {
                tracing::warn!("cannot retry what the mirrors have missed: {error}");
            }
            sleep(RETRY_FAILED).await;
        }
    };
    let (_, ()): (Vec<()>, _) = tokio::join!(join_all(following), retrying);
}

async fn pause(mirror: &MirrorConfig, error: impl std::fmt::Display) {
    tracing::warn!("the mirror of {} cannot go on for now: {error}", mirror.publisher);
    sleep(AFTER_TROUBLE).await;
}

impl Announced {
    /// Its import, and what tells it from others. A file is often announced in two events.
    fn import(&self, mirror: &MirrorConfig, owner: Owner) -> Option<(String, ImportRecord)> {
        let source = self.magnet.clone().or(self.url.clone())?;
        let (key, title, sha256) = match source.parse().ok()? {
            DownloadSource::Magnet(magnet) => {
                (magnet.infohash.to_string(), self.name.clone().or(magnet.name), None)
            }
            DownloadSource::Http(_) => (
                self.sha256.map_or(source.clone(), |it| it.to_string()),
                self.name.clone(),
                self.sha256,
            ),
        };
        let import = ImportRecord {
            sha256,
            title: title.and_then(|title| title.parse().ok()),
            visibility: Some(mirror.visibility),
            mirror: Some(mirror.publisher.to_string()),
            ..ImportRecord::new(owner, source)
        };
        Some((key, import))
    }
}

impl Imports {
    /// Newest first.
    async fn announced_by(&self, author: Owner) -> Result<Vec<Announced>> {
        let page = ListPageRequest {
            scope: ListScope::OwnedBy(author),
            search: String::new(),
            since: None,
            until: None,
            after: None,
            limit: MAX_IMPORTS,
        };
        let rows = self.backend.catalog.discovered(&page).await?;
        Ok(rows.iter().filter_map(|(_, (json,))| serde_json::from_str(json).ok()).collect())
    }

    async fn mirror_all(
        &self,
        mirror: &MirrorConfig,
        owner: Owner,
        listed: &[Announced],
    ) -> Result<()> {
        let mut known = self.backend.catalog.mirror_keys(&mirror.publisher.to_string()).await?;
        let mut new: Vec<_> = listed.iter().filter_map(|item| item.import(mirror, owner)).collect();
        new.retain(|(key, _)| known.len() < MAX_IMPORTS && known.insert(key.clone()));
        for batch in new.chunks(BATCH) {
            let mut tx = self.backend.catalog.begin().await?;
            for (key, import) in batch {
                tx.add_import(import, Some(key)).await?;
                enqueue(&mut tx, import).await?;
            }
            tx.commit().await?;
        }
        Ok(())
    }

    /// Their source may be back, or there may be room now.
    async fn retry_mirrored(&self) -> Result<()> {
        let mut tx = self.backend.catalog.begin().await?;
        tx.forget_failed_sizes().await?;
        tx.retry_failed(MirrorPayload::KIND).await?;
        Ok(tx.commit().await?)
    }
}
