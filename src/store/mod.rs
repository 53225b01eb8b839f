//! Bytes. A row in the catalog implies complete, synced bytes here. A crash may leave bytes with no
//! row; they are on the catalog's list of loose objects, and the sweep removes them.
//!
//! An upload is [`Store::stage`], and then, within a [`Store::change`], [`Store::place`], a
//! transaction and [`Store::commit`]. Every read is [`Store::read`], which hands out verified pieces only.

mod bucket;
mod cache;
mod care;
mod copier;
mod damage;
mod disk;
mod hashers;
pub mod keyring;
mod memo;
mod read;
mod rescue;
mod reserve;
mod scratch;
mod shelves;
mod sink;
mod spool;
mod stage;
mod stored_file;
mod sweep;
mod unfinished;
mod unknown;
mod vault;

use std::{
    collections::HashSet,
    io,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

pub use bucket::{Bucket, MARK};
pub use copier::Copier;
pub use disk::{Disk, replace_file, sync_folder};
pub use rescue::Spares;
pub use scratch::{Scratch, open_file};
pub use shelves::{Sealing, Shelves};
pub use spool::Spool;
pub use stage::{Form, HEAD, Staged};
use tokio::sync::{OwnedRwLockReadGuard, RwLock, Semaphore, SemaphorePermit, broadcast};
use tokio_util::task::TaskTracker;
use tracing::Instrument;
pub use unfinished::Turn;
pub use unknown::{Objects, describe_unknown};
pub use vault::Vault;

use self::{
    bucket::{Away, Claimed},
    cache::PieceCache,
    damage::Damage,
    memo::Memo,
    rescue::Rescue,
    sink::TempFiles,
    sweep::{Sweeping, Unrecorded},
    unfinished::Turns,
};
use crate::{
    catalog::{self, Catalog, Changes, News, Transaction},
    config::{Config, Encryption, Size},
    content::{Content, ContentId, InfoHash, Object, UploadId, Visibility},
    torrent::Torrent,
};

/// How long an upload waits while `uploads.max_concurrent` others are being received.
const WAIT_FOR_UPLOAD_SLOT: Duration = Duration::from_secs(30);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "the gateway's disk is full, or down to storage.min_free; its operator must free some space"
    )]
    DiskFull,
    #[error(
        "the gateway is full: it stores up to {0} in all (storage.quota); its operator must make room"
    )]
    OverQuota(Size),
    #[error(
        "the gateway is receiving as many uploads as it can (uploads.max_concurrent); try again soon"
    )]
    Busy,
    #[error("the upload is larger than the limit")]
    OverLimit,
    #[error("the upload was cut off after {received} bytes ({cause}); send it again")]
    CutOff { received: u64, cause: io::Error },
    #[error("the upload stopped at {received} bytes ({cause}); go on from there")]
    Paused { received: u64, cause: io::Error },
    #[error("this content has been removed")]
    Gone,
    #[error(
        "piece {index} of {id} is damaged in the gateway's store; uploading the file again repairs it"
    )]
    Damaged { id: ContentId, index: usize },
    #[error(
        "piece {index} of {id} is damaged in the gateway's store, and of its shards on other servers {found} were found and {needed} are needed"
    )]
    TooFewShards { id: ContentId, index: usize, found: usize, needed: usize },
    #[error("the gateway's disk failed: {0}")]
    Disk(io::Error),
    #[error("the gateway cannot use its object store ({0}); try again soon")]
    BucketAway(String),
    #[error(transparent)]
    Catalog(#[from] catalog::Error),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::DiskFull,
            _ => error.downcast().map_or_else(Self::Disk, |Away(reason)| Self::BucketAway(reason)),
        }
    }
}

impl Error {
    /// Whether the same may work when a server is back.
    pub fn is_away(&self) -> bool {
        matches!(
            self,
            Self::BucketAway(_) | Self::Catalog(catalog::Error::Away(_) | catalog::Error::FileLost)
        )
    }
}

pub type Result<T> = std::result::Result<T, Error>;

pub struct Store {
    disk: Arc<Disk>,
    /// Where objects are kept, if not on the disk.
    bucket: Option<Bucket>,
    catalog: Catalog,
    chunk_threshold: Size,
    encryption: Encryption,
    quota: Option<Size>,
    reads: Option<parking_lot::Mutex<HashSet<ContentId>>>,
    commits: AtomicU64,
    pub cache: PieceCache,
    pub damage: Damage,
    rescue: Rescue,
    contents: Memo<ContentId, Content>,
    torrents: Memo<InfoHash, Torrent>,
    standings: Memo<InfoHash, Option<Visibility>>,
    changed_torrents: broadcast::Sender<InfoHash>,
    /// For bodies that clients send. The gateway's own work has limits of its own, and never waits for these.
    uploads: Semaphore,
    pub sweeping: Sweeping,
    /// How many objects the catalog did not know at the last look.
    unknown: parking_lot::Mutex<usize>,
    pub turns: Turns,
    /// Shared by whoever needs objects to stay on disk for a moment. The sweep takes it alone.
    keep: Arc<RwLock<()>>,
    changes: TaskTracker,
}

