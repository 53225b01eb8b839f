//! What an owner can do with imports: start, list, restart, unlist and remove them.

use std::{sync::Arc, time::Duration};

use serde_json::json;

use super::selection;
use crate::{
    api::FileSelector,
    catalog::{ImportPayload, ImportRecord, MirrorPayload, Transaction},
    config::ByteCount,
    content::{ContentId, FileName, ImportId, Owner, Timestamp, Visibility},
    fetch::{DownloadSource, Fetcher},
    library::{
        admin::Admin,
        admission::{Admission, UploadRequest},
        backend::Backend,
        collections::Collections,
        error::{Error, Result},
        options::IfFinished,
        uploads::Uploads,
    },
    torrent::Metainfo,
};

/// Of one owner.
const MAX_UNDER_WAY: usize = 100;
const MAX_ENDED: usize = 100;
const MAX_SELECTION: ByteCount = ByteCount(1_000_000);
const KEEP_ENDED: Duration = Duration::from_secs(30 * 86_400);

#[derive(Default, serde::Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewImport {
    /// A URL, a `blossom:` URI or a magnet.
    pub source: String,
    /// For a file that is fetched over HTTP, as is `name`.
    pub sha256: Option<ContentId>,
    pub name: Option<FileName>,
    pub visibility: Option<Visibility>,
    /// Of a torrent's files. With none, only their list is fetched.
    pub select: Option<Vec<FileSelector>>,
}

pub(super) async fn enqueue(tx: &mut Transaction, import: &ImportRecord) -> Result<()> {
    match import.mirror {
        Some(_) => tx.enqueue(&MirrorPayload(import.id)).await?,
        None => tx.enqueue(&ImportPayload(import.id)).await?,
    }
    Ok(())
}

fn to_keep(picks: Option<Vec<FileSelector>>) -> Result<Option<String>> {
    match picks.map(|picks| json!(picks).to_string()) {
        Some(json) if json.len() as u64 > MAX_SELECTION.0 => Err(Error::Invalid(format!(
            "a selection is at most {MAX_SELECTION}; name folders, or indexes"
        ))),
        json => Ok(json),
    }
}

/// Starts, lists and cancels imports. An import is a job that downloads a URL or a torrent into the store.
pub struct Imports {
    pub(in crate::library) backend: Arc<Backend>,
    pub(in crate::library) admission: Arc<Admission>,
    pub(in crate::library) uploads: Arc<Uploads>,
    pub(in crate::library) collections: Arc<Collections>,
    pub(in crate::library) fetcher: Fetcher,
}

