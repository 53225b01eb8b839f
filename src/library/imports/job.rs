//! The job of one import.

use std::sync::Arc;

use super::{
    attempt::{ImportSettings, Parts, Run},
    control::Imports,
};
use crate::{
    catalog::{Import, ImportPayload, MirrorPayload},
    fetch::Source,
    jobs::{Attempt, Failure, JobHandler},
    library::error::{Error, Result},
    store,
};

#[derive(Clone)]
pub struct Importer {
    pub imports: Arc<Imports>,
    pub settings: ImportSettings,
}

/// The same job for mirrors, in a queue of its own so that they hold up no user.
pub struct Mirroring(pub Importer);

impl JobHandler for Mirroring {
    type Payload = MirrorPayload;

    async fn run(
        &self,
        MirrorPayload(id): MirrorPayload,
        attempt: &Attempt,
    ) -> std::result::Result<(), Failure> {
        self.0.run(ImportPayload(id), attempt).await
    }
}

impl JobHandler for Importer {
    type Payload = ImportPayload;

    async fn run(
        &self,
        ImportPayload(id): ImportPayload,
        attempt: &Attempt,
    ) -> std::result::Result<(), Failure> {
        let import = self.imports.backend.catalog.import(id).await;
        let import = import.map_err(store::Error::from)?;
        let Some(import) = import.filter(|import| import.result.is_none()) else { return Ok(()) };
        let parts = Parts::new(&self.imports, &import);
        let mut run =
            Run { settings: &self.settings, imports: &self.imports, attempt, import, parts };
        let outcome = run.all().await;
        run.parts.unended = None;
        // Someone who is waiting hears at once of a source that has never answered.
        let Import { mirror, size, bookmark, .. } = &run.import;
        let is_patient = mirror.is_some() || size.is_some() || bookmark.is_some();
        let outcome = outcome.map_err(|error| match &error {
            Error::Fetch(fault) if fault.is_passing() && is_patient => {
                Failure::Passing(error.to_string())
            }
            Error::Store(cause) if cause.is_away() => Failure::Waiting(error.to_string()),
            Error::Store(store::Error::Catalog(_) | store::Error::Gone)
            | Error::MissingContent(_) => Failure::Passing(error.to_string()),
            _ => Failure::Permanent(error.to_string()),
        });
        if !matches!(outcome, Err(Failure::Passing(_) | Failure::Waiting(_)))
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
        let known = self.imports.metainfo_of(&self.import).await?;
        match (self.import.source.parse(), known) {
            (Ok(Source::Magnet(magnet)), known) => self.magnet(magnet, known).await,
            (_, Some(known)) => self.torrent(known).await,
            (Ok(Source::Web(web)), None) => self.web(web).await,
            (Err(reason), None) => Err(Error::Invalid(reason)),
        }
    }
}
