//! The checks that an upload must pass before its body is read, and the limit on that body.

use std::{io, sync::Arc};

use bytes::Bytes;
use futures_util::Stream;

use super::{
    context::LibraryContext,
    error::{Error, Result},
};
use crate::{
    api::IfAlreadyOwned,
    config::ByteCount,
    content::{ContentId, FileName, MediaType, Owner, UploadId, UserId, Visibility},
    store::{self, StagedUpload, StagingChunkingMode},
};

/// The properties of an upload that a client declares before it sends the body.
#[derive(Clone, Default)]
pub struct UploadRequest {
    /// The user who signed the request. `None` for an anonymous upload.
    pub user: Option<UserId>,
    /// The hashes that the signature authorises. `None` allows any hash.
    pub authorized: Option<Vec<ContentId>>,
    pub hash: Option<ContentId>,
    pub size: Option<u64>,
    /// The media type that the client declared.
    pub label: Option<String>,
    pub name: Option<FileName>,
    pub visibility: Option<Visibility>,
    pub if_held: IfAlreadyOwned,
}

impl UploadRequest {
    pub(super) fn check_hash(&self, actual: ContentId) -> Result<()> {
        match (self.hash, &self.authorized) {
            (Some(declared), _) if declared != actual => Err(Error::WrongHash { declared, actual }),
            (_, Some(authorized)) if !authorized.contains(&actual) => {
                Err(Error::NotAuthorized(actual))
            }
            _ => Ok(()),
        }
    }

    fn expected_hash(&self) -> Option<ContentId> {
        match self.authorized.as_deref() {
            Some(&[only]) => Some(only),
            _ => self.hash,
        }
    }
}

/// An upload request that has passed every check that can be made without the body.
pub struct AdmittedUpload {
    pub(super) request: UploadRequest,
    pub(super) owner: Owner,
    /// The most bytes that the body may have.
    pub(super) limit: u64,
    /// The error to return if the body has more than `limit` bytes.
    pub(super) over_limit: Option<Error>,
    /// The resumable upload that is marked as finished when these bytes are committed.
    pub(super) finishes: Option<UploadId>,
    /// Whether a client is still to send the bytes. If false, the bytes are already on the gateway,
    /// and receiving them needs no upload slot.
    is_from_client: bool,
}

impl AdmittedUpload {
    /// Admits the bytes of a complete resumable upload, which are already on the gateway.
    pub(super) fn finishing(upload: UploadId, request: UploadRequest, owner: Owner) -> Self {
        Self { finishes: Some(upload), ..Self::already_checked(request, owner) }
    }

    /// Admits bytes without any checks, because they passed the checks before they were fetched.
    pub(super) fn already_checked(request: UploadRequest, owner: Owner) -> Self {
        Self {
            request,
            owner,
            limit: u64::MAX,
            over_limit: None,
            finishes: None,
            is_from_client: false,
        }
    }
}

/// Checks an upload against the bans, the allowed types, the size limit, the quotas and the free
/// space.
pub struct UploadAdmission {
    pub(super) context: Arc<LibraryContext>,
}

impl UploadAdmission {
    pub async fn admit_file(&self, request: UploadRequest) -> Result<AdmittedUpload> {
        let owner = match request.user {
            Some(user) => Owner::User(user),
            None => Owner::anonymous(
                request.name.as_ref(),
                self.context.policy.visibility_or_default(request.visibility),
            ),
        };
        let held_size = self.size_of_file(owner, request.expected_hash());
        self.admit(request, owner, held_size).await
    }

    /// The size of the owner's file of some content, or 0 if the owner has no such file.
    pub(super) async fn size_of_file(&self, owner: Owner, id: Option<ContentId>) -> Result<u64> {
        let Some(id) = id else { return Ok(0) };
        Ok(self.context.catalog.file(owner, id).await?.map_or(0, |file| file.size))
    }