impl Imports {
    /// `uploaded` is a .torrent, in place of the source. What is sure to fail is refused here.
    pub async fn start_import(
        self: &Arc<Self>,
        owner: Owner,
        new: NewImport,
        uploaded: Option<Metainfo>,
    ) -> Result<ImportRecord> {
        self.backend.policy.check_uploader(owner)?;
        let title = match &uploaded {
            Some(Metainfo { info, .. }) => {
                if let Some(picks) = &new.select {
                    selection::choose(info, picks)?;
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
            selection: to_keep(new.select)?,
            ..ImportRecord::new(owner, new.source.trim().to_owned())
        };
        let mut tx = self.backend.catalog.begin().await?;
        self.make_room_for_import(&mut tx, owner).await?;
        tx.add_import(&import, None).await?;
        if let Some(uploaded) = uploaded {
            tx.put_import_metainfo(import.id, &uploaded.bytes).await?;
        }
        enqueue(&mut tx, &import).await?;
        tx.commit().await?;
        self.import(owner, import.id).await
    }

    /// Returns what the source seems to be called.
    async fn check_source(&self, owner: Owner, new: &NewImport) -> Result<Option<FileName>> {
        let web = match new.source.parse().map_err(Error::Invalid)? {
            DownloadSource::Magnet(magnet) => {
                return Ok(magnet.name.and_then(|name| name.parse().ok()));
            }
            DownloadSource::Http(web) => web,
        };
        let offer = UploadRequest {
            hash: new.sha256.or(web.hash),
            size: web.size,
            ..UploadRequest::default()
        };
        let (held, is_here) = (
            self.admission.size_of_file(owner, offer.hash),
            self.admission.is_stored(offer.hash).await?,
        );
        self.admission.admit(offer, owner, held).await?;
        match &web.urls[..] {
            _ if is_here || !web.authors.is_empty() => {}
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

    async fn make_room_for_import(&self, tx: &mut Transaction, owner: Owner) -> Result<()> {
        let imports = self.backend.catalog.imports(owner).await?;
        let (under_way, ended): (Vec<_>, Vec<_>) = imports.iter().partition(|it| it.is_under_way());
        if under_way.len() >= MAX_UNDER_WAY {
            return Err(Error::TooManyImports(MAX_UNDER_WAY));
        }
        for import in ended.into_iter().skip(MAX_ENDED) {
            tx.remove_import(import.id).await?;
        }
        Ok(())
    }

    /// An owner's imports, newest first.
    pub async fn list(&self, owner: Owner) -> Result<Vec<ImportRecord>> {
        Ok(self.backend.catalog.imports(owner).await?)
    }

    /// The newest imports that `[[mirrors]]` has started.
    pub async fn list_mirrored(&self, _: Admin, limit: usize) -> Result<Vec<ImportRecord>> {
        Ok(self.backend.catalog.mirror_imports(limit).await?)
    }

    /// Admins also have the mirrors' imports.
    pub async fn import(&self, owner: Owner, id: ImportId) -> Result<ImportRecord> {
        let is_theirs = |it: &ImportRecord| {
            it.owner == owner || (it.mirror.is_some() && self.backend.policy.is_admin(owner))
        };
        self.backend.catalog.import(id).await?.filter(is_theirs).ok_or(Error::NoSuchImport)
    }

    /// The .torrent of an import that has come to know it, and has made nothing yet.
    pub async fn stored_metainfo(&self, import: &ImportRecord) -> Result<Option<Metainfo>> {
        let bytes = self.backend.catalog.import_metainfo(import.id).await?;
        bytes.map(|bytes| Metainfo::parse(bytes.into()).map_err(Error::Invalid)).transpose()
    }

    /// Runs an import that has failed, or has only listed its files. None keeps its selection.
    pub async fn restart_import(
        &self,
        owner: Owner,
        id: ImportId,
        select: Option<Vec<FileSelector>>,
    ) -> Result<ImportRecord> {
        self.backend.policy.check_uploader(owner)?;
        if let Some((picks, known)) =
            select.as_ref().zip(self.stored_metainfo(&self.import(owner, id).await?).await?)
        {
            selection::choose(&known.info, picks)?;
        }
        let mut tx = self.backend.catalog.begin().await?;
        let import = self.import(owner, id).await?;
        if import.is_under_way() || import.result.is_some() {
            return Err(Error::Invalid(format!(
                "this import is {}; start another",
                import.status()
            )));
        }
        let selection = to_keep(select)?.or(import.selection);
        let import = ImportRecord { selection, size: None, resume_point: None, ..import };
        tx.update_import(&import).await?;
        enqueue(&mut tx, &import).await?;
        tx.commit().await?;
        self.import(owner, id).await
    }

    /// For an import that has made nothing yet.
    pub async fn unlist_import(&self, owner: Owner, id: ImportId) -> Result<ImportRecord> {
        self.import(owner, id).await?;
        let mut tx = self.backend.catalog.begin().await?;
        if tx.import(id).await?.ok_or(Error::NoSuchImport)?.result.is_some() {
            return Err(Error::Finished);
        }
        tx.unlist_import(id).await?;
        tx.commit().await?;
        self.import(owner, id).await
    }

    /// Stops it if it is under way. What it has made stays.
    pub async fn remove_import(
        &self,
        owner: Owner,
        id: ImportId,
        if_finished: IfFinished,
    ) -> Result<()> {
        self.import(owner, id).await?;
        let mut tx = self.backend.begin_removal().await?;
        let import = tx.import(id).await?.ok_or(Error::NoSuchImport)?;
        if import.result.is_some() && if_finished == IfFinished::Refuse {
            return Err(Error::Finished);
        }
        match import.mirror {
            // Its row is what keeps the mirror from starting it again.
            Some(_) => tx.stop_import(id).await?,
            None => tx.remove_import(id).await?,
        }
        tx.commit().await?;
        Ok(self.backend.store.spool_dir().remove_spool(id).await?)
    }

    /// Forgets old imports, and removes the spools that no job will use.
    pub async fn expire_imports(&self, now: Timestamp) -> Result<()> {
        let mut tx = self.backend.begin_removal().await?;
        for id in tx.old_imports(now.minus(KEEP_ENDED)).await? {
            tx.remove_import(id).await?;
        }
        Ok(tx.commit().await?)
    }

    pub async fn sweep_spools(&self) -> Result<()> {
        for id in self.backend.store.spool_dir().imports_with_spools().await? {
            if !self.backend.catalog.import(id).await?.is_some_and(|import| import.is_under_way()) {
                self.backend.store.spool_dir().remove_spool(id).await?;
            }
        }
        Ok(())
    }
}
