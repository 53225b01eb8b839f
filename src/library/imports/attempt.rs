//! One attempt at an import, and the steps that URLs and torrents share.

use std::{collections::HashSet, mem, ops::Range, sync::Arc};

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio_util::task::TaskTracker;

use super::control::Imports;
use crate::{
    catalog::ImportRecord,
    config::{ByteCount, MirrorConfig},
    content::{Content, ContentId, ImportId, Owner},
    fetch::{RelayLookup, torrent::PeerLookup},
    gate::Readable,
    jobs::JobAttempt,
    library::{
        admission::{AdmittedUpload, UploadRequest},
        error::{Error, Result, as_fetched},
    },
    store::{self, SpoolFile, StagingLayout},
    swarm::Dht,
};

/// What an import needs in order to find its sources, and the budgets of the mirrors.
#[derive(Clone)]
pub struct ImportSettings {
    pub dht: Option<Arc<Dht>>,
    pub mirrors: Vec<MirrorConfig>,
    pub relays: RelayLookup,
}

/// Of the progress that is shown. Storing is the rest.
pub(super) const FETCHING: f64 = 0.9;

/// The parts that a run has stored. Those that nothing was made of go when it ends or is cancelled.
pub(super) struct Parts {
    imports: Arc<Imports>,
    owner: Owner,
    ids: Mutex<HashSet<ContentId>>,
    /// Commits that go on when the run is dropped.
    keeping: TaskTracker,
    /// An import that another gateway may go on with, and store the same parts for.
    pub unended: Option<ImportId>,
}

impl Parts {
    pub fn new(imports: &Arc<Imports>, import: &ImportRecord) -> Self {
        Self {
            imports: Arc::clone(imports),
            owner: import.owner,
            ids: Mutex::default(),
            keeping: TaskTracker::new(),
            unended: Some(import.id).filter(|_| imports.backend.catalog.is_shared()),
        }
    }
}

impl Drop for Parts {
    fn drop(&mut self) {
        let (imports, owner, ids) =
            (Arc::clone(&self.imports), self.owner, mem::take(self.ids.get_mut()));
        if !ids.is_empty() {
            let (keeping, unended) = (self.keeping.clone(), self.unended);
            tokio::spawn(async move {
                keeping.close();
                keeping.wait().await;
                if let Some(id) = unended
                    && imports.backend.catalog.import(id).await?.is_some_and(|it| it.is_under_way())
                {
                    return Ok(());
                }
                imports.collections.discard_parts(owner, Some(ids)).await
            });
        }
    }
}

/// One attempt at an import.
pub(super) struct Run<'a> {
    pub settings: &'a ImportSettings,
    pub imports: &'a Arc<Imports>,
    pub attempt: &'a JobAttempt,
    pub import: ImportRecord,
    pub parts: Parts,
}

impl Run<'_> {
    /// A mirror's rows stay for good, and no one will choose from their lists of files.
    pub async fn clean_up(&self) -> Result<()> {
        self.imports.backend.store.spool_dir().remove_spool(self.import.id).await?;
        if self.import.mirror.is_some() {
            let mut tx = self.imports.backend.begin_removal().await?;
            tx.forget_import_metainfo(self.import.id).await?;
            tx.commit().await?;
        }
        Ok(())
    }

    pub fn look_up(&self) -> Option<PeerLookup> {
        let dht = self.settings.dht.clone()?;
        Some(Arc::new(move |infohash| {
            let dht = Arc::clone(&dht);
            async move { dht.find_peers(infohash).await }.boxed()
        }))
    }

    pub fn budget(&self) -> Result<Option<ByteCount>> {
        let Some(name) = &self.import.mirror else { return Ok(None) };
        let mirror =
            self.settings.mirrors.iter().find(|mirror| mirror.publisher.to_string() == *name);
        Ok(Some(mirror.ok_or(Error::Unknown("this is no longer in [[mirrors]]"))?.budget))
    }

    /// Holds what is about to be fetched against every limit, and notes its size for the owner's other
    /// imports to count. What it returns has the limit for a size that is not known.
    pub async fn admit(&mut self, offer: UploadRequest) -> Result<AdmittedUpload> {
        let (imports, owner, size) = (self.imports, self.import.owner, offer.size);
        // An earlier attempt passed, and what it has stored since would now be counted twice.
        if size.is_some() && size == self.import.size {
            return Ok(AdmittedUpload::earlier(offer, owner));
        }
        let held = imports.admission.size_of_file(owner, offer.hash).await?;
        let mut admitted = imports.admission.admit(offer, owner, async { Ok(held) }).await?;
        let mut tx = imports.backend.catalog.begin().await?;
        if let Some(budget) = self.budget()? {
            let used = ByteCount(
                imports.backend.catalog.size_of_other_mirror_imports(&self.import).await?,
            );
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
            let used = imports.backend.catalog.used(owner).await?
                + tx.size_of_other_active_imports(&self.import).await?;
            imports.backend.policy.check_quota(owner, used, size)?;
        }
        self.import.size = size;
        tx.update_import(&self.import).await?;
        tx.commit().await?;
        Ok(admitted)
    }

    pub async fn save(&self, import: &ImportRecord) -> Result<()> {
        let mut tx = self.imports.backend.catalog.begin().await?;
        tx.update_import(import).await?;
        Ok(tx.commit().await?)
    }

    /// Opens content that this import has just stored, or has found in a stored torrent.
    pub async fn open_stored(&self, id: ContentId) -> Result<Readable<Content>> {
        let content = self.imports.backend.gate.open(self.import.owner.into(), id).await?;
        Ok(content.ok_or(store::Error::Gone)?)
    }

    /// Stores some of a spool's bytes as a part.
    pub async fn store(
        &self,
        spool: &Arc<SpoolFile>,
        range: Range<u64>,
        offer: UploadRequest,
    ) -> Result<Arc<Content>> {
        let offer = UploadRequest { size: Some(range.end - range.start), ..offer };
        let mut admitted = AdmittedUpload::earlier(offer, self.import.owner);
        let staged = self.imports.admission.receive(
            &mut admitted,
            spool.stream(range),
            StagingLayout::BySize,
        );
        let staged = staged.await.map_err(as_fetched)?;
        self.parts.ids.lock().insert(staged.id);
        let imports = Arc::clone(self.imports);
        let keeping = self
            .parts
            .keeping
            .spawn(async move { imports.uploads.keep_part(admitted, staged).await });
        Ok(keeping.await.map_err(|panic| store::Error::Disk(panic.into()))??.item.into())
    }
}
