//! What an owner can do with imports: start, list, restart, unlist and remove them.

use std::{sync::Arc, time::Duration};

use serde_json::json;

use super::selection;
use crate::{
    api::{FileSelector, ImportRequest},
    catalog::{ImportPayload, ImportRecord, MirrorPayload, Transaction},
    config::ByteCount,
    content::{FileName, ImportId, Owner, Timestamp},
    fetch::{DownloadSource, Fetcher},
    library::{
        admin::Admin,
        admission::{UploadAdmission, UploadRequest},
        collections::CollectionService,
        context::LibraryContext,
        error::{Error, Result},
        options::CancelFinishedPolicy,
        uploads::UploadService,
    },
    torrent::Metainfo,
};

/// The most imports that one owner may have queued or running.
const MAX_ACTIVE_IMPORTS: usize = 100;
/// The most ended imports that are kept for one owner when the owner starts another import.
const MAX_ENDED_IMPORTS: usize = 100;
/// The largest size of a file selection, as JSON.
const MAX_SELECTION_SIZE: ByteCount = ByteCount(1_000_000);
/// How long the record of an ended import is kept.
const ENDED_IMPORT_RETENTION: Duration = Duration::from_secs(30 * 86_400);

/// Queues the job of an import. Mirrors' imports have a separate queue.
pub(super) async fn enqueue(tx: &mut Transaction, import: &ImportRecord) -> Result<()> {
    match import.mirror {
        Some(_) => tx.enqueue(&MirrorPayload(import.id)).await?,
        None => tx.enqueue(&ImportPayload(import.id)).await?,
    }
    Ok(())
}

/// Serialises a selection as JSON for the catalog. Fails if the selection is too large.
fn selection_to_json(selectors: Option<Vec<FileSelector>>) -> Result<Option<String>> {
    match selectors.map(|selectors| json!(selectors).to_string()) {
        Some(json) if json.len() as u64 > MAX_SELECTION_SIZE.0 => Err(Error::Invalid(format!(
            "a selection is at most {MAX_SELECTION_SIZE}; name folders, or indexes"
        ))),
        json => Ok(json),
    }
}

/// Starts, lists and cancels imports. An import is a job that downloads a URL or a torrent into the
/// store.
pub struct ImportService {
    pub(in crate::library) context: Arc<LibraryContext>,
    pub(in crate::library) admission: Arc<UploadAdmission>,
    pub(in crate::library) uploads: Arc<UploadService>,
    pub(in crate::library) collections: Arc<CollectionService>,
    pub(in crate::library) fetcher: Fetcher,
}

impl ImportService {
    /// Records and queues a new import. `uploaded` is a .torrent file that the user sent instead of
    /// a source. An import that is certain to fail is refused here, before it is queued.
    pub async fn start_import(
        self: &Arc<Self>,
        owner: Owner,
        new: ImportRequest,
        uploaded: Option<Metainfo>,
    ) -> Result<ImportRecord> {
        self.context.policy.check_uploader(owner)?;
        let title = match &uploaded {
            Some(Metainfo { info, .. }) => {
                if let Some(selectors) = &new.select {
                    selection::choose(info, selectors)?;
                }
                Some(info.name.clone())
            }
            None => self.check_source(owner, &new).await?,
        };
        let import = ImportRecord {
            sha256: new.sha256,
            title: new.name.clone().or(title),
            name: new.name,
            visibility: new.visibility,
            selection: selection_to_json(new.select)?,
            ..ImportRecord::new(owner, new.source.trim().to_owned())
        };
        let mut tx = self.context.catalog.begin().await?;
        self.make_room_for_import(&mut tx, owner).await?;
        tx.add_import(&import, None).await?;
        if let Some(uploaded) = uploaded {
            tx.put_import_metainfo(import.id, &uploaded.bytes).await?;
        }
        enqueue(&mut tx, &import).await?;
        tx.commit().await?;
        self.import(owner, import.id).await
    }

    /// Makes the checks on a source that need no download. Returns the name that the source
    /// suggests, if any.
    async fn check_source(&self, owner: Owner, new: &ImportRequest) -> Result<Option<FileName>> {
        let web = match new.source.parse().map_err(Error::Invalid)? {
            DownloadSource::Magnet(magnet) => {
                return Ok(magnet.name.and_then(|name| name.parse().ok()));
            }
            DownloadSource::Http(web) => web,
        };
        let request = UploadRequest {
            hash: new.sha256.or(web.hash),
            size: web.size,
            ..UploadRequest::default()
        };
        let held_size = self.admission.size_of_file(owner, request.hash);
        let is_stored = self.admission.is_stored(request.hash).await?;
        self.admission.admit(request, owner, held_size).await?;
        match &web.urls[..] {
            _ if is_stored || !web.authors.is_empty() => {}
            [] => {
                return Err(Error::Invalid(
                    "this names no server that has it; add ?xs=HOST to a blossom: URI".into(),
                ));
            }
            [only] => self.fetcher.check_address(only).await?,
            _ => {}
        }
        Ok(web.name)
    }

