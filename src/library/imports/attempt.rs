//! One attempt at an import, and the steps that URLs and torrents share.

use std::{collections::HashSet, mem, ops::Range, sync::Arc};

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio_util::task::TaskTracker;

use super::control::ImportService;
use crate::{
    catalog::ImportRecord,
    config::{ByteCount, MirrorConfig},
    content::{Content, ContentId, ImportId, Owner},
    fetch::{NostrRelayLookup, torrent::PeerLookup},
    gate::Readable,
    jobs::JobAttempt,
    library::{
        admission::{AdmittedUpload, UploadRequest},
        error::{Error, Result, to_download_error},
    },
    store::{self, SpoolFile, StagingChunkingMode},
    swarm::Dht,
};

/// What an import needs in order to find its sources, and the budgets of the mirrors.
#[derive(Clone)]
pub struct ImportSettings {
    pub dht: Option<Arc<Dht>>,
    pub mirrors: Vec<MirrorConfig>,
    pub relays: NostrRelayLookup,
}

/// The fraction of the reported progress that the download accounts for. Storing accounts for the
/// rest.
pub(super) const DOWNLOAD_PROGRESS_SHARE: f64 = 0.9;

/// The parts that an attempt has stored. When the attempt ends or is cancelled, the parts that have
/// not become a file or a collection are discarded.
pub(super) struct ImportedCollectionParts {
    imports: Arc<ImportService>,
    owner: Owner,
    ids: Mutex<HashSet<ContentId>>,
    /// The tasks that commit parts. These tasks continue after the attempt is dropped.
    commits: TaskTracker,
    /// The import's id, while another gateway of the cluster could take the import over. That
    /// gateway would store the same parts, so they are not discarded if the import is still in
    /// progress.
    pub unfinished_import: Option<ImportId>,
}

impl ImportedCollectionParts {
    pub fn new(imports: &Arc<ImportService>, import: &ImportRecord) -> Self {
        Self {
            imports: Arc::clone(imports),
            owner: import.owner,
            ids: Mutex::default(),
            commits: TaskTracker::new(),
            unfinished_import: Some(import.id).filter(|_| imports.context.catalog.is_shared()),
        }
    }
}

impl Drop for ImportedCollectionParts {
    fn drop(&mut self) {
        let imports = Arc::clone(&self.imports);
        let owner = self.owner;
        let ids = mem::take(self.ids.get_mut());
        if !ids.is_empty() {
            let commits = self.commits.clone();
            let unfinished_import = self.unfinished_import;
            tokio::spawn(async move {
                commits.close();
                commits.wait().await;
                if let Some(id) = unfinished_import
                    && imports.context.catalog.import(id).await?.is_some_and(|it| it.is_under_way())
                {
                    return Ok(());
                }
                imports.collections.discard_parts(owner, Some(ids)).await
            });
        }
    }
}

/// One attempt at an import.
pub(super) struct ImportAttempt<'a> {
    pub settings: &'a ImportSettings,
    pub imports: &'a Arc<ImportService>,
    pub attempt: &'a JobAttempt,
    pub import: ImportRecord,
    pub parts: ImportedCollectionParts,
}

impl ImportAttempt<'_> {
    /// Removes the import's spool file. For a mirror's import, the stored metainfo is removed too,
    /// because a mirror's rows are kept forever and nobody will select files from that metainfo.
    pub async fn clean_up(&self) -> Result<()> {
        self.imports.context.store.spool_dir().remove_spool(self.import.id).await?;
        if self.import.mirror.is_some() {
            let mut tx = self.imports.context.begin_removal().await?;
            tx.forget_import_metainfo(self.import.id).await?;
            tx.commit().await?;
        }
        Ok(())
    }

    /// A function that finds a torrent's peers on the DHT. `None` if the DHT is off.
    pub fn peer_lookup(&self) -> Option<PeerLookup> {
        let dht = self.settings.dht.clone()?;
        Some(Arc::new(move |infohash| {
            let dht = Arc::clone(&dht);
            async move { dht.find_peers(infohash).await }.boxed()
        }))
    }

    /// The budget of the mirror that started this import, or `None` for a user's import. Fails if
    /// the mirror is no longer configured.
    pub fn budget(&self) -> Result<Option<ByteCount>> {
        let Some(name) = &self.import.mirror else { return Ok(None) };
        let mirror =
            self.settings.mirrors.iter().find(|mirror| mirror.publisher.to_string() == *name);
        Ok(Some(mirror.ok_or(Error::Unknown("this is no longer in [[mirrors]]"))?.budget))
    }

    /// Checks a download against every limit before it starts, and records its size so that the
    /// owner's other imports count that size too. The result contains the byte limit that applies
    /// if the size is not known.
    pub async fn admit(&mut self, request: UploadRequest) -> Result<AdmittedUpload> {
        let imports = self.imports;
        let owner = self.import.owner;
        let size = request.size;
        // An earlier attempt passed these checks. Checking again would count twice the parts that
        // the earlier attempt has stored.
        if size.is_some() && size == self.import.size {
            return Ok(AdmittedUpload::already_checked(request, owner));
        }
        let held_size = imports.admission.size_of_file(owner, request.hash).await?;
        let mut admitted = imports.admission.admit(request, owner, async { Ok(held_size) }).await?;
        let mut tx = imports.context.catalog.begin().await?;
        if let Some(budget) = self.budget()? {
            let used = ByteCount(
                imports.context.catalog.size_of_other_mirror_imports(&self.import).await?,
            );
            let left = budget.0.saturating_sub(used.0);
            let over_budget = Error::OverBudget { budget, used };
            if size.unwrap_or(0) > left {
                return Err(over_budget);
            }
            if left < admitted.limit {
                admitted.limit = left;
                admitted.over_limit = Some(over_budget);
            }
        }
        if let Some(size) = size.filter(|&size| size > held_size) {
            let used = imports.context.catalog.used(owner).await?
                + tx.size_of_other_active_imports(&self.import).await?;
            imports.context.policy.check_quota(owner, used, size)?;
        }
        self.import.size = size;
        tx.update_import(&self.import).await?;
        tx.commit().await?;
        Ok(admitted)
    }

    pub async fn save(&self, import: &ImportRecord) -> Result<()> {
        let mut tx = self.imports.context.catalog.begin().await?;
        tx.update_import(import).await?;
        Ok(tx.commit().await?)
    }

    /// Opens content that this import has just stored, or has found in a stored torrent.
    pub async fn open_stored(&self, id: ContentId) -> Result<Readable<Content>> {
        let content = self.imports.context.gate.open(self.import.owner.into(), id).await?;
        Ok(content.ok_or(store::Error::Gone)?)
    }

    /// Stores a range of a spool file as a part.
    pub async fn store_part(
        &self,
        spool: &Arc<SpoolFile>,
        range: Range<u64>,
        request: UploadRequest,
    ) -> Result<Arc<Content>> {
        let request = UploadRequest { size: Some(range.end - range.start), ..request };
        let mut admitted = AdmittedUpload::already_checked(request, self.import.owner);
        let staged = self.imports.admission.receive(
            &mut admitted,
            spool.stream(range),
            StagingChunkingMode::BySize,
        );
        let staged = staged.await.map_err(to_download_error)?;
        self.parts.ids.lock().insert(staged.id);
        let imports = Arc::clone(self.imports);
        let committing = self
            .parts
            .commits
            .spawn(async move { imports.uploads.commit_part(admitted, staged).await });
        Ok(committing.await.map_err(|panic| store::Error::Disk(panic.into()))??.item.into())
    }
}
