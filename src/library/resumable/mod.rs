//! Resumable uploads. An upload reserves its whole length from the quota when it is created, and
//! becomes a file or a part when its last byte arrives. Requests that change an upload hold the
//! upload's lock, so they run one at a time, and they complete even if the client disconnects.

mod metadata;

use std::{io, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::stream::BoxStream;

use self::metadata::TusMetadata;
use super::{
    admission::{AdmittedUpload, UploadAdmission, UploadRequest},
    collections::CollectionService,
    context::LibraryContext,
    error::{Error, Result},
    hold_steps::release_folder,
    options::CancelFinishedPolicy,
    ownership::OwnershipRecorder,
    uploads::UploadService,
};
use crate::{
    catalog::{FileRecord, UploadProgress, UploadRecord},
    content::{FileName, Owner, Timestamp, UploadId},
    store::{self, UploadLock},
};

/// The most unfinished uploads that one owner may have.
const MAX_UNFINISHED: u64 = 1000;
/// An upload that has received no bytes expires after at most this long. Such an upload reserves
/// quota, and removing it loses no data.
const EMPTY_UPLOAD_EXPIRY: Duration = Duration::from_secs(3600);
/// The most records of finished uploads that are kept, for all owners together.
const MAX_FINISHED: usize = 200_000;

/// Bytes to add to an upload.
pub struct UploadAppendRequest {
    pub offset: u64,
    /// The length of the body, if the request declared it.
    pub length: Option<u64>,
    pub body: BoxStream<'static, io::Result<Bytes>>,
}

fn parse(text: &str) -> Result<TusMetadata> {
    text.parse().map_err(|reason| Error::Invalid(format!("in Upload-Metadata, {reason}")))
}

impl TusMetadata {
    fn to_request(&self, owner: Owner, length: u64) -> UploadRequest {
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
    pub(super) context: Arc<LibraryContext>,
    pub(super) admission: Arc<UploadAdmission>,
    pub(super) recorder: Arc<OwnershipRecorder>,
    pub(super) uploads: Arc<UploadService>,
    pub(super) collections: Arc<CollectionService>,
}

impl ResumableUploads {
    /// Creates an upload, or resumes the existing upload that the metadata's `resume` key
    /// identifies. The metadata of a resumed upload is replaced, so that the uploader can change
    /// the name or the visibility.
    pub async fn create_upload(
        self: &Arc<Self>,
        owner: Owner,
        length: u64,
        text: String,
    ) -> Result<UploadRecord> {
        self.context.policy.check_uploader(owner)?;
        let metadata = parse(&text)?;
        let holder = self.holder(owner, &metadata);
        if let Some(earlier) = self.find_upload_to_resume(owner, length, &metadata).await? {
            let replace_metadata = move |upload: &mut UploadRecord| {
                upload.metadata = text;
                upload.holder = holder;
                upload.folder = metadata.folder;
            };
            return self.update_under_lock(owner, earlier, replace_metadata, None).await;
        }

        let held_size = match (metadata.hash, &metadata.folder) {
            (Some(id), Some(_)) => self.admission.size_if_held(holder, id).await?,
            (id, _) => self.admission.size_of_file(holder, id).await?,
        };
        self.admission
            .admit(metadata.to_request(owner, length), holder, async { Ok(held_size) })
            .await?;
        let (layout, progress) = self.context.store.uploads().plan_upload(length);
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
        let adding = self.context.change(async move {
            let mut tx = this.context.catalog.begin().await?;
            // Uploading content that the user already holds, in order to repair it, needs no quota.
            // Each user may have only one such upload at a time.
            let is_free = held_size == length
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

    /// Finds the upload that the metadata's `resume` key identifies, if that upload can be reused.
    /// A finished upload of a file is not reused, because the uploader is asking to send the file
    /// again. A finished upload of a part is reused, because the part need not be sent again.
    async fn find_upload_to_resume(
        &self,
        owner: Owner,
        length: u64,
        metadata: &TusMetadata,
    ) -> Result<Option<UploadId>> {
        let Some(key) = &metadata.resume else { return Ok(None) };
        let earlier = self.context.catalog.upload_by_key(owner, key).await?;
        let Some(earlier) =
            earlier.filter(|earlier| earlier.length == length && is_unexpired(earlier))
        else {
            return Ok(None);
        };
        let is_reusable = match earlier.content {
            None => true,
            Some(id) => {
                metadata.folder.is_some()
                    && earlier.folder == metadata.folder
                    && self.context.catalog.owner_has_hold(earlier.holder, id).await?
            }
        };
        Ok(is_reusable.then_some(earlier.id))
    }

    /// Returns one of the caller's uploads, unless it has expired. Anyone who knows the id of an
    /// anonymous upload may access that upload.
    pub async fn upload(&self, caller: Owner, id: UploadId) -> Result<UploadRecord> {
        let may_access =
            |upload: &UploadRecord| upload.owner == caller || upload.owner.user().is_none();
        let upload = self.context.catalog.upload(id).await?;
        upload
            .filter(|upload| may_access(upload) && is_unexpired(upload))
            .ok_or(Error::NoSuchUpload)
    }

    /// The file that a finished upload created, unless the file has been removed since.
    pub async fn uploaded_file(&self, upload: &UploadRecord) -> Result<Option<FileRecord>> {
        match upload.content.filter(|_| upload.folder.is_none()) {
            Some(id) => Ok(self.context.catalog.file(upload.holder, id).await?),
            None => Ok(None),
        }
    }

    /// Returns the upload after interrupting any request that is writing to it, so that the client
    /// can resume from the returned offset.
    pub async fn current_offset(
        self: &Arc<Self>,
        caller: Owner,
        id: UploadId,
    ) -> Result<UploadRecord> {
        self.update_under_lock(caller, id, |_| {}, None).await
    }

    pub async fn append_to_upload(
        self: &Arc<Self>,
        caller: Owner,
        id: UploadId,
        append_request: UploadAppendRequest,
    ) -> Result<UploadRecord> {
        self.update_under_lock(caller, id, |_| {}, Some(append_request)).await
    }

    /// Takes the upload's lock, applies `change` to the upload's record, appends any bytes, and
    /// finishes the upload if all of its bytes have then arrived.
    async fn update_under_lock(
        self: &Arc<Self>,
        caller: Owner,
        id: UploadId,
        change: impl FnOnce(&mut UploadRecord) + Send + 'static,
        append_request: Option<UploadAppendRequest>,
    ) -> Result<UploadRecord> {
        // The caller is checked before the lock is taken. Taking the lock interrupts the request
        // that holds it, and another user must not be able to interrupt the owner.
        self.context.policy.check_uploader(self.upload(caller, id).await?.owner)?;
        let this = Arc::clone(self);
        let working = tokio::spawn(async move {
            let mut lock = this.context.store.uploads().locks().acquire(id).await;
            let mut upload = this.upload(caller, id).await?;
            let old_metadata = upload.metadata.clone();
            change(&mut upload);
            if upload.content.is_none() && upload.metadata != old_metadata {
                this.save_metadata(&upload).await?;
            }
            if let Some(append_request) = append_request {
                this.append(&mut lock, &upload, append_request).await?;
                upload = this.upload(caller, id).await?;
            }
            if upload.content.is_none() && upload.progress.received == upload.length {
                this.finish(&mut lock, &upload).await?;
                upload = this.upload(caller, id).await?;
            }
            Ok(upload)
        });
        working.await.map_err(|panic| store::Error::from(io::Error::from(panic)))?
    }

    async fn append(
        &self,
        lock: &mut UploadLock,
        upload: &UploadRecord,
        UploadAppendRequest { offset, length, body }: UploadAppendRequest,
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
        let outcome = self.context.store.uploads().append(lock, upload, body, expiry).await;
        match outcome {
            Err(store::Error::OverLimit) => Err(Error::PastTheEnd(upload.length)),
            Err(store::Error::Gone) => {
                let received = self.upload(upload.owner, upload.id).await?.progress.received;
                Err(Error::WrongOffset { offset, received })
            }
            outcome => Ok(outcome?),
        }
    }

    /// Saves an upload's changed metadata, and extends the upload's expiry.
    async fn save_metadata(&self, upload: &UploadRecord) -> Result<()> {
        let upload =
            UploadRecord { expires_at: self.upload_expiry(&upload.progress), ..upload.clone() };
        let mut tx = self.context.catalog.begin().await?;
        if tx.update_upload_metadata(&upload).await? {
            Ok(tx.commit().await?)
        } else {
            Err(Error::NoSuchUpload)
        }
    }

    /// Turns an upload that has all of its bytes into a file or a part. The caller must read the
    /// upload's row to learn the outcome, because the upload may have been reset, or another
    /// gateway may have finished it.
    async fn finish(self: &Arc<Self>, lock: &mut UploadLock, upload: &UploadRecord) -> Result<()> {
        let metadata = parse(&upload.metadata)?;
        let expiry = |progress: &UploadProgress| self.upload_expiry(progress);
        let staged = match self.context.store.uploads().stage(lock, upload, expiry).await {
            Err(store::Error::Gone) => return Ok(()),
            staged => staged?,
        };
        let request = metadata.to_request(upload.owner, upload.length);
        let committing = async {
            request.check_hash(staged.id)?;
            let admitted = AdmittedUpload::finishing(upload.id, request, upload.holder);
            match upload.folder {
                Some(_) => self.uploads.commit_part(admitted, staged).await.map(drop),
                None => self.uploads.commit_file(admitted, staged).await.map(drop),
            }
        };
        let committed = committing.await;
        // After these errors the bytes can never be accepted, so the upload is removed. After any
        // other error the bytes are kept, so that the client can retry.
        if let Err(Error::WrongHash { .. } | Error::WrongType { .. } | Error::Blocked(_)) =
            committed
        {
            self.remove_upload(upload.id, CancelFinishedPolicy::Forget).await?;
        }
        if !matches!(committed, Err(Error::NoSuchUpload)) {
            committed?;
        }
        self.context.store.uploads().remove_upload(upload.id).await;
        Ok(())
    }

    /// Removes an upload. The file or the part that a finished upload created stays.
    pub async fn cancel_upload(
        self: &Arc<Self>,
        caller: Owner,
        id: UploadId,
        if_finished: CancelFinishedPolicy,
    ) -> Result<()> {
        self.upload(caller, id).await?;
        let _lock = self.context.store.uploads().locks().acquire(id).await;
        self.remove_upload(id, if_finished).await
    }

    async fn remove_upload(
        self: &Arc<Self>,
        id: UploadId,
        if_finished: CancelFinishedPolicy,
    ) -> Result<()> {
        let this = Arc::clone(self);
        self.context
            .change(async move {
                let mut tx = this.context.begin_removal().await?;
                if if_finished == CancelFinishedPolicy::Refuse && tx.is_upload_finished(id).await? {
                    return Err(Error::Finished);
                }
                tx.remove_upload(id).await?;
                tx.commit().await?;
                this.context.store.uploads().remove_upload(id).await;
                Ok(())
            })
            .await
    }

    /// Cancels the uploads of one folder, and removes the parts that they created. If `folder` is
    /// `None`, cancels all of the owner's unfinished uploads instead. A folder counts as finished
    /// when it has no uploads, because creating the folder's collection removes them.
    pub async fn cancel_uploads(
        self: &Arc<Self>,
        owner: Owner,
        folder: Option<FileName>,
        if_finished: CancelFinishedPolicy,
    ) -> Result<()> {
        let this = Arc::clone(self);
        self.context
            .change(async move {
                let mut tx = this.context.begin_removal().await?;
                match folder {
                    Some(folder) => {
                        if if_finished == CancelFinishedPolicy::Refuse
                            && tx.uploads_of_folder(owner, &folder).await?.is_empty()
                        {
                            return Err(Error::Finished);
                        }
                        release_folder(&mut tx, owner, &folder).await?;
                    }
                    None => {
                        for id in this.context.catalog.unfinished_uploads(owner).await? {
                            tx.remove_upload(id).await?;
                        }
                    }
                }
                tx.commit().await?;
                Ok(this.context.store.uploads().sweep_uploads().await?)
            })
            .await
    }

    /// Removes all of an account's unfinished uploads and parts, which frees the quota that they
    /// use.
    pub async fn clear_unfinished(self: &Arc<Self>, owner: Owner) -> Result<()> {
        self.cancel_uploads(owner, None, CancelFinishedPolicy::Forget).await?;
        let holders = match owner {
            Owner::User(_) => vec![owner],
            Owner::Anonymous(_) => self.context.catalog.anonymous_part_owners().await?,
        };
        for holder in holders {
            self.collections.discard_parts(holder, None).await?;
        }
        Ok(())
    }

    pub async fn expire_uploads(self: &Arc<Self>, now: Timestamp) -> Result<()> {
        let this = Arc::clone(self);
        self.context
            .change(async move {
                let mut tx = this.context.begin_removal().await?;
                for id in tx.stale_uploads(now, MAX_FINISHED).await? {
                    tx.remove_upload(id).await?;
                }
                tx.commit().await?;
                Ok(this.context.store.uploads().sweep_uploads().await?)
            })
            .await
    }

    /// The owner of the file or the part that the upload will create.
    fn holder(&self, owner: Owner, metadata: &TusMetadata) -> Owner {
        match &metadata.folder {
            Some(folder) => owner.of_parts(folder),
            None => owner.of_named(
                metadata.name.as_ref(),
                self.context.policy.visibility_or_default(metadata.visibility),
            ),
        }
    }

    fn upload_expiry(&self, progress: &UploadProgress) -> Timestamp {
        let expiry = self.context.policy.uploads().expiry;
        Timestamp::now().plus(if progress.received == 0 {
            expiry.min(EMPTY_UPLOAD_EXPIRY)
        } else {
            expiry
        })
    }
}

fn is_unexpired(upload: &UploadRecord) -> bool {
    upload.expires_at >= Timestamp::now()
}
