//! Placing and sweeping objects that other gateways may be working on too.
//!
//! Each side first claims its objects in the catalog. A sweep passes over what is claimed, and an upload
//! waits for a sweep that came first. The upload ends its claim in the commit that records it, and
//! fails if the claim has lapsed. A sweep's lasts until the bucket has answered, or would refuse the request.

use std::{
    collections::HashSet,
    mem,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use super::{Bucket, PUTS_PER_UPLOAD, key_of};
use crate::{
    catalog::{Claim, Purpose, Transaction},
    content::{Object, UploadId},
    store::{Error, Result, Store, sink::TempFiles, sweep::BATCH},
};

const TERM: Duration = Duration::from_secs(40);
const TIME_TO_REMOVE: Duration = Duration::from_secs(10);
/// A request that has had no answer may still be on its way, and S3 takes it for this long.
const SIGNATURE_LIFETIME: Duration = Duration::from_secs(15 * 60);
const ASK_EVERY: Duration = Duration::from_millis(100);

/// An upload's claim, which is renewed until this is dropped.
pub struct Claimed {
    claim: Claim,
    is_ended: bool,
    abandoned: Arc<Mutex<Vec<Claim>>>,
    _renewing: AbortOnDropHandle<()>,
}

impl Claimed {
    /// For the transaction that records the objects. If its commit fails, the claim lapses by itself.
    pub async fn end(&mut self, tx: &mut Transaction) -> Result<()> {
        self.is_ended = tx.end_claim(self.claim).await?;
        let lapsed = || Error::BucketAway("the upload stood still for too long".into());
        self.is_ended.then_some(()).ok_or_else(lapsed)
    }
}

impl Drop for Claimed {
    fn drop(&mut self) {
        self.abandoned.lock().extend((!self.is_ended).then_some(self.claim));
    }
}

impl Store {
    /// The chunks that `resumed` holds are not sent again.
    pub(in crate::store) async fn place_in(
        &self,
        bucket: &Bucket,
        objects: &[Object],
        files: TempFiles,
        resumed: Option<UploadId>,
    ) -> Result<Claimed> {
        let mut tx = self.catalog.begin_upload(objects.len()).await?;
        tx.list_as_loose(objects).await?;
        let claim = tx.claim(objects, Purpose::Placing, TERM).await?;
        self.apply(tx).await?;
        let _renewing = self.catalog.keep_renewing(claim, TERM);
        let abandoned = Arc::clone(&bucket.abandoned);
        let claimed = Claimed { claim, is_ended: false, abandoned, _renewing };
        let deadline = Instant::now() + 2 * TIME_TO_REMOVE;
        while self.catalog.is_contested(claim).await? {
            if Instant::now() > deadline {
                return Err(Error::BucketAway(
                    "it has yet to answer a removal of the same bytes".into(),
                ));
            }
            sleep(ASK_EVERY).await;
        }

        let mut held = HashSet::new();
        if let Some(id) = resumed {
            held.extend(self.catalog.upload_pieces(id, 0).await?.into_iter().map(Object::Chunk));
        }
        let vault = self.shelves().sealing.current();
        let put = |index: usize| bucket.put(&objects[index], vault, files.path(index));
        let unsent = (0..objects.len()).filter(|&index| !held.contains(&objects[index]));
        stream::iter(unsent)
            .map(put)
            .buffer_unordered(PUTS_PER_UPLOAD)
            .try_collect::<()>()
            .boxed()
            .await?;
        Ok(claimed)
    }

    /// Returns the last object that it looked at.
    pub(in crate::store) async fn sweep_in(
        &self,
        bucket: &Bucket,
        after: Option<Object>,
    ) -> Result<Option<Object>> {
        if after.is_none() {
            let abandoned = mem::take(&mut *bucket.abandoned.lock());
            self.catalog.drop_claims(&abandoned).await?;
        }
        if self.catalog.loose_objects(after, 1).await?.is_empty() {
            return Ok(None);
        }
        // A removal that fails holds up uploads of the same bytes for its whole term.
        if bucket.is_away.load(Relaxed) {
            bucket.probe().await?;
        }
        let mut tx = self.catalog.begin().await?;
        if tx.is_held_for_backup().await? {
            return Ok(None);
        }
        let loose = self.catalog.loose_objects(after, BATCH).await?;
        let mut unused = Vec::new();
        for (object, is_needed) in
            loose.iter().filter(|(object, _)| !self.sweeping.is_unreviewed(object))
        {
            if *is_needed { tx.strike_off_loose(object).await? } else { unused.push(*object) }
        }
        let deadline = Instant::now() + TIME_TO_REMOVE;
        let claim =
            tx.claim(&unused, Purpose::Removing, TIME_TO_REMOVE + SIGNATURE_LIFETIME).await?;
        self.apply(tx).await?;

        self.damage.clear(&unused);
        let forms = |object| self.shelves().sealing.forms().map(move |vault| key_of(object, vault));
        let keys: Vec<_> = unused.iter().flat_map(forms).collect();
        let late = || Error::BucketAway(format!("no answer within {TIME_TO_REMOVE:?}"));
        // A time-out looks at the clock only after it has let the work go on.
        if Instant::now() >= deadline {
            bucket.abandoned.lock().push(claim);
            return Err(late());
        }
        let removed = timeout_at(deadline, bucket.remove(&keys)).await.map_err(|_| {
            bucket.is_away.store(true, Relaxed);
            late()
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
            self.apply(tx).await
        };
        ended.await.inspect_err(|_| bucket.abandoned.lock().push(claim))?;
        Ok(loose.last().filter(|_| loose.len() == BATCH).map(|(last, _)| *last))
    }
}
