//! What the code for one kind of job implements, is given, and returns.

use parking_lot::Mutex;

use crate::{
    catalog::{JobLease, JobPayload},
    store,
};

/// Why an attempt at a job failed. The variant decides whether the job is retried.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum JobFailure {
    /// The input is at fault, so the job is not retried.
    #[error("{0}")]
    Permanent(String),
    /// The fault may go away, so the job is retried after a delay, a limited number of times.
    #[error("{0}")]
    Transient(String),
    /// The gateway's database or bucket is unavailable. The job is retried for as long as that lasts,
    /// and these attempts do not count towards its limit.
    #[error("{0}")]
    Unavailable(String),
}

impl From<store::Error> for JobFailure {
    fn from(error: store::Error) -> Self {
        if error.is_unavailable() {
            Self::Unavailable(error.to_string())
        } else {
            Self::Transient(error.to_string())
        }
    }
}

/// Runs the jobs of one kind.
pub trait JobHandler: Send + Sync + 'static {
    /// What these jobs work on. A job whose payload cannot be decoded fails permanently, unrun.
    type Payload: JobPayload;

    /// While this is false, as when a needed tool is missing, jobs of this kind stay queued.
    fn is_ready(&self) -> bool {
        true
    }

    /// Makes one attempt at a job. The future is dropped if the job is cancelled or the gateway stops.
    fn run(
        &self,
        payload: Self::Payload,
        attempt: &JobAttempt,
    ) -> impl Future<Output = Result<(), JobFailure>> + Send;
}

/// One run of a job: the worker's lease on the job, and the progress that the handler has reported.
pub struct JobAttempt {
    pub lease: JobLease,
    percent_done: Mutex<Option<u8>>,
}

impl JobAttempt {
    pub(super) fn new(lease: JobLease) -> Self {
        Self { lease, percent_done: Mutex::default() }
    }

    /// Reports the share of the work that is done, from 0 to 1. The progress that users see never
    /// decreases, and stays below 100% until the job has succeeded.
    #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "it is clamped")]
    pub fn report_progress(&self, share: f64) {
        let mut percent = self.percent_done.lock();
        *percent = (*percent).max(Some((share * 100.0).clamp(0.0, 99.0) as u8));
    }

    pub(super) fn percent_done(&self) -> Option<u8> {
        *self.percent_done.lock()
    }
}
