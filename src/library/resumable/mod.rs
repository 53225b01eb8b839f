//! Resumable uploads. One takes its whole length from the quota when it is made, and becomes a file
//! or a part with its last byte. Requests that change one take turns, and run to their end.

mod metadata;

use std::{io, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::stream::BoxStream;

use self::metadata::Metadata;
use super::{
    admission::{Admission, AdmittedUpload, UploadRequest},
    backend::Backend,
    collections::Collections,
    error::{Error, Result},
    hold_recorder::HoldRecorder,
    hold_steps::release_folder,
    options::IfFinished,
    uploads::Uploads,
};
use crate::{
    catalog::{FileRecord, UploadProgress, UploadRecord},
    content::{FileName, Owner, Timestamp, UploadId},
    store::{self, UploadLock},
};

const MAX_UNFINISHED: u64 = 1000;
/// An upload with no bytes holds quota, and is no loss.
const MAX_UNBEGUN: Duration = Duration::from_secs(3600);
/// Finished uploads that are remembered, of all owners together.
const MAX_FINISHED: usize = 200_000;

/// Bytes to add to an upload.
pub struct AppendRequest {
    pub offset: u64,
    /// If it was declared.
    pub length: Option<u64>,
    pub body: BoxStream<'static, io::Result<Bytes>>,
}

fn parse(text: &str) -> Result<Metadata> {
    text.parse().map_err(|reason| Error::Invalid(format!("in Upload-Metadata, {reason}")))
}

impl Metadata {
    fn offer(&self, owner: Owner, length: u64) -> UploadRequest {
        UploadRequest {
            user: owner.user(),
            authorized: None,
            hash: self.hash,
            size: Some(length),
            label: self.label.clone(),
            name: self.name.clone(),
            visibility: self.visibility,
            if_held: self.if_held,
        }
    }
}

/// Creates, continues, finishes and cancels resumable (tus) uploads.
pub struct ResumableUploads {
    pub(super) backend: Arc<Backend>,
    pub(super) admission: Arc<Admission>,
    pub(super) recorder: Arc<HoldRecorder>,
    pub(super) uploads: Arc<Uploads>,
    pub(super) collections: Arc<Collections>,
}

impl ResumableUploads {
    /// Makes an upload, or takes up the one that the metadata's `resume` key names. That one's
    /// metadata is replaced, so its uploader can change their mind about a name or a visibility.
    pub async fn create_upload(
        self: &Arc<Self>,
        owner: Owner,
        length: u64,
        text: String,
    ) -> Result<UploadRecord> {
        self.backend.policy.check_uploader(owner)?;
        let metadata = parse(&text)?;
        let holder = self.holder(owner, &metadata);
        if let Some(earlier) = self.earlier_upload(owner, length, &metadata).await? {
            let restate = move |upload: &mut UploadRecord| {
                (upload.metadata, upload.holder, upload.folder) = (text, holder, metadata.folder);
            };
            return self.on_turn(owner, earlier, restate, None).await;
        }

        let held = match (metadata.hash, &metadata.folder) {
            (Some(id), Some(_)) => self.admission.size_if_held(holder, id).await?,
            (id, _) => self.admission.size_of_file(holder, id).await?,
        };
        self.admission.admit(metadata.offer(owner, length), holder, async { Ok(held) }).await?;
        let (layout, progress) = self.backend.store.uploads().plan_upload(length);
        let upload = UploadRecord {
            id: rand::random::<[u8; 16]>().into(),
            owner,
            holder,
            folder: metadata.folder,
            length,
            layout,
            metadata: text,
            progress,
            content: None,
            was_held: false,
            expires_at: self.upload_expiry(&progress),
        };
        let this = Arc::clone(self);
        let adding = self.backend.change(async move {
            let mut tx = this.backend.catalog.begin().await?;
            // Sending again what one has, as a repair, needs no quota: for one upload at a time.
            let is_free = held == length
                && owner.user().is_some()
                && !tx.has_upload_without_reservation(owner).await?;
            let reserved = if is_free { 0 } else { length };
            if tx.add_upload(&upload, metadata.resume.as_ref(), reserved).await? > MAX_UNFINISHED {
                return Err(Error::TooManyUploads(MAX_UNFINISHED));
            }
            if reserved > 0 {
                this.recorder.charge(&mut tx, owner, reserved).await?;
            }
            tx.commit().await?;
            Ok(upload)
        });
        let upload = adding.await?;
        if length == 0 { self.current_offset(owner, upload.id).await } else { Ok(upload) }
    }

    /// A finished file is sent again, as its uploader asks. A finished part need not be.
    async fn earlier_upload(
        &self,
        owner: Owner,
        length: u64,
        metadata: &Metadata,
    ) -> Result<Option<UploadId>> {
        let Some(key) = &metadata.resume else { return Ok(None) };
        let earlier = self.backend.catalog.upload_by_key(owner, key).await?;
        let Some(earlier) =
            earlier.filter(|earlier| earlier.length == length && is_current(earlier))
        else {
            return Ok(None);
        };
        let is_of_use = match earlier.content {
            None => true,
            Some(id) => {
                metadata.folder.is_some()
                    && earlier.folder == metadata.folder
                    && self.backend.catalog.owner_has_hold(earlier.holder, id).await?
            }
        };
        Ok(is_of_use.then_some(earlier.id))
    }

    /// An unsigned upload is the business of whoever knows its id.
    pub async fn upload(&self, caller: Owner, id: UploadId) -> Result<UploadRecord> {
        let is_callers =
            |upload: &UploadRecord| upload.owner == caller || upload.owner.user().is_none();
        let upload = self.backend.catalog.upload(id).await?;
        upload.filter(|upload| is_callers(upload) && is_current(upload)).ok_or(Error::NoSuchUpload)
    }

    /// The file that a finished upload made, unless it has been removed since.
    pub async fn uploaded_file(&self, upload: &UploadRecord) -> Result<Option<FileRecord>> {
        match upload.content.filter(|_| upload.folder.is_none()) {
            Some(id) => Ok(self.backend.catalog.file(upload.holder, id).await?),
            None => Ok(None),
        }
    }

    /// Ends any request that is writing to the upload, so that its offset is the one to go on from.
    pub async fn current_offset(
        self: &Arc<Self>,
        caller: Owner,
        id: UploadId,
    ) -> Result<UploadRecord> {
        self.on_turn(caller, id, |_| {}, None).await
    }

    pub async fn append_to_upload(
        self: &Arc<Self>,
        caller: Owner,
        id: UploadId,
        more: AppendRequest,
    ) -> Result<UploadRecord> {
        self.on_turn(caller, id, |_| {}, Some(more)).await
    }

    /// Changes the upload, adds to it, and finishes it if it is then whole.
    async fn on_turn(
        self: &Arc<Self>,
        caller: Owner,
        id: UploadId,
        change: impl FnOnce(&mut UploadRecord) + Send + 'static,
        more: Option<AppendRequest>,
    ) -> Result<UploadRecord> {
        // Before the turn, which no stranger may take from its owner.
        self.backend.policy.check_uploader(self.upload(caller, id).await?.owner)?;
        let this = Arc::clone(self);
        let working = tokio::spawn(async move {
            let mut turn = this.backend.store.uploads().locks().acquire(id).await;
            let mut upload = this.upload(caller, id).await?;
            let stated = upload.metadata.clone();
            change(&mut upload);
            if upload.content.is_none() && upload.metadata != stated {
                this.restate(&upload).await?;
            }
            if let Some(more) = more {
                this.append(&mut turn, &upload, more).await?;
                upload = this.upload(caller, id).await?;
            }
            if upload.content.is_none() && upload.progress.received == upload.length {
                this.finish(&mut turn, &upload).await?;
                upload = this.upload(caller, id).await?;
            }
            Ok(upload)
        });
        working.await.map_err(|panic| store::Error::from(io::Error::from(panic)))?
    }

    async fn append(
        &self,
        turn: &mut UploadLock,
        upload: &UploadRecord,
        AppendRequest { offset, length, body }: AppendRequest,
    ) -> Result<()> {
        let received = upload.progress.received;
        if offset != received {
            return Err(Error::WrongOffset { offset, received });
        }
        if length > Some(upload.length - received) {
            return Err(Error::PastTheEnd(upload.length));
        }
        if received == upload.length {
            return Ok(());
        }
        let expiry = |progress: &UploadProgress| self.upload_expiry(progress);
        let outcome = self.backend.store.uploads().append(turn, upload, body, expiry).await;
        match outcome {
            Err(store::Error::OverLimit) => Err(Error::PastTheEnd(upload.length)),
            Err(store::Error::Gone) => {
                let received = self.upload(upload.owner, upload.id).await?.progress.received;
                Err(Error::WrongOffset { offset, received })
            }
            outcome => Ok(outcome?),
        }
    }

    async fn restate(&self, upload: &UploadRecord) -> Result<()> {
        let upload =
            UploadRecord { expires_at: self.upload_expiry(&upload.progress), ..upload.clone() };
        let mut tx = self.backend.catalog.begin().await?;
        if tx.update_upload_metadata(&upload).await? {
            Ok(tx.commit().await?)
        } else {
            Err(Error::NoSuchUpload)
        }
    }

    /// The upload's row tells how it went: it may have started again, or another gateway may have finished it.
    async fn finish(self: &Arc<Self>, turn: &mut UploadLock, upload: &UploadRecord) -> Result<()> {
        let metadata = parse(&upload.metadata)?;
        let expiry = |progress: &UploadProgress| self.upload_expiry(progress);
        let staged = match self.backend.store.uploads().stage(turn, upload, expiry).await {
            Err(store::Error::Gone) => return Ok(()),
            staged => staged?,
        };
        let offer = metadata.offer(upload.owner, upload.length);
        let keeping = async {
            offer.check_hash(staged.id)?;
            let admitted = AdmittedUpload::finishing(upload.id, offer, upload.holder);
            match upload.folder {
                Some(_) => self.uploads.keep_part(admitted, staged).await.map(drop),
                None => self.uploads.keep_file(admitted, staged).await.map(drop),
            }
        };
        let kept = keeping.await;
        // These bytes will never do. After any other failure, they wait for another try.
        if let Err(Error::WrongHash { .. } | Error::WrongType { .. } | Error::Blocked(_)) = kept {
            self.remove_upload(upload.id, IfFinished::Forget).await?;
        }
        if !matches!(kept, Err(Error::NoSuchUpload)) {
            kept?;
        }
        self.backend.store.uploads().remove_upload(upload.id).await;
        Ok(())
    }

    /// What a finished upload made stays.
    pub async fn cancel_upload(
        self: &Arc<Self>,
        caller: Owner,
        id: UploadId,
        if_finished: IfFinished,
    ) -> Result<()> {
        self.upload(caller, id).await?;
        let _turn = self.backend.store.uploads().locks().acquire(id).await;
        self.remove_upload(id, if_finished).await
    }

    async fn remove_upload(self: &Arc<Self>, id: UploadId, if_finished: IfFinished) -> Result<()> {
        let this = Arc::clone(self);
        self.backend
            .change(async move {
                let mut tx = this.backend.begin_removal().await?;
                if if_finished == IfFinished::Refuse && tx.is_upload_finished(id).await? {
                    return Err(Error::Finished);
                }
                tx.remove_upload(id).await?;
                tx.commit().await?;
                this.backend.store.uploads().remove_upload(id).await;
                Ok(())
            })
            .await
    }

    /// Cancels the uploads of one folder, with the parts that they made, or else all unfinished ones.
    /// A folder counts as finished when it has no uploads: making its collection has removed them.
    pub async fn cancel_uploads(
        self: &Arc<Self>,
        owner: Owner,
        folder: Option<FileName>,
        if_finished: IfFinished,
    ) -> Result<()> {
        let this = Arc::clone(self);
        self.backend
            .change(async move {
                let mut tx = this.backend.begin_removal().await?;
                match folder {
                    Some(folder) => {
                        if if_finished == IfFinished::Refuse
                            && tx.uploads_of_folder(owner, &folder).await?.is_empty()
                        {
                            return Err(Error::Finished);
                        }
                        release_folder(&mut tx, owner, &folder).await?;
                    }
                    None => {
                        for id in this.backend.catalog.unfinished_uploads(owner).await? {
                            tx.remove_upload(id).await?;
                        }
                    }
                }
                tx.commit().await?;
                Ok(this.backend.store.uploads().sweep_uploads().await?)
            })
            .await
    }

    /// Frees all that an account holds in uploads and parts.
    pub async fn clear_unfinished(self: &Arc<Self>, owner: Owner) -> Result<()> {
        self.cancel_uploads(owner, None, IfFinished::Forget).await?;
        let holders = match owner {
            Owner::User(_) => vec![owner],
            Owner::Anonymous(_) => self.backend.catalog.anonymous_part_owners().await?,
        };
        for holder in holders {
            self.collections.discard_parts(holder, None).await?;
        }
        Ok(())
    }

    pub async fn expire_uploads(self: &Arc<Self>, now: Timestamp) -> Result<()> {
        let this = Arc::clone(self);
        self.backend
            .change(async move {
                let mut tx = this.backend.begin_removal().await?;
                for id in tx.stale_uploads(now, MAX_FINISHED).await? {
                    tx.remove_upload(id).await?;
                }
                tx.commit().await?;
                Ok(this.backend.store.uploads().sweep_uploads().await?)
            })
            .await
    }

    /// Who will hold what the upload makes.
    fn holder(&self, owner: Owner, metadata: &Metadata) -> Owner {
        match &metadata.folder {
            Some(folder) => owner.of_parts(folder),
            None => owner.of_named(
                metadata.name.as_ref(),
                self.backend.policy.visibility_or_default(metadata.visibility),
            ),
        }
    }

    fn upload_expiry(&self, progress: &UploadProgress) -> Timestamp {
        let expiry = self.backend.policy.uploads().expiry;
        Timestamp::now().plus(if progress.received == 0 { expiry.min(MAX_UNBEGUN) } else { expiry })
    }
}

fn is_current(upload: &UploadRecord) -> bool {
    upload.expires_at >= Timestamp::now()
}
