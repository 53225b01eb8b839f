//! Deletes objects from the bucket, and checks that the first of them is really gone. Some S3
//! services have no bulk delete, and some answer a bulk delete with status 200 but delete nothing.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use futures_util::{StreamExt, stream};
use object_store::{ObjectStore, path::Path};

use super::{
    failure::S3Failure,
    requests::{BACKOFF, Bucket},
};
use crate::store::error::Error;

/// How long a failed delete is retried. This is short because a client may be waiting for it, and
/// the sweep retries later anyway.
const RETRY_TIMEOUT: Duration = Duration::from_secs(3);

/// Why objects could not be deleted from the bucket.
pub struct DeleteError {
    pub reason: String,
    /// Whether an unanswered delete request may still reach the service, where it would remove an
    /// object that has been uploaded again meanwhile.
    pub may_still_arrive: bool,
}

impl From<DeleteError> for Error {
    fn from(failure: DeleteError) -> Self {
        Self::BucketUnavailable(failure.reason)
    }
}

impl Bucket {
    /// Tries a bulk delete first. If that fails and single deletes work, uses single deletes from
    /// then on.
    pub(super) async fn remove(&self, keys: &[Path]) -> Result<(), DeleteError> {
        if !self.lacks_bulk_delete.load(Relaxed) {
            match self.remove_with(&*self.s3, keys).await {
                Err(failure) if !failure.may_still_arrive => {}
                outcome => return outcome,
            }
        }
        self.remove_with(&*self.s3_without_bulk_delete, keys).await?;
        self.lacks_bulk_delete.store(true, Relaxed);
        Ok(())
    }

    async fn remove_with(&self, s3: &dyn ObjectStore, keys: &[Path]) -> Result<(), DeleteError> {
        let Some(sample) = keys.first() else { return Ok(()) };
        let mut retries = BACKOFF.retries(RETRY_TIMEOUT);
        let mut may_still_arrive = false;
        loop {
            let outcomes = s3.delete_stream(stream::iter(keys.to_vec()).map(Ok).boxed());
            let outcomes: Vec<_> = outcomes.collect().await;
            let failures =
                outcomes.iter().filter_map(|outcome| outcome.as_ref().err()).map(S3Failure::of);
            // Some services answer with a plain 404 when asked to delete an object that does not
            // exist.
            let mut failures: Vec<_> =
                failures.filter(|it| !it.is_missing() && !it.reason.starts_with("404")).collect();
            may_still_arrive |= failures.iter().any(S3Failure::is_unanswered);
            match failures.pop() {
                None => break,
                Some(failure) if failure.retry_for().is_some() && retries.wait().await => {}
                Some(S3Failure { reason, .. }) => {
                    return Err(DeleteError { reason, may_still_arrive });
                }
            }
        }
        let reason = match self.has_key(sample, RETRY_TIMEOUT).await {
            Ok(false) => return Ok(()),
            Ok(true) => "it keeps objects that it says it has deleted".into(),
            Err(error) => error.to_string(),
        };
        Err(DeleteError { reason, may_still_arrive })
    }
}
