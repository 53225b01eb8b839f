//! Reads all that is stored in order to find damage: on request, and slowly in the background.

use std::{path::PathBuf, sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};
use tokio::{sync::mpsc, time::Instant};

use super::{backend::Backend, error::Result};
use crate::{
    config::{ByteRate, StorageConfig},
    content::{Content, ContentId, FileName, Timestamp},
    store::{self, ObjectDir},
};

const NOTE: &str = "scrub";
const SAVE_EVERY: Duration = Duration::from_secs(30);
/// A gateway that has just started has better things to do.
const FIRST_SCRUB_AFTER: Duration = Duration::from_secs(3600);
/// What opening a file is taken to cost, so that small files are not read without rest.
const MIN_COST: u64 = 64_000;

#[derive(Default, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields, default)]
pub struct CheckOptions {
    pub repair: bool,
    /// A backup on the gateway's machine to take good pieces from.
    #[schema(value_type = Option<String>)]
    pub from: Option<PathBuf>,
}

#[derive(Serialize)]
#[serde(tag = "event", rename_all = "lowercase")]
pub enum Finding {
    Progress {
        checked: u64,
        total: u64,
    },
    Catalog {
        fault: String,
    },
    /// An object that the catalog does not know.
    Unknown {
        path: String,
    },
    Damaged {
        sha256: ContentId,
        name: Option<FileName>,
        pieces: usize,
        outcome: Outcome,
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
pub enum Outcome {
    Damaged,
    Repaired,
    /// It was a rendition, and its job has been queued again.
    Remade,
}

#[derive(Default, Deserialize, Serialize)]
pub struct Scrub {
    /// The last content that the pass under way has read.
    after: Option<ContentId>,
    pub finished_at: Option<Timestamp>,
    /// So that a restart does not hide it until the next pass.
    damaged: Vec<ContentId>,
}

/// Verifies stored content against its hashes and repairs it, for `seedhead check` and the scrub.
pub struct IntegrityChecker {
    pub(super) backend: Arc<Backend>,
}

impl IntegrityChecker {
    /// Stops if no one listens.
    pub async fn check(
        self: &Arc<Self>,
        check: CheckOptions,
        findings: mpsc::Sender<Finding>,
    ) -> Result<()> {
        for fault in self.backend.catalog.integrity_errors().await? {
            let _ = findings.send(Finding::Catalog { fault }).await;
        }
        for path in self.backend.store.audit().find_unknown().await? {
            let _ = findings.send(Finding::Unknown { path }).await;
        }
        let backup = check.from.map(|path| self.backend.store.repairer().open_backup(&path));
        let total = self.backend.catalog.totals().await?.bytes;
        let (mut after, mut contents, mut checked, mut told) = (None, 0, 0, Instant::now());
        while let Some(content) =
            self.backend.catalog.content_after(after).await?.filter(|_| !findings.is_closed())
        {
            let mut damaged = Vec::new();
            for index in 0..content.digests.len() {
                damaged.extend(
                    self.backend
                        .store
                        .integrity()
                        .is_damaged(&content, index)
                        .await?
                        .then_some(index),
                );
                checked += content.pieces().len_of(index) as u64;
                if told.elapsed() > Duration::from_millis(250) {
                    told = Instant::now();
                    let _ = findings.send(Finding::Progress { checked, total }).await;
                }
            }
            if damaged.is_empty() {
                self.backend.store.integrity().damage().clear_content(content.id);
            } else {
                let name = self.backend.catalog.any_name(content.id).await?;
                let (outcome, reason) = match check.repair {
                    true => self.mend(&content, &damaged, backup.as_ref()).await?,
                    false => (Outcome::Damaged, None),
                };
                let _ = findings
                    .send(Finding::Damaged {
                        sha256: content.id,
                        name,
                        pieces: damaged.len(),
                        outcome,
                        reason,
                    })
                    .await;
            }
            (after, contents) = (Some(content.id), contents + 1);
        }
        let _ = findings.send(Finding::Done { contents, bytes: checked }).await;
        self.save_scrub(self.scrub_state().await?).await
    }

    /// With why the replicas were of no use, if there are any.
    async fn mend(
        self: &Arc<Self>,
        content: &Content,
        damaged: &[usize],
        backup: Option<&ObjectDir>,
    ) -> Result<(Outcome, Option<String>)> {
        let (id, damaged, backup) = (content.id, damaged.to_vec(), backup.cloned());
        let this = Arc::clone(self);
        let mending = self.backend.change(async move {
            match this.backend.store.repairer().repair(id, &damaged, backup.as_ref()).await {
                Ok(true) => return Ok((Outcome::Repaired, None)),
                Err(few @ store::Error::TooFewShards { .. }) => {
                    return Ok((Outcome::Damaged, Some(few.to_string())));
                }
                repaired => drop(repaired?),
            }
            let mut tx = this.backend.catalog.begin().await?;
            for source in tx.sources_of(id).await? {
                this.backend.media.remake(&mut tx, source).await?;
            }
            // Someone may hold it as a file of their own as well.
            if tx.has_content(id).await? {
                return Ok((Outcome::Damaged, None));
            }
            Ok(tx.commit().await?).map(|()| (Outcome::Remade, None))
        });
        let (outcome, reason) = mending.await?;
        if outcome != Outcome::Damaged {
            tracing::info!("{id} was damaged, and has been mended");
            self.backend.store.integrity().damage().clear_content(id);
        }
        Ok((outcome, reason))
    }

    pub async fn scrub_state(&self) -> Result<Scrub> {
        Ok(self.backend.catalog.persisted_value(NOTE).await?.unwrap_or_default())
    }

    async fn save_scrub(&self, state: Scrub) -> Result<()> {
        Ok(self
            .backend
            .catalog
            .save_persisted_value(
                NOTE,
                &Scrub { damaged: self.backend.store.integrity().damage().contents(), ..state },
            )
            .await?)
    }

    /// Looks again at what was known to be damaged, and then makes a pass whenever one is due. It
    /// returns only with an error.
    pub async fn keep_scrubbing(self: &Arc<Self>, settings: &StorageConfig) -> Result<()> {
        let Scrub { mut after, mut finished_at, damaged } = self.scrub_state().await?;
        for id in damaged {
            if let Some(content) = self.backend.catalog.content(id).await? {
                self.scrub(&content, settings.scrub_rate).await?;
            }
        }
        loop {
            if after.is_none() {
                let due = finished_at.map(|time| {
                    time.plus(settings.scrub_interval).0.saturating_sub(Timestamp::now().0)
                });
                let rest = due.map(Duration::from_secs).unwrap_or_default();
                tokio::time::sleep(rest.max(FIRST_SCRUB_AFTER.min(settings.scrub_interval))).await;
            }
            let mut saved = Instant::now();
            while let Some(content) = self.backend.catalog.content_after(after).await? {
                let is_whole = self.scrub(&content, settings.scrub_rate).await?;
                after = Some(content.id);
                if !is_whole || saved.elapsed() > SAVE_EVERY {
                    saved = Instant::now();
                    self.save_scrub(Scrub { after, finished_at, ..Scrub::default() }).await?;
                }
            }
            (after, finished_at) = (None, Some(Timestamp::now()));
            self.save_scrub(Scrub { finished_at, ..Scrub::default() }).await?;
        }
    }

    /// Mends what it can without a backup. Returns whether the content is whole.
    async fn scrub(self: &Arc<Self>, content: &Content, ByteRate(rate): ByteRate) -> Result<bool> {
        let mut damaged = Vec::new();
        for index in 0..content.digests.len() {
            let cost = MIN_COST.max(content.pieces().len_of(index) as u64);
            let next = Instant::now() + Duration::from_secs_f64(cost as f64 / rate as f64);
            damaged.extend(
                self.backend.store.integrity().is_damaged(content, index).await?.then_some(index),
            );
            tokio::time::sleep_until(next).await;
        }
        Ok(damaged.is_empty() || self.mend(content, &damaged, None).await?.0 != Outcome::Damaged)
    }
}
