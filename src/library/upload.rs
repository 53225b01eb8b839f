//! An upload from its headers to its commit: admit, receive, place, record.

use std::{io, sync::Arc};

use bytes::Bytes;
use futures_util::Stream;
use nostr::PublicKey;

use super::{Added, Error, IfHeld, Library, Result, files::Edit};
use crate::{
    catalog::{File, Transaction},
    config::Size,
    content::{Content, ContentId, FileName, MediaType, Owner, Target, UploadId, Visibility},
    media::Kind,
    store::{self, Form, Placed, Staged},
};

/// What a client says about an upload before it sends the bytes.
#[derive(Clone, Default)]
pub struct Offer {
    /// None: unsigned.
    pub signer: Option<PublicKey>,
    /// The hashes that the signature covers. None: any.
    pub authorized: Option<Vec<ContentId>>,
    pub hash: Option<ContentId>,
    pub size: Option<u64>,
    pub label: Option<String>,
    pub name: Option<FileName>,
    pub visibility: Option<Visibility>,
    pub if_held: IfHeld,
}

impl Offer {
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
pub struct Admitted {
    pub(super) offer: Offer,
    pub(super) owner: Owner,
    pub(super) limit: u64,
    /// What to say if more than `limit` bytes come.
    pub(super) over_limit: Option<Error>,
    /// The resumable upload that ends with this.
    finishes: Option<UploadId>,
    /// If not, the bytes are on the gateway already.
    is_from_client: bool,
}

impl Admitted {
    /// For bytes that are here already.
    pub(super) fn finishing(upload: UploadId, offer: Offer, owner: Owner) -> Self {
        Self { finishes: Some(upload), ..Self::earlier(offer, owner) }
    }