/// An upload whose bytes are durably in place. The sweep waits until this is dropped.
pub struct Placed(Hold, Unrecorded);

enum Hold {
    Disk { _keep: OwnedRwLockReadGuard<()> },
    Bucket(Claimed),
}

impl Store {
    pub fn new(disk: Disk, bucket: Option<Bucket>, catalog: Catalog, config: &Config) -> Self {
        let loads_at_once = if bucket.is_some() { 32 } else { 8 };
        Self {
            disk: Arc::new(disk),
            bucket,
            catalog,
            chunk_threshold: config.storage.chunk_threshold,
            encryption: config.encryption.clone(),
            quota: config.storage.quota,
            reads: config.retention.needs_reads().then(Default::default),
            commits: AtomicU64::default(),
            cache: PieceCache::new(config.storage.cache_size.0, loads_at_once),
            damage: Damage::default(),
            rescue: Rescue::default(),
            contents: Memo::new(24 << 20, |content| 256 + 32 * content.digests.len()),
            // The largest collection takes 26 MB.
            torrents: Memo::new(32 << 20, Torrent::weight),
            standings: Memo::new(8 << 20, |_| 256),
            changed_torrents: broadcast::Sender::new(4096),
            uploads: Semaphore::new(config.uploads.max_concurrent),
            sweeping: Sweeping::default(),
            unknown: Default::default(),
            turns: Turns::default(),
            keep: Arc::default(),
            changes: TaskTracker::new(),
        }
    }

    pub fn has_bucket(&self) -> bool {
        self.bucket.is_some()
    }

    pub fn shelves(&self) -> &Shelves {
        &self.disk.shelves
    }

    /// A backup's own keyring comes first: the store may have been decrypted since. Ours does as well
    /// if only the operator's key has changed.
    pub fn shelves_of_backup(&self, root: &Path) -> Shelves {
        let sealing = keyring::unlock(&self.encryption, root);
        Shelves::new(root, sealing.unwrap_or_else(|_| self.shelves().sealing.clone()))
    }

    pub async fn content(&self, id: ContentId) -> Result<Option<Arc<Content>>> {
        Ok(self.contents.get(id, || self.catalog.content(id)).await?)
    }

    pub async fn torrent(&self, infohash: InfoHash) -> Result<Option<Arc<Torrent>>> {
        Ok(self.torrents.get(infohash, || self.catalog.torrent(infohash)).await?)
    }

    /// None if we do not have the torrent. Unlike [`Self::torrent`] this is small, and remembers a no,
    /// unless another gateway may add the torrent at any moment.
    pub async fn standing(&self, infohash: InfoHash) -> Result<Option<Visibility>> {
        let load = || async {
            let standing = self.catalog.standing(infohash).await;
            standing.map(|found| (found.is_some() || !self.catalog.is_shared()).then_some(found))
        };
        Ok(self.standings.get(infohash, load).await?.and_then(|standing| *standing))
    }

    /// The same for a torrent that has just changed. No one may ever ask for one that has gone, so the
    /// answer is not remembered.
    pub async fn new_standing(&self, infohash: InfoHash) -> Result<Option<Visibility>> {
        Ok(self.catalog.standing(infohash).await?)
    }

    /// Tells of each torrent whose standing may have changed, after the commit.
    pub fn subscribe(&self) -> broadcast::Receiver<InfoHash> {
        self.changed_torrents.subscribe()
    }

