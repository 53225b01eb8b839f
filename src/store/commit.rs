//! Moves staged uploads into place, and commits the transactions that add or remove content.
//!
//! Objects are durable before the commit that records them, and the sweep cannot remove them in
//! between. Objects whose commit fails are swept.

use std::sync::Arc;

use tokio_util::task::TaskTracker;
use tracing::Instrument;

use super::{
    backend::{InstallGuard, StorageBackend},
    damage::DamagedObjects,
    error::{Error, Result},
    stage::StagedUpload,
    sweep::{SweepOnDrop, Sweeper},
    temp_files::TempFiles,
};
use crate::{
    catalog::Transaction,
    content::{ObjectId, UploadId},
};

/// Installs the objects of uploads, commits the transactions that record them, and runs changes
/// that must not be interrupted.
pub struct UploadCommitter {
    backend: Arc<dyn StorageBackend>,
    sweeper: Arc<Sweeper>,
    damage: Arc<DamagedObjects>,
    running_changes: TaskTracker,
}

/// An upload whose objects are durably in place but not yet recorded in the catalog. The sweep
/// cannot remove those objects until this is dropped.
pub struct InstalledUpload {
    guard: Box<dyn InstallGuard>,
    sweep_on_drop: SweepOnDrop,
}

impl UploadCommitter {
    pub(super) fn new(
        backend: &Arc<dyn StorageBackend>,
        sweeper: &Arc<Sweeper>,
        damage: &Arc<DamagedObjects>,
    ) -> Self {
        Self {
            backend: Arc::clone(backend),
            sweeper: Arc::clone(sweeper),
            damage: Arc::clone(damage),
            running_changes: TaskTracker::new(),
        }
    }

    /// Moves an upload's objects into place. Existing objects are replaced, which is how uploading
    /// a file again repairs damage.
    pub(super) async fn install(&self, staged: &mut StagedUpload) -> Result<InstalledUpload> {
        let (objects, files) = staged.take_objects();
        self.install_objects(&objects, files, staged.resumed).await
    }

    pub(super) async fn install_objects(
        &self,
        objects: &[ObjectId],
        files: TempFiles,
        resumed: Option<UploadId>,
    ) -> Result<InstalledUpload> {
        let sweep_on_drop = self.sweeper.sweep_on_drop();
        let guard = self.backend.install(objects, files, resumed).await?;
        self.damage.clear(objects);
        Ok(InstalledUpload { guard, sweep_on_drop })
    }

    /// Runs `change` in a separate task, so that cancelling the caller cannot stop it between a
    /// commit and the work that must follow the commit. If `change` fails, the objects that it
    /// installed are swept.
    pub async fn run_to_completion<T, E>(
        &self,
        change: impl Future<Output = std::result::Result<T, E>> + Send + 'static,
    ) -> std::result::Result<T, E>
    where
        T: Send + 'static,
        E: From<Error> + Send + 'static,
    {
        let sweeper = Arc::clone(&self.sweeper);
        let changing = async move {
            let outcome = change.await;
            if outcome.is_err() && sweeper.has_abandoned_objects() {
                sweeper.sweep().await;
            }
            outcome
        };
        self.running_changes
            .spawn(changing.in_current_span())
            .await
            .map_err(|panic| Error::Disk(panic.into()))?
    }

    /// Waits for every task that [`Self::run_to_completion`] has started. Call this at shutdown.
    pub async fn wait_for_changes(&self) {
        self.running_changes.close();
        self.running_changes.wait().await;
    }

    /// Commits the transaction that records an installed upload, and then sweeps if the transaction
    /// has left objects unused.
    pub(super) async fn commit(
        &self,
        mut tx: Transaction,
        installed: InstalledUpload,
    ) -> Result<()> {
        let InstalledUpload { mut guard, sweep_on_drop } = installed;
        guard.before_commit(&mut tx).await?;
        let is_sweep_due = tx.commit_without_sweep().await?;
        sweep_on_drop.disarm();
        // The sweep below would wait for this guard forever.
        drop(guard);
        if is_sweep_due {
            self.sweeper.sweep().await;
        }
        Ok(())
    }
}
