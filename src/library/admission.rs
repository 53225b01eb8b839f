//! The checks that an upload must pass before its body is read, and the limit on that body.

use std::{io, sync::Arc};

use bytes::Bytes;
use futures_util::Stream;

use super::{
    backend::Backend,
    error::{Error, Result},
    options::IfHeld,
};
use crate::{
    config::ByteCount,
    content::{ContentId, FileName, MediaType, Owner, UploadId, UserId, Visibility},
    store::{self, StagedUpload, StagingLayout},
};

/// What a client says about an upload before it sends the bytes.
#[derive(Clone, Default)]
pub struct UploadRequest {
    /// None: unsigned.
    pub user: Option<UserId>,
    /// The hashes that the signature covers. None: any.
    pub authorized: Option<Vec<ContentId>>,
    pub hash: Option<ContentId>,
    pub size: Option<u64>,
    pub label: Option<String>,
    pub name: Option<FileName>,
    pub visibility: Option<Visibility>,
    pub if_held: IfHeld,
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

/// An offer that has passed every check that can be made without the bytes.
pub struct AdmittedUpload {
    pub(super) offer: UploadRequest,
    pub(super) owner: Owner,
    pub(super) limit: u64,
    /// What to say if more than `limit` bytes come.
    pub(super) over_limit: Option<Error>,
    /// The resumable upload that ends with this.
    pub(super) finishes: Option<UploadId>,
    /// If not, the bytes are on the gateway already.
    is_from_client: bool,
}

impl AdmittedUpload {
    /// For bytes that are here already.
    pub(super) fn finishing(upload: UploadId, offer: UploadRequest, owner: Owner) -> Self {
        Self { finishes: Some(upload), ..Self::earlier(offer, owner) }
    }

    /// For bytes that were admitted before they were fetched.
    pub(super) fn earlier(offer: UploadRequest, owner: Owner) -> Self {
        Self {
            offer,
            owner,
            limit: u64::MAX,
            over_limit: None,
            finishes: None,
            is_from_client: false,
        }
    }
}

/// Checks an upload against the bans, the allowed types, the size limit, the quotas and the free space.
pub struct Admission {
    pub(super) backend: Arc<Backend>,
}

impl Admission {
    pub async fn admit_file(&self, offer: UploadRequest) -> Result<AdmittedUpload> {
        let owner = match offer.user {
            Some(user) => Owner::User(user),
            None => Owner::anonymous(
                offer.name.as_ref(),
                self.backend.policy.visibility_or_default(offer.visibility),
            ),
        };
        let held = self.size_of_file(owner, offer.expected_hash());
        self.admit(offer, owner, held).await
    }

    pub(super) async fn size_of_file(&self, owner: Owner, id: Option<ContentId>) -> Result<u64> {
        let Some(id) = id else { return Ok(0) };
        Ok(self.backend.catalog.file(owner, id).await?.map_or(0, |file| file.size))
    }

    pub(super) async fn size_if_held(&self, owner: Owner, id: ContentId) -> Result<u64> {
        let content = if self.backend.catalog.owner_has_hold(owner, id).await? {
            self.backend.store.lookup().content(id).await?
        } else {
            None
        };
        Ok(content.map_or(0, |content| content.size))
    }

    /// `held` is the size of the content if the owner has it already. Sending that much costs no
    /// quota, so that a full account can still repair a file. It is looked up only if it can matter.
    pub(super) async fn admit(
        &self,
        offer: UploadRequest,
        owner: Owner,
        held: impl Future<Output = Result<u64>>,
    ) -> Result<AdmittedUpload> {
        if let Some(hash) = offer.hash {
            offer.check_hash(hash)?;
        }
        self.backend.policy.check_uploader(owner)?;
        if let Some(label) = offer.label.as_deref().and_then(MediaType::from_content_type) {
            self.backend.policy.check_type(owner, &label)?;
        }
        if let Some(id) = offer.expected_hash() {
            self.backend.check_not_blocked(id).await?;
        }
        // The tightest of these is the limit. A size that was declared is refused by the first.
        let max_size = self.backend.policy.uploads().max_size;
        let mut limits = vec![(max_size.0, Error::TooLarge(max_size))];
        if let Some(quota) = self.backend.policy.quota(owner) {
            let used = ByteCount(self.backend.catalog.used(owner).await?);
            let left = quota.0.saturating_sub(used.0);
            let held = if offer.size.is_some_and(|size| size <= left) { 0 } else { held.await? };
            limits.push((left.max(held), Error::OverQuota { quota, used }));
        }
        if let Some((left, quota)) = self.backend.store.capacity().quota_left().await?
            && !self.is_stored(offer.expected_hash()).await?
        {
            limits.push((left, store::Error::OverQuota(quota).into()));
        }
        let size = offer.size.unwrap_or(0);
        if let Some(index) = limits.iter().position(|(limit, _)| size > *limit) {
            return Err(limits.swap_remove(index).1);
        }
        if size > self.backend.store.capacity().space_for_uploads().await? {
            return Err(store::Error::DiskFull.into());
        }
        let (limit, over_limit) = limits.into_iter().min_by_key(|(limit, _)| *limit).unzip();
        Ok(AdmittedUpload {
            offer,
            owner,
            limit: limit.unwrap_or_default(),
            over_limit,
            finishes: None,
            is_from_client: true,
        })
    }

    pub(super) async fn is_stored(&self, id: Option<ContentId>) -> Result<bool> {
        let Some(id) = id else { return Ok(false) };
        Ok(self.backend.store.lookup().content(id).await?.is_some())
    }

    pub(super) async fn receive(
        &self,
        admitted: &mut AdmittedUpload,
        body: impl Stream<Item = io::Result<Bytes>>,
        form: StagingLayout,
    ) -> Result<StagedUpload> {
        let _slot = match admitted.is_from_client {
            true => Some(self.backend.store.stager().upload_slot().await?),
            false => None,
        };
        let staged = match (
            self.backend
                .store
                .stager()
                .stage(body, admitted.offer.size, admitted.limit, form)
                .await,
            admitted.over_limit.take(),
        ) {
            (Err(store::Error::OverLimit), Some(over_limit)) => return Err(over_limit),
            (staged, _) => staged?,
        };
        admitted.offer.check_hash(staged.id)?;
        Ok(staged)
    }

    /// Both what it is said to be and what it looks like.
    pub(super) fn check_types(
        &self,
        owner: Owner,
        media_type: &MediaType,
        head: &[u8],
    ) -> Result<()> {
        let mut types =
            std::iter::once(media_type.clone()).chain(media_type.type_suggested_by(head));
        types.try_for_each(|found| self.backend.policy.check_type(owner, &found))
    }
}
