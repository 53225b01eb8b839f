//! The backend that keeps objects in a bucket, which other gateways may be changing at the same
//! time.
//!
//! An upload and a sweep each first claim their objects in the catalog. A sweep skips claimed
//! objects, and an upload waits for a sweep that claimed the same objects earlier. An upload ends
//! its claim in the commit that records the upload, and fails if the claim has expired. A sweep's
//! claim lasts until the bucket has answered the delete request, or until the request is so old
//! that the bucket would reject it.

use std::{
    collections::HashSet,
    io, mem,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use async_trait::async_trait;
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use super::{
    requests::{Bucket, PUTS_PER_UPLOAD, key_of},
    source::BucketSource,
};
use crate::{
    catalog::{BucketClaim, Catalog, ClaimPurpose, Transaction},
    content::{ObjectId, UploadId},
    store::{
        backend::{InstallGuard, RebuildObject, SWEEP_BATCH, StorageBackend, UnreviewedObjects},
        damage::DamagedObjects,
        error::{Error, Result},
        object_dir::StoreEncryption,
        piece_location::PieceLocation,
        temp_files::TempFiles,
    },
};

/// How long an upload's claim lasts unless it is renewed.
const INSTALL_CLAIM_TTL: Duration = Duration::from_secs(40);
/// How long the sweep waits for the bucket to delete one batch.
const DELETE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long S3 accepts a signed request. An unanswered request may still be in transit, and may
/// take effect until then.
const SIGNATURE_LIFETIME: Duration = Duration::from_secs(15 * 60);
/// How often an upload checks whether an earlier sweep has released its objects.
const CLAIM_POLL_INTERVAL: Duration = Duration::from_millis(100);

/// An upload's claim on its objects in the catalog, which keeps every gateway's sweep from removing
/// them. The claim is renewed until this is dropped.
struct UploadedObjectsClaim {
    claim: BucketClaim,
    is_ended: bool,
    abandoned: Arc<Mutex<Vec<BucketClaim>>>,
    _renewing: AbortOnDropHandle<()>,
}

#[async_trait]
impl InstallGuard for UploadedObjectsClaim {
    /// Ends the claim in the transaction that records the objects. If that commit fails, the claim
    /// expires later.
    async fn before_commit(&mut self, tx: &mut Transaction) -> Result<()> {
        self.is_ended = tx.end_claim(self.claim).await?;
        let expired = || Error::BucketUnavailable("the upload stood still for too long".into());
        self.is_ended.then_some(()).ok_or_else(expired)
    }
}

impl Drop for UploadedObjectsClaim {
    fn drop(&mut self) {
        self.abandoned.lock().extend((!self.is_ended).then_some(self.claim));
    }
}

/// Adds objects to an S3 bucket, deletes unused ones, and encrypts or decrypts stored ones.
pub struct BucketBackend {
    bucket: Bucket,
    encryption: StoreEncryption,
    catalog: Catalog,
    damage: Arc<DamagedObjects>,
    /// The claims of failed uploads and failed sweeps, which the next sweep ends.
    abandoned: Arc<Mutex<Vec<BucketClaim>>>,
}

impl BucketBackend {
    pub fn new(
        BucketSource { bucket, encryption }: BucketSource,
        catalog: &Catalog,
        damage: &Arc<DamagedObjects>,
    ) -> Self {
        Self {
            bucket,
            encryption,
            catalog: catalog.clone(),
            damage: Arc::clone(damage),
            abandoned: Arc::default(),
        }
    }
}

#[async_trait]
impl StorageBackend for BucketBackend {
    /// Chunks that the resumable upload `resumed` has already stored are not sent again.
    async fn install(
        &self,
        objects: &[ObjectId],
        files: TempFiles,
        resumed: Option<UploadId>,
    ) -> Result<Box<dyn InstallGuard>> {
        let mut tx = self.catalog.begin_upload(objects.len()).await?;
        tx.add_orphan_candidates(objects).await?;
        let claim = tx.claim(objects, ClaimPurpose::Uploading, INSTALL_CLAIM_TTL).await?;
        tx.commit_without_sweep().await?;
        let _renewing = self.catalog.keep_renewing(claim, INSTALL_CLAIM_TTL);
        let abandoned = Arc::clone(&self.abandoned);
        let claimed = UploadedObjectsClaim { claim, is_ended: false, abandoned, _renewing };
        let deadline = Instant::now() + 2 * DELETE_TIMEOUT;
        while self.catalog.is_contested(claim).await? {
            if Instant::now() > deadline {
                return Err(Error::BucketUnavailable(
                    "it has yet to answer a removal of the same bytes".into(),
                ));
            }
            sleep(CLAIM_POLL_INTERVAL).await;
        }

        let mut already_stored = HashSet::new();
        if let Some(id) = resumed {
            already_stored
                .extend(self.catalog.upload_pieces(id, 0).await?.into_iter().map(ObjectId::Chunk));
        }
        let data_key = self.encryption.write_key();
        let put = |index: usize| self.bucket.put(&objects[index], data_key, files.path(index));
        let unsent = (0..objects.len()).filter(|&index| !already_stored.contains(&objects[index]));
        stream::iter(unsent)
            .map(put)
            .buffer_unordered(PUTS_PER_UPLOAD)
            .try_collect::<()>()
            .boxed()
            .await?;
        Ok(Box::new(claimed))
    }

    async fn sweep_batch(
        &self,
        after: Option<ObjectId>,
        unreviewed: &UnreviewedObjects,
        _fault: &mut Option<String>,
    ) -> Result<Option<ObjectId>> {
        if after.is_none() {
            let abandoned = mem::take(&mut *self.abandoned.lock());
            self.catalog.drop_claims(&abandoned).await?;
        }
        if self.catalog.orphan_candidates(after, 1).await?.is_empty() {
            return Ok(None);
        }
        // Do not claim objects while the bucket is unavailable. An unanswered delete blocks uploads
        // of the same bytes until its claim expires.
        if self.bucket.is_unavailable.load(Relaxed) {
            self.bucket.probe().await?;
        }
        let mut tx = self.catalog.begin().await?;
        if tx.is_claimed_for_backup().await? {
            return Ok(None);
        }
        let candidates = self.catalog.orphan_candidates(after, SWEEP_BATCH).await?;
        let mut unused = Vec::new();
        for (object, is_needed) in
            candidates.iter().filter(|(object, _)| !unreviewed.lock().contains(object))
        {
            if *is_needed {
                tx.remove_orphan_candidate(object).await?
            } else {
                unused.push(*object)
            }
        }
        let deadline = Instant::now() + DELETE_TIMEOUT;
        let claim =
            tx.claim(&unused, ClaimPurpose::Removing, DELETE_TIMEOUT + SIGNATURE_LIFETIME).await?;
        tx.commit_without_sweep().await?;

        self.damage.clear(&unused);
        let keys_of =
            |object| self.encryption.read_keys().map(move |data_key| key_of(object, data_key));
        let keys: Vec<_> = unused.iter().flat_map(keys_of).collect();
        let timed_out = || Error::BucketUnavailable(format!("no answer within {DELETE_TIMEOUT:?}"));
        // Check the deadline first. `timeout_at` polls its future before it looks at the clock, and
        // so would send the delete even after the deadline.
        if Instant::now() >= deadline {
            self.abandoned.lock().push(claim);
            return Err(timed_out());
        }
        let removed = timeout_at(deadline, self.bucket.remove(&keys)).await.map_err(|_| {
            self.bucket.is_unavailable.store(true, Relaxed);
            timed_out()
        })?;
        if let Err(failure) = removed {
            if !failure.may_still_arrive {
                self.catalog.drop_claims(&[claim]).await?;
            }
            return Err(failure.into());
        }

        let ended = async {
            let mut tx = self.catalog.begin().await?;
            tx.end_removal(claim).await?;
            tx.commit_without_sweep().await
        };
        ended.await.inspect_err(|_| self.abandoned.lock().push(claim))?;
        Ok(candidates.last().filter(|_| candidates.len() == SWEEP_BATCH).map(|(last, _)| *last))
    }

    /// Rebuilds each object from verified pieces, so a damaged object is left unconverted.
    async fn convert(
        &self,
        objects: Vec<(ObjectId, Vec<PieceLocation>)>,
        rebuild: &RebuildObject,
    ) -> Result<usize> {
        let Some(old_key) = self.encryption.read_keys().nth(1) else { return Ok(0) };
        let mut count = 0;
        for (object, pieces) in objects {
            if self.bucket.has(&object, old_key).await? && rebuild(object, pieces).await? {
                self.bucket.remove(&[key_of(&object, old_key)]).await?;
                count += 1;
            }
        }
        Ok(count)
    }

    async fn any_unconverted(&self) -> io::Result<Option<String>> {
        self.bucket.any_unconverted(&self.encryption).await
    }
}
