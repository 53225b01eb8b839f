//! Polls the DHT feeds of followed keys. For each feed it reads the pointer, then the index, and
//! then every event that the catalog does not have yet.

use std::{
    collections::{BTreeMap, HashSet},
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail};
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;

use super::format::{self, FeedEntry, FeedIndex, FeedPointer, INDEX_NAME, MAX_INDEX};
use crate::{
    announce::{
        drafts::DELETION_KIND,
        follow::{FOLLOWED_KINDS, FollowList, FollowedKeys, MAX_EVENT_SIZE},
        relay::RelayHandle,
    },
    catalog::Catalog,
    content::{Owner, SigningKeyId},
    fetch::{FetchError, Fetcher},
    swarm::Dht,
    torrent::magnet_infohash,
};

/// How often a feed is polled while a relay is readable. The feed then only supplies events that
/// the author sent to relays that this gateway does not use.
const POLL_INTERVAL_WITH_RELAYS: Duration = Duration::from_secs(15 * 60);
const POLL_INTERVAL_WITHOUT_RELAYS: Duration = Duration::from_secs(15);
/// The time limit for one poll, so that a slow feed cannot delay the other feeds for longer. The
/// next poll skips the events that this one stored.
const POLL_TIMEOUT: Duration = Duration::from_secs(90);
const CONCURRENT_POLLS: usize = 4;
/// A poll gives up after this many events have failed to download. The next poll retries them.
const MAX_MISSING_EVENTS: usize = 10;
const SOURCE: &str = "a DHT feed";

/// The task that downloads Nostr events from the DHT feeds of followed keys.
pub struct FeedReader {
    pub catalog: Catalog,
    pub dht: Arc<Dht>,
    pub fetcher: Fetcher,
    pub following: Arc<FollowList>,
    pub relays: Vec<Arc<RelayHandle>>,
    /// The last error of each failing feed, keyed by the feed's position in `nostr.follow`.
    pub issues: Mutex<BTreeMap<usize, String>>,
}

