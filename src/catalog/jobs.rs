//! The rows of the job queue. Every statement by which a worker changes a running job checks the
//! worker's lease, so a worker that has lost its job can change nothing.

use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::{Catalog, JobPayload, Result, Transaction, columns::SqlU64, sql};
use crate::content::{ContentId, Timestamp};

/// One point of priority moves a job this many seconds ahead in the queue. So a job of low priority
/// that has waited long enough runs first, and none starves.
const SECONDS_PER_PRIORITY_POINT: u64 = 600;

/// A worker's exclusive right to run one job, which expires unless the worker renews it.
#[derive(Clone, Debug)]
pub struct JobLease {
    /// The job's encoded payload.
    pub subject: Vec<u8>,
    /// How many times the job has been started, including this attempt.
    pub attempts: u64,
    /// A random number that only this worker knows.
    token: i64,
}

/// The state and progress of a job that is in the queue.
#[derive(Clone, Debug, PartialEq)]
pub struct JobStatus {
    /// The job's state: `queued`, `running` or `failed`.
    pub state: String,
    /// The percentage that is done, if the job is running and has reported one.
    pub progress: Option<i64>,
    /// Why the job failed, or why it is waiting for a retry.
    pub error: Option<String>,
}

/// A job as the admins' list of jobs shows it.
#[derive(serde::Serialize)]
pub struct QueuedJob {
    pub kind: String,
    /// The job's encoded payload, in hex. For a thumbnail or transcode job, this is the content's
    /// SHA-256.
    pub subject: String,
    pub name: Option<String>,
    pub status: String,
    pub attempts: i64,
    pub progress: Option<i64>,
    pub error: Option<String>,
}

