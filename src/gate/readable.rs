//! [`ReadGate::open`], what it can be asked for, and the [`Readable`] that proves its decision.

use std::{ops::Deref, sync::Arc};

use tokio::sync::broadcast;

use crate::{
    catalog::Catalog,
    content::{Content, ContentId, InfoHash, Owner, UserId, Visibility},
    store::{Result, Store},
    torrent::Torrent,
};

/// Who is asking to read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Caller {
    /// A client that has not identified itself: a plain download, a BitTorrent peer or a DHT node.
    Anyone,
    /// A user who has signed the request or has a session.
    User(UserId),
}

impl Caller {
    /// The owner whose own files and collections this caller may see.
    pub fn owner(self) -> Option<Owner> {
        match self {
            Self::Anyone => None,
            Self::User(user) => Some(user.into()),
        }
    }
}

impl From<Owner> for Caller {
    fn from(owner: Owner) -> Self {
        owner.user().map_or(Self::Anyone, Self::User)
    }
}

impl From<Option<Owner>> for Caller {
    fn from(owner: Option<Owner>) -> Self {
        owner.map_or(Self::Anyone, Self::from)
    }
}

/// Decides whether a caller may read some content or a torrent. It is cheap to clone.
#[derive(Clone)]
pub struct ReadGate(Arc<GateStorage>);

/// The store and the catalog that a [`Readable`] reads from.
pub(super) struct GateStorage {
    pub store: Arc<Store>,
    pub catalog: Catalog,
}

impl ReadGate {
    pub fn new(store: Arc<Store>, catalog: Catalog) -> Self {
        Self(Arc::new(GateStorage { store, catalog }))
    }

    /// Opens `target` for `caller`. The result is `None` both when the target is not stored and
    /// when the caller may not read it, so that a refusal does not reveal what is stored.
    ///
    /// Content and torrents are stored only while they have a hold, and every hold is unlisted or
    /// public. So any caller who knows the hash may read the bytes. The caller's identity decides
    /// which owner's name for the content they see.
    ///
    /// The look-up is cached, so opening a popular target runs no SQL.
    pub async fn open<T: ReadTarget>(
        &self,
        caller: Caller,
        target: T,
    ) -> Result<Option<Readable<T::Item>>> {
        let item = target.look_up(&self.0.store).await?;
        Ok(item.map(|item| Readable { gate: self.clone(), caller, item }))
    }

    /// The visibility of a torrent, opened on behalf of a tracker, a peer or a DHT node. `None` if
    /// the torrent is not stored, or if such a caller may not read it.
    pub async fn swarm_visibility(
        &self,
        swarm: impl ReadTarget<Item = Visibility>,
    ) -> Result<Option<Visibility>> {
        Ok(self.open(Caller::Anyone, swarm).await?.map(|swarm| *swarm))
    }

    /// Up to `limit` public torrents, newest first, for announcing them to other peers.
    pub async fn newest_public_torrents(&self, limit: usize) -> Result<Vec<InfoHash>> {
        Ok(self.0.catalog.newest_public_torrents(limit).await?)
    }

    /// Up to `limit` public torrents that follow `cursor` in the order of their infohashes,
    /// wrapping around at the end.
    pub async fn public_torrents_after(
        &self,
        cursor: InfoHash,
        limit: usize,
    ) -> Result<Vec<InfoHash>> {
        Ok(self.0.catalog.public_torrents_after(cursor, limit).await?)
    }

    /// Receives the infohash of each torrent that was added, removed, published or unlisted, after
    /// the commit. Open the torrent with [`UncachedTorrentVisibilityOf`] to learn its new state.
    pub fn subscribe(&self) -> broadcast::Receiver<InfoHash> {
        self.0.store.lookup().subscribe()
    }
}

/// Content, a torrent or a swarm that the read gate has allowed one caller to read. It dereferences
/// to the metadata, and has the methods that read the bytes and the related catalog rows.
pub struct Readable<T> {
    gate: ReadGate,
    caller: Caller,
    item: Arc<T>,
}

impl<T> Readable<T> {
    pub(super) fn storage(&self) -> &GateStorage {
        &self.gate.0
    }

    pub(super) fn caller(&self) -> Caller {
        self.caller
    }

    /// The metadata alone, which does not allow reading any bytes.
    pub fn metadata(&self) -> &Arc<T> {
        &self.item
    }

    pub(super) fn metadata_mut(&mut self) -> &mut Arc<T> {
        &mut self.item
    }

    /// Opens another target for the same caller, such as a rendition of this content.
    pub async fn open_related<R: ReadTarget>(
        &self,
        target: R,
    ) -> Result<Option<Readable<R::Item>>> {
        self.gate.open(self.caller, target).await
    }
}

impl<T> Clone for Readable<T> {
    fn clone(&self) -> Self {
        Self { gate: self.gate.clone(), caller: self.caller, item: Arc::clone(&self.item) }
    }
}

impl<T> Deref for Readable<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.item
    }
}

/// A key that the read gate can open: a SHA-256 opens content, and an infohash opens a torrent.
/// The trait is sealed, because an implementation is given the store.
pub trait ReadTarget: sealed::Sealed {
    type Item;

    fn look_up(self, store: &Store)
    -> impl Future<Output = Result<Option<Arc<Self::Item>>>> + Send;
}

mod sealed {
    pub trait Sealed {}

    impl Sealed for super::ContentId {}
    impl Sealed for super::InfoHash {}
    impl Sealed for super::TorrentVisibilityOf {}
    impl Sealed for super::UncachedTorrentVisibilityOf {}
}

impl ReadTarget for ContentId {
    type Item = Content;

    fn look_up(self, store: &Store) -> impl Future<Output = Result<Option<Arc<Content>>>> + Send {
        store.lookup().content(self)
    }
}

impl ReadTarget for InfoHash {
    type Item = Torrent;

    fn look_up(self, store: &Store) -> impl Future<Output = Result<Option<Arc<Torrent>>>> + Send {
        store.lookup().torrent(self)
    }
}

/// Opens only a torrent's visibility, without loading its metainfo. That is all that a tracker, the
/// DHT and local discovery need, and the metainfo of a large folder takes megabytes.
pub struct TorrentVisibilityOf(pub InfoHash);

impl ReadTarget for TorrentVisibilityOf {
    type Item = Visibility;

    async fn look_up(self, store: &Store) -> Result<Option<Arc<Visibility>>> {
        Ok(store.lookup().torrent_visibility(self.0).await?.map(Arc::new))
    }
}

/// The same as [`TorrentVisibilityOf`], for a torrent that has just changed. The result is not cached, because
/// nobody may ever ask again for a torrent that was removed.
pub struct UncachedTorrentVisibilityOf(pub InfoHash);

impl ReadTarget for UncachedTorrentVisibilityOf {
    type Item = Visibility;

    async fn look_up(self, store: &Store) -> Result<Option<Arc<Visibility>>> {
        Ok(store.lookup().uncached_torrent_visibility(self.0).await?.map(Arc::new))
    }
}
