//! The job of one import, and the steps that every kind of source shares.

use std::{collections::HashSet, mem, ops::Range, sync::Arc};

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio_util::task::TaskTracker;

use crate::{
    catalog::Import,
    config::{Mirror, Size},
    content::{Content, ContentId, ImportId, Owner},
    fetch::{Relays, Source, torrent::LookUp},
    jobs::{Attempt, Failure, Job},
    library::{Error, Library, Offer, Result, mirror::as_fetched, upload::Admitted},
    store::{self, Form, Spool},
    swarm::Dht,
};

/// Of the progress that is shown. Storing is the rest.
pub(super) const FETCHING: f64 = 0.9;

#[derive(Clone)]
pub struct Importer {
    pub library: Arc<Library>,
    pub dht: Option<Arc<Dht>>,
    pub mirrors: Vec<Mirror>,
    pub relays: Relays,
}

/// The same job for mirrors, in a queue of its own so that they hold up no user.
pub struct Mirroring(pub Importer);

impl Job for Mirroring {
    const KIND: &'static str = "mirror";

    async fn run(&self, attempt: &Attempt) -> std::result::Result<(), Failure> {
        self.0.run(attempt).await
    }
}

impl Job for Importer {
    const KIND: &'static str = "import";

    async fn run(&self, attempt: &Attempt) -> std::result::Result<(), Failure> {
        let id = ImportId::try_from(&attempt.lease.subject[..]).map_err(Failure::Permanent)?;
        let import = self.library.catalog.import(id).await;
        let import = import.map_err(store::Error::from)?;
        let Some(import) = import.filter(|import| import.result.is_none()) else { return Ok(()) };
        let parts = Parts {
            library: Arc::clone(&self.library),
            owner: import.owner,
            ids: Mutex::default(),
            keeping: TaskTracker::new(),
            unended: Some(id).filter(|_| self.library.catalog.is_shared()),
        };
        let mut run = Run { importer: self, library: &self.library, attempt, import, parts };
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

/// The parts that a run has stored. Those that nothing was made of go when it ends or is cancelled.
struct Parts {
    library: Arc<Library>,
    owner: Owner,
    ids: Mutex<HashSet<ContentId>>,
    /// Commits that go on when the run is dropped.
    keeping: TaskTracker,
    /// An import that another gateway may go on with, and store the same parts for.
    unended: Option<ImportId>,
}

impl Drop for Parts {
    fn drop(&mut self) {
        let (library, owner, ids) =
            (Arc::clone(&self.library), self.owner, mem::take(self.ids.get_mut()));
        if !ids.is_empty() {
            let (keeping, unended) = (self.keeping.clone(), self.unended);
            tokio::spawn(async move {
                keeping.close();
                keeping.wait().await;
                if let Some(id) = unended
                    && library.catalog.import(id).await?.is_some_and(|it| it.is_under_way())
                {
                    return Ok(());
                }
                library.discard_parts(owner, Some(ids)).await
            });
        }
    }
}

/// One attempt at an import.
pub(super) struct Run<'a> {
    pub importer: &'a Importer,
    pub library: &'a Arc<Library>,
    pub attempt: &'a Attempt,
    pub import: Import,
    parts: Parts,
}

impl Run<'_> {
    async fn all(&mut self) -> Result<()> {
        self.library.policy.check_uploader(self.import.owner)?;
        self.budget()?;
        let known = self.library.metainfo_of(&self.import).await?;
        match (self.import.source.parse(), known) {
            (Ok(Source::Magnet(magnet)), known) => self.magnet(magnet, known).await,
            (_, Some(known)) => self.torrent(known).await,
            (Ok(Source::Web(web)), None) => self.web(web).await,
            (Err(reason), None) => Err(Error::Invalid(reason)),
        }
    }

    /// A mirror's rows stay for good, and no one will choose from their lists of files.
    async fn clean_up(&self) -> Result<()> {
        self.library.store.remove_spool(self.import.id).await?;
        if self.import.mirror.is_some() {
            let mut tx = self.library.begin_removal().await?;
            tx.forget_import_metainfo(self.import.id).await?;
            self.library.commit(tx).await?;
        }
        Ok(())
    }

    pub fn look_up(&self) -> Option<LookUp> {
        let dht = self.importer.dht.clone()?;
        Some(Arc::new(move |infohash| {
            let dht = Arc::clone(&dht);
            async move { dht.find_peers(infohash).await }.boxed()
        }))
    }

    fn budget(&self) -> Result<Option<Size>> {
        let Some(name) = &self.import.mirror else { return Ok(None) };
        let mirror = self.importer.mirrors.iter().find(|mirror| mirror.of.to_string() == *name);
        Ok(Some(mirror.ok_or(Error::Unknown("this is no longer in [[mirrors]]"))?.budget))
    }

    /// Holds what is about to be fetched against every limit, and notes its size for the owner's other
    /// imports to count. What it returns has the limit for a size that is not known.
    pub async fn admit(&mut self, offer: Offer) -> Result<Admitted> {
        let (library, owner, size) = (self.library, self.import.owner, offer.size);
        // An earlier attempt passed, and what it has stored since would now be counted twice.
        if size.is_some() && size == self.import.size {
            return Ok(Admitted::earlier(offer, owner));
        }
        let held = library.size_of_file(owner, offer.hash).await?;
        let mut admitted = library.admit(offer, owner, async { Ok(held) }).await?;
        let mut tx = library.catalog.begin().await?;
        if let Some(budget) = self.budget()? {
            let used = Size(library.catalog.mirrored_beside(&self.import).await?);
            let (left, over) =
                (budget.0.saturating_sub(used.0), Error::OverBudget { budget, used });
            if size.unwrap_or(0) > left {
                return Err(over);
            }
            if left < admitted.limit {
                (admitted.limit, admitted.over_limit) = (left, Some(over));
            }
        }
        if let Some(size) = size.filter(|&size| size > held) {
            let used =
                library.catalog.used(owner).await? + tx.promised_beside(&self.import).await?;
            library.policy.check_quota(owner, used, size)?;
        }
        self.import.size = size;
        tx.update_import(&self.import).await?;
        library.commit(tx).await.map(|()| admitted)
    }

    pub async fn save(&self, import: &Import) -> Result<()> {
        let mut tx = self.library.catalog.begin().await?;
        tx.update_import(import).await?;
        self.library.commit(tx).await
    }

    /// Stores some of a spool's bytes as a part.
    pub async fn store(
        &self,
        spool: &Arc<Spool>,
        range: Range<u64>,
        offer: Offer,
    ) -> Result<Arc<Content>> {
        let offer = Offer { size: Some(range.end - range.start), ..offer };
        let mut admitted = Admitted::earlier(offer, self.import.owner);
        let staged = self.library.receive(&mut admitted, spool.stream(range), Form::ToStore);
        let staged = staged.await.map_err(as_fetched)?;
        self.parts.ids.lock().insert(staged.id);
        let library = Arc::clone(self.library);
        let keeping =
            self.parts.keeping.spawn(async move { library.keep_part(admitted, staged).await });
        Ok(keeping.await.map_err(|panic| store::Error::Disk(panic.into()))??.item.into())
    }
}
