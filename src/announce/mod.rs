//! Announces this gateway's public files through Nostr relays and a feed on the DHT, and collects
//! the announcements of followed keys. Nothing about an unlisted file ever becomes an event.

mod addresses;
pub mod channels;
mod drafts;
mod feed;
mod follow;
mod job;
mod limits;
mod relay;
mod signer;

use std::sync::Arc;

pub use addresses::nevent;
pub use drafts::file_tags;
pub use job::AnnounceJob;
use nostr::RelayUrl;
use parking_lot::Mutex;
pub use relay::RelayStatus;
pub use signer::Ed25519Signer;
use tokio::sync::watch;

use self::{channels::ChannelBroker, follow::FollowList, relay::RelayHandle};
use crate::{
    catalog,
    cluster::Cluster,
    config::{ClusterRole, Config},
    content::SigningKeyId,
    fetch::{Fetcher, NostrRelayLookup},
    supervisor::Supervisor,
    swarm::Dht,
};

/// Owns the background tasks that publish and read Nostr events, through relays and DHT feeds, and
/// reports their status. In a cluster, only the leader runs the tasks.
pub struct NostrAndFeedTasks {
    pub transport: SigningKeyId,
    pub channels: Arc<ChannelBroker>,
    relays: Vec<Arc<RelayHandle>>,
    following: Arc<FollowList>,
    feed: Option<(Arc<feed::FeedPublisher>, Arc<feed::FeedReader>)>,
    tasks: Supervisor,
}

impl NostrAndFeedTasks {
    pub async fn start(
        config: &Config,
        job: &AnnounceJob,
        dht: Option<&Arc<Dht>>,
        cluster: &Arc<Cluster>,
        tasks: Supervisor,
    ) -> anyhow::Result<Arc<Self>> {
        let AnnounceJob { store, catalog, keys, links, .. } = job;
        if config.role != ClusterRole::Worker {
            job.update_at_startup(&config.nostr).await?;
        }
        let following = Arc::new(FollowList::load(catalog.clone(), &config.nostr).await?);
        let fetcher = Fetcher::trusting(&config.fetch, config.nostr.proxy.clone(), None);
        let limits = Arc::default();
        let relay = |url: &RelayUrl| {
            RelayHandle::new(url.clone(), catalog.clone(), fetcher.clone(), Arc::clone(&limits))
        };
        let relays: Vec<_> = config.nostr.relays.iter().map(relay).collect();
        let feed = dht.map(|dht| {
            let publisher = feed::FeedPublisher {
                store: Arc::clone(store),
                catalog: catalog.clone(),
                dht: Arc::clone(dht),
                links: links.clone(),
                author: keys.public_key(),
                signer: Ed25519Signer::transport(keys),
                grace: config.nostr.feed_grace,
                issue: Mutex::default(),
            };
            let reader = feed::FeedReader {
                catalog: catalog.clone(),
                dht: Arc::clone(dht),
                fetcher: Fetcher::new(&config.fetch),
                following: Arc::clone(&following),
                relays: relays.clone(),
                issues: Mutex::default(),
            };
            (Arc::new(publisher), Arc::new(reader))
        });

        let parts = (
            job.clone(),
            relays.clone(),
            NostrRelayLookup::of(&config.nostr),
            Arc::clone(&following),
            feed.clone(),
        );
        let parent = tasks.clone();
        let work = move || {
            let tasks = parent.child();
            let (job, relays, all_relays, following, feed) = parts.clone();
            async move {
                if let Err(error) = following.reload().await {
                    tracing::warn!("cannot read what is known of followed keys: {error}");
                }

                for relay in relays {
                    tasks.spawn(
                        "relay connection",
                        relay.run(job.keys.clone(), all_relays.clone(), Arc::clone(&following)),
                    );
                }
                if let Some((publisher, reader)) = feed {
                    tasks.spawn("feed publisher", publisher.run());
                    tasks.spawn("feed reader", reader.run());
                }
                tasks.spawn("announcement retries", job.retry_failed_jobs());
                tasks.run_until_dropped().await;
            }
        };

        tasks.spawn("announcements", Arc::clone(cluster).while_leading(work));
        let channels = ChannelBroker::new(catalog.clone(), config.channels.clone());
        Ok(Arc::new(Self { transport: job.transport, channels, relays, following, feed, tasks }))
    }

    pub async fn stop(&self) {
        self.tasks.stop().await;
    }

    pub async fn relays(&self) -> catalog::Result<Vec<RelayStatus>> {
        futures_util::future::try_join_all(self.relays.iter().map(|relay| relay.status())).await
    }

    /// Returns the Nostr key and the transport key of each followed author, as far as they are
    /// known.
    pub fn following(&self) -> Vec<serde_json::Value> {
        let keys = |followed: follow::FollowedKeys| serde_json::json!({ "pubkey": followed.author, "transport_key": followed.transport });
        self.following.all().into_iter().map(keys).collect()
    }

    /// Returns a receiver that is signalled when a followed key has announced something.
    pub fn announcement_stored(&self) -> watch::Receiver<()> {
        self.following.announcement_stored.subscribe()
    }

    /// Returns the feed publisher's current error, if it has one. The outer `Option` is `None` when
    /// the DHT is off.
    pub fn feed_issue(&self) -> Option<Option<String>> {
        self.feed.as_ref().map(|(publisher, _)| publisher.issue.lock().clone())
    }

    /// Returns the current problems with reading followed keys, or `None` if no key is followed.
    pub fn follow_issues(&self) -> Option<Vec<String>> {
        let unread = match &self.feed {
            Some((_, reader)) => reader.issues.lock().values().take(10).cloned().collect(),
            None if self.relays.is_empty() => {
                vec!["following needs nostr.relays or the DHT, and both are off".to_owned()]
            }
            None => Vec::new(),
        };
        (!self.following.all().is_empty())
            .then(|| unread.into_iter().chain(self.following.issue()).collect())
    }
}
