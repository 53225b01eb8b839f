//! The steps of an upload: check the request, receive the body, move the bytes into the store, and
//! record the file or the part in the catalog.

use std::{io, sync::Arc};

use bytes::Bytes;
use futures_util::Stream;

use super::{
    admission::{AdmittedUpload, UploadAdmission, UploadRequest},
    context::LibraryContext,
    error::{Error, Result},
    hold_steps::{finish_import, put_torrent},
    options::StoredItem,
    ownership::OwnershipRecorder,
};
use crate::{
    catalog::{FileRecord, ImportRecord},
    content::{Content, ContentId, FileOrTorrentHash, MediaType, Owner, Timestamp},
    gate::Readable,
    media::MediaKind,
    store::{self, IngestTransaction, SNIFF_LENGTH, StagedUpload, StagingChunkingMode},
    torrent::Torrent,
};

/// Stores uploaded bytes as a file, or as a part of a collection that has not been created yet.
pub struct UploadService {
    pub(super) context: Arc<LibraryContext>,
    pub(super) admission: Arc<UploadAdmission>,
    pub(super) recorder: Arc<OwnershipRecorder>,
}

impl UploadService {
    /// Makes every check that does not need the body. Pass the result to [`Self::upload_file`].
    pub async fn admit_file(&self, request: UploadRequest) -> Result<AdmittedUpload> {
        self.admission.admit_file(request).await
    }

    /// Receives and stores a file. When this function returns, the file is on disk.
    pub async fn upload_file(
        self: &Arc<Self>,
        mut admitted: AdmittedUpload,
        body: impl Stream<Item = io::Result<Bytes>>,
    ) -> Result<StoredItem<FileRecord>> {
        let staged =
            self.admission.receive(&mut admitted, body, StagingChunkingMode::BySize).await?;
        self.commit_file(admitted, staged).await
    }

    /// Commits staged bytes as the owner's file. For an image, also waits for the thumbnail.
    pub(super) async fn commit_file(
        self: &Arc<Self>,
        admitted: AdmittedUpload,
        staged: StagedUpload,
    ) -> Result<StoredItem<FileRecord>> {
        let is_image = MediaKind::of(&staged.head) == Some(MediaKind::Image);
        let this = Arc::clone(self);
        let adding = self.context.change(async move {
            let mut ingest = this.begin_ingest(&admitted, staged).await?;
            let is_new = ingest.is_new;
            let added = StoredItem { item: ingest.content.clone(), is_new };
            let item = this
                .recorder
                .record_file(&mut ingest.tx, admitted, &added, &ingest.sha1_pieces)
                .await?;
            ingest.commit().await?;
            Ok(StoredItem { item, is_new })
        });
        let mut added = adding.await?;
        if is_image {
            added.item.media = self.context.media.await_thumbnail(added.item.content).await;
        }
        Ok(added)
    }

    /// Receives and stores a part, which is content for a collection that has not been created yet.
    pub async fn upload_part(
        self: &Arc<Self>,
        owner: Owner,
        id: ContentId,
        request: UploadRequest,
        body: impl Stream<Item = io::Result<Bytes>>,
    ) -> Result<StoredItem<Content>> {
        let held = self.admission.size_if_held(owner, id);
        let mut admitted =
            self.admission.admit(UploadRequest { hash: Some(id), ..request }, owner, held).await?;
        let staged =
            self.admission.receive(&mut admitted, body, StagingChunkingMode::BySize).await?;
        self.commit_part(admitted, staged).await
    }

    /// Commits staged bytes as a part, and charges the owner's quota if the part is new.
    pub(super) async fn commit_part(
        self: &Arc<Self>,
        admitted: AdmittedUpload,
        staged: StagedUpload,
    ) -> Result<StoredItem<Content>> {
        let this = Arc::clone(self);
        self.context
            .change(async move {
                let mut ingest = this.begin_ingest(&admitted, staged).await?;
                let IngestTransaction { tx, content, is_new, .. } = &mut ingest;
                if tx.put_part(admitted.owner, content.id, content.created_at).await? {
                    this.recorder.charge(tx, admitted.owner, content.size).await?;
                }
                let added = StoredItem { item: content.clone(), is_new: *is_new };
                ingest.commit().await?;
                Ok(added)
            })
            .await
    }

