//! Files that expire by the operator's rules.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use moka::sync::Cache;
use serde::Serialize;
use tokio::sync::mpsc;

use super::{backend::Backend, error::Result, policy::UploadPolicy};
use crate::{
    catalog::{self, OwnedItem},
    config::{self, RetentionRule},
    content::{Content, ContentId, FileName, Owner, TargetHash, Timestamp},
    gate::Readable,
};

const NOTE: &str = "reads noted since";
const BATCH: usize = 200;
/// Content with this many holders is given no `Sunset`.
const MAX_HOLDERS: usize = 100;
const FRESH: Duration = Duration::from_secs(60);

pub struct Retention {
    backend: Arc<Backend>,
    settings: config::RetentionConfig,
    /// Nothing can be known to have been idle before this.
    reads_since: Timestamp,
    /// With the store's revision at which they were read.
    holders: Cache<ContentId, (u64, Instant, Arc<[OwnedItem]>)>,
}

#[derive(Serialize)]
#[serde(tag = "event", rename_all = "lowercase")]
pub enum ExpiryEvent {
    Expired(Expired),
    Done { dry_run: bool, rules: usize },
}

#[derive(Serialize)]
pub struct Expired {
    hash: TargetHash,
    name: FileName,
    owner: Owner,
    size: u64,
    expired: Timestamp,
    /// From 1.
    rule: usize,
}

impl Retention {
    pub(super) async fn open(
        backend: Arc<Backend>,
        settings: &config::RetentionConfig,
    ) -> Result<Self> {
        let catalog = &backend.catalog;
        let noted: Option<Timestamp> = catalog.persisted_value(NOTE).await?;
        let since = settings.needs_read_times().then(|| noted.unwrap_or_else(Timestamp::now));
        if since != noted {
            catalog.save_persisted_value(NOTE, &since).await?;
        }
        let reads_since = since.unwrap_or_else(Timestamp::now);
        Ok(Self { backend, settings: settings.clone(), reads_since, holders: Cache::new(2000) })
    }

    /// Whether anything is ever removed.
    fn is_in_force(&self) -> bool {
        !self.settings.rules.is_empty() && !self.settings.dry_run
    }

    /// When it expires, and by which rule. Decides, and does no I/O.
    fn expiry(&self, policy: &UploadPolicy, holding: &OwnedItem) -> Option<(Timestamp, usize)> {
        let rules = &self.settings.rules;
        let OwnedItem { media_type, owner, visibility, .. } = holding;
        let applies = |rule: &RetentionRule| {
            rule.filter.matches(media_type.as_ref(), *owner, policy.is_admin(*owner), *visibility)
        };
        let index = rules.iter().position(applies)?;
        let used = holding
            .read_at
            .into_iter()
            .fold(holding.last_uploaded_at.max(self.reads_since), Ord::max);
        let ends = [
            rules[index].max_age.map(|age| holding.last_uploaded_at.plus(age)),
            rules[index].max_idle.map(|idle| used.plus(idle)),
        ];
        Some((ends.into_iter().flatten().min()?, index + 1))
    }

    /// Removes what has expired, unless `dry_run`, and tells of each. It stops if no one listens.
    pub async fn expire(
        self: &Arc<Self>,
        dry_run: bool,
        found: mpsc::Sender<ExpiryEvent>,
    ) -> Result<()> {
        let settings = &self.settings;
        let (dry_run, rules, mut last) = (dry_run || settings.dry_run, settings.rules.len(), None);
        while rules > 0 && !found.is_closed() {
            self.save_reads().await?;
            let mut batch = self.backend.catalog.owned_items_after(last.as_ref(), BATCH).await?;
            let mut expired: Vec<Expired> =
                batch.iter().filter_map(|holding| self.expired(holding)).collect();
            if !dry_run && !expired.is_empty() {
                let this = Arc::clone(self);
                expired =
                    self.backend.change(async move { this.remove_expired(expired).await }).await?;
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

    fn expired(&self, holding: &OwnedItem) -> Option<Expired> {
        let (expired, rule) = self.expiry(&self.backend.policy, holding)?;
        let OwnedItem { target: hash, owner, size, .. } = *holding;
        (expired < Timestamp::now()).then(|| Expired {
            hash,
            name: holding.name.clone(),
            owner,
            size,
            expired,
            rule,
        })
    }

    /// Each is judged again within the transaction, because it may just have been uploaded anew.
    async fn remove_expired(&self, candidates: Vec<Expired>) -> Result<Vec<Expired>> {
        let (mut tx, mut removed) = (self.backend.begin_removal().await?, Vec::new());
        for Expired { hash, owner, .. } in candidates {
            if let Some(expired) =
                self.backend.catalog.owned_item(owner, hash).await?.and_then(|it| self.expired(&it))
            {
                tx.remove_owned_item(owner, hash).await?;
                removed.push(expired);
            }
        }
        tx.commit().await?;
        Ok(removed)
    }

    pub async fn save_reads(&self) -> Result<()> {
        let reads: Vec<_> = self.backend.store.reader().take_reads().into_iter().collect();
        for (index, batch) in reads.chunks(BATCH).enumerate() {
            let saving = async {
                let mut tx = self.backend.begin_removal().await?;
                for &id in batch {
                    tx.record_read(id, Timestamp::now()).await?;
                }
                Result::Ok(tx.commit().await?)
            };
            saving.await.inspect_err(|_| {
                self.backend.store.reader().put_back_reads(&reads[index * BATCH..])
            })?;
        }
        Ok(())
    }

    /// When an owner's file or collection will be removed, as things stand.
    pub async fn expiry_of(&self, owner: Owner, target: TargetHash) -> Result<Option<Timestamp>> {
        if !self.is_in_force() {
            return Ok(None);
        }
        let holding = self.backend.catalog.owned_item(owner, target).await?;
        Ok(holding
            .and_then(|holding| self.expiry(&self.backend.policy, &holding))
            .map(|(time, _)| time))
    }

    /// When the last hold on some content will end. `is_read` says that it is being read now.
    pub async fn sunset(
        &self,
        content: &Readable<Content>,
        is_read: bool,
    ) -> Result<Option<Timestamp>> {
        let id = content.id;
        if !self.is_in_force() {
            return Ok(None);
        }
        let (known, revision) = (&self.holders, self.backend.store.lookup().revision());
        let holders = match known
            .get(&id)
            .filter(|(at, when, _)| *at == revision && when.elapsed() < FRESH)
        {
            Some((.., holders)) => holders,
            None => {
                let holders: Arc<[_]> =
                    match Box::pin(self.backend.catalog.owned_items_with_content(id, MAX_HOLDERS))
                        .await
                    {
                        // What is cached is served all the same.
                        Err(catalog::Error::Unavailable(_)) => return Ok(None),
                        holders => holders?.into(),
                    };
                known.insert(id, (revision, Instant::now(), Arc::clone(&holders)));
                holders
            }
        };
        let ends = holders.iter().map(|holding| {
            let read_at = if is_read { Some(Timestamp::now()) } else { holding.read_at };
            self.expiry(&self.backend.policy, &OwnedItem { read_at, ..holding.clone() })
                .map(|(time, _)| time)
        });
        let ends = ends.collect::<Option<Vec<_>>>().filter(|ends| ends.len() < MAX_HOLDERS);
        Ok(ends.and_then(|ends| ends.into_iter().max()))
    }
}
