//! Removes the files and collections that have expired under the operator's retention rules.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use moka::sync::Cache;
use serde::Serialize;
use tokio::sync::mpsc;

use super::{context::LibraryContext, error::Result, policy::UploadPolicy};
use crate::{
    catalog::{self, OwnedItem},
    config::{self, RetentionRule},
    content::{Content, ContentId, FileName, FileOrTorrentHash, Owner, Timestamp},
    gate::Readable,
};

/// The key under which the catalog stores the time at which the recording of reads began.
const READS_SINCE_KEY: &str = "reads noted since";
/// The most items that one query or transaction handles.
const BATCH_SIZE: usize = 200;
/// Content with at least this many holders is served without a `Sunset` header.
const MAX_HOLDERS: usize = 100;
/// How long the holders of some content are cached.
const HOLDERS_CACHE_TTL: Duration = Duration::from_secs(60);

/// Applies the retention rules, and predicts when an item will expire.
pub struct RetentionService {
    context: Arc<LibraryContext>,
    settings: config::RetentionConfig,
    /// The time at which the recording of reads began. Idle time is counted from no earlier than
    /// this, because earlier reads are unknown.
    reads_since: Timestamp,
    /// A cache of the holders of each content, with the store's revision and the time at which they
    /// were loaded.
    holders: Cache<ContentId, (u64, Instant, Arc<[OwnedItem]>)>,
}

#[derive(Serialize)]
#[serde(tag = "event", rename_all = "lowercase")]
pub enum ExpiryEvent {
    Expired(ExpiredItem),
    Done { dry_run: bool, rules: usize },
}

#[derive(Serialize)]
pub struct ExpiredItem {
    hash: FileOrTorrentHash,
    name: FileName,
    owner: Owner,
    size: u64,
    expired: Timestamp,
    /// The number of the rule that applied, counting from 1.
    rule: usize,
}

impl RetentionService {
    pub(super) async fn open(
        context: Arc<LibraryContext>,
        settings: &config::RetentionConfig,
    ) -> Result<Self> {
        let catalog = &context.catalog;
        let saved: Option<Timestamp> = catalog.persisted_value(READS_SINCE_KEY).await?;
        let since = settings.needs_read_times().then(|| saved.unwrap_or_else(Timestamp::now));
        if since != saved {
            catalog.save_persisted_value(READS_SINCE_KEY, &since).await?;
        }
        let reads_since = since.unwrap_or_else(Timestamp::now);
        Ok(Self { context, settings: settings.clone(), reads_since, holders: Cache::new(2000) })
    }

    /// Whether items are really removed, which needs at least one rule and `dry_run` off.
    fn is_in_force(&self) -> bool {
        !self.settings.rules.is_empty() && !self.settings.dry_run
    }

    /// Returns when an item expires, and the number of the rule that applies. This function does no
    /// I/O.
    fn expiry(&self, policy: &UploadPolicy, item: &OwnedItem) -> Option<(Timestamp, usize)> {
        let rules = &self.settings.rules;
        let OwnedItem { media_type, owner, visibility, .. } = item;
        let applies = |rule: &RetentionRule| {
            rule.filter.matches(media_type.as_ref(), *owner, policy.is_admin(*owner), *visibility)
        };
        let index = rules.iter().position(applies)?;
        let last_used =
            item.read_at.into_iter().fold(item.last_uploaded_at.max(self.reads_since), Ord::max);
        let ends = [
            rules[index].max_age.map(|age| item.last_uploaded_at.plus(age)),
            rules[index].max_idle.map(|idle| last_used.plus(idle)),
        ];
        Some((ends.into_iter().flatten().min()?, index + 1))
    }

    /// Removes the expired items, unless `dry_run` is set, and sends an event for each item to
    /// `found`. Stops early if the receiver is dropped.
    pub async fn expire(
        self: &Arc<Self>,
        dry_run: bool,
        found: mpsc::Sender<ExpiryEvent>,
    ) -> Result<()> {
        let settings = &self.settings;
        let dry_run = dry_run || settings.dry_run;
        let rules = settings.rules.len();
        let mut last = None;
        while rules > 0 && !found.is_closed() {
            self.save_reads().await?;
            let mut batch =
                self.context.catalog.owned_items_after(last.as_ref(), BATCH_SIZE).await?;
            let mut expired: Vec<ExpiredItem> =
                batch.iter().filter_map(|item| self.expired(item)).collect();
            if !dry_run && !expired.is_empty() {
                let this = Arc::clone(self);
                expired =
                    self.context.change(async move { this.remove_expired(expired).await }).await?;
            }
            for expired in expired {
                let _ = found.send(ExpiryEvent::Expired(expired)).await;
            }
            last = batch.pop();
            if last.is_none() {
                break;
            }
        }
        let _ = found.send(ExpiryEvent::Done { dry_run, rules }).await;
        Ok(())
    }

