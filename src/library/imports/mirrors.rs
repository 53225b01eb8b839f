//! Starts an import of each item that a mirrored key or channel announces. The gateway's own key
//! owns these imports. An import's row is kept forever, so that an item that an admin has deleted
//! is not imported again.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use serde::Deserialize;
use tokio::{sync::watch, time::sleep};
use url::Url;

use super::control::{ImportService, enqueue};
use crate::{
    announce::channels::client::{ChannelEndpoint, ChannelFollower},
    catalog::{ImportRecord, JobPayload, ListPageRequest, ListScope, MirrorPayload},
    config::{Config, MirrorConfig, MirroredPublisher},
    content::{ContentId, Owner},
    fetch::DownloadSource,
    library::error::Result,
};

/// The most imports that one mirror may ever start.
const MAX_IMPORTS: usize = 100_000;
/// The most imports that one transaction adds.
const BATCH_SIZE: usize = 100;
/// The pause after each pass over a key's announcements. Announcements come in bursts, and the
/// pause lets the next pass handle a whole burst.
const DEBOUNCE_DELAY: Duration = Duration::from_secs(1);
/// How long a mirror waits after an error before it retries.
const ERROR_RETRY_DELAY: Duration = Duration::from_secs(30);
/// How often the mirrors' failed imports are queued again.
const FAILED_IMPORT_RETRY_INTERVAL: Duration = Duration::from_secs(6 * 3600);

/// The fields of an announcement that are needed to import the announced item.
#[derive(Default, Deserialize)]
struct AnnouncedItem {
    magnet: Option<String>,
    url: Option<String>,
    sha256: Option<ContentId>,
    name: Option<String>,
}

/// Runs all configured mirrors, and periodically retries their failed imports. `announcements`
/// signals that a followed key has announced something. `local_url` is this gateway's address.
pub async fn keep_mirroring(
    imports: Arc<ImportService>,
    config: Config,
    owner: Owner,
    announcements: watch::Receiver<()>,
    local_url: Url,
) {
    let following = config.fetch.mirrors.iter().map(async |mirror| match &mirror.publisher {
        MirroredPublisher::Key(key) => {
            let mut announcements = announcements.clone();
            loop {
                let listed = imports.announced_by(Owner::from(*key)).await;
                match async { imports.mirror_all(mirror, owner, &listed?).await }.await {
                    Ok(()) => drop(announcements.changed().await),
                    Err(error) => log_and_back_off(mirror, error).await,
                }
                sleep(DEBOUNCE_DELAY).await;
            }
        }
        MirroredPublisher::Channel(key, server) => {
            let proxy = config.nostr.proxy.clone().filter(|_| server.is_some());
            let mut follower = ChannelFollower::new(
                ChannelEndpoint::new(server.as_ref().unwrap_or(&local_url), proxy),
                *key,
            );
            loop {
                match follower.next_manifest().await {
                    Err(error) => tracing::info!("the mirror of {}: {error}", mirror.publisher),
                    Ok(manifest) => {
                        let magnets = manifest.collections.into_iter().flat_map(|it| it.items);
                        let listed: Vec<_> = magnets
                            .map(|it| AnnouncedItem {
                                magnet: Some(it),
                                ..AnnouncedItem::default()
                            })
                            .collect();
                        while let Err(error) = imports.mirror_all(mirror, owner, &listed).await {
                            log_and_back_off(mirror, error).await;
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
            sleep(FAILED_IMPORT_RETRY_INTERVAL).await;
        }
    };
    let (_, ()): (Vec<()>, _) = tokio::join!(join_all(following), retrying);
}

async fn log_and_back_off(mirror: &MirrorConfig, error: impl std::fmt::Display) {
    tracing::warn!("the mirror of {} cannot go on for now: {error}", mirror.publisher);
    sleep(ERROR_RETRY_DELAY).await;
}

impl AnnouncedItem {
    /// Builds the import of this item, and a key that identifies the item. The key prevents
    /// duplicate imports, because a file is often announced in two events.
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

impl ImportService {
    /// The items that a key has announced, newest first.
    async fn announced_by(&self, author: Owner) -> Result<Vec<AnnouncedItem>> {
        let page = ListPageRequest {
            scope: ListScope::OwnedBy(author),
            search: String::new(),
            since: None,
            until: None,
            after: None,
            limit: MAX_IMPORTS,
        };
        let rows = self.context.catalog.discovered(&page).await?;
        Ok(rows.iter().filter_map(|(_, (json,))| serde_json::from_str(json).ok()).collect())
    }

    /// Queues an import of each listed item that the mirror has no import for yet.
    async fn mirror_all(
        &self,
        mirror: &MirrorConfig,
        owner: Owner,
        listed: &[AnnouncedItem],
    ) -> Result<()> {
        let mut known = self.context.catalog.mirror_keys(&mirror.publisher.to_string()).await?;
        let mut new: Vec<_> = listed.iter().filter_map(|item| item.import(mirror, owner)).collect();
        new.retain(|(key, _)| known.len() < MAX_IMPORTS && known.insert(key.clone()));
        for batch in new.chunks(BATCH_SIZE) {
            let mut tx = self.context.catalog.begin().await?;
            for (key, import) in batch {
                tx.add_import(import, Some(key)).await?;
                enqueue(&mut tx, import).await?;
            }
            tx.commit().await?;
        }
        Ok(())
    }

    /// Queues the mirrors' failed imports again, because a source may be reachable again, or there
    /// may be enough space now.
    async fn retry_mirrored(&self) -> Result<()> {
        let mut tx = self.context.catalog.begin().await?;
        tx.forget_failed_sizes().await?;
        tx.retry_failed(MirrorPayload::KIND).await?;
        Ok(tx.commit().await?)
    }
}
