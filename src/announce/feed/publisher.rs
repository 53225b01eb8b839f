//! Keeps this gateway's DHT feed up to date. It stores the torrents first, then announces the index
//! torrent, and updates the pointer last, so that a reader never follows the pointer to a torrent
//! that is not available yet.

use std::{
    collections::HashSet,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use futures_util::stream;
use nostr::PublicKey;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::format::{self, FeedEntry, FeedIndex, FeedPointer, INDEX_NAME, MAX_ITEMS};
use crate::{
    announce::signer::Ed25519Signer,
    catalog::Catalog,
    content::{ContentId, EventId, InfoHash, MediaType, Timestamp},
    store::{self, StagingChunkingMode, Store},
    swarm::Dht,
    torrent::{GatewayLinks, Torrent, TorrentSummary},
};

/// After a change, the feed is rebuilt once nothing has changed for this long, so that a burst of
/// uploads causes one rebuild. `MAX_DEBOUNCE` limits the total wait.
const DEBOUNCE: Duration = Duration::from_secs(2);
const MAX_DEBOUNCE: Duration = Duration::from_secs(20);
const REFRESH_INTERVAL: Duration = Duration::from_secs(10);
/// Deletion events younger than this get priority in the index, so that a burst of uploads cannot
/// push them out. A reader that misses a deletion would list the deleted file for ever.
const DELETION_PRIORITY_PERIOD: Duration = Duration::from_secs(7 * 24 * 3600);
/// How often an unchanged pointer is put on the DHT again. DHT nodes keep an item for two hours.
const REPUBLISH_INTERVAL: Duration = Duration::from_secs(3600);

/// The task that publishes this gateway's newest Nostr events as a DHT feed.
pub struct FeedPublisher {
    pub store: Arc<Store>,
    pub catalog: Catalog,
    pub dht: Arc<Dht>,
    pub links: GatewayLinks,
    pub author: PublicKey,
    pub signer: Ed25519Signer,
    /// How long a torrent is still seeded after it has dropped out of the feed.
    pub grace: Duration,
    /// Why the last refresh failed, for the health report.
    pub issue: Mutex<Option<String>>,
}

/// The sequence number and value of the last feed pointer that this gateway signed, as persisted in
/// the catalog.
#[derive(Default, Serialize, Deserialize)]
struct SignedFeedPointer {
    seq: u64,
    value: Vec<u8>,
}

impl FeedPublisher {
    pub async fn run(self: Arc<Self>) {
        // Jobs create the events, so a change in the job queue may mean that there is a new event.
        let mut changes = self.catalog.job_changes();
        let mut put = None;
        loop {
            let outcome = self.refresh(&mut put).await;
            *self.issue.lock() =
                outcome.err().map(|error| format!("the feed is not current: {error:#}"));
            if timeout(if put.is_some() { REFRESH_INTERVAL } else { DEBOUNCE }, changes.changed())
                .await
                .is_ok()
            {
                let _ = timeout(MAX_DEBOUNCE, async {
                    while timeout(DEBOUNCE, changes.changed()).await.is_ok() {}
                })
                .await;
            }
        }
    }

    /// Rebuilds the index, and puts the pointer on the DHT if the index has changed or the pointer
    /// is due to be republished. `put` records the index of the last successful put, and its time.
    async fn refresh(self: &Arc<Self>, put: &mut Option<(InfoHash, Instant)>) -> Result<()> {
        let this = Arc::clone(self);
        let (index, updated_at) =
            self.store.committer().run_to_completion(async move { this.build().await }).await?;
        if !self.dht.is_joined() {
            // Not an error here: the DHT's health check reports why the DHT has not been joined.
            *put = None;
        } else if put
            .is_none_or(|(last, at)| last != index.infohash || at.elapsed() >= REPUBLISH_INTERVAL)
        {
            ensure!(
                self.dht.announce_now(index.infohash).await,
                "no DHT node took the index's announce"
            );
            let pointer = FeedPointer { index: index.infohash, updated_at, author: self.author };
            self.put_pointer(pointer.encode(&self.links.webseed(&index))).await?;
            *put = Some((index.infohash, Instant::now()));
        }
        Ok(())
    }

    /// Stores the newest events and their index as torrents. Returns the index's torrent, and the
    /// time at which the index last changed.
    async fn build(&self) -> store::Result<(TorrentSummary, Timestamp)> {
        const CATALOG_KEY: &str = "feed index";
        let mut items = Vec::new();
        let mut current = Vec::new();
        let mut events = self
            .catalog
            .newest_deletions(Timestamp::now().minus(DELETION_PRIORITY_PERIOD), MAX_ITEMS / 2)
            .await?;
        events.extend(self.catalog.newest_events(MAX_ITEMS).await?);
        let mut ids = HashSet::new();
        for event in events.into_iter().filter(|event| ids.insert(event.id)).take(MAX_ITEMS) {
            if let Some(torrent) =
                self.seed(format::event_name(event.id), event.json.into(), Some(event.id)).await?
            {
                items.push(FeedEntry {
                    id: event.id,
                    magnet: self.links.magnet(&torrent),
                    ts: event.created_at,
                    kind: event.kind,
                });
                current.push(torrent.infohash);
            }
        }
        items.sort_by_key(|item| std::cmp::Reverse(item.ts));
        let now = Timestamp::now();
        let index = match self.catalog.persisted_value::<FeedIndex>(CATALOG_KEY).await? {
            Some(index) if index.items == items => index,
            _ => FeedIndex { updated_at: now, items },
        };
        let json = serde_json::to_vec(&index).expect("an index is plain data");
        let torrent =
            self.seed(INDEX_NAME.into(), json.into(), None).await?.ok_or(store::Error::Gone)?;
        current.push(torrent.infohash);
        let mut tx = self.catalog.begin().await?;
        if index.updated_at == now {
            tx.put_persisted_value(CATALOG_KEY, &index).await?;
        }
        tx.set_current_feed_torrents(&current, now, now.minus(self.grace)).await?;
        tx.commit().await?;
        Ok((torrent, index.updated_at))
    }

    /// Stores a small file and its torrent, unless the torrent is in the feed already. Returns
    /// `None` if the file is an event that must not be published, or not yet.
    async fn seed(
        &self,
        name: String,
        bytes: Bytes,
        event: Option<EventId>,
    ) -> store::Result<Option<TorrentSummary>> {
        // The file fits in one piece, so the hash of that piece is the SHA-1 of the whole file.
        let size = bytes.len() as u64;
        let torrent =
            Torrent::single(name, ContentId::of(&bytes), size, InfoHash::of(&bytes).as_bytes());
        if self.catalog.has_feed_torrent(torrent.summary.infohash).await? {
            return Ok(Some(torrent.summary));
        }
        let staged = self
            .store
            .stager()
            .stage(stream::iter([Ok(bytes)]), Some(size), size, StagingChunkingMode::BySize)
            .await?;
        let mut ingest =
            self.store.ingester().begin(staged, MediaType::from_static("application/json")).await?;
        let tx = &mut ingest.tx;
        let may_publish = match event {
            Some(id) => tx.try_mark_sent(id).await?,
            None => true,
        };
        if !may_publish {
            ingest.abandon().await;
            return Ok(None);
        }

        tx.put_torrent(&torrent).await?;
        tx.add_feed_torrent(torrent.summary.infohash, event, Timestamp::now()).await?;
        ingest.commit_ignoring_quota().await?;
        Ok(Some(torrent.summary))
    }

    /// Signs the pointer and puts it on the DHT.
    ///
    /// The sequence numbers on the DHT are read first, because the number in the catalog may come
    /// from an old backup. A new number is also at least the current Unix time, in case the DHT has
    /// forgotten the last one.
    async fn put_pointer(&self, value: Vec<u8>) -> Result<()> {
        const CATALOG_KEY: &str = "feed pointer";
        let nodes =
            self.dht.closest_nodes(self.signer.id()).await.context("no DHT node answered")?;
        let last: SignedFeedPointer =
            self.catalog.persisted_value(CATALOG_KEY).await?.unwrap_or_default();
        let others =
            nodes.items.iter().filter(|item| format::has_valid_signature(self.signer.id(), item));
        let used = others.map(|item| (item.seq, &item.value)).chain([(last.seq, &last.value)]);
        // A sequence number may be reused only with the same value.
        let needed = used.map(|(seq, used_value)| {
            if *used_value == value { seq } else { seq.saturating_add(1).max(Timestamp::now().0) }
        });
        let seq = needed.max().unwrap_or_default();
        self.catalog
            .save_persisted_value(CATALOG_KEY, &SignedFeedPointer { seq, value: value.clone() })
            .await?;
        ensure!(
            nodes.put(&format::sign(&self.signer, seq, value)).await > 0,
            "no DHT node stored the pointer"
        );
        Ok(())
    }
}