/// What happens to a job after an attempt: it is deleted, marked as failed, or queued again.
pub enum JobAttemptOutcome<'a> {
    Done,
    Failed(&'a str),
    RetryAt(Timestamp, &'a str),
    /// The attempt was interrupted, as by a shutdown. The job is due again at once, and the attempt
    /// does not count towards its limit.
    Interrupted,
    /// The job must wait for something, such as an unavailable server. It is due again at this
    /// time, and the attempt does not count towards its limit.
    Postponed(Timestamp, &'a str),
}

/// How many jobs of one kind are in each state.
#[derive(Default, serde::Serialize)]
pub struct JobCounts {
    pub queued: u64,
    pub running: u64,
    pub failed: u64,
}

impl Catalog {
    /// A receiver that is notified after each commit that enqueued or ended a job.
    pub fn job_changes(&self) -> watch::Receiver<()> {
        self.job_changes.subscribe()
    }

    /// None if there is no such job: it has succeeded, was cancelled, or was never enqueued.
    pub async fn job_status<P: JobPayload>(&self, payload: &P) -> Result<Option<JobStatus>> {
        self.encoded_job_status(P::KIND, &payload.encode()).await
    }

    /// [`Self::job_status`] for a job of any kind, named as in the admin API.
    pub async fn encoded_job_status(
        &self,
        kind: &str,
        subject: &[u8],
    ) -> Result<Option<JobStatus>> {
        let query = sql::query_as(
            "SELECT state, progress, error FROM jobs WHERE kind = $1 AND subject = $2",
        );
        let row = query.bind(kind).bind(subject).fetch_optional(&self.readers).await?;
        Ok(row.map(|(state, progress, error)| JobStatus { state, progress, error }))
    }

    /// A page of all jobs: running jobs first, then failed ones, then queued ones in the order of
    /// the queue.
    pub async fn jobs(&self, skip: usize, limit: usize) -> Result<Vec<QueuedJob>> {
        let query = sql::query_as(
            "SELECT kind, subject, COALESCE((SELECT name FROM files WHERE content_id = subject LIMIT 1), (SELECT title FROM imports WHERE id = subject)),
                    state, attempts, progress, error
             FROM jobs ORDER BY state = 'running' DESC, state, place, rowid LIMIT $1 OFFSET $2",
        );
        let rows: Vec<(_, Vec<u8>, _, _, _, _, _)> = query
            .bind(SqlU64::from(limit))
            .bind(SqlU64::from(skip))
            .fetch_all(&self.readers)
            .await?;
        let job = |(kind, subject, name, status, attempts, progress, error)| QueuedJob {
            kind,
            subject: hex::encode(subject),
            name,
            status,
            attempts,
            progress,
            error,
        };
        Ok(rows.into_iter().map(job).collect())
    }

    pub async fn job_counts(&self, kind: &str) -> Result<JobCounts> {
        let query =
            sql::query_as("SELECT state, COUNT(*) FROM jobs WHERE kind = $1 GROUP BY state");
        let rows: Vec<(String, SqlU64)> = query.bind(kind).fetch_all(&self.readers).await?;
        let count =
            |wanted| rows.iter().find(|(state, _)| state == wanted).map_or(0, |(_, count)| count.0);
        Ok(JobCounts {
            queued: count("queued"),
            running: count("running"),
            failed: count("failed"),
        })
    }

    /// Takes a lease on a job of this kind: a running job whose lease has expired, or else the
    /// first queued job that is due.
    pub async fn claim_job(
        &self,
        kind: &str,
        now: Timestamp,
        term: Duration,
    ) -> Result<Option<JobLease>> {
        let started = Instant::now();
        for state in ["running", "queued"] {
            loop {
                // Look without the write lock first, because an idle worker usually finds nothing.
                let first = sql::query_scalar(
                    "SELECT subject FROM jobs WHERE kind = $1 AND state = $2 AND due_at <= $3 ORDER BY place, rowid LIMIT 1",
                );
                let first: Option<Vec<u8>> =
                    first.bind(kind).bind(state).bind(now).fetch_optional(&self.readers).await?;
                let Some(subject) = first else { break };
                let token = rand::random();
                let mut tx = self.begin().await?;
                let taken = sql::query_scalar(
                    "UPDATE jobs SET state = 'running', attempts = attempts + 1, lease = $5, due_at = $6, progress = NULL, error = NULL
                     WHERE kind = $1 AND subject = $2 AND state = $3 AND due_at <= $4 RETURNING attempts",
                );
                let taken = taken
                    .bind(kind)
                    .bind(&subject)
                    .bind(state)
                    .bind(now)
                    .bind(token)
                    .bind(now.plus(term + started.elapsed()));
                if let Some(SqlU64(attempts)) = taken.fetch_optional(&mut tx.sql).await? {
                    tx.sql.commit().await?;
                    return Ok(Some(JobLease { subject, attempts, token }));
                }
            }
        }
        Ok(None)
    }

    /// Extends a lease and saves the job's progress. Returns false if the job was cancelled, or
    /// another worker has claimed it.
    pub async fn renew_lease(
        &self,
        lease: &JobLease,
        until: Timestamp,
        progress: Option<u8>,
    ) -> Result<bool> {
        let update = sql::query(
            "UPDATE jobs SET due_at = $3, progress = $4 WHERE subject = $1 AND lease = $2",
        );
        let update =
            update.bind(&lease.subject).bind(lease.token).bind(until).bind(progress.map(i64::from));
        Ok(update.execute(&self.writer).await? > 0)
    }
}

impl Transaction {
    /// Adds a job to the queue. If the same job is already queued or running, it is left as it is. If
    /// it has failed, it is queued again with a fresh count of attempts.
    pub async fn enqueue<P: JobPayload>(&mut self, payload: &P) -> Result<()> {
        self.enqueue_with_priority(payload, P::PRIORITY).await
    }

    /// Enqueues a job with another priority than the default of its kind. Higher runs sooner.
    pub async fn enqueue_with_priority<P: JobPayload>(
        &mut self,
        payload: &P,
        priority: u8,
    ) -> Result<()> {
        self.enqueue_encoded(P::KIND, &payload.encode(), priority, Timestamp::now()).await
    }

    /// Enqueues a job of any kind, named as in the admin API.
    pub async fn enqueue_encoded(
        &mut self,
        kind: &str,
        subject: &[u8],
        priority: u8,
        now: Timestamp,
    ) -> Result<()> {
        sql::query(
            "INSERT INTO jobs (kind, subject, state, place, due_at) VALUES ($1, $2, 'queued', $3, $4)
             ON CONFLICT (subject, kind) DO UPDATE SET state = 'queued', place = $3, due_at = $4, attempts = 0, error = NULL
             WHERE jobs.state = 'failed'",
        )
        .bind(kind)
        .bind(subject)
        .bind(SqlU64(now.0.saturating_sub(u64::from(priority) * SECONDS_PER_PRIORITY_POINT)))
        .bind(now)
        .execute(&mut self.sql)
        .await?;
        self.changes.jobs = true;
        Ok(())
    }

    /// Enqueues a job that must see every change. If the job is running, it may have read the old rows,
    /// so its worker loses the lease and the job starts again.
    pub(super) async fn enqueue_or_restart<P: JobPayload>(&mut self, payload: &P) -> Result<()> {
        self.cancel_job(payload).await?;
        self.enqueue(payload).await
    }

    /// Deletes a job, whatever its state. A worker that is running it stops at its next heartbeat.
    pub async fn cancel_job<P: JobPayload>(&mut self, payload: &P) -> Result<()> {
        let delete = sql::query("DELETE FROM jobs WHERE kind = $1 AND subject = $2");
        let deleted = delete.bind(P::KIND).bind(payload.encode()).execute(&mut self.sql).await?;
        self.changes.jobs |= deleted > 0;
        Ok(())
    }

    /// Marks a job as failed. A worker that is running it loses its lease. Returns false if the job
    /// is neither queued nor running.
    pub async fn fail_job(&mut self, kind: &str, subject: &[u8], error: &str) -> Result<bool> {
        let update = sql::query(
            "UPDATE jobs SET state = 'failed', error = $3, lease = NULL, progress = NULL WHERE kind = $1 AND subject = $2 AND state <> 'failed'",
        );
        self.changes.jobs = true;
        Ok(update.bind(kind).bind(subject).bind(error).execute(&mut self.sql).await? > 0)
    }

    /// Moves the failed jobs of one kind to the end of the queue, so that retrying them does not
    /// delay new jobs.
    pub async fn put_failed_last(&mut self, kind: &str) -> Result<()> {
        let update = sql::query("UPDATE jobs SET place = $2 WHERE kind = $1 AND state = 'failed'");
        Ok(update.bind(kind).bind(i64::MAX).execute(&mut self.sql).await.map(drop)?)
    }

    /// Queues every failed job of one kind again, with a fresh count of attempts.
    pub async fn retry_failed(&mut self, kind: &str) -> Result<()> {
        let update = sql::query(
            "UPDATE jobs SET state = 'queued', attempts = 0 WHERE kind = $1 AND state = 'failed'",
        );
        self.changes.jobs = true;
        update.bind(kind).execute(&mut self.sql).await?;
        Ok(())
    }

    /// Whether the lease is still valid. If it is, it stays valid until this transaction ends.
    pub async fn holds_lease(&mut self, lease: &JobLease) -> Result<bool> {
        let query = sql::query("SELECT 1 FROM jobs WHERE subject = $1 AND lease = $2");
        Ok(query
            .bind(&lease.subject)
            .bind(lease.token)
            .fetch_optional(&mut self.sql)
            .await?
            .is_some())
    }

    /// Gives up a lease and records the attempt's outcome. Does nothing if the lease was already
    /// lost.
    pub async fn end_attempt(
        &mut self,
        lease: &JobLease,
        outcome: JobAttemptOutcome<'_>,
    ) -> Result<()> {
        let again = |state: &'static str,
                     due_at: Timestamp,
                     error: Option<&str>,
                     uncounted: bool| {
            sql::query(
                "UPDATE jobs SET state = $3, due_at = $4, error = $5, attempts = attempts - $6, lease = NULL, progress = NULL
                 WHERE subject = $1 AND lease = $2",
            )
            .bind(&lease.subject)
            .bind(lease.token)
            .bind(state)
            .bind(due_at)
            .bind(error)
            .bind(i64::from(uncounted))
        };
        let query = match outcome {
            JobAttemptOutcome::Done => {
                sql::query("DELETE FROM jobs WHERE subject = $1 AND lease = $2")
                    .bind(&lease.subject)
                    .bind(lease.token)
            }
            JobAttemptOutcome::Failed(error) => again("failed", Timestamp(0), Some(error), false),
            JobAttemptOutcome::RetryAt(time, error) => again("queued", time, Some(error), false),
            JobAttemptOutcome::Postponed(time, reason) => again("queued", time, Some(reason), true),
            JobAttemptOutcome::Interrupted => again("queued", Timestamp(0), None, true),
        };
        query.execute(&mut self.sql).await?;
        self.changes.jobs = true;
        Ok(())
    }

    /// Puts every running job of one kind back in the queue. Call this only at start-up and outside
    /// a cluster, when no worker can still be running them.
    pub async fn end_all_leases(&mut self, kind: &str) -> Result<()> {
        let query = sql::query(
            "UPDATE jobs SET state = 'queued', due_at = 0, lease = NULL, progress = NULL WHERE kind = $1 AND state = 'running'",
        );
        query.bind(kind).execute(&mut self.sql).await?;
        Ok(())
    }

    /// Cancels the jobs of every kind whose subject is this content's bare hash.
    pub(super) async fn cancel_jobs_of_content(&mut self, id: ContentId) -> Result<()> {
        let deleted = sql::query("DELETE FROM jobs WHERE subject = $1")
            .bind(id)
            .execute(&mut self.sql)
            .await?;
        self.changes.jobs |= deleted > 0;
        Ok(())
    }
}
