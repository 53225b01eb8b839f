//! Copies the objects of all content between a store and a backup, and reports the result.

use std::{path::Path, sync::Arc};

use anyhow::{Context, Result};
use futures_util::{TryStreamExt, stream};
use serde::Serialize;

use crate::{
    catalog::Catalog,
    content::ContentId,
    store::{ObjectCopier, keyring},
};

/// What to tell the operator to do about stored objects that the catalog does not know.
pub const UNKNOWN_REMEDY: &str = "restore a newer catalog from a backup or from replicas, upload those files again, or move the objects away";

/// A callback that receives the number of bytes processed so far, and the total.
pub type ProgressCallback = Arc<dyn Fn(u64, u64) + Send + Sync>;

/// The result of a backup or a restore.
#[derive(Default, Serialize)]
pub struct BackupReport {
    pub contents: u64,
    /// The size of all content.
    pub bytes: u64,
    /// How many bytes this run copied.
    pub copied_bytes: u64,
    /// The contents of which neither the source nor the destination has a good copy.
    pub damaged: Vec<ContentId>,
    /// Objects that were left out because the catalog does not know them.
    pub unknown: Vec<String>,
    pub is_encrypted: bool,
    pub has_encryption_key: bool,
}

impl BackupReport {
    /// Adds to the report whether the backup is encrypted, and whether it holds the encryption key.
    pub(super) fn with_key_status(self, backup: &Path) -> Self {
        Self {
            is_encrypted: backup.join(keyring::FILE).exists(),
            has_encryption_key: backup.join(keyring::DEFAULT_KEY_FILE).exists(),
            ..self
        }
    }
}

/// Copies all content in the catalog. `target` is the copier's destination folder, for error
/// messages.
pub(super) async fn copy_objects(
    catalog: &Catalog,
    copier: &Arc<ObjectCopier>,
    target: &Path,
    progress: ProgressCallback,
) -> Result<BackupReport> {
    let total = catalog.totals().await?.bytes;
    let done = Arc::new(parking_lot::Mutex::new(0));
    let contents = stream::try_unfold(None, async |after| {
        anyhow::Ok(
            catalog.content_after(after).await?.map(|content| (content.clone(), Some(content.id))),
        )
    });
    let copying = contents.map_ok(async |content| {
        let id = content.id;
        let copier = Arc::clone(copier);
        let done = Arc::clone(&done);
        let progress = Arc::clone(&progress);
        let advance = move |bytes| {
            let mut done = done.lock();
            *done += bytes;
            progress(*done, total);
        };
        let is_whole = tokio::task::spawn_blocking(move || copier.copy(&content, advance)).await?;
        is_whole
            .map(|is_whole| (id, is_whole))
            .with_context(|| format!("cannot copy {id} to {}", target.display()))
    });
    let mut copying = std::pin::pin!(copying.try_buffered(copier.parallelism()));
    let mut copied = BackupReport { bytes: total, ..BackupReport::default() };
    while let Some((id, is_whole)) = copying.try_next().await? {
        copied.contents += 1;
        copied.damaged.extend((!is_whole).then_some(id));
    }
    copier.sync()?;
    Ok(BackupReport { copied_bytes: copier.copied_bytes(), ..copied })
}
