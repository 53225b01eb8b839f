//! The interface to the place where objects are kept. The data folder (`folder.rs`) and the S3
//! bucket (`bucket/`) implement it, and the rest of the store works with either.
//!
//! [`StorageBackend`] changes the objects. Reading is the separate trait [`ObjectSource`], because backups
//! and migrations read objects from places that they must not change.

use std::{collections::HashSet, io, sync::Arc};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::RwLock;

use super::{
    error::Result, object_dir::StoreEncryption, piece_location::PieceLocation,
    temp_files::TempFiles,
};
use crate::{
    catalog::Transaction,
    content::{ObjectId, UploadId},
};

/// How many orphan candidates the sweep handles at a time. Uploads wait while one batch is swept.
pub const SWEEP_BATCH: usize = 128;

/// A place from which objects can be read: a data folder, a backup or a bucket.
#[async_trait]
pub trait ObjectSource: Send + Sync {
    fn properties(&self) -> ObjectSourceProperties;

    /// The key, if any, with which the objects are encrypted and named.
    fn encryption(&self) -> &StoreEncryption;

    /// Reads and decrypts a piece. Fails unless the piece matches its checksum.
    async fn read_piece(&self, piece: PieceLocation) -> io::Result<Bytes>;

    /// Whether the object exists, either plain or encrypted.
    async fn contains(&self, object: ObjectId) -> io::Result<bool>;

    /// Calls `visit` with the path of every object, relative to the folder or the bucket's prefix.
    async fn list(&self, visit: NameVisitor) -> io::Result<()>;

    /// Checks that objects can be read at all, for the health report.
    async fn probe(&self) -> io::Result<()>;
}

/// A callback that receives the path of each listed object.
pub type NameVisitor = Box<dyn FnMut(&str) + Send>;

/// How an [`ObjectSource`] is best read, and whether other gateways can change it.
#[derive(Clone, Copy)]
pub struct ObjectSourceProperties {
    /// How many pieces may be loaded into the cache at the same time.
    pub concurrent_loads: usize,
    /// How many pieces are loaded ahead of a sequential download.
    pub read_ahead: usize,
    /// Whether other gateways may add and remove objects. Their sweeps do not wait for this
    /// process's [`SweepLock`].
    pub is_shared: bool,
}

/// Adds objects to the store and removes them. Each implementation guarantees that its sweep never
/// removes an object that an upload has installed but not yet recorded in the catalog.
#[async_trait]
pub trait StorageBackend: Send + Sync {
    /// Lists `objects` in the catalog as orphan candidates, and then durably stores `files` under
    /// the objects' names, replacing any existing copy. `resumed` is the resumable upload, if any,
    /// whose chunks the backend already has.
    async fn install(
        &self,
        objects: &[ObjectId],
        files: TempFiles,
        resumed: Option<UploadId>,
    ) -> Result<Box<dyn InstallGuard>>;

    /// Handles the next batch of orphan candidates that follow `after`, removing those that no
    /// content needs and that are not `unreviewed`. Returns the object to continue after, or `None`
    /// when the sweep should end. Sets `fault` if an object could not be removed but the sweep can
    /// continue.
    async fn sweep_batch(
        &self,
        after: Option<ObjectId>,
        unreviewed: &UnreviewedObjects,
        fault: &mut Option<String>,
    ) -> Result<Option<ObjectId>>;

    /// Encrypts or decrypts those of `objects` that do not match the encryption setting, and
    /// returns how many it converted. At every moment each object has at least one complete copy.
    /// No gateway may be running.
    async fn convert(
        &self,
        objects: Vec<(ObjectId, Vec<PieceLocation>)>,
        rebuild: &RebuildObject,
    ) -> Result<usize>;

    /// The name of some object that is plain although encryption is on, or the reverse.
    async fn any_unconverted(&self) -> io::Result<Option<String>>;
}

/// Keeps the sweep from removing newly installed objects until the guard is dropped.
#[async_trait]
pub trait InstallGuard: Send + Sync {
    /// Runs in the transaction that records the objects, just before the commit. Fails if the
    /// objects have not been protected all along.
    async fn before_commit(&mut self, tx: &mut Transaction) -> Result<()>;
}

/// Keeps this process's sweep of the data folder from removing objects. Code that needs objects to
/// stay on disk for a moment takes the read lock, and the sweep takes the write lock.
pub type SweepLock = Arc<RwLock<()>>;

/// The objects that were already orphan candidates when the store was opened. The sweep skips them
/// until [`super::UnknownObjectAudit::review_leftovers`] has decided that removing them is safe.
pub type UnreviewedObjects = Mutex<HashSet<ObjectId>>;

/// A callback that writes an object again from verified copies of its pieces, and installs it. It
/// returns false, and changes nothing, if some piece has no good copy.
pub type RebuildObject =
    dyn Fn(ObjectId, Vec<PieceLocation>) -> BoxFuture<'static, Result<bool>> + Send + Sync;