    /// Moves the bytes into the store, and records the content in a new transaction. The caller
    /// must add a hold on the content to that transaction before committing it.
    async fn begin_ingest(
        &self,
        admitted: &AdmittedUpload,
        staged: StagedUpload,
    ) -> Result<IngestTransaction> {
        let UploadRequest { label, name, .. } = &admitted.request;
        let media_type = MediaType::choose(label.as_deref(), &staged.head, name.as_ref());
        self.admission.check_types(admitted.owner, &media_type, &staged.head)?;
        let mut ingest = self.context.store.ingester().begin(staged, media_type).await?;
        let IngestTransaction { tx, content, is_new, head, .. } = &mut ingest;
        // The owner may have been banned, or the content taken down, while the body was being
        // received.
        self.context.policy.check_uploader(admitted.owner)?;
        if tx.is_blocked(FileOrTorrentHash::Content(content.id)).await? {
            return Err(Error::Blocked(FileOrTorrentHash::Content(content.id)));
        }
        if let Some(upload) = admitted.finishes
            && !tx.finish_upload(upload, content).await?
        {
            return Err(Error::NoSuchUpload);
        }
        if !*is_new {
            tx.fill_in_type(content).await?;
        }
        self.context.media.enqueue(tx, content, head).await?;
        Ok(ingest)
    }

    /// Gives an owner a file of content that is already stored. `torrent` is an imported torrent of
    /// that content, which the file then uses. `import` is the import that this call finishes.
    pub(super) async fn add_file_of_stored(
        self: &Arc<Self>,
        mut admitted: AdmittedUpload,
        content: &Readable<Content>,
        torrent: Option<Torrent>,
        import: Option<ImportRecord>,
    ) -> Result<FileRecord> {
        let id = content.id;
        let owner = admitted.owner;
        let head = content.read_start(SNIFF_LENGTH as u64).await?;
        let label = admitted.request.label.as_deref().and_then(MediaType::from_content_type);
        let media_type = label.unwrap_or_else(|| content.media_type.clone());
        let item = Content { created_at: Timestamp::now(), media_type, ..Content::clone(content) };
        self.admission.check_types(owner, &item.media_type, &head)?;
        let this = Arc::clone(self);
        self.context
            .change(async move {
                let mut tx = this.context.catalog.begin().await?;
                this.context.policy.check_uploader(owner)?;
                if !tx.has_content(id).await? {
                    return Err(store::Error::Gone.into());
                }
                tx.fill_in_type(&item).await?;
                if let Some(import) = import {
                    if let Some(held) = tx.file(owner, id).await? {
                        let request = admitted.request;
                        this.recorder
                            .finish_import_of_held_file(
                                &mut tx,
                                &import,
                                held.clone(),
                                request,
                                torrent,
                            )
                            .await?;
                        tx.commit().await?;
                        return Ok(held);
                    }
                    let stated = admitted.request.visibility;
                    admitted.request.visibility =
                        finish_import(&mut tx, &import, FileOrTorrentHash::Content(id), stated)
                            .await?;
                }
                tx.take_over_part(owner, id).await?;
                this.context.media.enqueue(&mut tx, &item, &head).await?;
                let sha1 = this.context.catalog.sha1_pieces(id).await?;
                let mut file = this
                    .recorder
                    .record_file(&mut tx, admitted, &StoredItem { item, is_new: false }, &sha1)
                    .await?;
                if let Some(torrent) = torrent {
                    put_torrent(&mut tx, &torrent).await?;
                    file.torrent = Some(torrent.summary);
                    tx.put_file(&file).await?;
                }
                tx.commit().await?;
                Ok(file)
            })
            .await
    }
}
