//! The job of one import.

use std::sync::Arc;

use super::{
    attempt::{ImportSettings, Parts, Run},
    control::Imports,
};
use crate::{
    catalog::{ImportPayload, ImportRecord, MirrorPayload},
    fetch::DownloadSource,
    jobs::{JobAttempt, JobFailure, JobHandler},
    library::error::{Error, Result},
    store,
};

#[derive(Clone)]
pub struct ImportHandler {
    pub imports: Arc<Imports>,
    pub settings: ImportSettings,
}

/// The same job for mirrors, in a queue of its own so that they hold up no user.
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
        let import = self.imports.backend.catalog.import(id).await;
        let import = import.map_err(store::Error::from)?;
        let Some(import) = import.filter(|import| import.result.is_none()) else { return Ok(()) };
        let parts = Parts::new(&self.imports, &import);
        let mut run =
            Run { settings: &self.settings, imports: &self.imports, attempt, import, parts };
        let outcome = run.all().await;
        run.parts.unended = None;
        // Someone who is waiting hears at once of a source that has never answered.
        let ImportRecord { mirror, size, resume_point: bookmark, .. } = &run.import;
        let is_patient = mirror.is_some() || size.is_some() || bookmark.is_some();
        let outcome = outcome.map_err(|error| match &error {
            Error::Fetch(fault) if fault.is_transient() && is_patient => {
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

impl Run<'_> {
    async fn all(&mut self) -> Result<()> {
        self.imports.backend.policy.check_uploader(self.import.owner)?;
        self.budget()?;
        let known = self.imports.stored_metainfo(&self.import).await?;
        match (self.import.source.parse(), known) {
            (Ok(DownloadSource::Magnet(magnet)), known) => self.magnet(magnet, known).await,
            (_, Some(known)) => self.torrent(known).await,
            (Ok(DownloadSource::Http(web)), None) => self.web(web).await,
            (Err(reason), None) => Err(Error::Invalid(reason)),
        }
    }
}