    /// The size of some content if the owner has a hold on it, or else 0.
    pub(super) async fn size_if_held(&self, owner: Owner, id: ContentId) -> Result<u64> {
        let content = if self.context.catalog.owner_has_hold(owner, id).await? {
            self.context.store.lookup().content(id).await?
        } else {
            None
        };
        Ok(content.map_or(0, |content| content.size))
    }

    /// Makes every check that does not need the body, and computes the limit on the body's size.
    ///
    /// `held_size` yields the size of the content if the owner already holds it. Sending that many
    /// bytes costs no quota, so that an owner with a full quota can still repair a file. The future
    /// is awaited only if its result can matter.
    pub(super) async fn admit(
        &self,
        request: UploadRequest,
        owner: Owner,
        held_size: impl Future<Output = Result<u64>>,
    ) -> Result<AdmittedUpload> {
        if let Some(hash) = request.hash {
            request.check_hash(hash)?;
        }
        self.context.policy.check_uploader(owner)?;
        if let Some(label) = request.label.as_deref().and_then(MediaType::from_content_type) {
            self.context.policy.check_type(owner, &label)?;
        }
        if let Some(id) = request.expected_hash() {
            self.context.check_not_blocked(id).await?;
        }
        // The smallest of these limits applies to the body. A declared size is refused with the
        // error of the first limit that it exceeds.
        let max_size = self.context.policy.uploads().max_size;
        let mut limits = vec![(max_size.0, Error::TooLarge(max_size))];
        if let Some(quota) = self.context.policy.quota(owner) {
            let used = ByteCount(self.context.catalog.used(owner).await?);
            let left = quota.0.saturating_sub(used.0);
            let held_size =
                if request.size.is_some_and(|size| size <= left) { 0 } else { held_size.await? };
            limits.push((left.max(held_size), Error::OverQuota { quota, used }));
        }
        if let Some((left, quota)) = self.context.store.capacity().quota_left().await?
            && !self.is_stored(request.expected_hash()).await?
        {
            limits.push((left, store::Error::OverQuota(quota).into()));
        }
        let size = request.size.unwrap_or(0);
        if let Some(index) = limits.iter().position(|(limit, _)| size > *limit) {
            return Err(limits.swap_remove(index).1);
        }
        if size > self.context.store.capacity().space_for_uploads().await? {
            return Err(store::Error::DiskFull.into());
        }
        let (limit, over_limit) = limits.into_iter().min_by_key(|(limit, _)| *limit).unzip();
        Ok(AdmittedUpload {
            request,
            owner,
            limit: limit.unwrap_or_default(),
            over_limit,
            finishes: None,
            is_from_client: true,
        })
    }

    pub(super) async fn is_stored(&self, id: Option<ContentId>) -> Result<bool> {
        let Some(id) = id else { return Ok(false) };
        Ok(self.context.store.lookup().content(id).await?.is_some())
    }

    /// Stages the body within the admitted limit, and checks the body's hash.
    pub(super) async fn receive(
        &self,
        admitted: &mut AdmittedUpload,
        body: impl Stream<Item = io::Result<Bytes>>,
        layout: StagingChunkingMode,
    ) -> Result<StagedUpload> {
        let _slot = match admitted.is_from_client {
            true => Some(self.context.store.stager().upload_slot().await?),
            false => None,
        };
        let staged = match (
            self.context
                .store
                .stager()
                .stage(body, admitted.request.size, admitted.limit, layout)
                .await,
            admitted.over_limit.take(),
        ) {
            (Err(store::Error::OverLimit), Some(over_limit)) => return Err(over_limit),
            (staged, _) => staged?,
        };
        admitted.request.check_hash(staged.id)?;
        Ok(staged)
    }

    /// Checks that the owner may upload both the declared media type and the type that the first
    /// bytes suggest.
    pub(super) fn check_types(
        &self,
        owner: Owner,
        media_type: &MediaType,
        head: &[u8],
    ) -> Result<()> {
        let mut types =
            std::iter::once(media_type.clone()).chain(media_type.type_suggested_by(head));
        types.try_for_each(|found| self.context.policy.check_type(owner, &found))
    }
}
