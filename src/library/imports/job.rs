//! The job handlers that run an import, and decide whether a failed import is retried.

use std::sync::Arc;

use super::{
    attempt::{ImportAttempt, ImportSettings, ImportedCollectionParts},
    control::ImportService,
};
use crate::{
    catalog::{ImportPayload, ImportRecord, MirrorPayload},
    fetch::DownloadSource,
    jobs::{JobAttempt, JobFailure, JobHandler},
    library::error::{Error, Result},
    store,
};

/// Runs the imports that users have started.
#[derive(Clone)]
pub struct ImportHandler {
    pub imports: Arc<ImportService>,
    pub settings: ImportSettings,
}

/// Runs the imports that mirrors have started. These imports have a separate queue, so that they do
/// not delay users' imports.
pub struct MirrorHandler(pub ImportHandler);

impl JobHandler for MirrorHandler {
    type Payload = MirrorPayload;

    async fn run(
        &self,
        MirrorPayload(id): MirrorPayload,
        attempt: &JobAttempt,
    ) -> std::result::Result<(), JobFailure> {
        self.0.run(ImportPayload(id), attempt).await
    }
}

impl JobHandler for ImportHandler {
    type Payload = ImportPayload;

    async fn run(
        &self,
        ImportPayload(id): ImportPayload,
        attempt: &JobAttempt,
    ) -> std::result::Result<(), JobFailure> {
        let import = self.imports.context.catalog.import(id).await;
        let import = import.map_err(store::Error::from)?;
        let Some(import) = import.filter(|import| import.result.is_none()) else { return Ok(()) };
        let parts = ImportedCollectionParts::new(&self.imports, &import);
        let mut run = ImportAttempt {
            settings: &self.settings,
            imports: &self.imports,
            attempt,
            import,
            parts,
        };
        let outcome = run.run_import().await;
        run.parts.unfinished_import = None;
        // A transient fetch error is retried only for a mirror, or if the source has answered
        // before. A user who is waiting is told at once about a source that has never answered.
        let ImportRecord { mirror, size, resume_point, .. } = &run.import;
        let may_retry = mirror.is_some() || size.is_some() || resume_point.is_some();
        let outcome = outcome.map_err(|error| match &error {
            Error::Fetch(fault) if fault.is_transient() && may_retry => {
                JobFailure::Transient(error.to_string())
            }
            Error::Store(cause) if cause.is_unavailable() => {
                JobFailure::Unavailable(error.to_string())
            }
            Error::Store(store::Error::Catalog(_) | store::Error::Gone)
            | Error::MissingContent(_) => JobFailure::Transient(error.to_string()),
            _ => JobFailure::Permanent(error.to_string()),
        });
        if !matches!(outcome, Err(JobFailure::Transient(_) | JobFailure::Unavailable(_)))
            && let Err(error) = run.clean_up().await
        {
            tracing::warn!("cannot clean up after an import: {error}");
        }
        outcome
    }
}

impl ImportAttempt<'_> {
    async fn run_import(&mut self) -> Result<()> {
        self.imports.context.policy.check_uploader(self.import.owner)?;
        self.budget()?;
        let known = self.imports.stored_metainfo(&self.import).await?;
        match (self.import.source.parse(), known) {
            (Ok(DownloadSource::Magnet(magnet)), known) => self.import_magnet(magnet, known).await,
            (_, Some(known)) => self.import_torrent(known).await,
            (Ok(DownloadSource::Http(web)), None) => self.import_url(web).await,
            (Err(reason), None) => Err(Error::Invalid(reason)),
        }
    }
}
