//! Deletes objects, and checks that they are gone. Some services have no bulk delete, and some answer
//! one with a 200 and do nothing.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use futures_util::{StreamExt, stream};
use object_store::{ObjectStore, path::Path};

use super::{BACKOFF, Bucket, failure::Failure};
use crate::store::Error;

/// A delete's client waits for this, and the sweep tries again later anyway.
const RETRY_FOR: Duration = Duration::from_secs(3);

pub struct NotRemoved {
    pub words: String,
    /// Whether a request may still reach the service, and remove what is uploaded next.
    pub may_still_arrive: bool,
}

impl From<NotRemoved> for Error {
    fn from(failure: NotRemoved) -> Self {
        Self::BucketAway(failure.words)
    }
}

impl Bucket {
    pub(super) async fn remove(&self, keys: &[Path]) -> Result<(), NotRemoved> {
        if !self.lacks_bulk_delete.load(Relaxed) {
            match self.remove_with(&self.s3, keys).await {
                Err(failure) if !failure.may_still_arrive => {}
                outcome => return outcome,
            }
        }
        self.remove_with(&self.s3_without_bulk_delete, keys).await?;
        self.lacks_bulk_delete.store(true, Relaxed);
        Ok(())
    }

    async fn remove_with(&self, s3: &dyn ObjectStore, keys: &[Path]) -> Result<(), NotRemoved> {
        let Some(sample) = keys.first() else { return Ok(()) };
        let mut retries = BACKOFF.retries(RETRY_FOR);
        let mut may_still_arrive = false;
        loop {
            let outcomes = s3.delete_stream(stream::iter(keys.to_vec()).map(Ok).boxed());
            let outcomes: Vec<_> = outcomes.collect().await;
            let failures =
                outcomes.iter().filter_map(|outcome| outcome.as_ref().err()).map(Failure::of);
            // Some services answer a plain 404 for an object that was never there.
            let mut failures: Vec<_> =
                failures.filter(|it| !it.is_missing() && !it.words.starts_with("404")).collect();
            may_still_arrive |= failures.iter().any(Failure::is_unanswered);
            match failures.pop() {
                None => break,
                Some(failure) if failure.retry_for().is_some() && retries.wait().await => {}
                Some(Failure { words, .. }) => return Err(NotRemoved { words, may_still_arrive }),
            }
        }
        let words = match self.has_key(sample, RETRY_FOR).await {
            Ok(false) => return Ok(()),
            Ok(true) => "it keeps objects that it says it has deleted".into(),
            Err(error) => error.to_string(),
        };
        Err(NotRemoved { words, may_still_arrive })
    }
}