    fn expired(&self, item: &OwnedItem) -> Option<ExpiredItem> {
        let (expired, rule) = self.expiry(&self.context.policy, item)?;
        let OwnedItem { target: hash, owner, size, .. } = *item;
        (expired < Timestamp::now()).then(|| ExpiredItem {
            hash,
            name: item.name.clone(),
            owner,
            size,
            expired,
            rule,
        })
    }

    /// Removes the candidates that are still expired. Each candidate is checked again inside the
    /// transaction, because its owner may just have uploaded it again.
    async fn remove_expired(&self, candidates: Vec<ExpiredItem>) -> Result<Vec<ExpiredItem>> {
        let mut tx = self.context.begin_removal().await?;
        let mut removed = Vec::new();
        for ExpiredItem { hash, owner, .. } in candidates {
            if let Some(expired) =
                self.context.catalog.owned_item(owner, hash).await?.and_then(|it| self.expired(&it))
            {
                tx.remove_owned_item(owner, hash).await?;
                removed.push(expired);
            }
        }
        tx.commit().await?;
        Ok(removed)
    }

    /// Writes the buffered reads of content to the catalog. Reads that could not be written go back
    /// into the buffer.
    pub async fn save_reads(&self) -> Result<()> {
        let reads: Vec<_> = self.context.store.reader().take_reads().into_iter().collect();
        for (index, batch) in reads.chunks(BATCH_SIZE).enumerate() {
            let saving = async {
                let mut tx = self.context.begin_removal().await?;
                for &id in batch {
                    tx.record_read(id, Timestamp::now()).await?;
                }
                Result::Ok(tx.commit().await?)
            };
            saving.await.inspect_err(|_| {
                self.context.store.reader().put_back_reads(&reads[index * BATCH_SIZE..])
            })?;
        }
        Ok(())
    }

    /// When an owner's file or collection will be removed, if it is not read or uploaded again.
    pub async fn expiry_of(
        &self,
        owner: Owner,
        target: FileOrTorrentHash,
    ) -> Result<Option<Timestamp>> {
        if !self.is_in_force() {
            return Ok(None);
        }
        let item = self.context.catalog.owned_item(owner, target).await?;
        Ok(item.and_then(|item| self.expiry(&self.context.policy, &item)).map(|(time, _)| time))
    }

    /// When the last hold on some content will expire, for the `Sunset` header. `is_read` says that
    /// the current request reads the content, which resets the idle time.
    pub async fn sunset(
        &self,
        content: &Readable<Content>,
        is_read: bool,
    ) -> Result<Option<Timestamp>> {
        let id = content.id;
        if !self.is_in_force() {
            return Ok(None);
        }
        let cache = &self.holders;
        let revision = self.context.store.lookup().revision();
        let holders = match cache.get(&id).filter(|(cached_revision, cached_at, _)| {
            *cached_revision == revision && cached_at.elapsed() < HOLDERS_CACHE_TTL
        }) {
            Some((.., holders)) => holders,
            None => {
                let holders: Arc<[_]> =
                    match Box::pin(self.context.catalog.owned_items_with_content(id, MAX_HOLDERS))
                        .await
                    {
                        // While the catalog is unavailable, cached content is still served, without
                        // a `Sunset` header.
                        Err(catalog::Error::Unavailable(_)) => return Ok(None),
                        holders => holders?.into(),
                    };
                cache.insert(id, (revision, Instant::now(), Arc::clone(&holders)));
                holders
            }
        };
        let ends = holders.iter().map(|item| {
            let read_at = if is_read { Some(Timestamp::now()) } else { item.read_at };
            self.expiry(&self.context.policy, &OwnedItem { read_at, ..item.clone() })
                .map(|(time, _)| time)
        });
        let ends = ends.collect::<Option<Vec<_>>>().filter(|ends| ends.len() < MAX_HOLDERS);
        Ok(ends.and_then(|ends| ends.into_iter().max()))
    }
}
