//! Keeps our own feed current: the torrents first, then their announce, then the pointer, so that a
//! reader never follows the pointer to something that is not there yet.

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

use super::format::{self, Entry, INDEX_NAME, Index, MAX_ITEMS, Pointer};
use crate::{
    announce::signer::Signer,
    catalog::Catalog,
    content::{ContentId, EventId, InfoHash, MediaType, Timestamp},
    store::{self, Form, Store},
    swarm::Dht,
    torrent::{Links, Summary, Torrent},
};

/// A burst of uploads is waited out, but not for ever.
const QUIET: Duration = Duration::from_secs(2);
const MAX_DELAY: Duration = Duration::from_secs(20);
const CHECK: Duration = Duration::from_secs(10);
/// A reader who misses a deletion lists the file for ever, so a burst of uploads does not push one out.
const DELETIONS_STAY: Duration = Duration::from_secs(7 * 24 * 3600);
/// Nodes keep an item for two hours.
const PUT_AGAIN: Duration = Duration::from_secs(3600);

pub struct Publisher {
    pub store: Arc<Store>,
    pub catalog: Catalog,
    pub dht: Arc<Dht>,
    pub links: Links,
    pub author: PublicKey,
    pub signer: Signer,
    pub grace: Duration,
    pub issue: Mutex<Option<String>>,
}

/// The last pointer that was signed.
#[derive(Default, Serialize, Deserialize)]
struct Signed {
    seq: u64,
    value: Vec<u8>,
}

impl Publisher {
    pub async fn run(self: Arc<Self>) {
        // Events are made by jobs.
        let mut changes = self.catalog.job_changes();
        let mut put = None;
        loop {
            let outcome = self.refresh(&mut put).await;
            *self.issue.lock() =
                outcome.err().map(|error| format!("the feed is not current: {error:#}"));
            if timeout(if put.is_some() { CHECK } else { QUIET }, changes.changed()).await.is_ok() {
                let _ = timeout(MAX_DELAY, async {
                    while timeout(QUIET, changes.changed()).await.is_ok() {}
                })
                .await;
            }
        }
    }

    /// `put` is the index that the pointer was last put for, and when.
    async fn refresh(self: &Arc<Self>, put: &mut Option<(InfoHash, Instant)>) -> Result<()> {
        let this = Arc::clone(self);
        let (index, updated_at) = self.store.change(async move { this.build().await }).await?;
        if !self.dht.is_joined() {
            // The DHT's own health says why.
            *put = None;
        } else if put.is_none_or(|(last, at)| last != index.infohash || at.elapsed() >= PUT_AGAIN) {
            ensure!(
                self.dht.announce_now(index.infohash).await,
                "no DHT node took the index's announce"
            );
            let pointer = Pointer { index: index.infohash, updated_at, author: self.author };
            self.point(pointer.encode(&self.links.webseed(&index))).await?;
            *put = Some((index.infohash, Instant::now()));
        }
        Ok(())
    }

    /// Returns the index's torrent, and when the index last changed.
    async fn build(&self) -> store::Result<(Summary, Timestamp)> {
        const NOTE: &str = "feed index";
        let (mut items, mut current) = (Vec::new(), Vec::new());
        let mut events = self
            .catalog
            .newest_deletions(Timestamp::now().minus(DELETIONS_STAY), MAX_ITEMS / 2)
            .await?;
        events.extend(self.catalog.newest_events(MAX_ITEMS).await?);
        let mut ids = HashSet::new();
        for event in events.into_iter().filter(|event| ids.insert(event.id)).take(MAX_ITEMS) {
            if let Some(torrent) =
                self.seed(format::event_name(event.id), event.json.into(), Some(event.id)).await?
            {
                items.push(Entry {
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
        let index = match self.catalog.note::<Index>(NOTE).await? {
            Some(index) if index.items == items => index,
            _ => Index { updated_at: now, items },
        };
        let json = serde_json::to_vec(&index).expect("an index is plain data");
        let torrent =
            self.seed(INDEX_NAME.into(), json.into(), None).await?.ok_or(store::Error::Gone)?;
        current.push(torrent.infohash);
        let mut tx = self.catalog.begin().await?;
        if index.updated_at == now {
            tx.put_note(NOTE, &index).await?;
        }
        tx.settle_feed(&current, now, now.minus(self.grace)).await?;
        self.store.commit(tx, None).await?;
        Ok((torrent, index.updated_at))
    }

    /// Stores a small file with its torrent, unless it is there. None if its event must not leave.
    async fn seed(
        &self,
        name: String,
        bytes: Bytes,
        event: Option<EventId>,
    ) -> store::Result<Option<Summary>> {
        // One piece, so its hash is the file's.
        let size = bytes.len() as u64;
        let torrent =
            Torrent::single(name, ContentId::of(&bytes), size, InfoHash::of(&bytes).as_bytes());
        if self.catalog.has_feed_torrent(torrent.summary.infohash).await? {
            return Ok(Some(torrent.summary));
        }
        let mut staged =
            self.store.stage(stream::iter([Ok(bytes)]), Some(size), size, Form::ToStore).await?;
        let placed = self.store.place(&mut staged).await?;
        let mut tx = self.catalog.begin().await?;
        let may_leave = match event {
            Some(id) => tx.let_leave(id).await?,
            None => true,
        };
        if !may_leave {
            drop((tx, placed));
            self.store.sweep().await;
            return Ok(None);
        }
        tx.put_content(&staged.content(MediaType::known("application/json")), &staged.hashes)
            .await?;
        tx.put_torrent(&torrent).await?;
        tx.add_feed_torrent(torrent.summary.infohash, event, Timestamp::now()).await?;
        self.store.commit(tx, placed).await?;
        Ok(Some(torrent.summary))
    }

    /// The network's number is read first, because ours may be from an old backup. The clock is a
    /// floor too, for when the network has forgotten it.
    async fn point(&self, value: Vec<u8>) -> Result<()> {
        const NOTE: &str = "feed pointer";
        let nodes =
            self.dht.neighbourhood(self.signer.id()).await.context("no DHT node answered")?;
        let last: Signed = self.catalog.note(NOTE).await?.unwrap_or_default();
        let others = nodes.items.iter().filter(|item| format::is_genuine(self.signer.id(), item));
        let used = others.map(|item| (item.seq, &item.value)).chain([(last.seq, &last.value)]);
        // The same number may only ever carry the same value.
        let needed = used.map(|(seq, said)| {
            if *said == value { seq } else { seq.saturating_add(1).max(Timestamp::now().0) }
        });
        let seq = needed.max().unwrap_or_default();
        self.catalog.save_note(NOTE, &Signed { seq, value: value.clone() }).await?;
        ensure!(
            nodes.put(&format::sign(&self.signer, seq, value)).await > 0,
            "no DHT node stored the pointer"
        );
        Ok(())
    }
}