impl FeedReader {
    pub async fn run(self: Arc<Self>) {
        let mut last_read: BTreeMap<usize, Instant> = BTreeMap::new();
        loop {
            let has_relay = self.relays.iter().any(|relay| relay.is_readable());
            let is_due = |(index, followed): &(usize, FollowedKeys)| {
                let interval = if has_relay && followed.author.is_some() {
                    POLL_INTERVAL_WITH_RELAYS
                } else {
                    POLL_INTERVAL_WITHOUT_RELAYS
                };
                followed.transport.is_some()
                    && last_read.get(index).is_none_or(|at| at.elapsed() >= interval)
            };
            let due: Vec<_> = self
                .following
                .all()
                .into_iter()
                .enumerate()
                .filter(is_due)
                .filter(|_| self.dht.is_joined())
                .collect();
            let reading = stream::iter(due).map(|(index, followed)| {
                let this = Arc::clone(&self);
                async move {
                    let outcome =
                        tokio::time::timeout(POLL_TIMEOUT, this.read(index, followed)).await;
                    (
                        index,
                        followed,
                        outcome.unwrap_or_else(|_| Err(anyhow!("its peers are slow"))),
                    )
                }
            });
            let mut reading = reading.buffer_unordered(CONCURRENT_POLLS);
            while let Some((index, followed, outcome)) = reading.next().await {
                last_read.insert(index, Instant::now());
                match (outcome, followed.transport) {
                    (Err(error), Some(key)) => self
                        .issues
                        .lock()
                        .insert(index, format!("cannot read the feed of {key}: {error:#}")),
                    _ => self.issues.lock().remove(&index),
                };
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    async fn read(&self, index: usize, followed: FollowedKeys) -> Result<()> {
        let Some(key) = followed.transport else { return Ok(()) };
        let Some((seq, pointer)) = self.newer_pointer(key, followed).await? else { return Ok(()) };
        if followed.author != Some(pointer.author) && !self.following.is_configured(index, key) {
            self.following.record_rejection(
                "a pointer",
                SOURCE,
                "it names another author than the one who is followed",
            );
            return Ok(());
        }
        self.following.update(index, |known| known.author = Some(pointer.author)).await?;

        let peers = self.dht.find_peers(pointer.index).await;
        let listing =
            self.fetcher.fetch_small_torrent(pointer.index, INDEX_NAME, &peers, MAX_INDEX).await;
        match listing.and_then(|json| {
            FeedIndex::decode(&json).map_err(|reason| FetchError::Refused(reason.into()))
        }) {
            Ok(listing) => {
                self.read_events(&peers, Owner::from(pointer.author), listing.items).await?
            }
            Err(FetchError::Refused(reason)) => {
                self.following.record_rejection("an index", SOURCE, &reason)
            }
            Err(fault) => bail!("its index: {fault}"),
        }
        Ok(self.following.update(index, |known| known.seq = Some(seq)).await?)
    }

    /// Returns the feed's pointer and its sequence number, if it is newer than the last one read.
    /// Some DHT nodes always hold old versions, so only the correctly signed item with the highest
    /// sequence number counts.
    async fn newer_pointer(
        &self,
        key: SigningKeyId,
        followed: FollowedKeys,
    ) -> Result<Option<(u64, FeedPointer)>> {
        let nodes = self.dht.closest_nodes(key).await.context("no DHT node answered")?;
        let (genuine, forged): (Vec<_>, Vec<_>) =
            nodes.items.iter().partition(|item| format::has_valid_signature(key, item));
        if !forged.is_empty() {
            self.following.record_rejection("a pointer", SOURCE, "its signature is wrong");
        }
        let Some(newest) = genuine.into_iter().max_by_key(|item| item.seq) else {
            // A hex key in the settings is tried as both a feed key and a Nostr key. If it is a
            // Nostr key it has no pointer, and that is no error.
            let may_be_author =
                followed.author.is_some_and(|author| author.as_bytes() == key.as_bytes());
            return if may_be_author {
                Ok(None)
            } else {
                Err(anyhow!("it has no pointer on the DHT"))
            };
        };
        let reason = match (FeedPointer::decode(&newest.value), followed.seq) {
            (_, Some(read)) if newest.seq == read => return Ok(None),
            (_, Some(read)) if newest.seq < read => "it is older than one that was read before",
            (Ok(pointer), _) => return Ok(Some((newest.seq, pointer))),
            (Err(reason), _) => reason,
        };
        self.following.record_rejection("a pointer", SOURCE, reason);
        Ok(None)
    }

    /// Downloads and stores the index's events that are new. Deletion events come first, so that an
    /// event that they retract is never shown.
    async fn read_events(
        &self,
        peers: &[SocketAddr],
        author: Owner,
        mut items: Vec<FeedEntry>,
    ) -> Result<()> {
        items.retain(|item| FOLLOWED_KINDS.contains(&item.kind));
        items.sort_by_key(|item| item.kind != DELETION_KIND);
        let mut missing = Vec::new();
        let mut torrents = HashSet::new();
        for item in items {
            let Some(infohash) =
                magnet_infohash(&item.magnet).filter(|infohash| torrents.insert(*infohash))
            else {
                continue;
            };
            if self.catalog.knows_event(author, item.id).await? {
                continue;
            }
            // Try the index's peers first. They probably have the events too, and that saves a DHT
            // lookup.
            let name = format::event_name(item.id);
            let json = match self
                .fetcher
                .fetch_small_torrent(infohash, &name, peers, MAX_EVENT_SIZE)
                .await
            {
                Err(FetchError::Unavailable(_) | FetchError::PrivateAddress(_)) => {
                    let peers = self.dht.find_peers(infohash).await;
                    self.fetcher.fetch_small_torrent(infohash, &name, &peers, MAX_EVENT_SIZE).await
                }
                json => json,
            };
            match json {
                Ok(json) => _ = self.following.ingest(&json, Some(item.id), SOURCE).await?,
                Err(FetchError::Refused(reason)) => {
                    self.following.record_rejection("an event", SOURCE, &reason)
                }
                Err(fault) => missing.push(fault),
            }
            if missing.len() >= MAX_MISSING_EVENTS {
                break;
            }
        }
        match missing.pop() {
            Some(fault) => bail!("one of its events: {fault}"),
            None => Ok(()),
        }
    }
}
