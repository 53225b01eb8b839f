//! The durable queue's workers. They know no concrete job.
//!
//! A job is enqueued in the transaction that makes it necessary, claimed in a commit of its own, and
//! run under a lease. It may run more than once, so it must be safe to. It is cancelled by deleting
//! its row, which drops its future.

#[cfg(test)]
mod tests;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    backoff::Backoff,
    catalog::{self, Catalog, Lease, Outcome},
    content::Timestamp,
    store,
};

const MAX_ATTEMPTS: u64 = 5;
const FIRST_RETRY: Duration = Duration::from_secs(5);
/// 5 s, 30 s, 3 min, 18 min.
const BACKOFF: Backoff = Backoff::doubling(FIRST_RETRY, Duration::from_secs(3600)).with_factor(6.0);
const LEASE_TERM: Duration = Duration::from_secs(60);
/// Where another gateway waits to take over from one that has died.
const SHARED_LEASE_TERM: Duration = Duration::from_secs(15);
/// Renews the lease, saves the progress, and notices a cancellation.
const HEARTBEAT: Duration = Duration::from_millis(500);
/// For what no commit announces: a retry that has come due, or a tool that has been installed.
const POLL: Duration = Duration::from_secs(2);

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Failure {
    /// The input is at fault, so trying again would not help.
    #[error("{0}")]
    Permanent(String),
    #[error("{0}")]
    Passing(String),
    /// A server of the gateway's own is away. That uses up no attempt, however long it takes.
    #[error("{0}")]
    Waiting(String),
}

impl From<store::Error> for Failure {
    fn from(error: store::Error) -> Self {
        if error.is_away() {
            Self::Waiting(error.to_string())
        } else {
            Self::Passing(error.to_string())
        }
    }
}

pub trait Job: Send + Sync + 'static {
    const KIND: &'static str;

    /// While this is false, its jobs wait.
    fn is_ready(&self) -> bool {
        true
    }

    /// The part of a subject that users know it by.
    fn target(subject: &[u8]) -> &[u8] {
        subject
    }

    fn run(&self, attempt: &Attempt) -> impl Future<Output = Result<(), Failure>> + Send;
}

pub struct Attempt {
    pub lease: Lease,
    progress: Mutex<Option<u8>>,
}

impl Attempt {
    /// From 0 to 1. It never goes back, and only success makes it 100%.
    #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "it is clamped")]
    pub fn report(&self, share: f64) {
        let mut progress = self.progress.lock();
        *progress = (*progress).max(Some((share * 100.0).clamp(0.0, 99.0) as u8));
    }
}

pub struct Workers {
    catalog: Catalog,
    tasks: TaskTracker,
    stop: CancellationToken,
}

impl Workers {
    pub fn new(catalog: Catalog) -> Self {
        Self { catalog, tasks: TaskTracker::new(), stop: CancellationToken::new() }
    }

    /// Starts `count` workers for one kind of job, so that no kind waits for another.
    pub async fn start<J: Job>(&self, job: J, count: usize) -> catalog::Result<()> {
        if !self.catalog.is_shared() {
            let mut tx = self.catalog.begin().await?;
            tx.end_all_leases(J::KIND).await?;
            let _ = tx.commit().await?;
        }
        let job = Arc::new(job);
        for _ in 0..count {
            self.tasks.spawn(
                Worker {
                    catalog: self.catalog.clone(),
                    job: Arc::clone(&job),
                    stop: self.stop.clone(),
                }
                .work(),
            );
        }
        Ok(())
    }

    /// Running jobs are dropped and handed back.
    pub async fn stop(&self) {
        self.stop.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }
}

struct Worker<J> {
    catalog: Catalog,
    job: Arc<J>,
    stop: CancellationToken,
}

