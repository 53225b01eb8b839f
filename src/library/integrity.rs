//! Reads all stored content to find damage, either on request or slowly in the background (the
//! scrub).

use std::{path::PathBuf, sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use tokio::{sync::mpsc, time::Instant};

use super::{context::LibraryContext, error::Result};
use crate::{
    config::{ByteRate, StorageConfig},
    content::{Content, ContentId, FileName, Timestamp},
    store::{self, ObjectDir},
};

/// The key under which the catalog stores the scrub's state.
const SCRUB_STATE_KEY: &str = "scrub";
/// How often the scrub saves its position.
const SAVE_INTERVAL: Duration = Duration::from_secs(30);
/// The shortest wait before a scrub pass begins, so that the scrub does not compete with a gateway
/// that has just started.
const FIRST_SCRUB_DELAY: Duration = Duration::from_secs(3600);
/// The rate limit counts each piece as at least this many bytes. This accounts for the cost of
/// opening a file, so that the scrub also pauses between small files.
const MIN_PIECE_COST: u64 = 64_000;

/// Whether an integrity check repairs what it finds, and from where.
#[derive(Default)]
pub struct IntegrityCheckOptions {
    pub repair: bool,
    /// The path of a backup on the gateway's machine, from which intact pieces are copied.
    pub from: Option<PathBuf>,
}

/// One event in the report of an integrity check.
#[derive(Serialize)]
#[serde(tag = "event", rename_all = "lowercase")]
pub enum IntegrityFinding {
    Progress {
        checked: u64,
        total: u64,
    },
    Catalog {
        fault: String,
    },
    /// A stored object that the catalog has no record of.
    Unknown {
        path: String,
    },
    Damaged {
        sha256: ContentId,
        name: Option<FileName>,
        pieces: usize,
        outcome: RepairOutcome,
        #[serde(skip_serializing_if = "Option::is_none")]
        reason: Option<String>,
    },
    Done {
        contents: u64,
        bytes: u64,
    },
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum RepairOutcome {
    Damaged,
    Repaired,
    /// The content was a rendition, and the job that generates it has been queued again.
    Remade,
}

/// The scrub's state, which the catalog stores so that a pass continues after a restart.
#[derive(Default, Deserialize, Serialize)]
pub struct ScrubProgress {
    /// The last content that the current pass has read.
    after: Option<ContentId>,
    pub finished_at: Option<Timestamp>,
    /// The content that is known to be damaged. The list is saved so that a restart does not hide
    /// the damage until the next pass.
    damaged: Vec<ContentId>,
}

/// Verifies stored content against its hashes and repairs it, for `seedhead check` and the scrub.
pub struct IntegrityChecker {
    pub(super) context: Arc<LibraryContext>,
}

impl IntegrityChecker {
    /// Checks the catalog and all stored content, and sends each result to `findings`. Stops early
    /// if the receiver is dropped.
    pub async fn check(
        self: &Arc<Self>,
        check: IntegrityCheckOptions,
        findings: mpsc::Sender<IntegrityFinding>,
    ) -> Result<()> {
        for fault in self.context.catalog.integrity_errors().await? {
            let _ = findings.send(IntegrityFinding::Catalog { fault }).await;
        }
        for path in self.context.store.audit().find_unknown().await? {
            let _ = findings.send(IntegrityFinding::Unknown { path }).await;
        }
        let backup = check.from.map(|path| self.context.store.repairer().open_backup(&path));
        let total = self.context.catalog.totals().await?.bytes;
        let mut after = None;
        let mut contents = 0;
        let mut checked = 0;
        let mut reported_at = Instant::now();
        while let Some(content) =
            self.context.catalog.content_after(after).await?.filter(|_| !findings.is_closed())
        {
            let mut damaged = Vec::new();
            for index in 0..content.digests.len() {
                damaged.extend(
                    self.context
                        .store
                        .integrity()
                        .is_damaged(&content, index)
                        .await?
                        .then_some(index),
                );
                checked += content.pieces().len_of(index) as u64;
                if reported_at.elapsed() > Duration::from_millis(250) {
                    reported_at = Instant::now();
                    let _ = findings.send(IntegrityFinding::Progress { checked, total }).await;
                }
            }
            if damaged.is_empty() {
                self.context.store.integrity().damage().clear_content(content.id);
            } else {
                let name = self.context.catalog.any_name(content.id).await?;
                let (outcome, reason) = match check.repair {
                    true => self.repair_content(&content, &damaged, backup.as_ref()).await?,
                    false => (RepairOutcome::Damaged, None),
                };
                let _ = findings
                    .send(IntegrityFinding::Damaged {
                        sha256: content.id,
                        name,
                        pieces: damaged.len(),
                        outcome,
                        reason,
                    })
                    .await;
            }
            after = Some(content.id);
            contents += 1;
        }
        let _ = findings.send(IntegrityFinding::Done { contents, bytes: checked }).await;
        self.save_scrub(self.scrub_state().await?).await
    }

    /// Tries to repair the damaged pieces of some content, or else to regenerate the content if it
    /// is a rendition. If the replicas had too few shards for a repair, the result includes that
    /// error's message.
    async fn repair_content(
        self: &Arc<Self>,
        content: &Content,
        damaged: &[usize],
        backup: Option<&ObjectDir>,
    ) -> Result<(RepairOutcome, Option<String>)> {
        let id = content.id;
        let damaged = damaged.to_vec();
        let backup = backup.cloned();
        let this = Arc::clone(self);
        let repairing = self.context.change(async move {
            match this.context.store.repairer().repair(id, &damaged, backup.as_ref()).await {
                Ok(true) => return Ok((RepairOutcome::Repaired, None)),
                Err(error @ store::Error::TooFewShards { .. }) => {
                    return Ok((RepairOutcome::Damaged, Some(error.to_string())));
                }
                repaired => drop(repaired?),
            }
            let mut tx = this.context.catalog.begin().await?;
            for source in tx.sources_of(id).await? {
                this.context.media.remake(&mut tx, source).await?;
            }
            // The content still exists if someone also holds it as a file, and then it is still
            // damaged.
            if tx.has_content(id).await? {
                return Ok((RepairOutcome::Damaged, None));
            }
            Ok(tx.commit().await?).map(|()| (RepairOutcome::Remade, None))
        });
        let (outcome, reason) = repairing.await?;
        if outcome != RepairOutcome::Damaged {
            tracing::info!("{id} was damaged, and has been mended");
            self.context.store.integrity().damage().clear_content(id);
        }
        Ok((outcome, reason))
    }

    pub async fn scrub_state(&self) -> Result<ScrubProgress> {
        Ok(self.context.catalog.persisted_value(SCRUB_STATE_KEY).await?.unwrap_or_default())
    }

    async fn save_scrub(&self, state: ScrubProgress) -> Result<()> {
        Ok(self
            .context
            .catalog
            .save_persisted_value(
                SCRUB_STATE_KEY,
                &ScrubProgress {
                    damaged: self.context.store.integrity().damage().contents(),
                    ..state
                },
            )
            .await?)
    }

    /// Checks the content that was known to be damaged again, and then runs a scrub pass whenever a
    /// pass is due. This function returns only if an error occurs.
    pub async fn keep_scrubbing(self: &Arc<Self>, settings: &StorageConfig) -> Result<()> {
        let ScrubProgress { mut after, mut finished_at, damaged } = self.scrub_state().await?;
        for id in damaged {
            if let Some(content) = self.context.catalog.content(id).await? {
                self.scrub(&content, settings.scrub_rate).await?;
            }
        }
        loop {
            if after.is_none() {
                let due = finished_at.map(|time| {
                    time.plus(settings.scrub_interval).0.saturating_sub(Timestamp::now().0)
                });
                let wait = due.map(Duration::from_secs).unwrap_or_default();
                tokio::time::sleep(wait.max(FIRST_SCRUB_DELAY.min(settings.scrub_interval))).await;
            }
            let mut saved_at = Instant::now();
            while let Some(content) = self.context.catalog.content_after(after).await? {
                let is_intact = self.scrub(&content, settings.scrub_rate).await?;
                after = Some(content.id);
                if !is_intact || saved_at.elapsed() > SAVE_INTERVAL {
                    saved_at = Instant::now();
                    self.save_scrub(ScrubProgress {
                        after,
                        finished_at,
                        ..ScrubProgress::default()
                    })
                    .await?;
                }
            }
            after = None;
            finished_at = Some(Timestamp::now());
            self.save_scrub(ScrubProgress { finished_at, ..ScrubProgress::default() }).await?;
        }
    }

    /// Verifies some content at a limited rate, and repairs the damage that can be repaired without
    /// a backup. Returns whether the content is intact afterwards.
    async fn scrub(self: &Arc<Self>, content: &Content, ByteRate(rate): ByteRate) -> Result<bool> {
        let mut damaged = Vec::new();
        for index in 0..content.digests.len() {
            let cost = MIN_PIECE_COST.max(content.pieces().len_of(index) as u64);
            let next = Instant::now() + Duration::from_secs_f64(cost as f64 / rate as f64);
            damaged.extend(
                self.context.store.integrity().is_damaged(content, index).await?.then_some(index),
            );
            tokio::time::sleep_until(next).await;
        }
        Ok(damaged.is_empty()
            || self.repair_content(content, &damaged, None).await?.0 != RepairOutcome::Damaged)
    }
}
