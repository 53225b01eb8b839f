//! An upload from its headers to its commit: admit, receive, place, record.

use std::{io, sync::Arc};

use bytes::Bytes;
use futures_util::Stream;
use nostr::PublicKey;

use super::{Added, Error, Library, Result, files::Edit};
use crate::{
    catalog::{File, Transaction},
    config::Size,
    content::{Content, ContentId, FileName, MediaType, Owner, Visibility},
    media::Kind,
    store::{self, Form, Staged},
};

/// What a client says about an upload before it sends the bytes.
#[derive(Default)]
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
}

impl Offer {
    fn check_hash(&self, actual: ContentId) -> Result<()> {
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
    owner: Owner,
    limit: u64,
    /// What to say if more than `limit` bytes come.
    over_limit: Option<Error>,
}

impl Library {
    pub async fn admit_file(&self, offer: Offer) -> Result<Admitted> {
        let owner = match offer.signer {
            Some(key) => Owner::Key(key),
            None => Owner::anonymous(offer.name.as_ref(), self.visibility(offer.visibility)),
        };
        let held = match offer.expected_hash() {
            Some(id) => self.catalog.file(owner, id).await?.map_or(0, |file| file.size),
            None => 0,
        };
        self.admit(offer, owner, held).await
    }

    /// `held` is the size of the content if the owner has it already. Sending that much costs no
    /// quota, so that a full account can still repair a file.
    async fn admit(&self, offer: Offer, owner: Owner, held: u64) -> Result<Admitted> {
        if let Some(hash) = offer.hash {
            offer.check_hash(hash)?;
        }
        self.policy.check_uploader(owner)?;
        let size = offer.size.unwrap_or(0);
        if size > self.policy.uploads.max_size.0 {
            return Err(Error::TooLarge(self.policy.uploads.max_size));
        }
        let (max_size, mut limit) = (self.policy.uploads.max_size, None);
        if let Some(quota) = self.policy.quota(owner) {
            let used = Size(self.catalog.used(owner).await?);
            let room = quota.0.saturating_sub(used.0).max(held);
            limit = (room < max_size.0).then_some((room, Error::OverQuota { quota, used }));
        }
        let (limit, over_limit) = limit.unwrap_or((max_size.0, Error::TooLarge(max_size)));
        if size > limit {
            return Err(over_limit);
        }
        if size > self.store.free_space().await? {
            return Err(store::Error::DiskFull.into());
        }
        Ok(Admitted { offer, owner, limit, over_limit: Some(over_limit) })
    }

    /// Stores a file. When this returns, it is on disk.
    pub async fn upload_file(
        self: &Arc<Self>,
        mut admitted: Admitted,
        body: impl Stream<Item = io::Result<Bytes>>,
    ) -> Result<Added<File>> {
        let mut staged = self.receive(&mut admitted, body, Form::ToStore).await?;
        let is_image = Kind::of(&staged.head) == Some(Kind::Image);
        let adding = self.change(|library| async move {
            let content = content_of(&staged, &admitted.offer);
            let placed = library.store.place(&mut staged).await?;
            let mut tx = library.catalog.begin().await?;
            let is_new = tx.put_content(&content, &staged.hashes.sha1).await?;
            library.media.enqueue(&mut tx, &content, &staged.head).await?;
            let item =
                library.record_file(&mut tx, admitted, &content, &staged.hashes.sha1).await?;
            library.store.commit(tx, placed).await?;
            Ok(Added { item, is_new })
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
        let content =
            if self.catalog.holds(owner, id).await? { self.store.content(id).await? } else { None };
        let held = content.map_or(0, |content| content.size);
        let mut admitted = self.admit(Offer { hash: Some(id), ..offer }, owner, held).await?;
        let mut staged = self.receive(&mut admitted, body, Form::ToStore).await?;
        self.change(|library| async move {
            let content = content_of(&staged, &admitted.offer);
            let placed = library.store.place(&mut staged).await?;
            let mut tx = library.catalog.begin().await?;
            let is_new = tx.put_content(&content, &staged.hashes.sha1).await?;
            library.media.enqueue(&mut tx, &content, &staged.head).await?;
            if tx.put_part(owner, id, content.created_at).await? {
                library.charge(&mut tx, owner, content.size).await?;
            }
            library.store.commit(tx, placed).await?;
            Ok(Added { item: content, is_new })
        })
        .await
    }

    pub(super) async fn receive(
        &self,
        admitted: &mut Admitted,
        body: impl Stream<Item = io::Result<Bytes>>,
        form: Form,
    ) -> Result<Staged> {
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
    async fn record_file(
        &self,
        tx: &mut Transaction,
        Admitted { mut offer, owner, .. }: Admitted,
        content: &Content,
        sha1: &[u8],
    ) -> Result<File> {
        let mut file = match tx.file(owner, content.id).await? {
            Some(file) => {
                // The same bytes under a private name must not publish that name by the way.
                if file.visibility == Visibility::Public
                    && self.visibility(offer.visibility) != Visibility::Public
                {
                    offer.name.take_if(|_| offer.visibility.is_none());
                }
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
                    media: tx.media(content.id).await?,
                }
            }
        };
        if offer.label.as_deref().and_then(MediaType::from_label).is_some()
            || file.media_type.is_generic()
        {
            file.media_type = content.media_type.clone();
        }
        Edit { name: offer.name, visibility: offer.visibility }.apply(tx, &mut file, sha1).await?;
        tx.settle_type(content.id).await?;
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
        chosen.unwrap_or(self.policy.uploads.default_visibility)
    }
}

fn content_of(staged: &Staged, offer: &Offer) -> Content {
    staged.content(MediaType::choose(offer.label.as_deref(), &staged.head, offer.name.as_ref()))
}