impl<J: Job> Worker<J> {
    async fn work(self) {
        let mut changes = self.catalog.job_changes();
        while !self.stop.is_cancelled() {
            changes.mark_unchanged();
            match self.take_one().await {
                Ok(true) => continue,
                Ok(false) | Err(catalog::Error::Away(_)) => {}
                Err(error) => tracing::warn!("the {} queue cannot go on for now: {error}", J::KIND),
            }
            self.stop.run_until_cancelled(timeout(POLL, changes.changed())).await;
        }
    }

    /// Returns whether there was a job.
    async fn take_one(&self) -> catalog::Result<bool> {
        let claimed = if self.job.is_ready() {
            self.catalog.claim_job(J::KIND, Timestamp::now(), self.term()).await?
        } else {
            None
        };
        let Some(lease) = claimed else { return Ok(false) };
        // A job that takes the whole gateway down never gets to report a failure.
        let ended = if lease.attempts > MAX_ATTEMPTS {
            Some(Err(Failure::Passing("it was interrupted".into())))
        } else {
            self.attempt(&lease).await
        };
        let reason = match &ended {
            Some(Err(Failure::Passing(cause))) if lease.attempts >= MAX_ATTEMPTS => {
                format!("gave up after {MAX_ATTEMPTS} attempts: {cause}")
            }
            Some(Err(failure)) => failure.to_string(),
            _ => String::new(),
        };
        let outcome = match ended {
            None => Outcome::HandedBack,
            Some(Ok(())) => Outcome::Done,
            Some(Err(Failure::Passing(_))) if lease.attempts < MAX_ATTEMPTS => {
                let pause = BACKOFF.pause_after(lease.attempts.try_into().unwrap_or(u32::MAX));
                Outcome::RetryAt(Timestamp::now().plus(pause), &reason)
            }
            Some(Err(Failure::Waiting(_))) => {
                Outcome::PutOff(Timestamp::now().plus(FIRST_RETRY), &reason)
            }
            Some(Err(_)) => Outcome::Failed(&reason),
        };
        if !reason.is_empty() {
            tracing::info!("{} of {}: {reason}", J::KIND, hex::encode(J::target(&lease.subject)));
        }
        let mut tx = self.catalog.begin().await?;
        tx.end_attempt(&lease, outcome).await?;
        let _ = tx.commit().await?;
        Ok(true)
    }

    /// None if the job was taken away, or the gateway is stopping.
    async fn attempt(&self, lease: &Lease) -> Option<Result<(), Failure>> {
        let attempt = Arc::new(Attempt { lease: lease.clone(), progress: Mutex::default() });
        let (job, shared) = (Arc::clone(&self.job), Arc::clone(&attempt));
        // In a task of its own, so that a panic fails the job and not the worker.
        let mut running = tokio::spawn(async move { job.run(&shared).await });
        tokio::select! {
            ended = &mut running => return Some(ended.unwrap_or_else(|_| Err(Failure::Passing("it crashed".into())))),
            () = self.keep_lease(&attempt) => {}
            () = self.stop.cancelled() => {}
        }
        running.abort();
        let _ = running.await;
        None
    }

    fn term(&self) -> Duration {
        if self.catalog.is_shared() { SHARED_LEASE_TERM } else { LEASE_TERM }
    }

    /// Returns when the lease is lost. A catalog that cannot be written is no sign of that, until
    /// another gateway could be about to take the job.
    async fn keep_lease(&self, attempt: &Attempt) {
        let patience = if self.catalog.is_shared() { self.term() * 2 / 3 } else { Duration::MAX };
        let mut left = patience;
        loop {
            let renewing = async {
                loop {
                    sleep(HEARTBEAT).await;
                    let (asked, progress) = (Instant::now(), *attempt.progress.lock());
                    let until = Timestamp::now().plus(self.term());
                    if let Ok(is_ours) = self.catalog.renew(&attempt.lease, until, progress).await {
                        return is_ours.then_some(asked);
                    }
                }
            };
            let Ok(Some(asked)) = timeout(left, renewing).await else { return };
            left = patience.saturating_sub(asked.elapsed());
        }
    }
}