    /// For bytes that were admitted before they were fetched.
    pub(super) fn earlier(offer: Offer, owner: Owner) -> Self {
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

impl Library {
    pub async fn admit_file(&self, offer: Offer) -> Result<Admitted> {
        let owner = match offer.signer {
            Some(key) => Owner::Key(key),
            None => Owner::anonymous(offer.name.as_ref(), self.visibility(offer.visibility)),
        };
        let held = self.size_of_file(owner, offer.expected_hash());
        self.admit(offer, owner, held).await
    }

    pub(super) async fn size_of_file(&self, owner: Owner, id: Option<ContentId>) -> Result<u64> {
        let Some(id) = id else { return Ok(0) };
        Ok(self.catalog.file(owner, id).await?.map_or(0, |file| file.size))
    }

    /// `held` is the size of the content if the owner has it already. Sending that much costs no
    /// quota, so that a full account can still repair a file. It is looked up only if it can matter.
    pub(super) async fn admit(
        &self,
        offer: Offer,
        owner: Owner,
        held: impl Future<Output = Result<u64>>,
    ) -> Result<Admitted> {
        if let Some(hash) = offer.hash {
            offer.check_hash(hash)?;
        }
        self.policy.check_uploader(owner)?;
        if let Some(label) = offer.label.as_deref().and_then(MediaType::from_label) {
            self.policy.check_type(owner, &label)?;
        }
        if let Some(id) = offer.expected_hash() {
            self.check_not_blocked(id).await?;
        }
        // The tightest of these is the limit. A size that was declared is refused by the first.
        let max_size = self.policy.uploads().max_size;
        let mut limits = vec![(max_size.0, Error::TooLarge(max_size))];
        if let Some(quota) = self.policy.quota(owner) {
            let used = Size(self.catalog.used(owner).await?);
            let left = quota.0.saturating_sub(used.0);
            let held = if offer.size.is_some_and(|size| size <= left) { 0 } else { held.await? };
            limits.push((left.max(held), Error::OverQuota { quota, used }));
        }
        if let Some((left, quota)) = self.store.quota_left().await?
            && !self.is_stored(offer.expected_hash()).await?
        {
            limits.push((left, store::Error::OverQuota(quota).into()));
        }
        let size = offer.size.unwrap_or(0);
        if let Some(index) = limits.iter().position(|(limit, _)| size > *limit) {
            return Err(limits.swap_remove(index).1);
        }
        if size > self.store.room().await? {
            return Err(store::Error::DiskFull.into());
        }
        let (limit, over_limit) = limits.into_iter().min_by_key(|(limit, _)| *limit).unzip();
        Ok(Admitted {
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
        Ok(self.store.content(id).await?.is_some())
    }

    /// Stores a file. When this returns, it is on disk.
    pub async fn upload_file(
        self: &Arc<Self>,
        mut admitted: Admitted,
        body: impl Stream<Item = io::Result<Bytes>>,
    ) -> Result<Added<File>> {
        let staged = self.receive(&mut admitted, body, Form::ToStore).await?;
        self.keep_file(admitted, staged).await
    }

    pub(super) async fn keep_file(
        self: &Arc<Self>,
        admitted: Admitted,
        mut staged: Staged,
    ) -> Result<Added<File>> {
        let is_image = Kind::of(&staged.head) == Some(Kind::Image);
        let adding = self.change(|library| async move {
            let (mut tx, placed, added) = library.begin_keeping(&admitted, &mut staged).await?;
            let item = library.record_file(&mut tx, admitted, &added, &staged.hashes.sha1).await?;
            library.store.commit(tx, placed).await?;
            Ok(Added { item, is_new: added.is_new })
        });
        let mut added = adding.await?;
        if is_image {
            added.item.media = self.media.await_thumbnail(added.item.content).await;
        }
        Ok(added)
    }

    /// Stores content for a collection that is still to be made.
    pub async fn upload_part(
        self: &Arc<Self>,
        owner: Owner,
        id: ContentId,
        offer: Offer,
        body: impl Stream<Item = io::Result<Bytes>>,
    ) -> Result<Added<Content>> {
        let held = self.size_if_held(owner, id);
        let mut admitted = self.admit(Offer { hash: Some(id), ..offer }, owner, held).await?;
        let staged = self.receive(&mut admitted, body, Form::ToStore).await?;
        self.keep_part(admitted, staged).await
    }

    pub(super) async fn size_if_held(&self, owner: Owner, id: ContentId) -> Result<u64> {
        let content =
            if self.catalog.holds(owner, id).await? { self.store.content(id).await? } else { None };
        Ok(content.map_or(0, |content| content.size))
    }

    pub(super) async fn keep_part(
        self: &Arc<Self>,
        admitted: Admitted,
        mut staged: Staged,
    ) -> Result<Added<Content>> {
        self.change(|library| async move {
            let (mut tx, placed, added) = library.begin_keeping(&admitted, &mut staged).await?;
            if tx.put_part(admitted.owner, staged.id, added.item.created_at).await? {
                library.charge(&mut tx, admitted.owner, staged.size).await?;
            }
            library.store.commit(tx, placed).await?;
            Ok(added)
        })
        .await
    }

    /// Places the bytes and records them, in a transaction that has still to give them a holder.
    async fn begin_keeping(
        &self,
        admitted: &Admitted,
        staged: &mut Staged,
    ) -> Result<(Transaction, Placed, Added<Content>)> {
        let Offer { label, name, .. } = &admitted.offer;
        let content =
            staged.content(MediaType::choose(label.as_deref(), &staged.head, name.as_ref()));
        self.check_types(admitted.owner, &content, &staged.head)?;
        let placed = self.store.place(staged).await?;
        let mut tx = self.catalog.begin_upload(content.digests.len()).await?;
        // A ban or a takedown may have come while the bytes did.
        self.policy.check_uploader(admitted.owner)?;
        if tx.is_blocked(Target::Content(content.id)).await? {
            return Err(Error::Blocked(Target::Content(content.id)));
        }
        if let Some(upload) = admitted.finishes
            && !tx.finish_upload(upload, content.id).await?
        {
            return Err(Error::NoSuchUpload);
        }
        let is_new = tx.put_content(&content, &staged.hashes).await?;
        if is_new {
            self.store.check_quota(&mut tx).await?;
        } else {
            tx.fill_in_type(&content).await?;
        }
        self.media.enqueue(&mut tx, &content, &staged.head).await?;
        Ok((tx, placed, Added { item: content, is_new }))
    }

    /// Both what it is said to be and what it looks like.
    pub(super) fn check_types(&self, owner: Owner, content: &Content, head: &[u8]) -> Result<()> {
        let mut types =
            std::iter::once(content.media_type.clone()).chain(content.media_type.doubt(head));
        types.try_for_each(|found| self.policy.check_type(owner, &found))
    }

    pub(super) async fn receive(
        &self,
        admitted: &mut Admitted,
        body: impl Stream<Item = io::Result<Bytes>>,
        form: Form,
    ) -> Result<Staged> {
        let _slot = match admitted.is_from_client {
            true => Some(self.store.upload_slot().await?),
            false => None,
        };
        let staged = match (
            self.store.stage(body, admitted.offer.size, admitted.limit, form).await,
            admitted.over_limit.take(),
        ) {
            (Err(store::Error::OverLimit), Some(over_limit)) => return Err(over_limit),
            (staged, _) => staged?,
        };
        admitted.offer.check_hash(staged.id)?;
        Ok(staged)
    }

    /// A second upload by the same owner changes what it states, and leaves the rest as it was.
    /// See [`IfHeld`].
    pub(super) async fn record_file(
        &self,
        tx: &mut Transaction,
        Admitted { mut offer, owner, .. }: Admitted,
        &Added { item: ref content, is_new }: &Added<Content>,
        sha1: &[u8],
    ) -> Result<File> {
        // New content has no file and no media yet, and already has this file's type.
        let before = if is_new { None } else { tx.file(owner, content.id).await? };
        let mut file = match before {
            Some(mut file) => {
                tx.renew_holding(owner, Target::Content(content.id), content.created_at).await?;
                if offer.if_held == IfHeld::Keep {
                    return Ok(file);
                }
                // The same bytes under a private name must not publish that name by the way.
                if file.visibility == Visibility::Public
                    && self.visibility(offer.visibility) != Visibility::Public
                {
                    offer.name.take_if(|_| offer.visibility.is_none());
                }
                self.split_off_imported_torrent(tx, &mut file, &offer).await?;
                file
            }
            None => {
                self.charge(tx, owner, content.size).await?;
                File {
                    owner,
                    content: content.id,
                    size: content.size,
                    name: FileName::for_nameless(content.id, &content.media_type),
                    media_type: content.media_type.clone(),
                    visibility: self.visibility(None),
                    uploaded_at: content.created_at,
                    torrent: None,
                    media: if is_new { None } else { tx.media(content.id).await? },
                }
            }
        };
        if offer.label.as_deref().and_then(MediaType::from_label).is_some()
            || file.media_type.is_generic()
        {
            file.media_type = content.media_type.clone();
        }
        Edit { name: offer.name, visibility: offer.visibility }.apply(tx, &mut file, sha1).await?;
        if !is_new {
            tx.settle_type(content.id).await?;
        }
        Ok(file)
    }

    /// The check that counts: it is inside the transaction, so it holds for racing uploads too.
    pub(super) async fn charge(
        &self,
        tx: &mut Transaction,
        owner: Owner,
        bytes: u64,
    ) -> Result<()> {
        let used = tx.charge(owner, bytes).await?;
        self.policy.check_quota(owner, used - bytes, bytes)
    }

    pub(super) fn visibility(&self, chosen: Option<Visibility>) -> Visibility {
        chosen.unwrap_or(self.policy.uploads().default_visibility)
    }
}
