//! One worker's loop: claim a job, run it under a lease, and record how the attempt ended.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::{JobAttempt, JobFailure, JobHandler};
use crate::{
    backoff::Backoff,
    catalog::{self, Catalog, JobAttemptOutcome, JobLease, JobPayload},
    content::Timestamp,
};

const MAX_ATTEMPTS: u64 = 5;
const FIRST_RETRY_DELAY: Duration = Duration::from_secs(5);
/// The delays before a job's retries: 5 s, 30 s, 3 min, 18 min.
pub const BACKOFF: Backoff =
    Backoff::doubling(FIRST_RETRY_DELAY, Duration::from_secs(3600)).with_factor(6.0);
/// How long a job stays with a worker that has stopped renewing its lease.
pub const LEASE_TIMEOUT: Duration = Duration::from_secs(60);
/// The lease is shorter in a cluster, so that another gateway soon takes over a dead gateway's jobs.
const CLUSTER_LEASE_TIMEOUT: Duration = Duration::from_secs(15);
/// How often a worker renews its lease, saves the job's progress, and checks for a cancellation.
const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(500);
/// How often an idle worker looks for a job without being woken by a commit. No commit happens when
/// a retry comes due, or when a missing tool is installed.
const POLL_INTERVAL: Duration = Duration::from_secs(2);

/// A task that runs jobs of one kind, one at a time.
pub struct Worker<H> {
    pub catalog: Catalog,
    pub handler: Arc<H>,
    pub stop: CancellationToken,
}

impl<H: JobHandler> Worker<H> {
    /// Runs jobs until the gateway stops.
    pub async fn work(self) {
        let mut changes = self.catalog.job_changes();
        while !self.stop.is_cancelled() {
            changes.mark_unchanged();
            match self.run_next_job().await {
                Ok(true) => continue,
                Ok(false) | Err(catalog::Error::Unavailable(_)) => {}
                Err(error) => {
                    tracing::warn!("the {} queue cannot go on for now: {error}", H::Payload::KIND)
                }
            }
            self.stop.run_until_cancelled(timeout(POLL_INTERVAL, changes.changed())).await;
        }
    }

    /// Claims the next job that is due and makes one attempt at it. Returns whether there was a job.
    pub async fn run_next_job(&self) -> catalog::Result<bool> {
        let claimed = if self.handler.is_ready() {
            self.catalog.claim_job(H::Payload::KIND, Timestamp::now(), self.lease_timeout()).await?
        } else {
            None
        };
        let Some(lease) = claimed else { return Ok(false) };
        // A job that crashes the whole gateway never reports a failure, so the limit is checked here too.
        let ended = if lease.attempts > MAX_ATTEMPTS {
            Some(Err(JobFailure::Transient("it was interrupted".into())))
        } else {
            self.attempt(&lease).await
        };
        let reason = match &ended {
            Some(Err(JobFailure::Transient(cause))) if lease.attempts >= MAX_ATTEMPTS => {
                format!("gave up after {MAX_ATTEMPTS} attempts: {cause}")
            }
            Some(Err(failure)) => failure.to_string(),
            _ => String::new(),
        };
        let outcome = match ended {
            None => JobAttemptOutcome::Interrupted,
            Some(Ok(())) => JobAttemptOutcome::Done,
            Some(Err(JobFailure::Transient(_))) if lease.attempts < MAX_ATTEMPTS => {
                let pause = BACKOFF.pause_after(lease.attempts.try_into().unwrap_or(u32::MAX));
                JobAttemptOutcome::RetryAt(Timestamp::now().plus(pause), &reason)
            }
            Some(Err(JobFailure::Unavailable(_))) => {
                JobAttemptOutcome::Postponed(Timestamp::now().plus(FIRST_RETRY_DELAY), &reason)
            }
            Some(Err(_)) => JobAttemptOutcome::Failed(&reason),
        };
        if !reason.is_empty() {
            tracing::info!(
                "{} of {}: {reason}",
                H::Payload::KIND,
                hex::encode(H::Payload::logged_id(&lease.subject))
            );
        }
        let mut tx = self.catalog.begin().await?;
        tx.end_attempt(&lease, outcome).await?;
        tx.commit().await?;
        Ok(true)
    }

    /// Decodes the job's payload and runs the handler. Returns None if the attempt was interrupted,
    /// because the lease was lost or the gateway is stopping.
    async fn attempt(&self, lease: &JobLease) -> Option<Result<(), JobFailure>> {
        let payload = match H::Payload::decode(&lease.subject) {
            Ok(payload) => payload,
            Err(error) => return Some(Err(JobFailure::Permanent(error.to_string()))),
        };
        let attempt = Arc::new(JobAttempt::new(lease.clone()));
        let handler = Arc::clone(&self.handler);
        let shared = Arc::clone(&attempt);
        // The handler runs in a separate task, so that a panic fails the job and not the worker.
        let mut running = tokio::spawn(async move { handler.run(payload, &shared).await });
        tokio::select! {
            ended = &mut running => return Some(ended.unwrap_or_else(|_| Err(JobFailure::Transient("it crashed".into())))),
            () = self.keep_lease(&attempt) => {}
            () = self.stop.cancelled() => {}
        }
        running.abort();
        let _ = running.await;
        None
    }

    fn lease_timeout(&self) -> Duration {
        if self.catalog.is_shared() { CLUSTER_LEASE_TIMEOUT } else { LEASE_TIMEOUT }
    }

    /// Renews the lease at every heartbeat, and returns when the lease is lost. A renewal that fails
    /// with an error is retried. In a cluster, the lease counts as lost once renewals have failed for
    /// so long that another gateway could be about to claim the job.
    async fn keep_lease(&self, attempt: &JobAttempt) {
        let renewal_timeout =
            if self.catalog.is_shared() { self.lease_timeout() * 2 / 3 } else { Duration::MAX };
        let mut left = renewal_timeout;
        loop {
            let renewing = async {
                loop {
                    sleep(HEARTBEAT_INTERVAL).await;
                    let asked = Instant::now();
                    let progress = attempt.percent_done();
                    let until = Timestamp::now().plus(self.lease_timeout());
                    if let Ok(is_ours) =
                        self.catalog.renew_lease(&attempt.lease, until, progress).await
                    {
                        return is_ours.then_some(asked);
                    }
                }
            };
            let Ok(Some(asked)) = timeout(left, renewing).await else { return };
            left = renewal_timeout.saturating_sub(asked.elapsed());
        }
    }
}