    /// The right to receive one client's body.
    pub async fn upload_slot(&self) -> Result<SemaphorePermit<'_>> {
        let waited = tokio::time::timeout(WAIT_FOR_UPLOAD_SLOT, self.uploads.acquire()).await;
        waited.ok().and_then(std::result::Result::ok).ok_or(Error::Busy)
    }

    /// Moves an upload's objects into place. Objects that are there already are replaced, which is
    /// how an upload repairs damage.
    pub async fn place(&self, staged: &mut Staged) -> Result<Placed> {
        let (objects, files) = staged.take_objects();
        self.place_objects(objects, files, staged.resumed).await
    }

    async fn place_objects(
        &self,
        objects: Vec<Object>,
        files: TempFiles,
        resumed: Option<UploadId>,
    ) -> Result<Placed> {
        let unrecorded = self.sweeping.unrecorded();
        if let Some(bucket) = &self.bucket {
            let claimed = Box::pin(self.place_in(bucket, &objects, files, resumed)).await?;
            self.damage.clear(&objects);
            return Ok(Placed(Hold::Bucket(claimed), unrecorded));
        }
        let keep = Arc::clone(&self.keep).read_owned().await;
        let mut tx = self.catalog.begin_upload(objects.len()).await?;
        tx.list_as_loose(&objects).await?;
        self.apply(tx).await?;
        let objects =
            self.on_disk(move |disk| disk.place(&objects, files).map(|()| objects)).await?;
        self.damage.clear(&objects);
        Ok(Placed(Hold::Disk { _keep: keep }, unrecorded))
    }

    /// Runs a change in a task of its own, so that dropping its caller cannot stop it between a commit
    /// and what must follow the commit. If it fails, what it placed is removed again.
    pub async fn change<T, E>(
        self: &Arc<Self>,
        change: impl Future<Output = std::result::Result<T, E>> + Send + 'static,
    ) -> std::result::Result<T, E>
    where
        T: Send + 'static,
        E: From<Error> + Send + 'static,
    {
        let store = Arc::clone(self);
        let changing = async move {
            let outcome = change.await;
            if outcome.is_err() && store.sweeping.has_abandoned() {
                store.sweep().await;
            }
            outcome
        };
        self.changes
            .spawn(changing.in_current_span())
            .await
            .map_err(|panic| Error::Disk(panic.into()))?
    }

    /// Waits for the changes that are under way.
    pub async fn settle(&self) {
        self.changes.close();
        self.changes.wait().await;
    }

    /// Commits, and removes the bytes that this leaves unused.
    pub async fn commit(
        &self,
        mut tx: Transaction,
        placed: impl Into<Option<Placed>>,
    ) -> Result<()> {
        let mut placed = placed.into();
        if let Some(Placed(Hold::Bucket(claimed), _)) = &mut placed {
            claimed.end(&mut tx).await?;
        }
        let loosened = self.apply(tx).await?;
        if let Some(Placed(_hold, mut unrecorded)) = placed {
            unrecorded.recorded();
        }
        if loosened {
            self.sweep().await;
        }
        Ok(())
    }

    /// Commits, and forgets what that outdates. Returns whether there is anything to sweep.
    async fn apply(&self, tx: Transaction) -> Result<bool> {
        // A commit may be made although its answer is lost.
        let (changes, committed) = (tx.changes(), tx.commit().await);
        self.forget(&changes);
        let _ = committed?;
        self.tell(&changes);
        Ok(changes.loosened)
    }

    fn forget(&self, changes: &Changes) {
        self.commits.fetch_add(1, Relaxed);
        self.contents.forget(&changes.contents);
        self.torrents.forget(&changes.torrents);
        self.standings.forget(&changes.torrents);
        // Downloads that are under way end at their next piece.
        if changes.takedown {
            self.cache.clear();
        }
    }

    fn tell(&self, changes: &Changes) {
        for infohash in &changes.torrents {
            let _ = self.changed_torrents.send(*infohash);
        }
    }

    /// Follows a commit to a shared catalog.
    pub fn hear(&self, news: &News) {
        match news {
            // One whose answer was lost may have been made only now.
            News::Ours(changes) => self.forget(changes),
            News::Theirs(changes) => {
                self.forget(changes);
                self.tell(changes);
                changes.contents.iter().for_each(|&id| self.damage.clear_content(id));
            }
            News::Missed => {
                self.commits.fetch_add(1, Relaxed);
                self.contents.forget_all();
                self.torrents.forget_all();
                self.standings.forget_all();
                self.cache.clear();
            }
        }
    }

    pub async fn free_space(&self) -> Result<u64> {
        Ok(self.on_disk(|disk| disk.reserve.free_space()).await?)
    }

    /// Changes with every commit, for those who keep what they have worked out from the catalog.
    pub fn revision(&self) -> u64 {
        self.commits.load(Relaxed)
    }

    /// What uploads may still take of the disk.
    pub async fn room(&self) -> Result<u64> {
        Ok(self.on_disk(Disk::room).await?)
    }

    /// The check that counts, for a transaction that has added content, or bytes to an upload.
    pub async fn check_quota(&self, tx: &mut Transaction) -> Result<()> {
        match self.quota {
            Some(quota) if tx.taken().await? > quota.0 => Err(Error::OverQuota(quota)),
            _ => Ok(()),
        }
    }

    /// What is left of the store's quota, if it has one.
    pub async fn quota_left(&self) -> Result<Option<(u64, Size)>> {
        let Some(quota) = self.quota else { return Ok(None) };
        Ok(Some((quota.0.saturating_sub(self.catalog.taken().await?), quota)))
    }

    /// Whether the start of some content is missing.
    pub async fn is_lost(&self, id: ContentId) -> Result<bool> {
        let _keep = self.keep.read().await;
        let Some(content) = self.catalog.content(id).await?.filter(|content| content.size > 0)
        else {
            return Ok(false);
        };
        let (object, _) = content.locate(0);
        let Some(bucket) = &self.bucket else {
            return Ok(!self.on_disk(move |disk| disk.shelves.has(&object)).await?);
        };
        for vault in self.shelves().sealing.forms() {
            if bucket.has(&object, vault).await? {
                return Ok(false);
            }
        }
        Ok(self.catalog.content(id).await?.is_some())
    }

    pub async fn probe_reading(&self) -> Result<()> {
        match &self.bucket {
            Some(bucket) => Ok(bucket.probe().await?),
            None => Ok(self.on_disk(|disk| disk.shelves.probe()).await?),
        }
    }

    pub async fn probe_writing(&self) -> Result<()> {
        Ok(self.on_disk(Disk::probe_writing).await?)
    }

    async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Disk) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let disk = Arc::clone(&self.disk);
        tokio::task::spawn_blocking(move || work(&disk)).await?
    }
}