    /// Fails if the owner has too many imports in progress, and removes the oldest records of the
    /// owner's ended imports.
    async fn make_room_for_import(&self, tx: &mut Transaction, owner: Owner) -> Result<()> {
        let imports = self.context.catalog.imports(owner).await?;
        let (active, ended): (Vec<_>, Vec<_>) = imports.iter().partition(|it| it.is_under_way());
        if active.len() >= MAX_ACTIVE_IMPORTS {
            return Err(Error::TooManyImports(MAX_ACTIVE_IMPORTS));
        }
        for import in ended.into_iter().skip(MAX_ENDED_IMPORTS) {
            tx.remove_import(import.id).await?;
        }
        Ok(())
    }

    /// An owner's imports, newest first.
    pub async fn list(&self, owner: Owner) -> Result<Vec<ImportRecord>> {
        Ok(self.context.catalog.imports(owner).await?)
    }

    /// The newest imports that `[[mirrors]]` has started.
    pub async fn list_mirrored(&self, _: Admin, limit: usize) -> Result<Vec<ImportRecord>> {
        Ok(self.context.catalog.mirror_imports(limit).await?)
    }

    /// Returns one of an owner's imports. An admin can also get the imports that mirrors have
    /// started.
    pub async fn import(&self, owner: Owner, id: ImportId) -> Result<ImportRecord> {
        let may_access = |it: &ImportRecord| {
            it.owner == owner || (it.mirror.is_some() && self.context.policy.is_admin(owner))
        };
        self.context.catalog.import(id).await?.filter(may_access).ok_or(Error::NoSuchImport)
    }

    /// The .torrent that is stored with an import. It is available from when the import has
    /// obtained the metainfo until the import creates its file or collection.
    pub async fn stored_metainfo(&self, import: &ImportRecord) -> Result<Option<Metainfo>> {
        let bytes = self.context.catalog.import_metainfo(import.id).await?;
        bytes.map(|bytes| Metainfo::parse(bytes.into()).map_err(Error::Invalid)).transpose()
    }

    /// Queues an import again that has failed, or that has only listed its files. If `select` is
    /// `None`, the import keeps its selection.
    pub async fn restart_import(
        &self,
        owner: Owner,
        id: ImportId,
        select: Option<Vec<FileSelector>>,
    ) -> Result<ImportRecord> {
        self.context.policy.check_uploader(owner)?;
        if let Some((selectors, known)) =
            select.as_ref().zip(self.stored_metainfo(&self.import(owner, id).await?).await?)
        {
            selection::choose(&known.info, selectors)?;
        }
        let mut tx = self.context.catalog.begin().await?;
        let import = self.import(owner, id).await?;
        if import.is_under_way() || import.result.is_some() {
            return Err(Error::Invalid(format!(
                "this import is {}; start another",
                import.status()
            )));
        }
        let selection = selection_to_json(select)?.or(import.selection);
        let import = ImportRecord { selection, size: None, resume_point: None, ..import };
        tx.update_import(&import).await?;
        enqueue(&mut tx, &import).await?;
        tx.commit().await?;
        self.import(owner, id).await
    }

    /// Changes an import so that its result will be unlisted. Fails if the import has already
    /// created its file or collection.
    pub async fn unlist_import(&self, owner: Owner, id: ImportId) -> Result<ImportRecord> {
        self.import(owner, id).await?;
        let mut tx = self.context.catalog.begin().await?;
        if tx.import(id).await?.ok_or(Error::NoSuchImport)?.result.is_some() {
            return Err(Error::Finished);
        }
        tx.unlist_import(id).await?;
        tx.commit().await?;
        self.import(owner, id).await
    }

    /// Removes an import, and stops it if it is in progress. A file or collection that the import
    /// has created stays.
    pub async fn remove_import(
        &self,
        owner: Owner,
        id: ImportId,
        if_finished: CancelFinishedPolicy,
    ) -> Result<()> {
        self.import(owner, id).await?;
        let mut tx = self.context.begin_removal().await?;
        let import = tx.import(id).await?.ok_or(Error::NoSuchImport)?;
        if import.result.is_some() && if_finished == CancelFinishedPolicy::Refuse {
            return Err(Error::Finished);
        }
        match import.mirror {
            // The row of a mirror's import is kept, because the row prevents the mirror from
            // starting the same import again.
            Some(_) => tx.stop_import(id).await?,
            None => tx.remove_import(id).await?,
        }
        tx.commit().await?;
        Ok(self.context.store.spool_dir().remove_spool(id).await?)
    }

    /// Removes the records of old imports.
    pub async fn expire_imports(&self, now: Timestamp) -> Result<()> {
        let mut tx = self.context.begin_removal().await?;
        for id in tx.old_imports(now.minus(ENDED_IMPORT_RETENTION)).await? {
            tx.remove_import(id).await?;
        }
        Ok(tx.commit().await?)
    }

    /// Removes the spool files that no queued or running import will use.
    pub async fn sweep_spools(&self) -> Result<()> {
        for id in self.context.store.spool_dir().imports_with_spools().await? {
            if !self.context.catalog.import(id).await?.is_some_and(|import| import.is_under_way()) {
                self.context.store.spool_dir().remove_spool(id).await?;
            }
        }
        Ok(())
    }
}
